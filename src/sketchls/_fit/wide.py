"""A problem with fewer equations than unknowns, and a ridge that is one number or absent."""

from dataclasses import replace

from sketchls._common import Array, DType, Host, Tall
from sketchls._factor import Penalty, Preconditioner
from sketchls._fit.fit import Fit
from sketchls._fit.intercept import mean
from sketchls._fit.system import Factored, System
from sketchls._inputs import RightHandSide
from sketchls._iteration import LeastNorm, Monitor, Outcome, Point
from sketchls._matrices import Matrix
from sketchls._matrices.contrasts import Contrasts, contrasts
from sketchls._matrices.views import ScaledColumns
from sketchls._methods import HOUSEHOLDER, Method
from sketchls._solver import heavy_rows
from sketchls._solver.heavy_rows import Grading, Levels


class WideSystem(System):
    """T is the transpose of A. An intercept is eliminated from it, which leaves one equation fewer."""

    contrasts: Contrasts
    """T, if there is an intercept."""

    def _tall_matrix(self) -> Matrix:
        A = self.A
        if self.has_intercept:
            row_scale = self.backend.to_host(A.storage.gather(A.ones_column()))[:, 0]
            self.contrasts = contrasts(A.transpose(), row_scale)
            return self.contrasts
        if A.row_scale is None:
            return A.transpose()
        return ScaledColumns(A.transpose(), A.storage.gather(A.row_scale))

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
        return self._problem(factored.M, rhs, rhs.dtype).minimise(iterate, monitor)

    def _finished(self, outcome: Outcome, rhs: RightHandSide, method_name: str, factored_rows: int) -> Fit:
        point, converged = outcome
        x = self._outward(point.x)
        intercept = self.intercept(x, rhs.B) if self.has_intercept else None
        rank = point.M.rank.count
        return Fit(x, intercept, x, point.misfit, rank, converged, method_name, factored_rows, point, is_wide=True)

    def _backward_error(self, M: Preconditioner, rhs: RightHandSide, X: Array) -> Host:
        return self._problem(M, rhs, self.backend.real).backward_error_of(X)

    def _suspect(self, point: Point, rhs: RightHandSide) -> Grading | None:
        return heavy_rows.suspect(point.M, point.u, self._rcond, None)

    def _by_levels(self, levels: Levels, z: Host, M: Preconditioner, rhs: RightHandSide) -> Point:
        return heavy_rows.least_norm_by_levels(self._problem(M, rhs, rhs.dtype), levels)

    def _problem(self, M: Preconditioner, rhs: RightHandSide, dtype: DType) -> LeastNorm:
        """Return the problem for an x that has the precision of `dtype`."""
        C = self._inward(self.backend.conj(self.equations(rhs.B)))
        return LeastNorm(M, C, self.backend.roundoff(dtype))
