"""The solver's passes, as folds. Most only hand each block to its own tuned pass, and add up the results."""

from abc import abstractmethod
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from sketchls._backends import Backend, backend_of
from sketchls._backends.division import Batch, shifted_after_ones
from sketchls._backends.exact import ExactGradient
from sketchls._backends.running import RunningFactor, batch_height
from sketchls._common import Array, add_pairs
from sketchls._matrices.fold import Block, Fold, S, rows_in_block
from sketchls._sketches import GaussianSample, SignPattern

Pair: TypeAlias = tuple[Array, Array]
Entry: TypeAlias = tuple[int, int, complex]
"""A row, a column and a value."""

ROWS_PER_COLUMN = 2
"""A block with this many rows for each column of A has enough work to repay adding its n×n or n×k result."""
_MOST_COPIED_TARGETS = 64
_REFLECTED_BLOCKS = 4  # So many make a block of the usual size, so that threads can share a matrix of that size.


class _Blockwise(Fold[S]):
    """A fold in which a block's result does not depend on the rows before it."""

    def add(self, state: S | None, block: Block) -> S:
        result = self.of(block)
        return result if state is None else self.merge(state, result)

    @abstractmethod
    def of(self, block: Block) -> S:
        """Return the result for this block alone."""


class _Products(_Blockwise[Pair]):
    """A pass with k right-hand sides. It copies no rows of A, so only the m×k temporaries limit a block."""

    def __init__(self, n: int, k: int) -> None:
        self.least_rows = ROWS_PER_COLUMN * n
        self._k = k

    def most_rows(self, backend: Backend, width: int) -> int | None:
        return None if self._k == 1 else rows_in_block(backend, self._k)


class Gradient(_Products):
    """Aᴴ(B − AX), and the squared norms of the columns of B − AX."""

    def __init__(self, X: Array) -> None:
        super().__init__(*X.shape)
        self._X = X

    def of(self, block: Block) -> Pair:
        return block.A.gradient(self._X, block.B)

    def merge(self, upper: Pair, lower: Pair) -> Pair:
        return add_pairs(upper, lower)


class ExactSums(_Blockwise[ExactGradient]):
    """The same with next to no rounding error, for a dense matrix."""

    def __init__(self, X: Array, copies_rows: bool) -> None:
        self._X = X
        self._copies_rows = copies_rows

    def most_rows(self, backend: Backend, width: int) -> int | None:
        return super().most_rows(backend, width) if self._copies_rows else None

    def of(self, block: Block) -> ExactGradient:
        array, row_scale, shift = block.stored()
        if shift is not None:
            array = shifted_after_ones(block.backend, block.backend.cast(array, block.A.working), shift)
        return block.backend.exact_gradient(array, row_scale, self._X, block.B)

    def merge(self, upper: ExactGradient, lower: ExactGradient) -> ExactGradient:
        return upper.plus(lower)


class NormalEquations(_Products):
    """AᴴA and AᴴB."""

    pairwise = False

    def of(self, block: Block) -> Pair:
        return block.A.normal_equations(block.B)

    def merge(self, upper: Pair, lower: Pair) -> Pair:
        G, H = upper
        G += lower[0]
        H += lower[1]
        return G, H


class SingleNormalEquations(NormalEquations):
    """AᴴA and AᴴB, to about single precision."""

    def of(self, block: Block) -> Pair:
        return block.A.single_normal_equations(block.B)


class Sketching(_Blockwise[Array]):
    """SA, for an S whose columns can be drawn apart from each other."""

    in_order = True

    def __init__(self, sample: SignPattern | GaussianSample) -> None:
        self._sample = sample
        if isinstance(sample, SignPattern):
            self.least_rows = sample.size  # Each block makes a whole sketch.

    def most_rows(self, backend: Backend, width: int) -> int | None:
        return None if isinstance(self._sample, SignPattern) else super().most_rows(backend, width)

    def of(self, block: Block) -> Array:
        sample = replace(self._sample, offset=self._sample.offset + block.start)
        if isinstance(sample, SignPattern):
            return block.A.sketch(sample)
        return sample.apply_to_rows(block.backend, block.dense())

    def merge(self, upper: Array, lower: Array) -> Array:
        upper += lower
        return upper


class Reflecting(_Blockwise[Array]):
    """[R QᴴB] by reflections alone, for so few columns that the running factor would not repay its steps."""

    def __init__(self, columns: int) -> None:
        self._columns = columns

    def most_rows(self, backend: Backend, width: int) -> int | None:
        n = self._columns
        if width > _MOST_COPIED_TARGETS + n:  # The rows are then reflected all at once, so their height is limited.
            return max(min(rows_in_block(backend, _REFLECTED_BLOCKS * n), backend.block_rows), ROWS_PER_COLUMN * n)
        return max(rows_in_block(backend, _REFLECTED_BLOCKS * width), ROWS_PER_COLUMN * n)

    def of(self, block: Block) -> Array:
        return block.backend.triangle_of(block.dense(), block.B)

    def merge(self, upper: Array, lower: Array) -> Array:
        return backend_of(upper).merge_triangles(upper, lower, self._columns)


class Factoring(Fold[RunningFactor]):
    """The pass whose result gives [R QᴴB] and the residual norms. It needs a B, in whose type it works."""

    in_order = True

    def __init__(self, columns: int) -> None:
        self._columns = columns

    def most_rows(self, backend: Backend, width: int) -> int | None:
        return batch_height(backend, self._columns, width)

    def add(self, state: RunningFactor | None, block: Block) -> RunningFactor:
        assert block.B is not None
        factor = RunningFactor() if state is None else state
        A, scale, shift = block.stored()
        return factor.add(block.backend, Batch(A, block.B, scale, shift=shift), block.B.dtype)

    def merge(self, upper: RunningFactor, lower: RunningFactor) -> RunningFactor:
        if not upper.rows:
            return lower
        backend = backend_of(upper.example)
        with backend.context():  # This may run on a worker, outside any solve.
            return upper.merge(backend, lower)


class Norms(_Blockwise[Array]):
    """The norm of each column, for entries of any size."""

    def most_rows(self, backend: Backend, width: int) -> int | None:
        return rows_in_block(backend, width)

    def of(self, block: Block) -> Array:
        return block.backend.safe_norms(block.dense())

    def merge(self, upper: Array, lower: Array) -> Array:
        return backend_of(upper).xp.hypot(upper, lower)


class FirstNonfinite(_Blockwise[Entry | None]):
    """The first entry that is NaN or infinite, if there is one."""

    def of(self, block: Block) -> Entry | None:
        backend = block.backend
        entries = block.dense()
        if backend.all_finite(entries):
            return None
        finite = backend.to_host(backend.xp.isfinite(entries))
        i, j = np.argwhere(~finite)[0].tolist()
        return block.start + i, j, backend.to_host(entries[i, j]).item()

    def merge(self, upper: Entry | None, lower: Entry | None) -> Entry | None:
        return upper or lower
