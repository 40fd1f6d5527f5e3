"""Reading a lazy A together with the targets and weights that come from the same computation.

After a shuffle or a merge, Dask may give a partition's rows in another order each time that it computes them. An A
and a b that were computed apart would then be paired wrongly. So they are computed in one graph. The first such
reading fixes the order, and each later one is put back into that order, by a hash of each row.
"""

import operator
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sketchls._common import Host, is_instance, split
from sketchls._inputs.lazy import LazyTable, array_of_parts, chunked_data, is_lazy, partition_as_array
from sketchls._inputs.operand import Operand
from sketchls._inputs.shuffles import shuffles_in
from sketchls._inputs.tables import from_table, is_lazy_table
from sketchls._matrices.fingerprints import changed_error

_MOST_KEPT_COLUMNS = 8  # Wider targets are computed again with A, since they may be as large as it is.
_JITTER = 64  # Roundings by which a value may differ between readings, as a sum in another order does.
_HASHED_WORDS = 2**16  # So many at a time stay in the cache.


class _Reference(NamedTuple):
    """What is kept of a partition's first reading."""

    kept: list[Host]
    """The arrays beside A. Of a wide one, only the first column."""
    hashes: Host
    """One for each row, of A and the arrays beside it."""


class _Joint(NamedTuple):
    """Several lazy collections in one graph."""

    parts: list[Any]
    """For each partition, a delayed list of their arrays. It is None if their rows do not correspond."""
    likes: list[Host]
    """An empty array of each one's type and width."""
    shuffles: int
    """How many the graph has."""


def read_together(A: Any, b: Any, weights: Any = None, clusters: Any = None, name: str = "A") -> tuple[Any, ...]:
    """Return what to use in place of the four inputs. They are unchanged unless A is lazy.

    Then A comes back as an `Operand`, and those that share work with it as Dask arrays whose rows stay paired with A's.
    """
    given = {"b": b, "weights": weights, "clusters": clusters}
    if not is_lazy(A):
        return A, *given.values()
    related = {key: values for key, values in given.items() if _is_related(A, values)}
    arrays = _paired({name: A, **related}) if related else None
    if arrays is None:
        related = {}
        operand = Operand.of(A, name)
    else:
        operand = _operand_for(A, arrays[0], name)
        for key, array in zip(related, arrays[1:], strict=True):
            given[key] = _in_container(related[key], array)
    for key, values in given.items():
        if values is not None and key not in related:
            operand.check_pairing(values, key)
    return replace(operand, is_paired=True), *given.values()


def _operand_for(A: Any, array: Any, name: str) -> Operand:
    """Return the operand that reads this array, and has the names and the history of the caller's A."""
    if is_lazy_table(A):
        operand = Operand.of(LazyTable.of(array, A, name), name)
        return replace(operand, labelled={name: A}, shuffles=shuffles_in(A))
    return Operand.of(_in_container(A, array), name)


def _paired(inputs: dict[str, Any]) -> list[Any] | None:
    """Return a Dask array for each input, of which A is the first; or None if their partitions do not correspond."""
    import dask

    name = next(iter(inputs))
    joint = _joint_frames(inputs) if is_lazy_table(inputs[name]) else _joint_arrays(inputs)
    if joint.shuffles > shuffles_in(inputs[name]).total:  # They are shuffled apart, even in one graph.
        return None
    references = dask.persist(*map(dask.delayed(_reference), joint.parts))
    lengths = dask.compute(*map(dask.delayed(_length), references))
    if None in lengths:
        return None
    stops = np.cumsum(lengths).tolist()
    restored = [
        dask.delayed(partial(_restored, name, slice(stop - length, stop)))(part, reference)
        for part, reference, length, stop in zip(joint.parts, references, lengths, stops, strict=True)
    ]
    arrays = []
    for index, like in enumerate(joint.likes):
        if index and not _is_wide(like):
            kept = [dask.delayed(_kept)(reference, index - 1) for reference in references]
            arrays.append(array_of_parts(kept, lengths, like).persist())
        else:
            again = [dask.delayed(operator.getitem)(part, index) for part in restored]
            arrays.append(array_of_parts(again, lengths, like))
    return arrays


# Which inputs belong together


def _in_container(given: Any, array: Any) -> Any:
    return given.copy(data=array) if is_instance(given, "xarray", "DataArray") else array


def _is_dask_of_numpy(x: Any) -> bool:
    return is_instance(x, "dask.array", "Array") and type(x._meta) is np.ndarray and x.size != 0


def _is_related(A: Any, other: Any) -> bool:
    """Return whether `other` shares a step with the lazy A, and can be cut into the same partitions."""
    if is_lazy_table(A):
        if not is_lazy_table(other) or other.npartitions != A.npartitions:
            return False
        return not _steps(A).isdisjoint(_steps(other))
    A = chunked_data(A)
    other = chunked_data(other)
    if not (_is_dask_of_numpy(A) and A.ndim == 2 and A.dtype.kind in "biufc"):
        return False
    if not (_is_dask_of_numpy(other) and other.ndim in (1, 2)):
        return False
    if np.isnan(A.shape).any() or np.isnan(other.shape).any():
        fits = other.numblocks[0] == A.numblocks[0] and not np.isnan(A.shape[1:] + other.shape[1:]).any()
    else:
        fits = other.shape[0] == A.shape[0]
    return fits and not A.dask.layers.keys().isdisjoint(other.dask.layers)


def _steps(table: Any) -> set[str]:
    return {step._name for step in table.expr.walk()}


# One graph for all


def _joint_frames(frames: dict[str, Any]) -> _Joint:
    """Return the frames as one. Apart, Dask would optimise each for its own columns, and so shuffle twice."""
    import dask.dataframe as dd
    import pandas as pd

    likes = []
    converters: list[Callable[[Any], Host]] = []
    for name, frame in frames.items():
        if name == "clusters":  # Labels need not be numbers.
            likes.append(np.asarray(frame._meta))
            converters.append(np.asarray)
        else:
            likes.append(from_table(frame._meta, name).dense())
            converters.append(partial(partition_as_array, name, likes[-1].dtype))
    meta = pd.Series(dtype=float)  # The partitions are lists, which Dask is told not to look at.
    joint = dd.map_partitions(
        partial(_packed, converters), *frames.values(), meta=meta, enforce_metadata=False, transform_divisions=False
    )
    return _Joint(list(joint.to_delayed()), likes, shuffles_in(joint).total)


def _packed(converters: list[Callable[[Any], Host]], *partitions: Any) -> list[Host] | None:
    if not all(partition.index.equals(partitions[0].index) for partition in partitions):
        return None
    return [convert(partition) for convert, partition in zip(converters, partitions, strict=True)]


def _joint_arrays(inputs: dict[str, Any]) -> _Joint:
    import dask

    from sketchls._matrices.dask import in_whole_rows

    A, *others = map(chunked_data, inputs.values())
    A = A.rechunk({1: -1}) if np.isnan(A.shape[0]) else in_whole_rows(A)
    arrays = [A]
    for other in others:
        chunks: dict[int, Any] = {1: -1} if other.ndim == 2 else {}
        if not np.isnan(A.shape[0] + other.shape[0]):
            chunks[0] = A.chunks[0]
        arrays.append(other.rechunk(chunks, method="tasks"))
    # Optimising an array by itself would fuse the shared tasks into its own, and run them twice.
    chunks_of_each = [array.to_delayed(optimize_graph=False).ravel() for array in arrays]
    parts = [dask.delayed(_listed)(*chunks) for chunks in zip(*chunks_of_each, strict=True)]
    likes = [np.empty((0, *array.shape[1:]), array.dtype) for array in arrays]
    return _Joint(parts, likes, shuffles_in(*arrays).total)


def _listed(*chunks: Host) -> list[Host] | None:
    return list(chunks) if all(len(chunk) == len(chunks[0]) for chunk in chunks) else None


# What the workers do


def _reference(arrays: list[Host] | None) -> _Reference | None:
    if arrays is None:
        return None
    kept = [np.array(_narrow(array)) for array in arrays[1:]]  # A view would keep all of A's chunk alive.
    return _Reference(kept, _row_hashes(arrays))


def _length(reference: _Reference | None) -> int | None:
    return None if reference is None else len(reference.hashes)


def _kept(reference: _Reference, index: int) -> Host:
    return reference.kept[index]


def _restored(name: str, rows: slice, arrays: list[Host] | None, reference: _Reference) -> list[Host]:
    """Return a partition's arrays in the order of its first reading. Raise if they have other rows than it had."""
    if arrays is None or len(arrays[0]) != len(reference.hashes):
        raise changed_error(name, rows)
    if all(map(_alike, map(_narrow, arrays[1:]), reference.kept)):
        return arrays  # Each row has its own targets still. The pass checks A itself, as it does any lazy array.
    hashes = _row_hashes(arrays)
    by_hash = np.argsort(hashes)
    by_first_hash = np.argsort(reference.hashes)
    if not np.array_equal(hashes[by_hash], reference.hashes[by_first_hash]):
        raise changed_error(name, rows)
    order = np.empty_like(by_hash)
    order[by_first_hash] = by_hash
    return [array[order] for array in arrays]


def _is_wide(array: Host) -> bool:
    return array.ndim == 2 and array.shape[1] > _MOST_KEPT_COLUMNS


def _narrow(array: Host) -> Host:
    return array[:, :1] if _is_wide(array) else array


def _alike(now: Host, before: Host) -> bool:
    if now.dtype.kind == "O":
        return np.array_equal(_row_hashes([now]), _row_hashes([before]))
    if now.dtype.kind not in "fc":
        return np.array_equal(now, before)
    return bool(np.allclose(now, before, rtol=_JITTER * np.finfo(now.dtype).eps, atol=0, equal_nan=True))


def _row_hashes(arrays: list[Host]) -> Host:
    """Return a random linear combination of the bytes of each row, modulo 2⁶⁴. Unequal rows all but never share one."""
    rng = np.random.default_rng(0)
    hashes = np.zeros(len(arrays[0]), np.uint64)
    for array in arrays:
        if array.dtype.kind == "O":
            import pandas as pd

            array = pd.util.hash_array(array.ravel()).reshape(array.shape)
        matrix = array[:, None] if array.ndim == 1 else array
        word = np.dtype(np.uint32 if matrix.itemsize % 4 == 0 else np.uint8)
        width = matrix.shape[1] * matrix.itemsize // word.itemsize
        factors = rng.integers(2**64, size=width, dtype=np.uint64)
        for rows in split(len(matrix), _HASHED_WORDS // max(width, 1) + 1):
            hashes[rows] += np.ascontiguousarray(matrix[rows]).view(word) @ factors
    return hashes
