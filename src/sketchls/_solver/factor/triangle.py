"""The ordinary factor: an n×n triangle."""

from dataclasses import dataclass

from sketchls._common import Array, cached
from sketchls._solver.factor.preconditioner import Preconditioner, Rank
from sketchls._solver.factor.reduction import Factor
from sketchls._solver.factor.spectrum import extremes


@dataclass(frozen=True)
class Triangle(Factor):
    """[SA; L] = QR·diag(scale), where R has unit or zero columns."""

    R: Array
    rhs: Array
    """Qᴴ[SB; 0]."""
    largest: float
    """An estimate of R's largest singular value."""
    smallest: float

    @cached
    def is_exactly_singular(self) -> bool:
        backend = self.backend
        xp = backend.xp
        least_pivot = backend.to_host(xp.min(xp.abs(xp.linalg.diagonal(self.R))))
        return bool(least_pivot <= backend.roundoff(backend.real) ** 2)

    def preconditioner(self, rank: Rank) -> tuple[Preconditioner, Array]:
        if rank.basis is None:
            return self._with_triangle(rank, self.R, self.largest, self.smallest), self.rhs
        width = rank.basis.shape[1]
        if not width:
            return self._with_triangle(rank, self.R[:0, :0], 0.0, 0.0), self.rhs[:0, :]
        both = self.backend.triangle_of(self.R @ rank.basis, self.rhs)
        R = both[:, :width]
        return self._with_triangle(rank, R, *extremes(self.backend, R)), both[:, width:]
