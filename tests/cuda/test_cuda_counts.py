"""Launches, waits and compilations. On a small problem they are most of a GPU's time."""

import json
import subprocess
import sys
from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse
from cuda_passes import sparse_class
from cuda_problems import ITERATIVE, SKETCH, problem

import sketchls
from sketchls._backends.cuda import CudaBackend
from sketchls._matrices import PLAIN, Hosted, Matrix


@pytest.fixture
def counts(cupy, request):
    """A function that gives the launches and the waits so far. A call of a library counts as a launch."""
    if request.node.callspec.params["cupy"] == "stand_in":
        gpu = request.getfixturevalue("gpu")
        return lambda: np.array([len(gpu.launches) + len(gpu.operations), gpu.synchronisations])
    hostgpu = simulated_driver()

    def count():
        kinds = Counter()
        for (kind, _), number in hostgpu.counts.items():
            kinds[kind] += number
        return np.array([kinds["launch"] + kinds["library"] + kinds["on_device"], kinds["wait"]])

    return count


def simulated_driver():
    """A real driver keeps no tally."""
    return sys.modules.get("hostgpu") or pytest.skip("needs a GPU that is simulated, and so counts")


def per_iteration(counts, A, b, **options):
    marks = []
    sketchls.solve(A, b, sketch=SKETCH, callback=lambda x: marks.append(counts()), **options)
    assert len(marks) > 8
    launches, waits = np.diff(marks, axis=0).T
    return SimpleNamespace(launches=launches, waits=waits)


@pytest.mark.parametrize("method", ITERATIVE)
def test_an_iteration_waits_once_and_launches_little(cupy, counts, method):
    each = per_iteration(counts, *map(cupy.asarray, problem()), method=method)
    # A step of refinement, of which there are at most two here, begins with a pass of its own. So does LSQR.
    beginnings = 0 if method.startswith("iterative_sketching") else 1 if method == "sketch_and_precondition" else 2
    assert np.count_nonzero((each.waits != 1) | (each.launches > 12)) <= beginnings


@pytest.mark.parametrize("kind", ["sparse", "weighted", "wide"])
def test_other_problems_iterate_as_cheaply(cupy, counts, kind):
    A, b = problem(**({"m": 12, "n": 1500} if kind == "wide" else {}))
    A = sparse_class("csr_matrix")(scipy.sparse.csr_matrix(A)) if kind == "sparse" else cupy.asarray(A)
    options = {"weighted": {"weights": np.arange(1500.0), "ridge": 5.0}}.get(kind, {})
    each = per_iteration(counts, A, cupy.asarray(b), **options)
    assert np.median(each.launches) <= 12
    assert np.median(each.waits) == 1 + (kind == "wide")  # whose callback needs a pass to make x


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(("card", "most_launches", "most_waits"), [("A100", 22, 5), ("T4", 32, 6)])
def test_the_gram_route(cupy, counts, pretend, card, most_launches, most_waits, dtype):
    """A T4 forms the Gram matrix in single precision, which takes one more pass."""
    pretend(card)
    A, b = map(cupy.asarray, problem(dtype, m=20_000, n=100))
    before = counts()
    assert sketchls.solve(A, b).method == "gram"
    launches, waits = counts() - before
    assert launches <= most_launches
    assert waits <= most_waits


FIRST_CALL = """
import json, sys, cupy, hostgpu, numpy, sketchls
from sketchls._backends.cuda import CudaBackend
from sketchls._backends.cuda.card import Card
CudaBackend.card = Card.of(json.loads(sys.argv[1]), "")
A = numpy.random.default_rng(0).standard_normal((20_000, 100)).astype(sys.argv[2])
assert sketchls.solve(cupy.asarray(A), cupy.asarray(A[::-1, 0].copy())).method == "gram"
print(sum(number for (kind, _), number in hostgpu.counts.items() if kind == "load"))
"""


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("card", ["A100", "T4"])
def test_a_first_call_compiles_few_kernels_on_hardware(hardware, benchmarks, card, dtype):
    simulated_driver()
    command = [sys.executable, "-c", FIRST_CALL, json.dumps(benchmarks("cards").ATTRIBUTES[card]), dtype]
    assert 0 < int(subprocess.run(command, capture_output=True, check=True).stdout) <= 14


COMPILATIONS = """
from unittest import mock
import cupy, cupyx.scipy.sparse, numpy, scipy.sparse, sketchls
A = cupy.asarray(numpy.random.default_rng(0).standard_normal((1000, 12)).astype("float32"))
program = cupy.cuda.compiler._NVRTCProgram
with mock.patch.object(program, "compile", autospec=True, side_effect=program.compile) as spy:
    sketchls.solve(A, A[:, 0], method="gram")
    sketchls.solve(A, A, sketch=sketchls.SparseSign(200))
    sketchls.solve(cupyx.scipy.sparse.csr_matrix(scipy.sparse.csr_matrix(A.get())), A[:, 0], method="gram")
    sketchls.Accumulator().add(A, A[:, 0]).add(A, A[:, 0]).solve()
print(sum(bool(call.args[0].src) for call in spy.call_args_list))  # CuPy always compiles one empty program.
"""


@pytest.mark.slow
def test_a_second_process_compiles_nothing_on_hardware(hardware):
    """CuPy 14.0 would compile any instance of a template again."""
    command = [sys.executable, "-c", COMPILATIONS]
    subprocess.run(command, capture_output=True, check=True)
    assert int(subprocess.run(command, capture_output=True, check=True).stdout) == 0


def test_a_matrix_too_wide_for_the_host_is_solved_on_the_device(stand_in, gpu, monkeypatch):
    monkeypatch.setattr(CudaBackend, "hosted_columns", 11)
    A, b = problem()
    for method in ("gram", "spir", "sketch_and_apply"):
        x = sketchls.solve(stand_in.asarray(A), stand_in.asarray(b), method=method, ridge=2.0).x
        assert gpu.largest_download <= 4 * 12 * 8  # a few vectors for the forward error, and no square matrix
        np.testing.assert_allclose(x.get(), sketchls.solve(A, b, ridge=2.0).x, rtol=0, atol=1e-15)
        gpu.reset()


def test_an_ill_conditioned_gram_matrix_stays_on_the_device(stand_in, gpu, monkeypatch):
    monkeypatch.setattr(CudaBackend, "hosted_columns", 11)
    A, b, x, _ = sketchls.problems.random_problem(1500, 80, cond=1e10, residual_norm=0)
    solution = sketchls.solve(stand_in.asarray(A), stand_in.asarray(b), method="gram")
    assert gpu.largest_download < 80 * 80 * 8
    np.testing.assert_allclose(solution.x.get(), x, rtol=0, atol=1e-5)


def test_exact_dependences_are_still_found_in_the_gram_matrix(stand_in, monkeypatch, rng):
    monkeypatch.setattr(CudaBackend, "hosted_columns", 11)
    A = rng.standard_normal((1500, 40))
    A[:, 20:] = A[:, :20]
    with pytest.warns(sketchls.RankWarning):
        solution = sketchls.solve(stand_in.asarray(A), stand_in.asarray(A.sum(axis=1)))
    assert (solution.method, solution.rank) == ("gram", 20)
    np.testing.assert_allclose(solution.x.get(), 1, rtol=1e-14)


def test_the_hosted_view_forwards_everything(stand_in):
    """A method that it inherited would mix the host's arrays with the device's."""
    from sketchls._matrices import Dense

    view = Hosted(Dense(CudaBackend(stand_in.cuda.Device()), stand_in.ones((3, 2)), PLAIN))
    public = {name for name in vars(Matrix) if not name.startswith("_")}
    assert public - {*vars(Hosted), *vars(view)} <= {"working", "is_array", "transpose", "zero_column", "ones_column"}
