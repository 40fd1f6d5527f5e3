"""A problem with at least as many equations as unknowns, once the rows of its penalty are counted."""

from contextlib import nullcontext
from dataclasses import replace

import numpy as np

from sketchls._common import Array, Host, Tall
from sketchls._fit.fit import Centring, Fit
from sketchls._fit.fit_first import fits_as_well, harmless, precision_of
from sketchls._fit.intercept import mean
from sketchls._fit.system import Factored, System
from sketchls._inputs import RightHandSide
from sketchls._matrices import Matrix
from sketchls._matrices.bordered import bordered
from sketchls._matrices.penalty import Penalty
from sketchls._solver import heavy_rows
from sketchls._solver.factor import Preconditioner
from sketchls._solver.heavy_rows import Grading, Levels
from sketchls._solver.iteration import Monitor, Outcome, Point, Problem, iterate_from, seminormal_start, usable_start
from sketchls._solver.methods import Method


class TallSystem(System):
    """T is A. With an intercept it is [1, A − shift], whose first unknown is c + shift·x."""

    shift: Host

    def _tall_matrix(self) -> Matrix:
        if not self.has_intercept:
            return self.A
        matrix, self.shift = bordered(self.A)
        return matrix

    def penalty_on_matrix(self, penalty: Penalty) -> Penalty:
        return penalty.after_free(int(self.has_intercept))

    # Between x and the unknowns

    def x(self, unknowns: Array) -> Array:
        return unknowns[1:, :] if self.has_intercept else unknowns

    def intercept(self, unknowns: Array, B: Tall) -> Array:
        shift = self.backend.from_host(self.shift)[:, None]
        return unknowns[0, :] - self.backend.xp.sum(shift * unknowns[1:, :], axis=0)

    def unknowns(self, X: Array, B: Tall) -> Array:
        """Return all the unknowns, with the intercept that is best for this x."""
        if not self.has_intercept:
            return X
        xp = self.backend.xp
        residual = self.matrix.residual(xp.concat([xp.zeros_like(X[:1, :]), X]), B)
        return xp.concat([mean(self.A, residual)[None, :], X])

    def coefficients(self, unknowns: Host) -> Host:
        """Return c, if there is one, above x, for unknowns on the host."""
        if not self.has_intercept:
            return unknowns
        coefficients = unknowns.copy()
        coefficients[0] -= self.shift @ unknowns[1:]
        return coefficients

    def explicit_preconditioner(self) -> Host:
        M = self.preconditioner(None, self.matrix.working)
        if not self.has_intercept:
            return M.explicit()
        # The columns of TM that are orthogonal to the constant are those of the centred A.
        intercept_alone = M.backend.eye(self.matrix.shape[1], M.R.dtype)[:, :1]
        constant = M.backend.to_host(M.coordinates(intercept_alone))
        rotation, _ = np.linalg.qr(constant, mode="complete")
        return np.asarray(M.explicit()[1:] @ rotation[:, 1:])

    # From a factor to x

    def _B(self, rhs: RightHandSide) -> Tall:
        return rhs.B

    def _iterate(
        self, factored: Factored, rhs: RightHandSide, method: Method, x0: Array | None, monitor: Monitor
    ) -> Outcome:
        """Return the x of least norm, unless that has cost the fit."""
        outcome = self._iterate_within(factored, rhs, method, x0, monitor)
        point = outcome.point
        M = factored.M
        safer = M.rank.safer
        if safer is None or monitor.exhausted:
            return outcome
        if np.all(safer.most_cost * rhs.norms <= harmless(point.r_norm, rhs.norms, precision_of(point))):
            return outcome

        M, Y = factored.reduction.factor(M.penalty, M.R.dtype, factored.reduced_B).preconditioner(safer.rank)
        factored = factored._replace(M=M, Y=None if factored.Y is None else Y)
        second = self._iterate_within(factored, rhs, method, None, monitor)
        terms = np.hypot(rhs.norms, np.fmin(point.x_norm, second.point.x_norm))
        if not fits_as_well(point.r_norm, second.point.r_norm, terms, precision_of(point), monitor.tol):
            return second
        monitor.note(point)  # The last iterate is the x that is returned.
        return outcome

    def _iterate_within(
        self, factored: Factored, rhs: RightHandSide, method: Method, x0: Array | None, monitor: Monitor
    ) -> Outcome:
        """Return what the method makes of the x in M's range."""
        route, reduction, M, reduced_B, Y = factored
        problem = self._problem(M, rhs)
        iterate = method.iterate or route.iteration(reduction, reduced_B if x0 is None else None)
        # The range of single precision is narrow, and a caller's start may be of any size.
        with problem.relaxed_passes(Y) if x0 is None else nullcontext():
            given = None if x0 is None else self._inward(self.unknowns(x0, rhs.B))
            start = usable_start(M, given, rhs.norms, problem.u)
            if start is None:
                start = seminormal_start(problem, reduction) if Y is None else M.apply(Y)
            return iterate_from(start, problem, iterate, monitor)

    def _finished(self, outcome: Outcome, rhs: RightHandSide, method_name: str, factored_rows: int) -> Fit:
        point, converged = outcome
        unknowns = self._outward(point.x)
        intercept = self.intercept(unknowns, rhs.B) if self.has_intercept else None
        rank = point.M.rank.count - self.has_intercept
        fit = Fit(
            self.x(unknowns), intercept, unknowns, point.misfit, rank, converged, method_name, factored_rows, point
        )
        if self.has_intercept:
            fit = replace(fit, centring=Centring(self.shift, float(point.M.host_scale[0])))
        return fit if point.M.rank.is_least_norm else replace(fit, is_least_norm=False)

    def _backward_error(self, M: Preconditioner, rhs: RightHandSide, X: Array) -> Host:
        u = self.backend.roundoff(self.backend.real)
        return Problem(self._T, rhs.B, None, rhs.norms, u, M).at(X).backward_error

    def _recertified(self, point: Point, M: Preconditioner, rhs: RightHandSide) -> Point:
        return self._problem(M, rhs).at(point.x)

    def _suspect(self, point: Point, rhs: RightHandSide) -> Grading | None:
        return heavy_rows.suspect(point.M, point.u, self._rcond, (point, rhs.B, rhs.norms))

    def _by_levels(self, levels: Levels, z: Host, M: Preconditioner, rhs: RightHandSide) -> Point:
        return self._problem(M, rhs).at(levels.apply(z))

    def _problem(self, M: Preconditioner, rhs: RightHandSide) -> Problem:
        return Problem(self._T, rhs.B, M.penalty, rhs.norms, self.backend.roundoff(rhs.dtype), M)
