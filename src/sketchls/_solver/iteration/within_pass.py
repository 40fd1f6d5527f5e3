"""Updating y several times within a pass, with the variance reduced as in the SAGA method.

A part of A's rows is a far larger sample than the sketch, and reading it is a fraction of a pass. So a pass gains
about √(n/m), where one of conjugate gradients gains √(n/d). That needs the parts to be alike. Rows of high leverage
spoil it, and so does a period in the rows that is a multiple of the number of parts.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sketchls._common import Host
from sketchls._solver.iteration.conjugate_gradients import LookAhead
from sketchls._solver.iteration.corrections import Step
from sketchls._solver.iteration.point import FreshPoint
from sketchls._solver.iteration.problem import Problem

# These two gave the fewest passes in trials with a sketch of 20n rows.
_STEP = 0.85
_MOMENTUM = 0.05
_AHEAD = 0.5  # What a further update leaves of the defect, at the most.
_MOST_GROWTH = 1.5  # The estimate of the defect is noisy, but beyond this growth the parts are not alike.
_LEAST_GAIN = 50  # A whole correction that divides the defect by less than this has not kept its promise.


class WithinPassSolver:
    """Updates within a pass for as long as that pays, and conjugate gradients from then on."""

    def __init__(self, parts: int) -> None:
        self._parts = parts
        self._pays = True
        self._expected: Host | float = math.inf
        self._conjugate_gradients = LookAhead()

    def __call__(self, problem: Problem, start: FreshPoint) -> Iterator[Step]:
        self._pays = self._pays and bool(np.all(start.defect <= self._expected))
        self._expected = start.defect / _LEAST_GAIN
        if not self._pays:
            yield from self._conjugate_gradients(problem, start)
            return
        yield from _steps(problem, start, self._parts)
        self._pays = False  # The steps end by themselves only if they fail.


def _steps(problem: Problem, start: FreshPoint, K: int) -> Iterator[Step]:
    """Solve (H₁ + … + H_K)y = c, where Hⱼ = MᴴAⱼᴴAⱼM for the rows Aⱼ = A[j::K], with a K-th of the penalty.

    lagⱼ is how far x has moved since part j was read, and t the gradient as those readings have it. The steps end
    as soon as the defect grows, or a pass gains less than one of conjugate gradients would.
    """
    backend = problem.backend
    xp = backend.xp
    M = problem.M
    k = start.c.shape[1]
    penalty = problem.penalty
    if penalty is not None:
        penalty = replace(penalty, root=penalty.root / math.sqrt(K))
    parts = [replace(problem, A=problem.A.part(j, K), penalty=penalty) for j in range(K)]

    t = start.G
    s = start.c
    y = xp.zeros_like(s)
    p = xp.zeros_like(s)
    lags = [xp.zeros_like(start.x)] * K
    defect_before_pass = start.defect
    while True:
        for j, part in enumerate(parts):
            # p ← αs + βp;  y ← y + p;  every lag ← lag + Mp
            p = _STEP * s + _MOMENTUM * p
            y = y + p
            dx = M.apply(p)
            lags = [lag + dx for lag in lags]
            forecast = _AHEAD * backend.norms(s)
            yield Step(y, forecast, stretch=xp.zeros_like(forecast), ends_pass=j == K - 1)

            # t ← t − AⱼᴴAⱼ·lagⱼ;  lagⱼ ← 0;  s ← Mᴴ(t − K·AⱼᴴAⱼ·mean lag)
            own_lag = lags[j]
            lags[j] = xp.zeros_like(dx)
            products, _, _ = part.gradient(-xp.concat([own_lag, sum(lags)], axis=1))
            t = t - products[:, :k]
            s = M.apply_adjoint(t - products[:, k:])
            defect = backend.to_host(backend.norms(s))
            if not np.all(defect <= _MOST_GROWTH * defect_before_pass):
                return
        if np.any(defect > M.distortion * defect_before_pass):
            return
        defect_before_pass = defect
