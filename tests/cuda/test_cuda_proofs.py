"""A kernel proves itself on first use. One that fails costs a warning and time, and never a digit."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module
from importlib.resources import files

import numpy as np
import pytest
import scipy.sparse
from cuda_passes import TYPES, dense_case, mutated, sparse_class
from cuda_problems import SKETCH, assert_solves, problem

import sketchls
from sketchls._backends.cuda import CudaBackend, launch, proof


def sketched(cupy, A, b):
    solution = sketchls.solve(cupy.asarray(A), cupy.asarray(b), sketch=SKETCH)
    assert solution.sketch_size == SKETCH.size  # and no QR of A has come to the rescue
    return solution.x


def by_gram(cupy, A, b):
    solution = sketchls.solve(cupy.asarray(A), cupy.asarray(b), method="gram")
    assert solution.method == "gram"
    return solution.x


def accumulated(cupy, A, b):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(CudaBackend, "block_elements", 2**12)  # Rows are then divided, and not only reflected.
        return sketchls.Accumulator().add(cupy.asarray(A), cupy.asarray(b)).solve().x


SCATTER = ("sparse_sign.cu", "value * tile(i, lane)", "tile(i, lane)")
FLUSHED = "(values[t] * values[t] > 0 ? widen(values[t]) : 0)"
FAULTS = {
    "no signs": (SCATTER, sketched, problem()),
    "no compilation": (("sparse_sign.cu", "__syncthreads();", "__syncthreads()"), sketched, problem()),
    "a short offset": (("sparse_sign.cu", "(offset + i)", "unsigned(offset + i)"), sketched, problem()),
    "a flush": (("sparse_sign.cu", "widen(values[t])", FLUSHED), sketched, problem("float32")),
    "a lost column": (("gradient.cu", "column(c) >= c * MEMBERS", "column(c) > c * MEMBERS"), sketched, problem()),
    "no compensation": (("gradient.cu", "low += fma(a, b, -arrived);", ""), by_gram, problem()),
    "no conjugate": (("gradient.cu", "sum.low, conjugate(a)", "sum.low, a"), by_gram, problem("complex128")),
    "a lost row": (("product.cu", "i < DEPTH; ++i", "i < DEPTH - 1; ++i"), sketched, problem(k=(9,))),
    "a lost share": (("columns.cu", "half > 0;", "half > 1;"), sketched, problem()),
    "a plain sum": (("columns.cu", "total.high + total.low", "total.high"), by_gram, problem()),
    "no mirror": (("mirror.cu", "j < i &&", "j + 1 < i &&"), by_gram, problem()),
    "no scale": (("convert.cu", "s(i) * widen(a)", "widen(a)"), by_gram, problem("float32")),
    "no heavy rows": (("division.cu", "leverage <= HEAVY", "0 <= HEAVY"), accumulated, problem()),
}


@pytest.mark.parametrize("name", FAULTS)
def test_a_wrong_kernel_is_named_once_and_done_without(cupy, name):
    (file, old, new), solve, (A, b) = FAULTS[name]
    with mutated(file, old, new, proofs=True), warnings.catch_warnings(record=True, action="always") as caught:
        for _ in range(2):
            assert_solves(cupy, solve(cupy, A, b), A, b)
    (warning,) = caught
    assert (warning.category, warning.filename) == (RuntimeWarning, __file__)
    failure = "did not compile (sparse_sign.cu" if name == "no compilation" else "got a small test wrong"
    assert f"kernel in {file} {failure}" in str(warning.message)


@pytest.mark.parametrize("dtype", TYPES)
def test_every_pass_works_without_any_kernel(backend, monkeypatch, dtype):
    monkeypatch.setattr(proof, "trusts", lambda *args: False)
    monkeypatch.setattr(launch.Kernel, "launch", None)
    backend.block_elements = 500
    for k in (2, 9):
        case = dense_case(backend, (211, 7), dtype, "columns", k=k)
        case.check()
        case.check_packed_gradient()
    A = case.matrix.get().astype(complex)
    np.testing.assert_allclose(backend.safe_norms(case.matrix).get(), np.linalg.norm(A, axis=0), rtol=1e-14)
    G, _ = backend.single_normal_equations(case.matrix, None, case.device["B"])
    np.testing.assert_allclose(G.get(), A.conj().T @ A, rtol=0, atol=1e-6 * np.linalg.norm(A) ** 2)
    subnormal = backend.cupy.asarray(np.full(3, 2.0**-140, np.float32))
    assert backend.cast(subnormal, np.float64).get().tolist() == [2.0**-140] * 3


def test_a_wrong_sparse_kernel_is_an_error_whose_remedy_works(cupy):
    A, b = problem()
    sparse = sparse_class("csr_matrix")(scipy.sparse.csr_matrix(A))
    with mutated("csr.cu", "A.for_whole_row(", "A.for_own_share(", proofs=True):
        for _ in range(2):
            with pytest.raises(RuntimeError, match=r"csr\.cu got a small test wrong.*aslinearoperator"):
                sketchls.solve(sparse, cupy.asarray(b))
        operator = import_module("cupyx.scipy.sparse.linalg").aslinearoperator(sparse)
        assert_solves(cupy, sketchls.solve(operator, cupy.asarray(b)).x, A, b)


def test_no_kernel_runs_before_its_own_program_is_proven(cupy, monkeypatch):
    """And a trial compiles no other program, nor is it run twice."""
    monkeypatch.setattr(proof, "proven", set())
    run, try_out = launch.Kernel.launch, proof._flaw
    on_trial, trials = [], []

    def checked_launch(kernel, *args):
        program = (kernel.file, kernel.settings, 0)
        assert program in (on_trial or proof.proven)
        run(kernel, *args)

    def noted_trial(cupy, kernel, trial, args):
        on_trial.append((kernel.file, kernel.settings, 0))
        try:
            return try_out(cupy, kernel, lambda *args: trials.append(on_trial[0]) or trial(*args), args)
        finally:
            on_trial.clear()

    monkeypatch.setattr(launch.Kernel, "launch", checked_launch)
    monkeypatch.setattr(proof, "_flaw", noted_trial)
    for solve in (sketched, by_gram, accumulated):
        for k in ((), (70,)):
            solve(cupy, *problem("float32", k=k))
    A, b = problem()
    sketchls.solve(sparse_class("csr_matrix")(scipy.sparse.csr_matrix(A)), cupy.asarray(b))
    assert len(trials) == len(set(trials))
    assert {file for file, _, _ in trials} == {fault[0][0] for fault in FAULTS.values()} | {"csr.cu"}


def test_threads_that_meet_one_flaw_warn_once(stand_in):
    A = stand_in.asarray(problem()[0])
    with mutated(*SCATTER, proofs=True), pytest.warns(RuntimeWarning) as caught, ThreadPoolExecutor(4) as pool:
        sketches = list(pool.map(SKETCH.apply, [A] * 4))
    assert len(caught) == 1
    np.testing.assert_allclose(sketches[-1].get(), SKETCH.apply(A.get()), rtol=0, atol=1e-12)


def test_a_lack_of_memory_is_no_flaw(stand_in, monkeypatch):
    def fail(*args):
        raise RuntimeError("CUDA_ERROR_OUT_OF_MEMORY: out of memory")

    A, b = problem()
    monkeypatch.setattr(proof, "proven", set())
    with monkeypatch.context() as patch:
        patch.setattr(launch, "load", fail)
        with pytest.raises(MemoryError):
            sketched(stand_in, A, b)
    assert_solves(stand_in, sketched(stand_in, A, b), A, b)


def test_every_line_keeps_its_file_and_its_number():
    """A compiler's message, a profiler and a sanitizer all count as this does."""
    folder = files("sketchls._backends.cuda")
    for line in launch.source("gradient.cu").splitlines():
        if line.startswith("#line"):
            _, number, file = line.split()
            following = iter(folder.joinpath(file.strip('"')).read_text().splitlines()[int(number) - 1 :])
        elif line:
            assert line == next(filter(None, following))
