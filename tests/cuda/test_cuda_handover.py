"""Arrays pass between libraries, threads and devices, and no queue reads one too early or too late.

No simulator delays work, so the order of the copies and the waits is what is checked.
"""

import os
import subprocess
import sys
from contextlib import contextmanager
from types import SimpleNamespace
from unittest.mock import MagicMock

import numpy as np
import pytest
from cuda_passes import arrange, draw
from cuda_problems import assert_solves, problem

import sketchls
from sketchls._backends import dlpack
from sketchls._backends.cuda import CudaBackend
from sketchls._inputs import arrays
from sketchls._matrices.devices import on_device


@pytest.fixture
def current(stand_in, gpu, monkeypatch):
    """The other library's current device. Each `from_dlpack` returns that and CuPy's, in place of an array.

    DLPack orders the current streams of the current device, so this is what orders the right ones.
    """
    state = SimpleNamespace(device=0, from_dlpack=lambda x: np.array([state.device, gpu.current]))
    monkeypatch.setattr(stand_in, "from_dlpack", state.from_dlpack)
    return state


@pytest.fixture
def events(stand_in, gpu, monkeypatch):
    """The stand-in's list of operations, with each wait for a whole device among them."""
    monkeypatch.setattr(stand_in.cuda.Device, "synchronize", lambda self: gpu.operations.append(f"wait {self.id}"))
    return lambda: gpu.operations


def test_a_tensor_on_another_device(current, gpu, monkeypatch):
    @contextmanager
    def device(number):
        before, current.device = current.device, number
        yield
        current.device = before

    torch = MagicMock(from_dlpack=current.from_dlpack, cuda=SimpleNamespace(device=device))
    monkeypatch.setitem(sys.modules, "torch", torch)
    x = SimpleNamespace(device=SimpleNamespace(type="cuda", index=1))
    borrowed, restore = dlpack._from_torch(x, "A")
    assert list(borrowed) == list(restore(None)) == [1, 1]
    assert (current.device, gpu.current) == (0, 0)


def test_a_jax_array_on_another_device(current, gpu, events, monkeypatch):
    jax = MagicMock(core=SimpleNamespace(Tracer=int), device_put=lambda x, device: x)
    jax.numpy.from_dlpack = current.from_dlpack
    monkeypatch.setitem(sys.modules, "jax", jax)
    x = SimpleNamespace(
        dtype="float32", devices=lambda: [SimpleNamespace(platform="gpu")], __dlpack_device__=lambda: (2, 1)
    )
    borrowed, restore = dlpack._from_jax(x, "A")
    assert list(borrowed) == list(restore(None)) == [0, 1]
    assert (gpu.current, events()) == (0, ["wait 1"])


@pytest.mark.parametrize("dtype", ["float32", "float64"], ids=["converted", "copied"])
def test_a_borrowed_block_is_kept_until_it_has_been_copied(stand_in, events, monkeypatch, dtype):
    A, b = problem(dtype)
    returns = []

    class Lent:
        """Another library's array, whose memory is free for other uses once it is dropped."""

        def __init__(self, rows):
            self.array = stand_in.asarray(A[rows])

        def __array_namespace__(self, **options):
            raise AssertionError

        def __del__(self):
            returns.append(events()[-1])

    def borrow(x, name):
        return x.array if isinstance(x, Lent) else x, dlpack.unchanged

    monkeypatch.setattr(arrays, "borrow", borrow)
    x = sketchls.solve(sketchls.Rows(Lent, A.shape), stand_in.asarray(b)).x
    assert set(returns) == {"wait 0"}
    assert_solves(stand_in, x, A.astype(float), b)


def test_a_copy_between_devices_waits_for_both(stand_in, gpu, events, monkeypatch):
    def copy(array):
        events().append("copy")
        return stand_in.asarray(array)

    monkeypatch.setattr(stand_in.ndarray, "copy", copy)
    x = stand_in.asarray(np.ones(3))
    assert on_device(x, CudaBackend(stand_in.cuda.Device(1))).device.id == 1
    assert events() == ["wait 0", "copy", "wait 1"]


@pytest.mark.parametrize("layout", ["rows", "columns"])
@pytest.mark.parametrize("adjoint", [False, True])
def test_a_triangular_solve_with_more_columns_than_one_call_takes(cupy, backend, adjoint, layout):
    backend.trsm_columns = 4
    rng = np.random.default_rng(0)
    R, B = np.triu(draw(rng, (5, 5), complex)), draw(rng, (5, 11), complex)
    given = arrange(cupy, B, layout)
    X = backend.solve_triangular(arrange(cupy, R, layout), given, adjoint=adjoint).get()
    np.testing.assert_allclose(X, np.linalg.solve(R.conj().T if adjoint else R, B), rtol=1e-12)
    np.testing.assert_array_equal(given.get(), B)


def test_no_block_of_divided_rows_is_too_tall_for_one_call(cupy, monkeypatch):
    monkeypatch.setattr(CudaBackend, "block_elements", 2**12)
    monkeypatch.setattr(CudaBackend, "trsm_columns", 100)
    linalg = CudaBackend(cupy.cuda.Device()).cupyx.scipy.linalg
    spy = MagicMock(wraps=linalg.solve_triangular)
    monkeypatch.setattr(linalg, "solve_triangular", spy)
    A, b = problem()
    assert_solves(cupy, sketchls.Accumulator().add(cupy.asarray(A), cupy.asarray(b)).solve().x, A, b)
    assert max(call.args[1].shape[1] for call in spy.call_args_list) == 100


@pytest.mark.parametrize("holder", ["torch", "cupy"])
def test_columns_of_a_borrowed_table_of_over_2_gib_on_hardware(hardware, torch, holder):
    """CuPy 14.0 would read them with 32-bit offsets."""
    A, b = problem(m=270, n=5)
    table = hardware.empty((270, 2**20))
    table[:, :5], table[:, -1] = hardware.asarray(A), hardware.asarray(b)
    lent = torch.from_dlpack(table)
    views = [lent[:, :5], lent[:, -1]]
    if holder == "cupy":
        views = [hardware.from_dlpack(view) for view in views]
    for x in (sketchls.solve(*views).x, sketchls.Accumulator().add(*views).solve().x):
        assert_solves(hardware, hardware.from_dlpack(x), A, b)


def test_a_default_stream_for_each_thread_on_hardware(torch):
    script = """
import numpy, torch, sketchls
A = numpy.vander(numpy.linspace(-1, 1, 500), 3)
x = sketchls.solve(torch.asarray(A, device="cuda"), torch.asarray(A @ [3, 2, 1], device="cuda")).x
numpy.testing.assert_allclose(x.cpu().numpy(), [3, 2, 1], rtol=1e-14)
"""
    subprocess.run(
        [sys.executable, "-c", script], env=os.environ | {"CUPY_CUDA_PER_THREAD_DEFAULT_STREAM": "1"}, check=True
    )
