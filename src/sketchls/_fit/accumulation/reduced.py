"""The small problem that stands for all of an accumulator's rows, and its fit by the ordinary solver."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from sketchls._backends.running import ReducedRows
from sketchls._common import Array, Host, cached
from sketchls._fit.accumulation.state import State
from sketchls._fit.fit import Centring, Fit, empty_fit
from sketchls._fit.fitter import Fitter, guarded
from sketchls._fit.intercept import equations_and_unknowns
from sketchls._fit.report import report
from sketchls._fit.system import System
from sketchls._inputs import Operand, RightHandSide, fraction
from sketchls._matrices import PLAIN, Dense
from sketchls._matrices.penalty import Penalty
from sketchls._solution import Solution
from sketchls._solver.iteration import Monitor
from sketchls._solver.methods import HOUSEHOLDER


class Reduced:
    """R and z, which the ordinary solver takes as its A and b. With an intercept both are centred."""

    def __init__(self, state: State, intercept: bool, rcond: Any = None) -> None:
        rows, triangle, weights = state.summary()
        self.backend = backend = state.backend()
        self._rcond = fraction(rcond, "rcond")
        self._state = state
        self._targets = state.targets
        self.weights = weights
        self.has_intercept = intercept and weights.present > 0  # With no weight at all, the intercept is zero as x is.
        with backend.context():
            self.centred = self._of_no_rows() if triangle is None else triangle.centred(backend)
            """The triangle of [1, [A b] − means]."""
            self.means: Host = backend.to_host(self.centred.shift)
            if self.has_intercept or not rows:
                self._triangle = self.centred.of_spreads()
            else:
                self._triangle = self.centred.uncentred(backend)
            R = state.as_matrix(self._triangle.R, self.means if self.has_intercept else None, weights)
            self.operand = Operand(R, state.place.restore, "A", {})
            """R, with A's names, type and number of rows. Arguments are checked, and warnings worded, as for A."""
        self.is_empty = 0 in self.operand.matrix.shape

    def right_hand_side(self, penalty: Penalty | None = None) -> RightHandSide:
        """Return z as a right-hand side whose results have the caller's type, shape and library."""
        return self._right_hand_side(self.operand, self._triangle.z, penalty)

    def _right_hand_side(self, operand: Operand, z: Array, penalty: Penalty | None) -> RightHandSide:
        xp = self.backend.xp
        R = operand.matrix
        others = [] if penalty is None else [penalty.root.dtype]
        rhs = RightHandSide.of(z if self._targets.shape else z[:, 0], operand, R, False, *others)
        dtype = xp.result_type(R.dtype, self._targets.type_in(self.backend))
        if self.backend.is_complex(rhs.dtype):
            dtype = xp.result_type(dtype, xp.complex64)
        source = Dense(self.backend, z, PLAIN, self._targets.type_in(self.backend))  # It has the rounding of b.
        return replace(rhs, dtype=dtype, source=source if self._targets.width else rhs.source)

    @cached
    def equations(self) -> tuple[Operand, Array]:
        """The A and the matrix b that any entrance can solve. They are R and z, with their rows mixed if R is wide.

        A triangle's last rows may be nothing but the rounding of its first. A wide system scales each row, and would
        take those for equations. Mixed, all have the same share of the rounding, as the caller's own rows had.
        """
        backend = self.backend
        R = self.operand.matrix
        z = self._triangle.z
        height, n = R.shape
        if not 0 < height < n:
            return self.operand, z
        with backend.context():
            H = backend.from_host(_hartley_matrix(height))
            mixed = Dense(backend, backend.cast(H, R.working) @ R.rows(slice(None)), R.columns, R.dtype)
            return replace(self.operand, matrix=mixed), backend.cast(H, z.dtype) @ z

    def solve(self, ridge: Any, *, warn_of_rank: bool = True) -> Solution:
        """Return the solution for all the rows. With fewer than columns, nothing of size n×n is made."""
        operand, z = self.equations
        with guarded(operand):
            penalty = operand.penalty(ridge, 1.0)
            system = None if self.is_empty else Fitter(operand, rcond=self._rcond).system(penalty)
            return self._solved(system, self._right_hand_side(operand, z, penalty), penalty, warn_of_rank)[0]

    def fit(self, ridge: Any) -> tuple[Solution, Fit]:
        """Return the same, and a fit that has the n×n factor of R whatever its shape."""
        with guarded(self.operand):
            penalty = self.operand.penalty(ridge, 1.0)
            system = None if self.is_empty else Fitter(self.operand, rcond=self._rcond).tall
            return self._solved(system, self.right_hand_side(penalty), penalty, warn_of_rank=True)

    def _solved(
        self, system: System | None, rhs: RightHandSide, penalty: Penalty | None, warn_of_rank: bool
    ) -> tuple[Solution, Fit]:
        R = self.operand.matrix
        monitor = Monitor()
        if system is None:
            fit = empty_fit(R, False, rhs, HOUSEHOLDER, monitor)
        else:
            fit = system.fit(rhs, HOUSEHOLDER, penalty, None, monitor)
        fit = self._of_all_rows(fit, rhs, penalty)
        if self.has_intercept and self._targets.width:
            rhs = replace(rhs, shift=self.means[R.shape[1] :])
        return report(fit, rhs, monitor, warn_of_rank=warn_of_rank), fit

    def _of_all_rows(self, fit: Fit, rhs: RightHandSide, penalty: Penalty | None) -> Fit:
        """Return the fit of the rows, given that of the triangle. Its intercept is still without the mean of b."""
        backend = self.backend
        equations, n = equations_and_unknowns(self.operand.shape, self.has_intercept)
        is_taken_as_it_is = penalty is None or penalty.uniform  # That is what `solve` does with a wide problem.
        intercept = None
        centring = None
        if self.has_intercept:
            intercept = backend.from_host(-self.means[:n] @ backend.to_host(fit.x))
            centring = Centring(self.means[:n], math.hypot(self.weights.heaviest, self.weights.others))
        return replace(
            fit,
            intercept=intercept,
            centring=centring,
            misfit=np.hypot(fit.misfit, self._triangle.residual / rhs.unit),
            rank=min(fit.rank, equations) if is_taken_as_it_is else fit.rank,
            factored_rows=max(self.operand.shape),
        )

    def square(self) -> tuple[Array, Array]:
        """Return the R and z of `Accumulator.reduce`."""
        backend = self.backend
        R = self.operand.matrix
        height, n = R.shape
        with guarded(self.operand):
            rhs = self.right_hand_side()
            square_R, tall_z = (
                backend.xp.concat([M, backend.zeros((n - height, M.shape[1]), M.dtype)])
                for M in (R.rows(slice(None)), R.storage.gather(rhs.B))
            )
            return self.operand.restore(backend.cast(square_R, R.dtype)), rhs.external(tall_z)

    def _of_no_rows(self) -> ReducedRows:
        backend = self.backend
        features = self._state.features
        k = self._targets.width
        dtype = backend.working(features.type_in(backend), self._targets.type_in(backend))
        width = features.width + k
        return ReducedRows(backend.zeros((1, 1 + width), dtype), np.zeros(k), backend.zeros((width,), dtype))


def _hartley_matrix(order: int) -> Host:
    """Return an orthogonal matrix that spreads each entry of a vector over all the others."""
    indices = np.arange(order)
    angles = 2 * np.pi / order * indices
    values = (np.cos(angles) + np.sin(angles)) / math.sqrt(order)
    return np.asarray(values[np.outer(indices, indices) % order])
