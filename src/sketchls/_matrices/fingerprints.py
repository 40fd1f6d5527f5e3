"""Noticing that a source gives other rows, or the same rows in another order, when it is read again.

A block's fingerprint is one fixed random combination of its rows. Any change to an entry moves it, as does any
exchange of two rows that differ.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from sketchls._backends import Backend, CpuBackend
from sketchls._common import Array, Host
from sketchls._matrices.base import Matrix
from sketchls._matrices.fold import Block, Fold

_GOLDEN = 0.6180339887498949  # Its multiples have fractional parts that are all well apart.
_BLOCKS_IN_MIXER = 4  # Longer mixers would take memory, and shorter ones more calls.
_JITTER = 24  # Sums in another order move an entry by a few roundings. That is no change of the problem.


def fingerprint(A: Matrix) -> Array:
    """Return the fingerprint of a matrix in memory, without waiting for its device."""
    if A.storage.opaque:  # This is one product, where its blocks would take n.
        return _Fingerprint().add(None, Block(A, None, 0))
    return A.fold(_Fingerprint())


def changed_column(A: Matrix, before: Host) -> int | None:
    """Return a column in which a matrix in memory differs from the one that had this fingerprint, if there is one."""
    now = A.backend.to_host(fingerprint(A))
    if np.array_equal(now, before, equal_nan=True):
        return None
    return _first_moved(now, before, _tolerance(A) * A.column_norms())


def changed_error(name: str, rows: slice) -> ValueError:
    """Return the error for rows of a Dask collection that are not what they were."""
    return ValueError(
        f"{name}[{rows.start}:{rows.stop}] came out with other rows, or with its rows in another order, when it was "
        "computed again, as it may after a shuffle or a merge. Persist the data first, and take the matrix, the "
        "targets and the weights from the persisted collection."
    )


class Unchecked(NamedTuple):
    """A later reading of a block on a device, which has yet to be compared with the first."""

    rows: slice
    vectors: list[Array]
    """Its fingerprint, the first reading's, and its squared column norms."""
    tolerance: float


class Watch:
    """The fingerprints that a source's blocks had when they were first read. All views of the source share them."""

    def __init__(self, complaint: Callable[[slice, int], str]) -> None:
        """`complaint` gives the message for some rows and a column that have changed."""
        self._complaint = complaint
        self._fold = _Fingerprint()
        self._first: dict[int, Array] = {}

    def record(self, rows: slice, block: Matrix) -> Array | None:
        """Return the fingerprint of a block that has not been read before, and keep it. Otherwise return None."""
        if rows.start in self._first:
            return None
        return self._first.setdefault(rows.start, block.fold(self._fold))

    def compare(self, rows: slice, block: Matrix) -> list[Unchecked]:
        """Raise if the block has changed. A device is not waited for: what is returned then must go to `finish`."""
        backend = block.backend
        before = self._first[rows.start]
        if isinstance(backend, CpuBackend):
            self._refuse(rows, changed_column(block, before))
            return []
        entries = block.stored_rows().entries
        vectors = [block.fold(self._fold), before, backend.cast(backend.squares(entries), block.working)]
        return [Unchecked(rows, vectors, _tolerance(block))]

    def finish(self, backend: Backend, readings: list[Unchecked]) -> None:
        """Raise if any of these blocks has changed. That waits once for all of them."""
        if not readings:
            return
        vectors = [vector for reading in readings for vector in reading.vectors]
        on_host = backend.to_host(backend.xp.concat(vectors)).reshape(len(readings), 3, -1)
        for reading, (now, before, squares) in zip(readings, on_host, strict=True):
            allowed = reading.tolerance * np.sqrt(squares.real)
            self._refuse(reading.rows, _first_moved(now, before, allowed))

    def _refuse(self, rows: slice, column: int | None) -> None:
        if column is not None:
            raise ValueError(self._complaint(rows, column))


class _Fingerprint(Fold[Array]):
    """The pass for one matrix's blocks. It keeps what it has sent to their device."""

    def __init__(self) -> None:
        self._arguments: dict[int, tuple[Array, Array]] = {}

    def most_rows(self, backend: Backend, width: int) -> int | None:
        return _BLOCKS_IN_MIXER * backend.block_rows

    def add(self, state: Array | None, block: Block) -> Array:
        A = block.A
        backend = block.backend
        m, n = A.shape
        height = 1 << (m - 1).bit_length()  # Powers of two make few mixers serve all heights.
        if height not in self._arguments:
            mixer = backend.cast(backend.from_host(_mixer(height)), A.working)
            self._arguments[height] = backend.zeros((n, 1), A.working), mixer
        origin, mixer = self._arguments[height]
        mixed = A.gradient(origin, mixer[:m, :])[0][:, 0]
        if block.start:
            mixed = mixed * (1 + block.start * _GOLDEN % 1 / 2)  # Blocks share the mixer, but must not be alike.
        return mixed if state is None else state + mixed

    def merge(self, upper: Array, lower: Array) -> Array:
        return upper + lower


@lru_cache(maxsize=4)
def _mixer(height: int) -> Host:
    """Return a column of random numbers of size ¾ to 1¼, so that no row counts for little and no two alike."""
    draws = np.random.default_rng(0).uniform(-0.5, 0.5, (height, 1))
    return draws + np.copysign(0.75, draws)


def _tolerance(A: Matrix) -> float:
    """Return the change in a fingerprint, relative to the column's norm, that rounding alone can make."""
    backend = A.backend
    own_rounding = 3 * A.shape[0] ** 0.5 * backend.roundoff(backend.real)
    return float(_JITTER * backend.roundoff(A.dtype) + own_rounding)


def _first_moved(now: Host, before: Host, allowed: Host) -> int | None:
    allowed = np.where(np.isfinite(allowed), allowed, 0)
    with np.errstate(invalid="ignore"):
        moved = (abs(now - before) > allowed) | (np.isfinite(now) != np.isfinite(before))
    return int(moved.argmax()) if moved.any() else None
