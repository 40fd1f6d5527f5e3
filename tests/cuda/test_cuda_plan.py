"""The choice of a route on a GPU: what it is priced at, and that no work is done in vain."""

import sys

import numpy as np
import pytest
from cuda_problems import assert_solves, conditioned
from designs import DESIGNS, assert_fits, design

import sketchls
from sketchls._backends.cuda import CudaBackend, launch
from sketchls._backends.cuda.model import LAUNCH, WAIT, Model
from sketchls._backends.running import batch_height, seed_height
from sketchls._matrices import PLAIN, Dense
from sketchls._solver.routes import Plan, SketchWishes, plan
from sketchls._solver.routes.sketch_size import sketch_size

DOUBLE = np.dtype(float)
U = 2.0**-53


def plan_for(cupy, m, n, **wishes):
    A = cupy.broadcast_to(cupy.ones((1, n)), (m, n))
    dense = Dense(CudaBackend(A.device), A, PLAIN)
    return Plan(dense, 1, None, U, SketchWishes(**wishes), None, seed=0, thrifty=False)


@pytest.fixture
def grams(monkeypatch):
    """Makes small problems worth a preview, and lists the height of each Gram matrix that is formed."""
    monkeypatch.setattr(plan, "_PREVIEW_ENTRIES", 0)
    monkeypatch.setattr(plan, "_GPU_PREVIEW_ITERATIONS", 0)
    monkeypatch.setattr(Model, "running_factor", lambda self, *args: self.gram()._replace(seconds=1.0))
    heights = []
    for name in ("normal_equations", "single_normal_equations"):
        method = getattr(CudaBackend, name)
        spy = lambda self, A, *args, method=method: heights.append(len(A)) or method(self, A, *args)  # noqa: E731
        monkeypatch.setattr(CudaBackend, name, spy)
    return heights


@pytest.mark.parametrize("hosted_columns", [0, 256])
@pytest.mark.parametrize("cond", [10, 1e10])
def test_a_gram_matrix_of_all_the_rows_is_formed_only_if_it_will_serve(cupy, grams, monkeypatch, cond, hosted_columns):
    monkeypatch.setattr(CudaBackend, "hosted_columns", hosted_columns)
    A, b = conditioned(cond, residual=1 / cond)
    solution = sketchls.solve(cupy.asarray(A), cupy.asarray(b))
    assert grams.count(len(A)) == (solution.method == "gram") == (cond == 10)
    assert_fits(A, b, solution.x.get())


def test_the_preview_takes_weights_a_ridge_an_intercept_and_a_rare_column(cupy, grams):
    A, b = conditioned(10, "complex128")
    A[5:, 3] = 0
    weights = 1.0 + np.arange(len(A)) % 3
    options = {"weights": weights, "ridge": 1e-3, "intercept": True}
    solution = sketchls.solve(cupy.asarray(A), cupy.asarray(b), **options)
    assert (solution.method, min(grams) < len(A) / 10) == ("gram", True)
    np.testing.assert_allclose(solution.x.get(), sketchls.solve(A, b, **options).x, rtol=1e-12)


@pytest.mark.filterwarnings("ignore::sketchls.RankWarning", "ignore::sketchls.NoiseWarning")
@pytest.mark.parametrize("name", DESIGNS)
def test_rows_in_order_do_not_mislead_the_preview(cupy, grams, name):
    A, b = design(name, m=3000, noise=1e-3)
    assert_fits(A, b, sketchls.solve(cupy.asarray(A), cupy.asarray(b)).x.get())
    assert min(grams) < len(A) / 10


@pytest.mark.filterwarnings("ignore::sketchls.NoiseWarning")
@pytest.mark.parametrize(("unit", "is_single"), [(1.0, True), (2.0**-70, False), (2.0**70, False)])
def test_squares_that_float32_cannot_hold_are_not_formed_in_it(cupy, grams, monkeypatch, pretend, unit, is_single):
    pretend("T4")
    monkeypatch.setattr(Model, "gram", lambda self, k=1: self.copy()._replace(seconds=0.01))
    monkeypatch.setattr(Model, "sketch", lambda self, nnz: self.copy()._replace(seconds=1.0))
    singles = []
    single = CudaBackend.single_normal_equations
    monkeypatch.setattr(CudaBackend, "single_normal_equations", lambda *args: singles.append(1) or single(*args))
    A, b = conditioned(10)
    units = np.where(np.arange(A.shape[1]) == 2, unit, 1)
    x = sketchls.solve(cupy.asarray(A * units), cupy.asarray(b)).x
    assert (bool(singles), grams.count(len(A))) == (is_single, 1)
    assert_solves(cupy, x * cupy.asarray(units), A, b)


@pytest.mark.parametrize("card", ["T4", "H100"])
def test_the_plan_has_the_prices_that_the_report_prints(stand_in, pretend, card):
    pretend(card)
    m, n = 10**6, 100
    priced = plan_for(stand_in, m, n)
    backend = priced.backend
    model = Model(backend.card, m, n, DOUBLE)
    heights = seed_height(backend, n, n + 1), batch_height(backend, n, n + 1)
    assert priced.costs.gram == model.gram().elapsed
    assert priced.costs.single_gram == (model.single_gram().elapsed if card == "T4" else np.inf)
    assert priced.costs.sketch(4) == model.sketch(4).elapsed
    assert priced.costs.qr == model.running_factor(1, *heights).elapsed
    assert priced.costs.gradient == pytest.approx(model.gradient(1, DOUBLE, is_fresh=False).elapsed + 4 * LAUNCH + WAIT)
    assert priced.cholesky_seconds == Model(backend.card, n, n, DOUBLE).cholesky().elapsed
    assert backend.qr_seconds(800, n, DOUBLE) == Model(backend.card, 800, n, DOUBLE).householder(DOUBLE).elapsed


@pytest.mark.parametrize("m", [400, 3000, 10_000])
def test_direct_is_priced_at_the_launches_that_it_makes(stand_in, gpu, monkeypatch, rng, m):
    monkeypatch.setattr(CudaBackend, "block_elements", 2**13)
    backend = CudaBackend(stand_in.cuda.Device())
    A, B = stand_in.asarray(rng.standard_normal((m, 12))), stand_in.asarray(rng.standard_normal((m, 1)))
    gpu.reset()
    Dense(backend, A, PLAIN).triangle(B)
    work = Model(backend.card, m, 12, DOUBLE).running_factor(
        1, seed_height(backend, 12, 13), batch_height(backend, 12, 13)
    )
    assert work.launches == pytest.approx(len(gpu.launches) + len(gpu.operations), rel=0.25)


@pytest.mark.parametrize("wishes", [{}, {"paper_size": (6 + 4 * 2**0.5, 20)}], ids=["tuned", "the paper's"])
@pytest.mark.parametrize(("card", "m"), [("T4", 10**6), ("H100", 10**7)])
def test_a_strip_of_the_sketch_stays_in_the_cache(stand_in, pretend, card, m, wishes):
    pretend(card)
    priced = plan_for(stand_in, m, 100, **wishes)
    assert 4 * 100 < sketch_size(priced) < priced.backend.card.cache / (32 * 8)


@pytest.mark.parametrize(("method", "n"), [("auto", 200), ("iterative_sketching", 100)])
def test_kernel_regression_on_protein_structures_on_hardware(hardware, data, monkeypatch, pretend, method, n):
    """The paper's experiment, by the scatter kernel and cuSOLVER's QR. A card with quick float64 may not sketch."""
    pretend("T4")
    table = np.loadtxt(data / "tables" / "CASP.csv", delimiter=",", skiprows=1)
    A, b, _ = sketchls.problems.kernel_regression(n=n, points=table[:, 1:], targets=table[:, 0])
    scattered, factored = [], []
    run, qr = launch.Kernel.launch, hardware.linalg.qr

    def spy(kernel, *args):
        if kernel.name == "sparse_sign":
            scattered.append(kernel.shapes["A"])
        run(kernel, *args)

    monkeypatch.setattr(launch.Kernel, "launch", spy)
    monkeypatch.setattr(hardware.linalg, "qr", lambda M, mode: factored.append(M.shape) or qr(M, mode=mode))
    counts = getattr(sys.modules.get("hostgpu"), "counts", None)  # A simulated driver lists the libraries' calls.
    before = None if counts is None else counts.copy()
    solution = sketchls.solve(hardware.asarray(A), hardware.asarray(b), method=method)

    assert scattered.count(A.shape) == 1
    assert factored == [(solution.sketch_size, n + 1)]
    assert solution.sketch_size < len(A) / 2
    if counts is not None:
        assert (counts - before)["library", "cusolverDnDgeqrf"] == 1
    assert isinstance(solution.x, hardware.ndarray)
    assert solution.converged

    # Wedin's bound on how far apart two backward stable solvers can be.
    sigma = np.linalg.svdvals(A)
    for x in (sketchls.solve(A, b, method=method).x, np.linalg.lstsq(A, b)[0]):
        bound = 2.23 * U * (sigma[0] * np.linalg.norm(x) + sigma[0] / sigma[-1] * np.linalg.norm(b - A @ x))
        assert np.linalg.norm(A @ (solution.x.get() - x)) <= bound
