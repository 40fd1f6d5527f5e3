"""A factor that was made by an earlier solve, and has come back as two plain arrays."""

from dataclasses import replace

from sketchls._common import Array, DType
from sketchls._matrices import Matrix
from sketchls._matrices.penalty import Penalty
from sketchls._solver.factor.fidelity import MOST_DISTORTION
from sketchls._solver.factor.reduction import Reduction
from sketchls._solver.factor.spectrum import extremes
from sketchls._solver.factor.triangle import Triangle


class KnownTriangle(Reduction):
    """R and the scale of the columns, with the penalty already in them. Nothing is known of how they were made."""

    def __init__(self, A: Matrix, R: Array, scale: Array) -> None:
        super().__init__(A, None, A, R.dtype, is_squared=True)
        self.fidelity = replace(self.fidelity, distortion=MOST_DISTORTION)
        self._R = R
        self._scale = scale

    def factor(self, penalty: Penalty | None, dtype: DType, reduced_B: Array | None = None) -> Triangle:
        backend = self.backend
        R = backend.cast(self._R, dtype)
        rhs = self._or_zeros(reduced_B, dtype)
        return Triangle(self, penalty, self._scale, backend.to_host(self._scale), R, rhs, *extremes(backend, R))
