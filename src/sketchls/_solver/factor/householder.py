"""The reduction of a matrix to the triangle of its QR factorization."""

from sketchls._common import Array, DType, OutOfRange, Tall
from sketchls._matrices import Matrix
from sketchls._matrices.penalty import Penalty
from sketchls._sketches import Sample
from sketchls._solver.factor.faint import column_scale
from sketchls._solver.factor.reduction import Reduction, beside_sketch, check_range
from sketchls._solver.factor.spectrum import extremes
from sketchls._solver.factor.triangle import Triangle


class HouseholderTriangle(Reduction):
    """The n×n R, for SA = QR."""

    def __init__(self, A: Matrix, sample: Sample | None, SA: Matrix, R: Array) -> None:
        super().__init__(A, sample, SA, R.dtype, is_squared=False)
        self.R = R
        if not self.backend.all_finite(R):
            raise OutOfRange

    @classmethod
    def of(
        cls, A: Matrix, B: Tall | None, sample: Sample | None = None, SA: Matrix | None = None
    ) -> tuple["HouseholderTriangle", Array]:
        """Return the reduction of A, or else of its sketch SA; and QᴴSB. One pass over that matrix."""
        backend = A.backend
        n = A.shape[1]
        SA = SA or A
        both = SA.triangle(beside_sketch(A, sample, SA, B))
        if both.shape[0] < n:
            missing_rows = backend.zeros((n - both.shape[0], both.shape[1]), both.dtype)
            both = backend.xp.concat([both, missing_rows])
        return cls(A, sample, SA, both[:, :n]), both[:, n:]

    def factor(self, penalty: Penalty | None, dtype: DType, reduced_B: Array | None = None) -> Triangle:
        backend = self.backend
        xp = backend.xp
        R = backend.cast(self.R, dtype)
        rhs = self._or_zeros(reduced_B, dtype)
        if penalty is not None:
            n = R.shape[1]
            both = backend.triangle_of(xp.concat([penalty.dense(dtype), R]), xp.concat([xp.zeros_like(rhs), rhs]))
            R = both[:, :n]
            rhs = both[:, n:]
        scale = column_scale(self.A, R)
        host_scale = backend.to_host(scale)
        check_range(backend, host_scale)
        R = R / scale
        return Triangle(self, penalty, scale, host_scale, R, rhs, *extremes(backend, R))
