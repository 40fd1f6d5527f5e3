"""Sketch-and-apply: form AM, solve that well-conditioned problem by LSQR, and apply M once.

Reference: Meier, Nakatsukasa, Townsend and Webb, "Are sketch-and-precondition least squares solvers numerically
stable?" (2023). Here the solve is repeated on its own residual until the certificate is met.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from sketchls._common import Array
from sketchls._matrices.penalty import Penalty
from sketchls._solver.factor import Preconditioner
from sketchls._solver.iteration import Monitor, Outcome, Problem, lsqr, refine


def sketch_and_apply(problem: Problem, x: Array, monitor: Monitor) -> Outcome:
    explicit = _explicit(problem)
    start = monitor.note(problem.at(x))
    return refine(problem, start, monitor, partial(lsqr, explicit=explicit))


def _explicit(problem: Problem) -> Problem:
    """Return the problem whose matrix is AM, formed by triangular solves, and whose M is the identity."""
    backend = problem.backend
    A = problem.A
    M = problem.M
    dtype = M.R.dtype
    beside_rows = M.beside_rows()
    beside_rows.backend.require_memory(
        2 * A.storage.local_rows * M.width * backend.itemsize(dtype),
        "Forming the preconditioned matrix",
        'method="spir" is as accurate and forms nothing as large as A.',
    )
    AM = A.storage.beside(A.map_rows(lambda block: _rows_times(beside_rows, block.dense())))
    LM = None
    if problem.penalty is not None:
        LM = Penalty(backend, _rows_times(M, problem.penalty.dense(dtype)))
    ones = backend.from_host(np.ones(M.width))
    identity = replace(M, R=backend.eye(M.width, dtype), scale=ones, basis=None, largest=1.0, smallest=1.0)
    return replace(problem, A=AM, penalty=LM, M=identity)


def _rows_times(M: Preconditioner, rows: Array) -> Array:
    backend = M.backend
    return backend.adjoint(M.apply_adjoint(backend.adjoint(backend.cast(rows, M.R.dtype))))
