"""The few passes through which the solver sees A."""

import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from functools import partial, reduce
from typing import Self, cast

import numpy as np

from sketchls._backends import CPU
from sketchls._common import Array, DType, Host, Tall, split, tree_reduce
from sketchls._common.acceptance import DATA_ROUNDINGS
from sketchls._matrices import passes
from sketchls._matrices.columns import PLAIN, Columns
from sketchls._matrices.costs import Costs
from sketchls._matrices.fold import Block, Fold, S, Stored, Total, lowest, rows_in_block
from sketchls._matrices.storage import Storage
from sketchls._sketches import GivenSample, HartleySample, Sample

_NEGLIGIBLE_SHARE = 32  # An array with this many times fewer entries than A is no burden beside it.
_COLUMN_BLOCKS = 4  # A group of whole columns may take the memory of this many blocks, since each costs a pass.


class Matrix(ABC):
    """An m×n matrix A, its rows multiplied by `row_scale` if there is one.

    Below, X is n×k, and B is m×k or None for zero. They come in working precision, as do all results. They must be
    complex if A is, and may be complex if it is not. B is an array from `Storage.align`, or else a `Matrix` itself,
    whose rows are made when a pass comes to them.

    Every pass is a `fold` over blocks of rows, so a new kind of matrix supplies only the abstract methods. It may
    replace any pass that it can make better.
    """

    is_array = False
    """Whether `stored_rows` makes no copy."""
    most_rows: int | None = None
    """The height of a block, if `cut` has to copy its rows."""

    def __init__(self, storage: "Storage[Matrix]", shape: tuple[int, int], dtype: DType, columns: Columns) -> None:
        self.storage = storage
        self.backend = storage.backend
        self.shape = shape
        self.dtype = dtype
        """The floating type whose precision the entries have."""
        self.columns = columns
        self.row_scale: Tall | None = None

    @property
    def working(self) -> DType:
        return self.backend.working(self.dtype)

    @property
    def stored(self) -> int:
        """How many entries a pass has to multiply by."""
        return self.shape[0] * self.shape[1]

    @abstractmethod
    def costs(self, k: int) -> Costs:
        """Return what the passes cost with k right-hand sides."""

    # Other views of the same data

    def weighted(self, row_scale: Tall | None) -> Self:
        """Return this matrix with another `row_scale`."""
        view = object.__new__(type(self))  # `copy.copy` takes five times as long, which a small solve feels.
        vars(view).update(vars(self))
        view.row_scale = row_scale
        return view

    def transpose(self, column_scale: Host | None = None) -> "Matrix":
        """Return Aᵀ, not conjugated, whose `row_scale` is `column_scale`. Learning its noise may take two passes."""
        noise = self.columns.noise
        if self.columns.reduced_from is not None:
            of_rows = _noise_spread_evenly(self, self._transpose(PLAIN), column_scale)
        elif noise is None:
            return _scaled(self._transpose(PLAIN), column_scale)
        elif noise.min() == noise.max():
            of_rows = np.full(self.shape[0], noise[0])
        else:
            of_rows = _noise_of_mixtures(self._transpose(PLAIN), noise, column_scale)
        return _scaled(self._transpose(PLAIN.with_noise(of_rows, self.backend.roundoff(self.dtype))), column_scale)

    def _transpose(self, columns: Columns) -> "Matrix":
        """Return Aᵀ, whose columns these are. Needed only by the kinds that a caller can pass."""
        raise NotImplementedError

    def part(self, index: int, count: int) -> "Matrix":
        """Return the rows index::count. Needed only if the cost of `parts` is finite."""
        return self.cut(slice(index, None, count))

    # Pieces of A

    @abstractmethod
    def cut(self, rows: slice) -> "Matrix":
        """Return these rows, with their `row_scale`, as a matrix in memory."""

    def rows(self, rows: slice) -> Array:
        """Return these rows as a dense array."""
        return self.cut(rows).rows(slice(None))

    def stored_rows(self) -> Stored:
        """Return all the rows, with no copy if they are held densely."""
        return Stored(self.rows(slice(None)))

    def sampled(self, count: int) -> "Matrix":
        """Return about `count` evenly spread rows, with their `row_scale`, as a matrix in memory."""
        step = max(1, self.shape[0] // count)
        return self.cut(slice(None, None, step))

    def sample(self, count: int) -> Array:
        """Return the `sampled` rows as a dense array."""
        return self.sampled(count).rows(slice(None))

    def column_spans(self) -> list[slice]:
        """Return the columns in groups that are small enough to hold densely."""
        m, n = self.shape
        return self.backend.spans(n, m // _COLUMN_BLOCKS)

    def column_block(self, span: slice) -> Array:
        """Return these columns as a dense array."""
        selector = np.eye(self.shape[1], span.stop - span.start, -span.start)
        X = self.backend.cast(self.backend.from_host(selector), self.working)
        return self.storage.gather(self.residual(-X, None))

    # Arrays as tall as A

    def can_hold(self, k: int) -> bool:
        """Return whether an m×k array is small beside A, or no larger than a block or an n×k result."""
        m, n = self.shape
        if k == 1 or m <= passes.ROWS_PER_COLUMN * n:
            return True
        return m * k <= max(self.backend.block_elements, self.stored // _NEGLIGIBLE_SHARE)

    def zero_column(self) -> Tall:
        return self.storage.zeros(self.working)

    def ones_column(self) -> Tall:
        """Return a column of ones, times the `row_scale`."""
        if self.row_scale is not None:
            return self.row_scale[:, None]
        return abs(self.zero_column()) + 1

    # The walk over the rows

    def fold(self, fold: Fold[S], B: Tall | None = None) -> S:
        """Return the fold's result for all the rows, of which there must be at least one. One pass."""
        if not fold.in_order:
            return _merged(fold, self._results_of_pieces(fold, B))
        state = None
        for start, piece in self._pieces():
            for rows in _block_spans(fold, piece, B):
                state = fold.add(state, _block(piece, start, B, rows))
            del piece  # Its memory is free before the next one is fetched.
        return cast(S, state)

    def map_rows(self, function: Callable[[Block], Array], B: Tall | None = None) -> Tall:
        """Return the tall 2-D array whose rows are `function` of each block. One pass."""
        parts = self.fold(Total(lambda block: [function(block)], operator.iadd), B)
        return parts[0] if len(parts) == 1 else self.backend.xp.concat(parts)

    def _pieces(self) -> Iterator[tuple[int, "Matrix"]]:
        """Yield the parts of A that are at hand at one time, each after the index of its first row."""
        yield 0, self

    def _results_of_pieces(self, fold: Fold[S], B: Tall | None) -> Iterator[S]:
        for start, piece in self._pieces():
            spans = _block_spans(fold, piece, B)
            work = partial(_result_of_block, fold, piece, start, B)
            # A single block stays on this thread, so that its kernels can use all the others.
            yield work(spans[0]) if len(spans) == 1 else _merged(fold, self.backend.map(work, spans))
            del piece, work

    # Passes

    def residual(self, X: Array, B: Tall | None) -> Tall:
        """Return B − AX."""
        return self.map_rows(partial(_residual_of_block, X), B)

    def gradient(self, X: Array, B: Tall | None) -> tuple[Array, Array]:
        """Return Aᴴ(B − AX), and the squared norm of each column of B − AX. One pass."""
        return self.fold(passes.Gradient(X), B)

    def exact_gradient(self, X: Array, B: Tall) -> tuple[Array, Array]:
        """Return `gradient` with next to no rounding error, if the entries are there to be read and the device can."""
        m, n = self.shape
        if self.storage.opaque or self.stored < m * (n - self.columns.lead) or not self.backend.sums_exactly:
            return self.gradient(X, B)
        high, low, squares = self.fold(passes.ExactSums(X, copies_rows=not self.is_array), B)
        return high + low, squares

    def gradient_and_residual(self, X: Array, B: Tall | None) -> tuple[Array, Tall]:
        """Return Aᴴ(B − AX), and B − AX itself."""
        R = self.residual(X, B)
        G, _ = self.gradient(self.backend.xp.zeros_like(X), R)
        return G, R

    def normal_equations(self, B: Tall) -> tuple[Array, Array]:
        """Return AᴴA and AᴴB. One pass."""
        return self.fold(passes.NormalEquations(self.shape[1], B.shape[1]), B)

    def single_normal_equations(self, B: Tall) -> tuple[Array, Array]:
        """Return `normal_equations` to about single precision. Needed only if its cost is finite."""
        return self.fold(passes.SingleNormalEquations(self.shape[1], B.shape[1]), B)

    def sketch(self, S: Sample) -> Array:
        """Return SA."""
        if not isinstance(S, HartleySample | GivenSample):
            return self.fold(passes.Sketching(S))
        # Such an S needs all the rows at once, so it takes a pass for every few columns.
        parts = [S.apply_to_columns(self.backend, self.column_block(span)) for span in self.column_spans()]
        return self.backend.xp.concat(parts, axis=1)

    def triangle(self, B: Tall) -> Array:
        """Return [R QᴴB] for the reduced factorization A = QR, as accurate as Householder's. One pass.

        If A is not finite, either the result is not or `OutOfRange` is raised.
        """
        n = self.shape[1]
        if self.backend.reflects(n, B.shape[1]):
            return self.fold(passes.Reflecting(n), B)
        return self.fold(passes.Factoring(n), B).result(self.backend).rows

    def column_norms(self) -> Host:
        """Return the norm of each column, for entries of any size. It is not finite where an entry is not."""
        return self.backend.to_host(self.fold(passes.Norms()))

    def find_nonfinite(self) -> passes.Entry | None:
        """Return the row, column and value of the first NaN or infinity, if there is one."""
        return self.weighted(None).fold(passes.FirstNonfinite())


def _scaled(T: Matrix, row_scale: Host | None) -> Matrix:
    backend = T.backend
    return T if row_scale is None else T.weighted(T.storage.align(backend.from_host(row_scale), backend.real))


def _noise_of_mixtures(T: Matrix, of_rows: Host, row_scale: Host | None) -> Host:
    """Return the relative error in each column of the scaled T, given that in each row. It has its share of each."""
    errors = _scaled(T, of_rows if row_scale is None else of_rows * row_scale).column_norms()
    return _relative(errors, _scaled(T, row_scale))


def _noise_spread_evenly(A: Matrix, T: Matrix, row_scale: Host | None) -> Host:
    """Return the same for T = Aᵀ, where each row of A is a mixture of many. All of those have errors of one size."""
    own = DATA_ROUNDINGS * A.backend.roundoff(A.dtype)
    errors = A.column_norms() * (own if A.columns.noise is None else np.maximum(own, A.columns.noise))
    in_all = CPU.safe_norms((errors if row_scale is None else errors * row_scale)[:, None])
    return _relative(in_all / math.sqrt(A.shape[0]), _scaled(T, row_scale))


def _relative(errors: Host, T: Matrix) -> Host:
    norms = T.column_norms()
    return np.asarray(errors / np.where(norms > 0, norms, np.inf))


def _block_spans(fold: Fold[S], piece: Matrix, B: Tall | None) -> list[slice]:
    """Return the piece's rows in blocks that suit the fold, and that are small if A or B has to be copied."""
    m, n = piece.shape
    k = 0 if B is None else B.shape[1]
    for_B = rows_in_block(piece.backend, k) if isinstance(B, Matrix) else None
    height = lowest(fold.most_rows(piece.backend, n + k), piece.most_rows, for_B)
    return split(m, m if height is None else max(height, fold.least_rows))


def _block(piece: Matrix, start: int, B: Tall | None, rows: slice) -> Block:
    """Return the block of these rows of a piece, which begins at row `start` of A and of B."""
    in_whole = slice(start + rows.start, start + rows.stop)
    if isinstance(B, Matrix):
        B = B.rows(in_whole)
    elif B is not None:
        B = B[in_whole, :]
    return Block(piece.cut(rows), B, in_whole.start)


def _result_of_block(fold: Fold[S], piece: Matrix, start: int, B: Tall | None, rows: slice) -> S:
    return fold.add(None, _block(piece, start, B, rows))


def _merged(fold: Fold[S], results: Iterable[S]) -> S:
    if fold.pairwise:
        return tree_reduce(fold.merge, results)
    return reduce(fold.merge, results)


def _residual_of_block(X: Array, block: Block) -> Array:
    return block.A.residual(X, block.B)
