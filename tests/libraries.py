"""The array libraries on which the shared tests run."""

import importlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pytest


@dataclass
class Library:
    put: Callable
    to_numpy: Callable

    def get(self, x):
        """x as a NumPy array, after checking that it is of this library and on its device."""
        like = self.put(np.zeros(1, np.float32))
        assert type(x) is type(like)
        assert x.device == like.device
        return self.to_numpy(x)


def strict_library(device):
    xp = pytest.importorskip("array_api_strict")
    return Library(
        lambda x: xp.asarray(x, device=xp.Device(device)),
        lambda x: np.from_dlpack(x.to_device(xp.Device("CPU_DEVICE"))),
    )


def gpu_library():
    try:
        cupy = importlib.import_module("cupy")
        cupy.zeros(1)
    except (ImportError, RuntimeError):
        pytest.skip("needs a GPU")
    return Library(cupy.asarray, cupy.asnumpy)
