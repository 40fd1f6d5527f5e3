"""The public sketches: distributions from which a matrix S is drawn."""

from dataclasses import dataclass
from typing import Any

from sketchls._common import Array, Seed, eager
from sketchls._inputs import Operand, count, has_labels, seed_of
from sketchls._sketches import NNZ, GaussianSample, HartleySample, Sample, SignPattern, default_size, draw
from sketchls._sketches.explicit import as_matrix


@dataclass(frozen=True)
class Sketch:
    """What `SparseSign`, `Gaussian` and `SRTT` have in common."""

    size: int | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", count(self.size, "size", 1))

    @eager
    def apply(self, A: Any, *, rng: Seed = 0) -> Array:
        """S @ A, without ever holding S.

        Parameters
        ----------
        A : (m, n) or (m,) array, or any other matrix that `solve` takes
        rng : int, Generator or None
            One sketch and one `rng` give one S, on every device and with any chunking. `solve` draws that same S
            only if the sketch leaves it nothing to choose: give `size`, and for `SparseSign` also `nnz`.

        Returns
        -------
        (size, n) or (size,) array
            Dense, and of A's library and precision.

        Examples
        --------
        >>> sketchls.SparseSign(size=20).apply(np.ones((1000, 3))).shape
        (20, 3)
        """
        seed = seed_of(rng)
        is_vector = getattr(A, "ndim", None) == 1
        # A labelled vector is taken as one column in any case.
        operand = Operand.of(A[:, None] if is_vector and not has_labels(A) else A)
        with operand.backend.context():
            SA = self._product(operand, seed)
            return operand.restore(SA[:, 0] if is_vector else SA)

    def matrix(self, m: int, rng: Seed = 0) -> Any:
        """The S that `apply` uses on m rows with this `rng`, on the host. The sketch must have a `size`.

        Parameters
        ----------
        m : int
        rng : int, Generator or None

        Returns
        -------
        (size, m) matrix
            A CSR array for `SparseSign`, an array for `Gaussian`, and a `LinearOperator` for `SRTT`.

        Examples
        --------
        >>> sketch, A = sketchls.SparseSign(size=20), np.ones((1000, 3))
        >>> np.allclose(sketch.matrix(1000, rng=1) @ A, sketch.apply(A, rng=1))
        True
        """
        if self.size is None:
            raise ValueError(f"size is None, but a matrix needs one. Use {type(self).__name__}(size=...).")
        length = count(m, "m", 0)
        if length is None:
            raise TypeError("m is None. Pass the number of rows that the sketch is to meet.")
        return as_matrix(draw(self, seed_of(rng), self.size, length, NNZ), length)

    def _product(self, operand: Operand, seed: int) -> Array:
        """Return SA, in A's precision."""
        A = operand.matrix
        backend = A.backend
        m, n = A.shape
        least = getattr(self, "nnz", None) or 1
        size = self.size or max(min(default_size(n), m), least)
        backend.require_memory(size * n * backend.itemsize(A.working), "The sketch", "Pass a smaller size.")
        if not (m and n):
            return backend.zeros((size, n), A.dtype)
        SA = backend.cast(A.sketch(draw(self, seed, size, m, NNZ)), A.dtype)
        if not backend.all_finite(SA):
            operand.check_finite()
            raise ValueError("A's entries are so large that their sums overflow. Scale A down.")
        return SA


@dataclass(frozen=True)
class SparseSign(Sketch):
    """S has `nnz` entries of ±1/√nnz in each column. The fastest sketch, and the default.

    The rows of S form `nnz` bands of about equal height, and each column has one nonzero in each band. This is the
    SparseStack of Camaño, Epperly, Meyer and Tropp, "Faster linear algebra algorithms with structured random matrices"
    (2025), https://arxiv.org/abs/2508.21189.

    Parameters
    ----------
    size : int, optional
        The rows of S. By default it is chosen for the problem.
    nnz : int, optional
        The nonzeros in each column, at most `size`. By default it is chosen for the method.

    Examples
    --------
    >>> A, b, *_ = sketchls.problems.random_problem(4000, 10)
    >>> sketchls.solve(A, b, sketch=sketchls.SparseSign(size=200, nnz=4)).sketch_size
    200
    """

    nnz: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "nnz", count(self.nnz, "nnz", 1))
        if self.size and self.nnz and self.nnz > self.size:
            raise ValueError(f"nnz is {self.nnz}, but a column has only size={self.size} entries. Lower nnz.")


@dataclass(frozen=True)
class Gaussian(Sketch):
    """S has independent N(0, 1/size) entries. The best understood sketch, but dearer than a QR of A.

    Parameters
    ----------
    size : int, optional
        The rows of S. By default it is chosen for the problem.

    Examples
    --------
    >>> A, b, *_ = sketchls.problems.random_problem(4000, 10)
    >>> sketchls.solve(A, b, sketch=sketchls.Gaussian(size=200)).sketch_size
    200
    """


@dataclass(frozen=True)
class SRTT(Sketch):
    """The subsampled randomized trigonometric transform: O(mn log m), on whole columns of A.

    Parameters
    ----------
    size : int, optional
        The rows of S, at most those of A. By default it is chosen for the problem.

    Examples
    --------
    >>> A, b, *_ = sketchls.problems.random_problem(4000, 10)
    >>> sketchls.solve(A, b, sketch=sketchls.SRTT(size=200)).sketch_size
    200
    """


@draw.register
def _draw_sparse_sign(distribution: SparseSign, seed: int, size: int, m: int, nnz: int) -> Sample:
    return SignPattern(seed, size, min(distribution.nnz or nnz, size))


@draw.register
def _draw_gaussian(distribution: Gaussian, seed: int, size: int, m: int, nnz: int) -> Sample:
    return GaussianSample(seed, size)


@draw.register
def _draw_srtt(distribution: SRTT, seed: int, size: int, m: int, nnz: int) -> Sample:
    if size > m:
        raise ValueError(f"size is {size}, but an SRTT picks from A's {m} rows. Pass at most {m}.")
    return HartleySample(seed, size, m)
