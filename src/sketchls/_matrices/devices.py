"""Carrying a pass to the GPU that holds a chunk, and its result back."""

import io
import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar, cast

import cloudpickle
import numpy as np
from array_api_compat import is_cupy_array

from sketchls._backends import Backend

T = TypeVar("T")


def moved(thing: T, target: Backend) -> T:
    """Return a copy of an object in which every CuPy array and back end, however deep, is that of the target GPU.

    Pickling does the walking, since it sees into closures too. The arrays themselves are only referred to, and go
    from device to device. NumPy arrays stay as they are.
    """
    kept: list[Any] = []

    class Packer(cloudpickle.Pickler):  # type: ignore[misc]
        def persistent_id(self, value: Any) -> int | None:
            if not (is_cupy_array(value) or isinstance(value, np.ndarray | Backend)):
                return None
            kept.append(value)
            return len(kept) - 1

    class Unpacker(pickle.Unpickler):
        def persistent_load(self, index: Any) -> Any:
            value = kept[index]
            if isinstance(value, Backend):
                return target if type(value) is type(target) else value
            return on_device(value, target)

    stream = io.BytesIO()
    Packer(stream).dump(thing)
    stream.seek(0)
    return cast(T, Unpacker(stream).load())


def on_device(array: Any, target: Backend) -> Any:
    """Return a CuPy array on the target GPU, copied if it lies on another. Anything else is returned as it is."""
    if not is_cupy_array(array) or array.device == target.device:
        return array
    # No stream of one GPU waits for another's. The array must be whole before the copy starts, and last until it ends.
    array.device.synchronize()
    with target.context():
        copy = array.copy()  # CuPy puts a copy on the current device.
        target.wait()
    return copy


@contextmanager
def as_task(backend: Backend) -> Iterator[None]:
    """Work on the back end's device from a scheduler's thread, whose stream need not be that of any other thread."""
    with backend.context():
        backend.wait()  # for the inputs
        yield
        backend.wait()  # before another thread takes the result
