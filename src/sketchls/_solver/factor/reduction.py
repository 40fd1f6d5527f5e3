"""What a pass keeps of A, and the factor that it gives once the penalty is known."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from sketchls._backends import Backend
from sketchls._common import Array, DType, Host, OutOfRange, Tall
from sketchls._matrices import PLAIN, DenseSketch, Hosted, Matrix, unhosted
from sketchls._matrices.penalty import Penalty
from sketchls._sketches import Sample
from sketchls._solver.factor.fidelity import Fidelity
from sketchls._solver.factor.preconditioner import Preconditioner, Rank

_SHARE_OF_RANGE = 0.9  # A column's norm may use this share of the exponent's range. x and the sums need the rest.


class Reduction(ABC):
    """A summary of SA whose size does not depend on the rows. It knows nothing of b, and serves for any penalty.

    The pass that makes it reduces SB too. That result is handed back beside it, and only gives the first x.
    """

    def __init__(self, A: Matrix, sample: Sample | None, matrix: Matrix, dtype: DType, *, is_squared: bool) -> None:
        self.A = A
        self.sample = sample
        """The sketch S, or None for the identity."""
        self.matrix = matrix
        """SA."""
        self.dtype = dtype
        """That of the summary. A complex b can make it complex."""
        self.fidelity = Fidelity.of(A, sample, is_squared=is_squared)
        self.backend = A.backend

    @abstractmethod
    def factor(self, penalty: Penalty | None, dtype: DType, reduced_B: Array | None = None) -> "Factor":
        """Return the factor of [SA; L]. Raise `Inadequate` if the summary is too coarse for one."""

    def _or_zeros(self, reduced_B: Array | None, dtype: DType) -> Array:
        """Return the reduced B in this type. A zero column stands in if there is none."""
        if reduced_B is None:
            return self.backend.zeros((self.A.shape[1], 1), dtype)
        return self.backend.cast(reduced_B, dtype)


def sketch_of(A: Matrix, sample: Sample) -> Matrix:
    """Return SA. One pass."""
    on_device = unhosted(A)  # A sketch is tall enough to be left on the device.
    SA = DenseSketch(on_device.backend, on_device.sketch(sample), PLAIN)
    return SA if on_device is A else Hosted(SA)


def beside_sketch(A: Matrix, sample: Sample | None, SA: Matrix, B: Tall | None) -> Tall:
    """Return SB, placed with the rows of SA. A zero column stands in if there is no B."""
    if B is None:
        return SA.zero_column()
    return B if sample is None else unhosted(A).storage.beside(B).sketch(sample)


@dataclass(frozen=True)
class Factor(ABC):
    """A factorization of [SA; L]·diag(scale)⁻¹ whose rank is still open. It lives only until that is decided."""

    reduction: Reduction
    penalty: Penalty | None
    scale: Array
    """The norms of the columns, with ones for zeros."""
    host_scale: Host

    @property
    def backend(self) -> Backend:
        return self.reduction.backend

    @property
    def fidelity(self) -> Fidelity:
        return self.reduction.fidelity

    @property
    def order(self) -> int:
        return len(self.host_scale)

    @property
    def free(self) -> int:
        """How many of the first unknowns do not count in the norm of x."""
        return self.reduction.A.columns.lead

    @abstractmethod
    def preconditioner(self, rank: Rank) -> tuple[Preconditioner, Array]:
        """Return M for the directions that are kept, and the Y for which MY solves the reduced problem."""

    def _with_triangle(self, rank: Rank, R: Array, largest: float, smallest: float) -> Preconditioner:
        """Return the preconditioner whose triangle, in the coordinates of the rank's basis, is R."""
        return Preconditioner(
            A=self.reduction.A,
            penalty=self.penalty,
            fidelity=self.fidelity,
            rank=rank,
            scale=self.scale,
            host_scale=self.host_scale,
            basis=rank.basis,
            R=R,
            largest=largest,
            smallest=smallest,
        )


def largest_norm(backend: Backend) -> float:
    """Return the norm that a column may have at the most. Its inverse is the least."""
    return float(float(backend.xp.finfo(backend.real).max) ** _SHARE_OF_RANGE)


def check_range(backend: Backend, host_scale: Host) -> None:
    """Raise `OutOfRange` if a column's norm is not finite, or is near the ends of the floating-point range."""
    limit = largest_norm(backend)
    if not 1 / limit < host_scale.min() <= host_scale.max() < limit:
        raise OutOfRange
