"""A Dask array of NumPy or CuPy chunks. Tall arrays stay with A's rows; only small results travel."""

import operator
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from itertools import accumulate
from typing import Any, cast
from uuid import uuid4

import dask.array as da
import numpy as np
from array_api_compat import is_cupy_array
from dask.base import get_scheduler
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.utils import key_split

from sketchls._backends import backend_of
from sketchls._common import Array, DType, Host, Tall, cached, is_instance, tree_reduce
from sketchls._matrices.base import Matrix
from sketchls._matrices.chunk import Chunk, Expected, fold_chunk, map_chunk, merge_chunks
from sketchls._matrices.columns import PLAIN, Columns
from sketchls._matrices.costs import Costs, dense_bytes, dense_costs
from sketchls._matrices.dense import Dense
from sketchls._matrices.fold import Block, Fold, S, Total
from sketchls._matrices.made import read_twice
from sketchls._matrices.mapped import mapping_of
from sketchls._matrices.storage import Storage
from sketchls._matrices.streamed import DISK_RATE
from sketchls._matrices.targets import Targets

_NUMBERS = "?efdFD" + np.typecodes["AllInteger"]
_TASK_SECONDS = 2e-3  # What a scheduler spends on a chunk in each pass.
_REARRANGING = {
    "getitem",
    "rechunk-merge",
    "rechunk-split",
    "astype",
    "transpose",
    "concatenate",
    "zeros_like",
    "blocks",
}
"""The layers of a graph that cost little, and give the same chunks each time."""


class _InChunks(Storage[Matrix]):
    """Rows that lie with a scheduler's workers. A tall array is a Dask array with the same chunks of rows."""

    def __init__(self, array: Any) -> None:
        backend = backend_of(array._meta, array.shape)
        held = is_held(array)
        super().__init__(backend, array.shape[0], fair_sample=held, dear_to_read=not held, in_chunks=True)
        self._given = array

    @cached
    def array(self) -> Any:
        """A in chunks of whole rows."""
        return in_whole_rows(self._given)

    @property
    def local_rows(self) -> int:
        on_cluster = is_instance(getattr(get_scheduler(), "__self__", None), "distributed", "Client")
        return 0 if on_cluster else self.height

    def adopt(self, values: Any) -> Tall | None:
        """Any other Dask array is computed, and then meets the usual checks."""
        alike = isinstance(values, da.Array) and type(values._meta) is type(self._given._meta)
        return _tidy(values) if alike and values.dtype.char in _NUMBERS else None

    def place(self, B: Array) -> Tall:
        chunks = self.array.chunks[:1] + (-1,) * (B.ndim - 1)
        if not isinstance(B, da.Array):
            B = da.from_array(B, chunks, name=False, asarray=False)
        return B.rechunk(chunks, method="tasks")

    def align(self, B: Array, dtype: DType) -> Tall:
        """The result is kept on the workers, since every pass needs it."""
        if B.ndim == 1:
            return self.align(B[:, None], dtype)[:, 0]
        if not all(B.shape):
            return self.place(B).astype(dtype)
        return self.beside(self.place(B)).map_rows(partial(_converted, dtype))

    def gather(self, B: Tall) -> Array:
        if B.shape[0] == 0:
            return self.backend.zeros(B.shape, B.dtype)
        if len(B.shape) == 1:
            return self.gather(B[:, None])[:, 0]
        return self.beside(B).rows(slice(None))

    def times(self, B: Tall, factors: Array) -> Tall:
        return self.beside(B).map_rows(partial(_times, factors))

    def zeros(self, dtype: DType) -> Tall:
        return da.zeros_like(self.array, dtype, shape=(self.height, 1), chunks=(self.array.chunks[0], 1))

    def beside(self, B: Tall, name: str = "B") -> Matrix:
        return B if isinstance(B, Matrix) else Chunked(B, PLAIN, name)


class Chunked(Matrix):
    """Each pass is a task graph for whichever scheduler is active, with one task for every chunk of rows.

    Chunks that are computed again for each pass are checked against the fingerprints of their first reading.
    """

    def __init__(self, array: Any, columns: Columns, name: str) -> None:
        self._chunks = _InChunks(array)
        super().__init__(self._chunks, array.shape, self._chunks.backend.floating(array.dtype), columns)
        self._given = array
        self._name = name
        self._fingerprints: dict[int, Host] = {}  # All weighted views share these.

    @classmethod
    def checked(cls, array: Any, columns: Columns, name: str) -> "Chunked":
        """Return the caller's array as a `Matrix`."""
        if type(array._meta) not in (np.ndarray, np.memmap) and not is_cupy_array(array._meta):
            raise TypeError(
                f"{name} has chunks of type {type(array._meta).__name__}. Convert them to NumPy or CuPy arrays, "
                f"with {name}.map_blocks."
            )
        return cls(_tidy(array), columns, name)

    @property
    def array(self) -> Any:
        """A in chunks of whole rows."""
        return self._chunks.array

    def costs(self, k: int) -> Costs:
        chunks = self.array.numblocks[0]
        costs = dense_costs(self, k)
        # Every chunk makes a whole sketch, which may have to travel.
        costs = replace(costs.slowed(chunks * _TASK_SECONDS), sketch_bytes=costs.sketch_bytes / chunks)
        return read_twice(costs, dense_bytes(self) / DISK_RATE) if self.storage.dear_to_read else costs

    def _transpose(self, columns: Columns) -> Matrix:
        return Chunked(self._given.T, columns, f"{self._name}.T")

    # Pieces of A

    def cut(self, rows: slice) -> Matrix:
        wanted = range(self.shape[0])[rows]
        spans = enumerate(self._chunk_rows())
        return self._picked(wanted, [i for i, span in spans if span.start < wanted.stop and wanted.start < span.stop])

    def sampled(self, count: int) -> Matrix:
        """A lazy array's sample comes from its first chunk and its last, since a chunk has to be computed whole."""
        if not self.storage.dear_to_read:
            return super().sampled(count)
        spans = self._chunk_rows()
        chosen = sorted({0, len(spans) - 1})
        available = sum(spans[i].stop - spans[i].start for i in chosen)
        return self._picked(range(0, self.shape[0], max(1, available // count)), chosen)

    def _picked(self, wanted: range, chunks: list[int]) -> Matrix:
        """Return those of the wanted rows that lie in these chunks."""
        xp = self.backend.xp
        parts = self._fold_chunks(Total(partial(_pick, wanted), operator.iadd), None, chunks)
        picked = Dense(self.backend, xp.concat([rows for rows, _ in parts]), self.columns)
        if self.row_scale is not None:
            picked.row_scale = xp.concat([scale for _, scale in parts])
        return picked

    # Task graphs

    def fold(self, fold: Fold[S], B: Tall | None = None) -> S:
        return self._fold_chunks(fold, B, range(self.array.numblocks[0]))

    def map_rows(self, function: Callable[[Block], Array], B: Tall | None = None) -> Tall:
        name = f"sketchls-{uuid4().hex}"
        tasks, inputs = self._tasks(partial(map_chunk, function), B, range(self.array.numblocks[0]))
        layer = {(name, i, 0): task for i, task in enumerate(tasks)}
        graph = HighLevelGraph.from_collections(name, layer, inputs)
        like = function(self._block_of_zeros(B))  # Dask must be told the result's type and width.
        return da.Array(graph, name, (self.array.chunks[0], like.shape[1:]), meta=like[:0, :0]).persist()

    def expected(self, chunk: int) -> Expected | None:
        """Return what a reading of this chunk must be checked against, or None if it cannot change."""
        return Expected(self._name, self._fingerprints.get(chunk)) if self.storage.dear_to_read else None

    def remember(self, chunk: int, fingerprint: Host | None) -> None:
        """Keep the fingerprint of a chunk's first reading."""
        if fingerprint is not None:
            self._fingerprints.setdefault(chunk, fingerprint)

    def _fold_chunks(self, fold: Fold[S], B: Tall | None, chunks: Iterable[int]) -> S:
        name = f"sketchls-{uuid4().hex}"
        tasks, inputs = self._tasks(partial(fold_chunk, fold), B, chunks)
        layer: dict[Any, Any] = {}

        def node(*task: Any) -> Any:
            key = (name, len(layer))
            layer[key] = task
            return key

        merge = partial(node, partial(merge_chunks, fold, self._home))
        root = tree_reduce(merge, (node(*task) for task in tasks))
        graph = HighLevelGraph.from_collections(name, layer, inputs)
        result, readings = Delayed(root, graph, layer=name).compute()
        for reading in readings:
            self.remember(reading.chunk, reading.of_A)
            if isinstance(B, Targets):
                cast(Chunked, B.inner).remember(reading.chunk, reading.of_B)
        return cast(S, result)

    def _tasks(
        self, work: Callable[..., Any], B: Tall | None, chunks: Iterable[int]
    ) -> tuple[list[tuple[Any, ...]], list[Any]]:
        """Return the task that does `work` on each of these chunks, and the arrays on which the tasks depend."""
        source = cast(Chunked, B.inner) if isinstance(B, Targets) else None
        if source is None:
            arrays = [self.array, self.row_scale, B, None]
        else:
            arrays = [self.array, self.row_scale, source.array, source.row_scale]
        spans = self._chunk_rows()
        tasks = []
        for i in chunks:
            chunk = Chunk(
                index=i,
                rows=spans[i],
                shape=self.shape,
                home=self._home,
                of_A=self.expected(i),
                of_B=None if source is None else source.expected(i),
                preparation=B.preparation if isinstance(B, Targets) else None,
            )
            keys = [None if array is None else (array.name, i, 0)[: 1 + array.ndim] for array in arrays]
            tasks.append((partial(work, chunk), *keys))
        return tasks, [array for array in arrays if array is not None]

    def _chunk_rows(self) -> list[slice]:
        heights = self.array.chunks[0]
        return [slice(stop - height, stop) for height, stop in zip(heights, accumulate(heights), strict=True)]

    def _block_of_zeros(self, B: Tall | None) -> Block:
        backend = self.backend
        A = Dense(backend, backend.zeros((1, self.shape[1]), self.dtype), self.columns)
        if self.row_scale is not None:
            A.row_scale = backend.zeros((1,), backend.real)
        return Block(A, None if B is None else backend.zeros((1, B.shape[1]), B.dtype), 0)

    @property
    def _home(self) -> int | None:
        """The number of the GPU on which the solver works, if it works on one."""
        return getattr(self.backend.device, "id", None)


def in_whole_rows(array: Any) -> Any:
    """Return a 2-D Dask array with one chunk across."""
    return array if array.numblocks[1] == 1 else array.rechunk(("auto", -1), method="tasks")


def is_held(array: Any) -> bool:
    """Return whether a Dask array's entries lie in memory, here or on the workers, and so need not be computed."""
    layers = array.__dask_graph__().layers
    return all(key_split(name) in _REARRANGING or _holds_data(layer) for name, layer in layers.items())


def _holds_data(layer: Any) -> bool:
    if not layer.is_materialized():
        return False
    node = next(iter(layer.values()))
    value = getattr(node, "value", node)  # Dask may wrap a chunk.
    if isinstance(value, np.ndarray):
        return mapping_of(value) is None
    return is_cupy_array(value) or is_instance(value, "distributed", "Future")


def _tidy(array: Any) -> Any:
    """Return the array with chunks of known size, none of them empty."""
    if np.isnan(array.shape).any():
        array = array.copy().compute_chunk_sizes()  # That works in place.
    for axis, sizes in enumerate(array.chunks):
        if any(sizes) and not all(sizes):
            array = array.blocks[(slice(None),) * axis + (np.flatnonzero(sizes).tolist(),)]
    return array


def _pick(wanted: range, block: Block) -> list[tuple[Array, Array | None]]:
    """Return copies of those of the wanted rows that are in the block, and of their row scale."""
    passed = len(range(wanted.start, block.start, wanted.step))
    first = wanted.start + passed * wanted.step
    part = block.A.cut(slice(first - block.start, max(wanted.stop - block.start, 0), wanted.step))
    scale = None if part.row_scale is None else part.row_scale.copy()
    return [(part.weighted(None).rows(slice(None)).copy(), scale)]


def _converted(dtype: DType, block: Block) -> Array:
    return block.backend.cast(block.dense(), dtype)


def _times(factors: Array, block: Block) -> Array:
    return block.dense() * factors
