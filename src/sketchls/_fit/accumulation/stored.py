"""The stored form of an accumulator, which is what its pickle holds.

It is a dictionary of Python's own types and NumPy arrays, and names no class of this package, so that the code is free
to change. Every later release must read every version. Version 1 has these keys:

    version, intercept
    columns     None before the first block. Otherwise a dictionary for A and one for b: the shape of a row, names,
                dtype and noise. Keys that may be absent are units and may_rename: see `Schema` and `Columns`
    rows        how many there were
    triangle    [R z] for the weighted [1, [A b] − shift], in working precision; None if there are no rows
    shift       the weighted mean of [A b]
    residual    for each column of b, the norm of what R and z leave out
    weights     the first three fields of `WeightTally`
    library     None for NumPy. Otherwise the pickle of an empty array of the blocks' library and device
    gpu         the number of the device for CuPy, whose pickles do not say
"""

import pickle
from typing import Any

import numpy as np
from array_api_compat import is_cupy_array

from sketchls._backends.dlpack import unchanged
from sketchls._backends.running import ReducedRows, RunningFactor
from sketchls._common import ConversionWarning, warn
from sketchls._fit.accumulation.place import Place
from sketchls._fit.accumulation.schema import Schema
from sketchls._fit.accumulation.state import State
from sketchls._fit.accumulation.weights import WeightTally
from sketchls._inputs import as_array
from sketchls._matrices import Columns

VERSION = 1


def to_stored(intercept: bool, state: State | None) -> dict[str, Any]:
    """Return the stored form."""
    stored: dict[str, Any] = {"version": VERSION, "intercept": intercept, "columns": None}
    if state is None:
        return stored
    rows, triangle, weights = state.summary()
    backend = state.backend()
    with backend.context():
        example = state.place.example()
        stored["library"] = None if type(example) is np.ndarray else pickle.dumps(example)
        stored["gpu"] = example.device.id if is_cupy_array(example) else None
        if triangle is not None:
            triangle = triangle.converted(lambda x: np.array(backend.to_host(x)))
    stored["columns"] = [_stored_schema(state.features), _stored_schema(state.targets)]
    stored["rows"] = rows
    stored["triangle"] = None if triangle is None else triangle.rows
    stored["shift"] = None if triangle is None else triangle.shift
    stored["residual"] = None if triangle is None else triangle.residual
    stored["weights"] = (weights.present, weights.heaviest, weights.others)
    return stored


def from_stored(stored: dict[str, Any]) -> tuple[bool, State | None]:
    """Return whether there is an intercept, and the state."""
    if stored.get("version") != VERSION:
        raise ValueError(
            f"This Accumulator was stored in format {stored.get('version')!r}, but this release of sketchls reads "
            f"only format {VERSION}. Upgrade sketchls."
        )
    if stored["columns"] is None:
        return stored["intercept"], None
    features, targets = map(_schema, stored["columns"])
    state = State.empty(_place(stored["library"], stored["gpu"]), features, targets)
    if stored["rows"]:
        backend = state.backend()
        with backend.context():
            triangle = ReducedRows(stored["triangle"], stored["residual"], stored["shift"]).converted(backend.from_host)
        factor = RunningFactor.of(triangle, stored["rows"])
        state = state._replace(factor=factor, weights=WeightTally(*stored["weights"]))
    return stored["intercept"], state


def _stored_schema(schema: Schema) -> dict[str, Any]:
    columns = schema.columns
    stored = {"shape": schema.shape, "names": columns.names, "dtype": schema.dtype.name, "noise": columns.noise}
    optional = {"units": columns.units, "may_rename": schema.may_rename}
    return stored | {key: value for key, value in optional.items() if value}


def _schema(stored: dict[str, Any]) -> Schema:
    columns = Columns(stored["names"], stored.get("units"), stored["noise"])
    return Schema(stored["shape"], np.dtype(stored["dtype"]), columns, stored.get("may_rename", False))


def _place(library: bytes | None, gpu: int | None) -> Place:
    """Return the place that was stored, or NumPy's if this process does not have it."""
    on_host = Place(np.zeros(0), unchanged)
    if library is None:
        return on_host
    try:
        example = pickle.loads(library)
        if gpu is not None:
            with type(example.device)(gpu):
                example = pickle.loads(library)
        return Place(*as_array(example, "A"))
    except (ImportError, RuntimeError, AssertionError) as error:  # A PyTorch without CUDA raises the last.
        warn(
            f"This Accumulator was stored from a library or a device that is not available here ({error}). "
            "It has lost nothing, but takes and returns NumPy arrays.",
            ConversionWarning,
        )
        return on_host
