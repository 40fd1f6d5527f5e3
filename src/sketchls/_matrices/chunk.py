"""What a Dask worker does with one chunk of rows. It works on the device where the chunk lies."""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from sketchls._backends import Backend, CpuBackend, backend_of
from sketchls._common import Array, Host, Tall
from sketchls._matrices.base import Matrix
from sketchls._matrices.columns import PLAIN
from sketchls._matrices.dense import Dense
from sketchls._matrices.devices import as_task, moved, on_device
from sketchls._matrices.fingerprints import changed_column, changed_error, fingerprint
from sketchls._matrices.fold import Block, Fold, Offset, S
from sketchls._matrices.targets import Preparation, Targets


class Expected(NamedTuple):
    """What a chunk that is computed anew must be like."""

    name: str
    fingerprint: Host | None
    """None before its first reading."""


class Reading(NamedTuple):
    """The fingerprints of the arrays that a task read for the first time."""

    chunk: int
    of_A: Host | None
    of_B: Host | None


Folded: TypeAlias = tuple[S, list[Reading]]


@dataclass(frozen=True)
class Chunk:
    """What a task is told of its chunk, besides the arrays."""

    index: int
    rows: slice
    shape: tuple[int, int]
    """That of the whole matrix."""
    home: int | None
    """The number of the GPU on which the solver works, if it works on one."""
    of_A: Expected | None
    of_B: Expected | None
    preparation: Preparation | None
    """What is still to be done to the chunk of B."""


def fold_chunk(fold: Fold[S], chunk: Chunk, entries: Array, *beside: Array | None) -> Folded[S]:
    """Return the fold's result for one chunk, on the solver's device."""
    backend = _backend_for(entries, chunk.shape)
    is_away = _is_away(backend, chunk.home)
    with as_task(backend):
        A, B, reading = _opened(backend, chunk, entries, *beside)
        result = A.fold(Offset(moved(fold, backend) if is_away else fold, chunk.rows.start), B)
    return moved(result, _home_backend(chunk.home)) if is_away else result, [reading]


def map_chunk(function: Callable[[Block], Array], chunk: Chunk, entries: Array, *beside: Array | None) -> Array:
    """Return `function` of the chunk's blocks. The result stays on the chunk's device."""
    backend = _backend_for(entries, chunk.shape)
    if _is_away(backend, chunk.home):
        function = moved(function, backend)
    with as_task(backend):
        A, B, _ = _opened(backend, chunk, entries, *beside)
        return A.map_rows(lambda block: function(Block(block.A, block.B, chunk.rows.start + block.start)), B)


def merge_chunks(fold: Fold[S], home: int | None, upper: Folded[S], lower: Folded[S]) -> Folded[S]:
    with as_task(_home_backend(home)):  # A worker has not inherited the solve's context.
        return fold.merge(upper[0], lower[0]), upper[1] + lower[1]


def _opened(
    backend: Backend, chunk: Chunk, entries: Array, row_scale: Array | None, B: Array | None, B_scale: Array | None
) -> tuple[Matrix, Tall | None, Reading]:
    """Return a chunk's checked rows of A and B, both on the device of the first."""
    A: Matrix = Dense(backend, entries, PLAIN)
    of_A = _checked(A, chunk.of_A, chunk.rows)
    A = A.weighted(on_device(row_scale, backend))
    B = on_device(B, backend)
    if chunk.preparation is None:
        return A, B, Reading(chunk.index, of_A, None)
    source = Dense(backend, B, PLAIN)
    of_B = _checked(source, chunk.of_B, chunk.rows)
    targets = Targets(source.weighted(on_device(B_scale, backend)), chunk.preparation)
    return A, targets, Reading(chunk.index, of_A, of_B)


def _checked(A: Matrix, expected: Expected | None, rows: slice) -> Host | None:
    """Return the fingerprint of a first reading. Raise if a later one differs from that."""
    if expected is None:
        return None
    if A.shape[0] != rows.stop - rows.start:
        raise changed_error(expected.name, rows)
    if expected.fingerprint is None:
        return A.backend.to_host(fingerprint(A))
    if changed_column(A, expected.fingerprint) is not None:
        raise changed_error(expected.name, rows)
    return None


def _backend_for(entries: Array, shape: tuple[int, int]) -> Backend:
    backend = backend_of(entries, shape)
    # The scheduler runs chunks side by side, so each gets one thread.
    return CpuBackend(threads=1, shape=shape) if isinstance(backend, CpuBackend) else backend


def _is_away(backend: Backend, home: int | None) -> bool:
    return home is not None and backend.device.id != home


def _home_backend(home: int | None) -> Backend:
    if home is None:
        return CpuBackend(threads=1)
    from sketchls._backends.cuda import CudaBackend

    return CudaBackend(sys.modules["cupy"].cuda.Device(home))
