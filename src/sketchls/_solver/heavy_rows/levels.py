"""The factor of a matrix with heavy rows, on the host.

A row that is 10ᵏ times the others, by its weight or its own size, costs an ordinary solver k digits, and then the
rank: its rounding hides the lighter rows. Yet each row is known to its own precision. So the rows are sorted into
levels by size. In a basis V whose columns are taken up level by level, a level has exact zeros in the directions that
only lighter rows see, and Householder QR from the heaviest level down changes each row by its own rounding alone.

See Hough and Vavasis, "Complete orthogonal decomposition for weighted least squares" (1997). A wide problem's heavy
columns are the heavy rows of its dual.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from sketchls._backends import CPU
from sketchls._common import Array, Host, Tall
from sketchls._matrices import Block, Fold, Total
from sketchls._solver.factor import NullSpace, Preconditioner, orthonormalize
from sketchls._solver.heavy_rows.grading import Grading

_CLEARLY_FULL = 1e3  # Rows whose least singular value is this far above the noise leave no direction to lighter ones.
_ROWS_PER_COLUMN = 8  # A block is shared among several levels, and each needs enough rows to repay a merge.
_LEAST_ENTRIES = 2**18  # In smaller blocks, threads mostly wait for each other's Python.

Triangles: TypeAlias = dict[int, Host]
"""[R QᴴB] for the rows of each level, in the grading's units."""


class Nesting(NamedTuple):
    """The basis V, in the grading's units. It is small, and may be sent to a worker."""

    grading: Grading
    basis: Host
    widths: dict[int, int]
    """How many of its columns each level has taken up."""
    cond: float
    """That of the directions that were kept, once the levels are of one size."""
    null_space: NullSpace | None
    """What V leaves out."""

    def rows(self, rows: Host, weights: Host | float) -> Host:
        """Return rows·diag(units)⁻¹·V, with exact zeros in the columns of V that a row's level has not taken up."""
        widths = np.array([self.widths.get(level, 0) for level in self.grading.levels(rows, weights).tolist()])
        is_taken_up = np.arange(self.basis.shape[1]) < widths[:, None]
        return np.asarray(rows / self.grading.units @ self.basis * is_taken_up)

    def of_block(self, block: Block) -> Host:
        return self.rows(*_on_host(block))


@dataclass(frozen=True)
class Levels:
    """[A; L]·diag(units)⁻¹·V = QR, without each level's rounding in the lighter directions. It needs no iteration."""

    ordinary: Preconditioner
    """The preconditioner that the heavy rows have spoilt. It knows A and L, and still serves the certificate."""
    nesting: Nesting
    R: Host
    own: Nesting | None
    """The V that A would have without the penalty. A wide problem, which has no B, needs it. So does one that has
    given up the least norm: the penalty's level is well conditioned, and would bring that back whatever it costs."""

    @classmethod
    def of(cls, ordinary: Preconditioner, grading: Grading, B: Tall | None) -> tuple["Levels", Host]:
        """Return the factor, and QᴴB. One pass."""
        of_A, triangles = _level_triangles(ordinary, grading, B)
        nesting = nested_basis(triangles, ordinary, grading)
        own = None
        if B is None or not ordinary.rank.is_least_norm:
            own = nesting if ordinary.penalty is None else nested_basis(of_A, ordinary, grading)
        R, z = _merged_triangle(triangles, nesting)
        return cls(ordinary, nesting, R, own), z

    def again(self, B: Tall) -> tuple["Levels", Host]:
        """Return the same for another B, in the same basis. One pass, since Q is not kept."""
        _, triangles = _level_triangles(self.ordinary, self.nesting.grading, B)
        R, z = _merged_triangle(triangles, self.nesting)
        return replace(self, R=R), z

    @property
    def rank(self) -> int:
        return int(self.nesting.basis.shape[1])

    @property
    def cond(self) -> float:
        """The condition number that limits the accuracy of a solution by these levels."""
        return self.nesting.cond if self.own is None else max(self.nesting.cond, self.own.cond)

    def apply(self, z: Host) -> Array:
        """Return the x for which [A; L]x = Qz, where the solver's arrays lie."""
        grading, V, *_ = self.nesting
        return self.ordinary.backend.from_host(V @ CPU.solve_triangular(self.R, z) / grading.units[:, None])

    def least_norm(self, C: Array) -> tuple[Host, Host | None]:
        """Return the z and the y of least joint norm with Aᴴz + Lᴴy = C, on the host. One pass."""
        M = self.ordinary
        nesting = self.nesting
        coordinates = CPU.solve_triangular(self.R, self.least_norm_coordinates(M.backend.to_host(C)))

        parts = M.A.fold(Total(lambda block: [nesting.of_block(block) @ coordinates]))
        if M.penalty is None:
            return np.concatenate(parts), None
        L = M.backend.to_host(M.penalty.dense(M.R.dtype))
        return np.concatenate(parts), nesting.rows(L, 0.0) @ coordinates

    def least_norm_coordinates(self, C: Host) -> Host:
        """Return Qᴴ[z; y], for the z and the y of `least_norm`."""
        grading, V, *_ = self.nesting
        gradient = CPU.adjoint(V) @ (C / grading.units[:, None])
        return np.asarray(CPU.solve_triangular(self.R, gradient, adjoint=True))

    def unreached(self, C: Array) -> Array:
        """Return the part of C that is outside the range of Aᴴ."""
        backend = self.ordinary.backend
        assert self.own is not None
        null = self.own.null_space
        if null is None:
            return backend.xp.zeros_like(C)
        # In echelon form the null vectors are far from dependent, however much the units differ. V's columns are not.
        n = C.shape[0]
        reached = null.complement(np.ones(n), 0)
        N = np.zeros((n, len(reached.dependent)), reached.K.dtype)
        N[reached.free] = reached.K
        N[reached.dependent] = np.eye(len(reached.dependent))
        Q = orthonormalize(CPU, N)
        return backend.from_host(Q @ (CPU.adjoint(Q) @ backend.to_host(C)))


def _level_triangles(M: Preconditioner, grading: Grading, B: Tall | None) -> tuple[Triangles, Triangles]:
    """Return those of A, and those of [A; L]. One pass."""
    B = M.A.zero_column() if B is None else B
    of_A = M.A.fold(_SortIntoLevels(grading), B)
    if M.penalty is None:
        return of_A, of_A
    L = M.backend.to_host(M.penalty.dense(M.R.dtype))
    zeros = np.zeros((len(L), B.shape[1]), L.dtype)
    return of_A, _merged(of_A, _triangles_of(L, zeros, grading, weights=0.0), len(L))


def _merged_triangle(triangles: Triangles, nesting: Nesting) -> tuple[Host, Host]:
    """Return R and QᴴB, from the heaviest level down."""
    V = nesting.basis
    n, rank = V.shape
    k = next(iter(triangles.values())).shape[1] - n
    both = np.zeros((0, rank + k), V.dtype)
    for level in sorted(triangles, reverse=True):
        width = nesting.widths[level]
        if not width:
            continue
        T = triangles[level]
        rotated = T[:, :n] @ V
        rotated[:, width:] = 0
        both = np.vstack([both, np.hstack([rotated, T[:, n:]])])
        both = CPU.triangle_of(both[:, :width], both[:, width:])
    return both[:, :rank], both[:, rank:]


def noise_with_coarse_columns(M: Preconditioner) -> float:
    """Return the relative noise of the coarsest column."""
    column_noise = M.A.columns.noise
    if column_noise is None:
        return M.fidelity.noise
    return M.fidelity.noise + float(column_noise.max())


def nested_basis(triangles: Triangles, ordinary: Preconditioner, grading: Grading) -> Nesting:
    """Return V, and how many of its columns each level has taken up. Ranks are those of rows of equal size."""
    A = ordinary.A
    n = A.shape[1]
    units = grading.units
    noise = noise_with_coarse_columns(ordinary)

    # For each level, the triangle of it and all the heavier ones, once each has been scaled to unit norm.
    stacks = {}
    norms = {}
    stack = np.zeros((0, n))
    for level in sorted(triangles, reverse=True):
        R = triangles[level][:, :n]
        stack = CPU.triangle(np.vstack([stack, R / CPU.safe_norms(R.reshape(-1, 1))]))
        stacks[level] = stack
        values = CPU.singular_values(stack)
        norms[level] = values[0]
        if len(values) == n and values[-1] > _CLEARLY_FULL * noise * values[0]:
            break

    _, values, Vh = np.linalg.svd(stack)
    V = CPU.adjoint(Vh)
    threshold = noise * values[0]
    rank = int(np.count_nonzero(values > threshold))
    cond = float(values[0] / values[rank - 1])
    null = None
    if rank < n:
        uncertainty = threshold * CPU.norms((V[:, :rank] / values[:rank]).T)
        null = NullSpace(stack, units, V[:, rank:], threshold, uncertainty, gap=0.0)
        V = null.complement(units, A.columns.lead).basis(CPU)

    # From the lighter levels to the heaviest, rotate the directions that a stack does not see to the end.
    widths = dict.fromkeys(triangles, rank)
    width = rank
    for level in sorted(stacks)[1:]:
        if width:
            _, values, Vh = np.linalg.svd(stacks[level] @ V[:, :width])
            V[:, :width] = V[:, :width] @ CPU.adjoint(Vh)
            width = int(np.count_nonzero(values > noise * norms[level]))
        widths[level] = width
    return Nesting(grading, V, widths, cond, null)


class _SortIntoLevels(Fold[Triangles]):
    def __init__(self, grading: Grading) -> None:
        self._grading = grading
        self._order = len(grading.units)
        self.least_rows = max(_ROWS_PER_COLUMN * self._order, _LEAST_ENTRIES // (self._order + 1))

    def add(self, state: Triangles | None, block: Block) -> Triangles:
        rows, weights = _on_host(block)
        triangles = _triangles_of(rows, block.backend.to_host(block.B), self._grading, weights)
        return triangles if state is None else self.merge(state, triangles)

    def merge(self, upper: Triangles, lower: Triangles) -> Triangles:
        return _merged(upper, lower, self._order)


def _on_host(block: Block) -> tuple[Host, Host | float]:
    """Return a block's weighted rows, and the weights that they were multiplied by."""
    rows = block.backend.to_host(block.dense())
    if block.A.row_scale is None:
        return rows, 1.0
    return rows, block.backend.to_host(block.A.row_scale)


def _triangles_of(rows: Host, B: Host, grading: Grading, weights: Host | float) -> Triangles:
    levels = grading.levels(rows, weights)
    B = B.astype(np.result_type(rows, B), copy=False)
    n = rows.shape[1]
    lowest = int(levels.min())
    counts = np.bincount(levels - lowest)
    triangles = {}
    for level in (lowest + np.flatnonzero(counts)).tolist():
        if len(counts) == 1:
            both = CPU.triangle_of(rows, B)
        else:
            chosen = np.flatnonzero(levels == level)
            both = CPU.triangle_of(rows.take(chosen, axis=0), B.take(chosen, axis=0))
        both[:, :n] /= grading.units
        if both[:, :n].any():  # Rows of zeros make no level.
            triangles[level] = both
    return triangles


def _merged(upper: Triangles, lower: Triangles, n: int) -> Triangles:
    merged = upper | lower
    for level in upper.keys() & lower.keys():
        merged[level] = CPU.merge_triangles(upper[level], lower[level], n)
    return merged
