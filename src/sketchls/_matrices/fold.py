"""The one way to walk over the rows of a matrix. A pass is a `Fold`, and every kind of matrix can run any fold."""

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Generic, NamedTuple, Protocol, Self, TypeVar

from sketchls._backends import Backend
from sketchls._common import Array, DType, Tall
from sketchls._sketches import Sample

S = TypeVar("S")


class Stored(NamedTuple):
    """The rows diag(row_scale)·entries; or with a `shift`, diag(row_scale)·[1, entries − shift]."""

    entries: Array
    """In any type and layout."""
    row_scale: Array | None = None
    shift: Array | None = None


class Piece(Protocol):
    """What a fold may ask of some rows in memory. They are a `Matrix`, which explains each of these."""

    backend: Backend
    shape: tuple[int, int]
    row_scale: Tall | None

    @property
    def working(self) -> DType: ...
    def weighted(self, row_scale: Tall | None) -> Self: ...
    def cut(self, rows: slice) -> "Piece": ...
    def rows(self, rows: slice) -> Array: ...
    def stored_rows(self) -> Stored: ...
    def ones_column(self) -> Tall: ...
    def residual(self, X: Array, B: Tall | None) -> Tall: ...
    def gradient(self, X: Array, B: Tall | None) -> tuple[Array, Array]: ...
    def normal_equations(self, B: Tall) -> tuple[Array, Array]: ...
    def single_normal_equations(self, B: Tall) -> tuple[Array, Array]: ...
    def sketch(self, S: Sample) -> Array: ...


@dataclass(frozen=True)
class Block:
    """Consecutive rows of a problem, in memory on one device."""

    A: Piece
    """The rows of A, with their weights. Its own passes run the tuned kernels, and a sparse block stays sparse."""
    B: Array | None
    """The same rows of B, or None if the pass has no B. It may be the caller's memory, and must not be changed."""
    start: int
    """The index of the first row in the whole matrix."""

    @property
    def backend(self) -> Backend:
        return self.A.backend

    def dense(self) -> Array:
        """Return the rows of A as an array in working precision. It may be the caller's memory, like `B`."""
        return self.A.rows(slice(None))

    def stored(self) -> Stored:
        """Return the rows of A as they lie, for a pass that converts them itself."""
        return self.A.stored_rows()


class Fold(ABC, Generic[S]):
    """A pass that reduces the rows to a small result, of type S.

    Where the blocks begin, and the order in which results are merged, depend on the shape alone. So the result is
    the same on any number of threads. A fold may be sent to another process, and must not refer to A.
    """

    in_order = False
    """If true, one state is handed from block to block, for as far as the rows lie in one process. That suits a state
    that is large, or that helps with the next block. If false, every block starts from None, perhaps on a thread of
    its own, and the results are merged in a binary tree, which keeps sums short."""
    pairwise = True
    """If false, the blocks' results are merged one after another instead, so that only one of them has to be kept."""
    least_rows = 1
    """A block of fewer rows does not repay its share of the merging. The source may still deliver such blocks."""

    def most_rows(self, backend: Backend, width: int) -> int | None:
        """Return the height that suits a block of `width` columns, those of B included; or None for any height.

        The default allows `add` to make a dense copy. `least_rows` comes first if the two disagree.
        """
        return min(rows_in_block(backend, width), backend.block_rows)

    @abstractmethod
    def add(self, state: S | None, block: Block) -> S:
        """Return the result for the rows of `state`, if there is one, and then the block's. It may reuse `state`."""

    @abstractmethod
    def merge(self, upper: S, lower: S) -> S:
        """Return the result for two runs of rows, given that for each. It may reuse either."""


class Total(Fold[S]):
    """The fold that applies a function to each block, and combines the results."""

    def __init__(
        self, function: Callable[[Block], S], combine: Callable[[S, S], S] = operator.add, least_rows: int = 1
    ) -> None:
        self._function = function
        self._combine = combine
        self.least_rows = least_rows

    def add(self, state: S | None, block: Block) -> S:
        result = self._function(block)
        return result if state is None else self.merge(state, result)

    def merge(self, upper: S, lower: S) -> S:
        return self._combine(upper, lower)


class _Wrapper(Fold[S]):
    """Another fold, whose blocks a subclass changes first."""

    def __init__(self, fold: Fold[S]) -> None:
        self._fold = fold
        self.in_order = fold.in_order
        self.pairwise = fold.pairwise
        self.least_rows = fold.least_rows

    def most_rows(self, backend: Backend, width: int) -> int | None:
        return self._fold.most_rows(backend, width)

    def merge(self, upper: S, lower: S) -> S:
        return self._fold.merge(upper, lower)


class Viewed(_Wrapper[S]):
    """Another fold, which sees a view of each block of A. If the view `copies` its rows, blocks are kept small."""

    def __init__(self, fold: Fold[S], view: Callable[[Any], Piece], *, copies: bool = False) -> None:
        super().__init__(fold)
        self._view = view
        self._copies = copies

    def most_rows(self, backend: Backend, width: int) -> int | None:
        height = super().most_rows(backend, width)
        return lowest(height, rows_in_block(backend, width)) if self._copies else height

    def add(self, state: S | None, block: Block) -> S:
        return self._fold.add(state, replace(block, A=self._view(block.A)))


class Offset(_Wrapper[S]):
    """Another fold, to be run on a part of a matrix that begins at row `start`."""

    def __init__(self, fold: Fold[S], start: int) -> None:
        super().__init__(fold)
        self._start = start

    def add(self, state: S | None, block: Block) -> S:
        return self._fold.add(state, replace(block, start=self._start + block.start))


def rows_in_block(backend: Backend, width: int) -> int:
    """Return how many rows of this width a temporary array may have."""
    return max(backend.block_elements // max(width, 1), 1)


def lowest(*heights: int | None) -> int | None:
    """Return the tightest of these limits, where None is no limit."""
    return min((height for height in heights if height is not None), default=None)
