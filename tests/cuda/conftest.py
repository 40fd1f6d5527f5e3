"""`cupy` runs a test twice: on the stand-in for a GPU, and on real hardware where there is some."""

import shutil
import sys
from pathlib import Path

import pytest
import scipy.sparse
from cuda_passes import sparse_class

from sketchls._backends.cuda import CudaBackend, proof, require_cupy

PROVEN_BY_THE_STAND_IN = set()
MEANING_A_GPU = {"cupy": "hardware", "library": "cupy", "gpu": True}
"""The parameters with which a test runs on a GPU."""


@pytest.fixture
def stand_in(monkeypatch):
    pytest.importorskip("cupy", reason="needs CuPy installed, though no GPU")
    if sys.platform != "linux" or not shutil.which("g++"):
        pytest.skip("needs g++ on Linux")
    from standin.device import GPU
    from standin.modules import installed

    # What the stand-in has proved says nothing of a card. A proof comes once, so it is left out of the counts.
    monkeypatch.setattr(proof, "proven", PROVEN_BY_THE_STAND_IN)
    monkeypatch.setattr(proof, "flaws", {})
    monkeypatch.setattr(proof, "_flaw", GPU.uncounted(proof._flaw))
    with installed() as cupy:
        yield cupy


@pytest.fixture
def gpu(stand_in):
    """The stand-in's counters and limits."""
    from standin.device import GPU

    return GPU


@pytest.fixture
def benchmarks(benchmarks, monkeypatch):
    """Imports a module of benchmarks/gpu too."""
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks" / "gpu")
    return benchmarks


@pytest.fixture
def pretend(benchmarks, monkeypatch):
    """Makes the back end plan for one of the five cards, by its name."""
    return lambda name: monkeypatch.setattr(CudaBackend, "card", benchmarks("cards").CARDS[name])


@pytest.fixture
def hardware(monkeypatch):
    try:
        cupy = require_cupy()
    except (ImportError, RuntimeError):
        pytest.skip("needs a GPU")
    if simulator := sys.modules.get("hostgpu"):
        monkeypatch.setattr(proof, "_flaw", uncounted(proof._flaw, simulator.counts))
    return cupy


def uncounted(function, counts):
    """Return the function, made to leave a simulated driver's tally as it found it."""

    def call(*args):
        before = counts.copy()
        try:
            return function(*args)
        finally:
            counts.clear()
            counts.update(before)

    return call


@pytest.fixture(params=["stand_in", "hardware"])
def cupy(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def torch(hardware):
    torch = pytest.importorskip("torch")
    if not torch.cuda.is_available():
        pytest.skip("needs a GPU build of PyTorch")
    return torch


@pytest.fixture
def put(cupy):
    """Return a function that copies a dense or a sparse matrix to GPU 1."""
    if cupy.cuda.runtime.getDeviceCount() < 2:
        pytest.skip("needs a GPU and a second one")

    def put(x):
        with cupy.cuda.Device(1):
            return sparse_class(type(x).__name__)(x) if scipy.sparse.issparse(x) else cupy.asarray(x)

    # A simulated driver lists the calls that it refused, since CuPy does not raise for all of them.
    refusals = getattr(sys.modules.get("hostgpu"), "faults", [])
    earlier = len(refusals)
    yield put
    assert refusals[earlier:] == []


@pytest.fixture
def backend(cupy):
    backend = CudaBackend(cupy.cuda.Device())
    with backend.context():
        yield backend


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Mark every test that needs a GPU, in any folder. The others here compile kernels or emulate them."""
    for item in items:
        parameters = item.callspec.params if hasattr(item, "callspec") else {}
        if (
            any(parameters.get(name) == value for name, value in MEANING_A_GPU.items())
            or "hardware" in item.fixturenames
        ):
            item.add_marker(pytest.mark.gpu)
        elif item.path.parent == Path(__file__).parent:
            item.add_marker(pytest.mark.slow)
