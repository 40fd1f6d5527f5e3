import importlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that the limit below covers it)
from threadpoolctl import threadpool_limits

from sketchls._backends.cpu import backend as cpu


@pytest.fixture(autouse=True, scope="session")
def _one_blas_thread():
    """The test problems are small, and idle BLAS threads spin. Tests of threading raise the limit again."""
    with threadpool_limits(1, user_api="blas"):
        yield


@pytest.fixture(scope="session")
def data():
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public test data are not in ../shared/data")
    return folder


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def kernels(monkeypatch):
    """Send arrays of every size through the Numba kernels."""
    monkeypatch.setattr(cpu, "SMALL", 0)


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


@pytest.fixture(params=["numpy", "strict", "torch", "jax", "cupy"])
def library(request):
    """Every array library in turn. NumPy, PyTorch and JAX reach the Numba kernels, and `strict` the portable code."""
    request.getfixturevalue("kernels")
    if request.param == "numpy":
        yield Library(np.asarray, np.asarray)
    elif request.param == "strict":
        yield strict_library("device1")
    elif request.param == "torch":
        torch = pytest.importorskip("torch")
        yield Library(torch.asarray, torch.Tensor.numpy)
    elif request.param == "jax":
        jax = pytest.importorskip("jax")
        with jax.enable_x64(True):
            yield Library(jax.numpy.asarray, np.asarray)
    else:
        yield gpu_library()


@pytest.fixture
def single_only():
    """A device that has no double precision."""
    return strict_library("no_float64")
