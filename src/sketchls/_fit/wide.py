"""A problem with fewer equations than unknowns, and a ridge that is one number or can be made one."""

from dataclasses import replace
from functools import partial

import numpy as np

from sketchls._backends import CPU
from sketchls._common import Array, DType, Host, Tall, cached
from sketchls._common.acceptance import tolerated_loss
from sketchls._fit.column_sizes import ColumnSizes
from sketchls._fit.fit import Fit
from sketchls._fit.fit_first import fits_as_well, harmless, precision_of
from sketchls._fit.intercept import mean
from sketchls._fit.system import Factored, System
from sketchls._inputs import RightHandSide
from sketchls._matrices import Matrix
from sketchls._matrices.contrasts import Contrasts, contrasts
from sketchls._matrices.penalty import Penalty
from sketchls._matrices.views import ScaledColumns
from sketchls._sketches import Distribution
from sketchls._solver import heavy_rows
from sketchls._solver.factor import Preconditioner
from sketchls._solver.heavy_rows import Grading, Levels
from sketchls._solver.iteration import LeastNorm, Monitor, Outcome, Point
from sketchls._solver.methods import HOUSEHOLDER, Method


class WideSystem(System):
    """T is the transpose of A. An intercept is eliminated from it, which leaves one equation fewer."""

    is_wide = True

    contrasts: Contrasts
    """T, if there is an intercept."""
    _start: Array | None = None
    """The unknowns from which the norm is measured, if not zero."""

    def fit(
        self, rhs: RightHandSide, method: Method, penalty: Penalty | None, x0: Array | None, monitor: Monitor
    ) -> Fit:
        """Return the fit of least norm, unless unequal columns have made that cost the fit."""
        fit = self._least_norm_fit(rhs, method, penalty, monitor)
        if fit.has_given_sketch and not fit.converged:  # The sketch is to blame, and not the columns.
            return fit
        r_norm = _root_of_objective(fit, penalty)
        if self._rcond or monitor.exhausted or not self._may_have_cost(fit, r_norm, rhs.norms, monitor.tol):
            return fit
        assert fit.point is not None
        sizes = self._column_sizes
        factors = sizes.factors(penalty, fit.point.M.fidelity.noise)
        u = fit.point.u
        # Where directions were dropped, a shorter x may fit better.
        has_full_rank = fit.rank == self.matrix.shape[1]
        least_terms = sizes.least_terms(fit.x, rhs.norms) if has_full_rank else rhs.norms
        # An x that leans on a few tiny columns could have less rounding. That is no reason to give up an x of least
        # norm that fits b closely.
        fits_closely = np.all(tolerated_loss(u) * r_norm <= rhs.norms)
        keeps_least_norm = has_full_rank and fits_closely and sizes.are_mostly_alike
        if keeps_least_norm:
            least_terms = sizes.terms(fit.x, rhs.norms)
        if factors is None or fits_as_well(r_norm, 0 * r_norm, least_terms, u, monitor.tol):
            return fit

        scaled = self._scaled(factors)
        second = replace(scaled._least_norm_fit(rhs, method, penalty, monitor), is_least_norm=False)
        assert second.point is not None
        if second.rank <= fit.rank:  # Otherwise what was dropped as noise was the signal of smaller columns.
            u = precision_of(fit.point, is_wide=True)
        terms = sizes.terms(fit.x, rhs.norms)
        fits = partial(
            fits_as_well,
            best_r_norm=_root_of_objective(second, penalty),
            terms=terms if keeps_least_norm else np.fmin(terms, sizes.terms(second.x, rhs.norms)),
            u=u,
            tol=monitor.tol,
        )
        rounding = u * terms  # That of an intercept does not show in the misfit.
        if not fits(np.hypot(r_norm, rounding)):
            if penalty is not None or fit.rank < second.rank or not fits(rounding):
                return second
            # The least norm is not to blame. The solver has only stopped at the rounding of the largest column.
            nearest = scaled.fit_nearest_to(fit.x, rhs, method, monitor)
            if not fits(nearest.misfit):
                return second
            fit = replace(fit, x=nearest.x, unknowns=nearest.x, intercept=nearest.intercept, misfit=nearest.misfit)
        assert fit.point is not None
        monitor.record(fit.x, fit.point.backward_error)  # The last iterate is the x that is returned.
        return fit

    def fit_by_scaling(self, rhs: RightHandSide, method: Method, penalty: Penalty, monitor: Monitor) -> Fit | None:
        """Return the fit for a ridge on each column, which scaling the columns makes one number.

        That takes m²n operations, where the tall system takes n³. None means that it would cost digits.
        """
        root = self.backend.to_host(penalty.root)
        tolerated = tolerated_loss(self.backend.roundoff(rhs.dtype))
        if not penalty.is_diagonal or self._rcond or root.max() >= tolerated * root.min():
            return None
        factors = root.max() / root
        uniform = Penalty(self.backend, self.backend.from_host(np.full_like(root, root.max())), uniform=True)
        fit = self._scaled(factors)._least_norm_fit(rhs, method, uniform, monitor)
        assert fit.point is not None
        if not monitor.exhausted and not (fit.converged and fit.point.M.cond * factors.max() <= tolerated):
            return None
        return replace(fit, rank=len(root), column_factors=factors)  # A ridge counts towards the rank.

    def _least_norm_fit(self, rhs: RightHandSide, method: Method, penalty: Penalty | None, monitor: Monitor) -> Fit:
        return super().fit(rhs, method, penalty, None, monitor)

    def _may_have_cost(self, fit: Fit, r_norm: Host, b_norm: Host, tol: float | None) -> bool:
        """Return whether directions that were dropped, or the rounding of x, may have made the residual longer."""
        assert fit.point is not None
        M = fit.point.M
        cost = r_norm
        if M.width == self.matrix.shape[1]:
            frobenius = CPU.safe_norms(M.host_scale[:, None])
            x_norm = self.backend.to_host(self.backend.safe_norms(fit.x))
            cost = np.minimum(cost, np.maximum(fit.point.backward_error, fit.point.u) * frobenius * x_norm)
        return not np.all(cost <= harmless(r_norm, b_norm, fit.point.u, tol))

    @cached
    def _column_sizes(self) -> ColumnSizes:
        return ColumnSizes(self.A)

    def _scaled(self, factors: Host) -> "_ScaledWideSystem":
        return _ScaledWideSystem(self.A, self.has_intercept, self._sketch, self._seed, self._rcond, factors)

    def _transpose(self) -> Matrix:
        return self.A.transpose()

    def _tall_matrix(self) -> Matrix:
        A = self.A
        if self.has_intercept:
            row_scale = self.backend.to_host(A.storage.gather(A.ones_column()))[:, 0]
            self.contrasts = contrasts(self._transpose(), row_scale)
            return self.contrasts
        if A.row_scale is None:
            return self._transpose()
        return ScaledColumns(self._transpose(), A.storage.gather(A.row_scale))

    def penalty_on_matrix(self, penalty: Penalty) -> Penalty:
        return replace(penalty, root=penalty.root[: self.matrix.shape[1]])

    def equations(self, B: Tall) -> Array:
        """Return the right-hand side of each equation."""
        whole = self.A.storage.gather(B)
        return self.contrasts.reflect(whole) if self.has_intercept else whole

    def x(self, unknowns: Array) -> Array:
        return unknowns

    def intercept(self, unknowns: Array, B: Tall) -> Array:
        return mean(self.A, B) - self.backend.xp.sum(self.contrasts.means * unknowns, axis=0)

    def explicit_preconditioner(self) -> Host:
        backend = self.backend
        M = self.preconditioner(None, self.matrix.working).explicit().conj()
        if not self.has_intercept:
            return M
        if not M.size:
            return np.zeros((self.A.shape[0], 0))
        # `spread` takes the contrasts back to the rows, and also applies the weights, which A has already.
        row_scale = backend.nonzero(self.A.storage.gather(self.A.ones_column()))
        return backend.to_host(self.contrasts.spread(backend.from_host(M)) / row_scale)

    # From a factor to x

    def _B(self, rhs: RightHandSide) -> None:
        """b has a row for each of T's columns."""

    def _method_for(self, method: Method) -> Method:
        # The least residual is zero, and no one sketch comes within a factor of that.
        return HOUSEHOLDER if method.is_one_shot else method

    def _iterate(
        self, factored: Factored, rhs: RightHandSide, method: Method, x0: Array | None, monitor: Monitor
    ) -> Outcome:
        """The unknowns of the dual are not x, so x0 is of no use."""
        iterate = method.iterate or factored.route.iteration(factored.reduction, None)
        return self._problem(factored.M, rhs, rhs.dtype).minimise(iterate, monitor, self._start)

    def _finished(self, outcome: Outcome, rhs: RightHandSide, method_name: str, factored_rows: int) -> Fit:
        point, converged = outcome
        unknowns = self._outward(point.x)
        x = self.x(unknowns)
        intercept = self.intercept(unknowns, rhs.B) if self.has_intercept else None
        rank = point.M.rank.count
        return Fit(x, intercept, x, point.misfit, rank, converged, method_name, factored_rows, point, is_wide=True)

    def _backward_error(self, M: Preconditioner, rhs: RightHandSide, X: Array) -> Host:
        return self._problem(M, rhs, self.backend.real).backward_error_of(X)

    def _recertified(self, point: Point, M: Preconditioner, rhs: RightHandSide) -> Point:
        return self._problem(M, rhs, rhs.dtype).recertified(point)

    def _suspect(self, point: Point, rhs: RightHandSide) -> Grading | None:
        return heavy_rows.suspect(point.M, point.u, self._rcond, None)

    def _by_levels(self, levels: Levels, z: Host, M: Preconditioner, rhs: RightHandSide) -> Point:
        return heavy_rows.least_norm_by_levels(self._problem(M, rhs, rhs.dtype), levels)

    def _problem(self, M: Preconditioner, rhs: RightHandSide, dtype: DType) -> LeastNorm:
        """Return the problem for an x that has the precision of `dtype`."""
        C = self._inward(self.backend.conj(self.equations(rhs.B)))
        return LeastNorm(M, C, self.backend.roundoff(dtype))


class _ScaledWideSystem(WideSystem):
    """The same problem, with each of A's columns multiplied by a factor. Its unknowns are x over those factors."""

    def __init__(
        self, A: Matrix, has_intercept: bool, sketch: Distribution | None, seed: int, rcond: float | None, factors: Host
    ) -> None:
        self._factors = A.backend.from_host(factors[:, None])
        super().__init__(A, has_intercept, sketch, seed, rcond)

    def fit_nearest_to(self, x: Array, rhs: RightHandSide, method: Method, monitor: Monitor) -> Fit:
        """Return the fit whose x differs least from this one, with scaled columns."""
        self._start = self._inward(x / self._factors)
        return self._least_norm_fit(rhs, method, None, monitor)

    def _transpose(self) -> Matrix:
        return self.A.transpose(self.backend.to_host(self._factors)[:, 0])

    def x(self, unknowns: Array) -> Array:
        return self._factors * unknowns

    def _suspect(self, point: Point, rhs: RightHandSide) -> None:
        """No column is heavy any more."""


def _root_of_objective(fit: Fit, penalty: Penalty | None) -> Host:
    if penalty is None:
        return fit.misfit
    backend = penalty.backend
    return np.asarray(np.hypot(fit.misfit, backend.to_host(backend.safe_norms(penalty.apply(fit.x)))))
