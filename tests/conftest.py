import os
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg  # loads SciPy's BLAS, so that the limit below covers it
import scipy.sparse
from libraries import Library, gpu_library, strict_library
from scipy.sparse.linalg import LinearOperator
from threadpoolctl import threadpool_limits

from sketchls import Rows
from sketchls._backends.cpu import backend as cpu
from sketchls._backends.portable import Backend
from sketchls._fit import shortcut
from sketchls._matrices import mapped


@pytest.fixture(autouse=True, scope="session")
def _one_blas_thread():
    """The test problems are small, and idle BLAS threads spin. Tests of threading raise the limit again."""
    with threadpool_limits(1, user_api="blas"):
        yield


@pytest.fixture(autouse=True)
def short_cut(request, monkeypatch):
    """Most tests use small problems to try the ordinary way, so the short cut is closed unless this is given True."""
    if not getattr(request, "param", False):
        monkeypatch.setattr(shortcut, "MOST_WORK", 0)


@pytest.fixture(scope="session")
def data():
    """The folder of public data sets. CONTRIBUTING.md says where they come from."""
    if not (folder := os.environ.get("SKETCHLS_DATA")):
        pytest.skip("SKETCHLS_DATA does not name the public test data")
    assert Path(folder).is_dir(), f"SKETCHLS_DATA is {folder!r}, which is not a folder"
    return Path(folder)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def benchmarks(monkeypatch):
    """Imports a module of benchmarks/."""
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "benchmarks")
    return import_module


@pytest.fixture
def kernels(monkeypatch):
    """Send arrays of every size through the Numba kernels."""
    monkeypatch.setattr(cpu, "SMALL", 0)
    monkeypatch.setattr(cpu, "PATIENCE", -1)


@pytest.fixture(params=["numpy", "strict", "torch", "jax", pytest.param("cupy", marks=pytest.mark.gpu)])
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


@pytest.fixture(params=["sparse", "operator", "memmap", "column-major memmap", "dask", "rows"])
def kind(request, tmp_path, monkeypatch):
    """Turns a dense matrix into this kind. Blocks and windows are shrunk, so that there are several."""
    monkeypatch.setattr(Backend, "block_elements", 2**9 if request.param == "operator" else 2**12)
    monkeypatch.setattr(mapped, "_WINDOW", 2**15)

    def operator(A):
        return LinearOperator(A.shape, lambda x: A @ x, lambda y: A.conj().T @ y, dtype=A.dtype)

    def memmap(A):
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}.npy"
        np.save(path, np.array(A, order="C" if request.param == "memmap" else "F"))
        return np.load(path, mmap_mode="r")

    def chunked(A):
        return pytest.importorskip("dask.array").from_array(A, chunks=(len(A) * 2 // 5, -1))

    def made(A):
        return Rows(A.__getitem__, A.shape, A.dtype)

    kinds = {"sparse": scipy.sparse.csr_array, "operator": operator, "dask": chunked, "rows": made}
    return kinds.get(request.param, memmap)


@pytest.fixture
def single_only():
    """A device that has no double precision."""
    return strict_library("no_float64")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _refuse_skip((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _refuse_skip((yield))


def _refuse_skip(report):
    """In CI a missing library is a failure. It cannot install a GPU, the public data or another system."""
    if report.skipped and os.environ.get("SKETCHLS_STRICT_SKIPS"):
        reason = str(report.longrepr)
        if not any(excuse in reason for excuse in ("needs a GPU", "public test data", "another system")):
            report.outcome, report.longrepr = "failed", f"skipped in CI: {reason}"
    return report
