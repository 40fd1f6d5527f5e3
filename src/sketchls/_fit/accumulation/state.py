"""All that an accumulator holds. A state never changes, so a failed or interrupted step leaves the old one whole."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from sketchls._backends import Backend
from sketchls._backends.division import Batch
from sketchls._backends.running import ReducedRows, RunningFactor, batch_height
from sketchls._common import Array, DType, Host, OutOfRange
from sketchls._fit.accumulation.blocks import GivenBlock, read_block
from sketchls._fit.accumulation.buffer import Buffer
from sketchls._fit.accumulation.place import Place
from sketchls._fit.accumulation.schema import Schema
from sketchls._fit.accumulation.weights import WeightTally
from sketchls._inputs import unmasked
from sketchls._matrices import Block, Dense, Fold, Matrix

_FORESIGHT = 4  # A stream is taken to be this many times as long as it has been so far.
_OVERFLOW = "A or b has a column so large that its norm overflows. Scale the columns and the weights towards 1."


class Summary(NamedTuple):
    """A state with nothing pending."""

    rows: int
    triangle: ReducedRows | None
    """None if there are no rows."""
    weights: WeightTally


class State(NamedTuple):
    """The factor always has a column of ones before A's, whether or not an intercept is fitted.

    That column costs little, and is dropped at the end if it is not wanted. With it the columns are centred, and a
    regression can tell whether A's own columns make a constant.
    """

    place: Place
    features: Schema
    targets: Schema
    buffer: Buffer
    factor: RunningFactor = RunningFactor(has_intercept=True)
    weights: WeightTally = WeightTally()

    @classmethod
    def empty(cls, place: Place, features: Schema, targets: Schema) -> "State":
        """Return the state of no rows."""
        return cls(place, features, targets, Buffer.empty(features, targets))

    @property
    def rows(self) -> int:
        return self.factor.rows + self.buffer.rows

    def backend(self, more_rows: int = 0) -> Backend:
        """Return the back end that suits the rows so far, so many more, and those that are likely to follow."""
        return self.place.backend(_FORESIGHT * (self.rows + more_rows), self.features.width + 1)

    def add(self, block: GivenBlock) -> "State":
        """Return the state with the block's rows too."""
        self.place.check(block.operand)
        self.features.check(block.features, block.operand.name)
        self.targets.check(block.targets, "b")
        return self._with_rows(block) if block.height else self

    def _with_rows(self, block: GivenBlock) -> "State":
        state = self._widened(block.features, block.targets)
        if (copy := self.buffer.copy_of(block)) is not None:
            return state.with_buffered(copy)
        backend = self.backend(block.height)
        with backend.context():
            try:
                return block.operand.matrix.fold(_Adding(state, backend, block))
            except OutOfRange:
                pass  # The cause is found outside this clause, so that the caller is shown one error and not two.
            if (present := block.without_absent_rows()) is not None:
                return self._with_rows(present)
            block.check_values()
        raise ValueError(_OVERFLOW)

    def add_quickly(self, A: Any, b: Any, weights: Any) -> "State | None":
        """Return the state with a few more rows, if they are NumPy's and like the earlier ones; otherwise None."""
        if not (self.place.is_numpy and self.rows):
            return None
        copy = self.buffer.quick_copy(A, b, weights, self.features, self.targets)
        return None if copy is None else self.with_buffered(copy)

    def with_batch(self, backend: Backend, batch: Batch) -> "State":
        """Return the state with these rows in its factor. Raises `OutOfRange` if they are not finite."""
        dtype = self.working(backend)
        factor = self.factor.cast(backend, dtype).add(backend, batch, dtype)
        return self._replace(factor=factor, weights=self.weights.with_rows(backend, batch.height, batch.scale))

    def merge(self, other: "State") -> "State":
        """Return the state of the rows of both, in this one's place."""
        self.features.check(other.features, "the added accumulator's A")
        self.targets.check(other.targets, "the added accumulator's b")
        state = self._widened(other.features, other.targets)
        rows, triangle, weights = other.summary()
        assert triangle is not None
        backend = self.backend(rows)
        source = other.backend()
        if source.xp is not backend.xp or source.device != backend.device:
            with source.context():
                triangle = triangle.converted(source.to_host)
            with backend.context():
                triangle = triangle.converted(backend.from_host)
        with _in_range(backend):
            dtype = state.working(backend)
            added = RunningFactor.of(triangle, rows).cast(backend, dtype)
            factor = self.factor.cast(backend, dtype).merge(backend, added)
        return state._replace(factor=factor, weights=self.weights.merge(weights))

    def summary(self) -> Summary:
        """Return the one triangle that stands for all the rows, the buffered ones included."""
        if not self.rows:
            return Summary(0, None, self.weights)
        state = self.flushed()
        backend = self.backend()
        with _in_range(backend):
            triangle = state.factor.cast(backend, self.working(backend)).result(backend).checked(backend)
            return Summary(self.rows, triangle, state.weights.counted(backend))

    def as_matrix(self, R: Array, means: Host | None, weights: WeightTally) -> Matrix:
        """Return a triangle of the rows as a matrix that knows the columns which it stands for.

        `means` holds what has been taken from those columns, if they are centred. `weights` is that of the `summary`.
        """
        backend = self.backend()
        dtype = self.features.type_in(backend)
        if R.dtype != backend.working(dtype):  # Only b was complex.
            R = backend.xp.real(R)
        columns = self.features.columns._replace(reduced_from=self.rows)
        if means is not None and all(R.shape):
            spreads = Dense(backend, R, columns).column_norms()
            # The heaviest row does not count. If it outweighs the rest, it is the mean, and its rounding has gone.
            ratios = abs(means[: len(spreads)]) / np.where(spreads > 0, spreads, np.inf) * weights.others
            columns = columns.centred(ratios, backend.roundoff(dtype))
        return Dense(backend, R, columns, dtype)

    def working(self, backend: Backend) -> DType:
        """Return the type of the factor."""
        return backend.complex if "c" in (self.features.dtype.kind, self.targets.dtype.kind) else backend.real

    def with_buffered(self, copy: Array) -> "State":
        """Return the state with a block from `Buffer.copy_of` too."""
        state = self._replace(buffer=self.buffer.plus(copy))
        return state.flushed() if state.buffer.is_full else state

    def flushed(self) -> "State":
        """Return the state with its buffered rows in the factor."""
        if not self.buffer.rows:
            return self
        backend = self.backend()
        with _in_range(backend):
            batch = self.buffer.batch(backend, self.features.width)
            return self._replace(buffer=Buffer(self.buffer.capacity)).with_batch(backend, batch)

    def _widened(self, features: Schema, targets: Schema) -> "State":
        """Return the state with the names and the precision that it has once rows with these columns have joined."""
        if self.rows:
            features = self.features.joined(features)
            targets = self.targets.joined(targets)
        else:  # The type of an empty block says nothing.
            features = features.labelled_as(self.features)
            targets = targets.labelled_as(self.targets)
        if features is self.features and targets is self.targets:
            return self
        return self._replace(features=features, targets=targets)


class _Adding(Fold[State]):
    """The pass that adds a block to a state. It takes any kind of matrix in this process, a dense piece at a time."""

    in_order = True

    def __init__(self, start: State, backend: Backend, block: GivenBlock) -> None:
        self._start = start
        self._backend = backend
        self._B = block.B
        self._scale = block.root_weights()

    def most_rows(self, backend: Backend, width: int) -> int | None:
        return batch_height(backend, width + 1, width + 1 + self._B.shape[1])

    def add(self, state: State | None, block: Block) -> State:
        rows = slice(block.start, block.start + block.A.shape[0])
        scale = None if self._scale is None else self._scale[rows]
        batch = Batch(block.stored()[0], self._B[rows, :], scale, scale)
        return (state or self._start).with_batch(self._backend, batch)

    def merge(self, upper: State, lower: State) -> State:
        raise AssertionError("Only the chunks of a Dask array are merged, and a block is never one.")


def with_block(state: State | None, A: Any, b: Any, weights: Any) -> State:
    """Return the state with the rows that the caller passed to `add`. None stands for an accumulator that is new."""
    if weights is not None:
        A, b = unmasked(A), unmasked(b)
    if state is not None and (quick := state.add_quickly(A, b, weights)) is not None:
        return quick
    block = read_block(A, b, weights)
    if state is None:
        state = State.empty(Place.of(block.operand), block.features, block.targets)
    return state.add(block)


@contextmanager
def _in_range(backend: Backend) -> Iterator[None]:
    """Enter the back end's context, for work on rows that are known to be finite."""
    with backend.context():
        try:
            yield
        except OutOfRange:
            raise ValueError(_OVERFLOW) from None
