"""The running factor and the accumulator on a GPU."""

import pickle
import sys
from collections import Counter

import numpy as np
import pytest
import scipy.sparse
from cuda_passes import sparse_class
from reference import U, gaussian, relative_error, true_backward_error

import sketchls
from sketchls._backends import CPU, division
from sketchls._backends.cuda.card import Card
from sketchls._backends.cuda.device import CudaDevice
from sketchls._fit.accumulation import buffer


@pytest.fixture(autouse=True)
def _short_pieces(monkeypatch):
    monkeypatch.setattr(CudaDevice, "block_elements", 2**14)
    monkeypatch.setattr(buffer, "_ENTRIES", 2**9)


@pytest.fixture
def counts(cupy, request):
    """A function that gives the launches and the waits so far. A call of a library counts as a launch."""
    if request.node.callspec.params["cupy"] == "stand_in":
        gpu = request.getfixturevalue("gpu")
        return lambda: np.array([len(gpu.launches) + len(gpu.operations), gpu.synchronisations])
    simulator = sys.modules.get("hostgpu") or pytest.skip("needs a GPU that is simulated, and so counts")

    def count():
        kinds = Counter()
        for (kind, _), number in simulator.counts.items():
            kinds[kind] += number
        return np.array([kinds["launch"] + kinds["library"] + kinds["on_device"], kinds["wait"]])

    return count


@pytest.mark.parametrize(
    ("types", "n", "k", "order", "shifted", "syrk"),
    [
        ("ddd", 5, 1, "C", True, False),
        ("ffd", 37, 3, "F", True, True),
        ("ddd", 1, 0, "C", False, True),
        ("fDD", 4, 9, "C", False, False),
        ("DdD", 6, 2, "F", True, False),
        ("iid", 3, 1, "C", True, False),
    ],
)
def test_the_pass_is_the_portable_one(cupy, backend, rng, monkeypatch, types, n, k, order, shifted, syrk):
    monkeypatch.setattr(Card, "is_filled_by_syrk", lambda *_: syrk)
    A = np.array(3 * gaussian(rng, (300, n), complex if types[0] == "D" else float), types[0], order=order)
    A[[7, 299]] = 1000
    B = gaussian(rng, (300, k), types[1])
    order = n + shifted
    R = np.triu(gaussian(rng, (order, order), types[2])) + 100 * np.eye(order)
    arrays = R, gaussian(rng, (order, k), types[2]), gaussian(rng, n + k, types[2]), gaussian(rng, (order, 4), types[2])
    scale = rng.random(300) + 0.5

    def arguments(put):
        R, z, shift, probes = map(put, arrays)
        batch = division.Batch(put(A), put(B), put(scale), put(scale[::-1].copy()))
        return batch.about(shift if shifted else None), division.Divisor(R, z, probes)

    ours = backend.divide(*arguments(cupy.asarray))
    expected = division.divide(CPU, *arguments(np.asarray))
    assert ours.heavy.tolist() == expected.heavy.tolist() == [7, 299]
    assert relative_error(cupy.asnumpy(ours.products), expected.products) < 1e-14
    np.testing.assert_allclose([ours.growth, *ours.misfit], [expected.growth, *expected.misfit], rtol=1e-13)


@pytest.mark.parametrize("size", [1.0, 1e-200, 1e200])
@pytest.mark.parametrize("height", [40, 500])
def test_accuracy(cupy, rng, height, size):
    A = rng.random((3000, 1)) ** np.arange(12)
    A[:2500, 3] = 0
    b = rng.standard_normal(len(A))
    total = sketchls.Accumulator()
    for top in range(0, len(A), height):
        total.add(cupy.asarray(A[top : top + height]), cupy.asarray(b[top : top + height] * size))
    fit = total.solve()
    x = cupy.asnumpy(fit.x) / size
    assert true_backward_error(A, b, x) < 10 * U
    assert fit.residual_norm / size == pytest.approx(np.linalg.norm(b - A @ x), rel=1e-9)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("k", [1, 40])
def test_a_block_takes_few_launches_and_one_wait(cupy, counts, rng, dtype, k):
    """Once the triangle has settled. Every eighth block takes three more launches, to keep the sums' rounding."""
    A, B, weights = (cupy.asarray(rng.random(shape).astype(dtype)) for shape in [(4000, 6), (4000, k), 4000])
    total = sketchls.Accumulator(intercept=True).add(A, B, weights)
    total = pickle.loads(pickle.dumps(total))
    marks = []
    for top in range(0, 2000, 100):
        total.add(A[top : top + 100], B[top : top + 100], weights[top : top + 100])
        marks.append(counts())
    launches, waits = np.diff(marks, axis=0).T
    assert np.all(waits == 1)
    assert np.all(launches <= 13 + 3 * (np.arange(2, 21) % 8 == 0))


def test_a_buffered_block_takes_few_launches_and_one_wait(cupy, counts, rng):
    A, b = (cupy.asarray(rng.random(shape, np.float32)) for shape in [(2, 6), 2])
    total = sketchls.Accumulator().add(A, b)
    before = counts()
    total.add(A, b, b)
    assert np.all(counts() - before <= [15, 1])


def test_no_block_comes_to_the_host(stand_in, gpu, rng):
    total = sketchls.Accumulator(intercept=True)
    for height in (3, 2000, 5, 2000, 2000):
        A, B, weights = (stand_in.asarray(rng.random(shape)) for shape in [(height, 4), (height, 2), height])
        total.add(A, B, weights)
    total.solve()
    pickle.dumps(total)
    assert gpu.largest_download < 1000


def test_a_bad_block_is_refused(cupy, rng):
    A = rng.random((400, 3))
    total = sketchls.Accumulator().add(cupy.asarray(A), cupy.asarray(A[:, 0]))
    A[1, 2] = np.nan
    for height in (5, 400):
        with pytest.raises(ValueError, match=r"A\[1, 2\] is NaN"):
            total.add(cupy.asarray(A[:height]), cupy.asarray(A[:height, 0]))
        with pytest.raises(ValueError, match=r"b\[1\] is NaN"):
            total.add(cupy.ones((height, 3)), cupy.asarray(A[:height, 2]))
    with pytest.raises(ValueError, match="earlier blocks were a"):
        total.add(np.ones((2, 3)), np.ones(2))
    np.testing.assert_allclose(cupy.asnumpy(total.solve().x), [1, 0, 0], atol=1e-14)


def test_a_sparse_block_and_a_regression(cupy, rng):
    A = scipy.sparse.random_array((600, 5), density=0.4, rng=rng, format="csr")
    b = rng.random(600)
    block = sparse_class("csr_matrix")(scipy.sparse.csr_matrix(A))
    fit = sketchls.Accumulator(intercept=True).add(block, cupy.asarray(b)).regress()
    expected = sketchls.stats.regress(A, b)
    np.testing.assert_allclose(cupy.asnumpy(fit.coef), expected.coef, rtol=1e-11)
    np.testing.assert_allclose(cupy.asnumpy(fit.stderr), expected.stderr, rtol=1e-11)


@pytest.mark.parametrize("left", [0, 1])
def test_two_devices_merge(cupy, rng, left):
    if cupy.cuda.runtime.getDeviceCount() < 2:
        pytest.skip("needs a GPU beside the first")
    A = rng.standard_normal((1500, 4)) + 1e6
    b, weights = rng.random((2, len(A)))
    totals = [sketchls.Accumulator(intercept=True) for _ in range(2)]
    for number, rows in [(0, slice(200)), (1, slice(200, 1490)), (0, slice(1490, 1495)), (1, slice(1495, None))]:
        with cupy.cuda.Device(number):
            block = [cupy.asarray(x[rows]) for x in (A, b, weights)]
        totals[number].add(*block)  # while device 0 is current
    with pytest.raises(ValueError, match="earlier blocks were a"):
        totals[0].add(*block)

    total = pickle.loads(pickle.dumps(totals[left] + totals[1 - left]))
    expected = sketchls.solve(A, b, weights=weights, intercept=True).x
    x = total.solve().x
    assert {x.device.id, total.reduce()[0].device.id, total.regress().stderr.device.id} == {left}
    assert relative_error(cupy.asnumpy(x), expected) < 1e-12
    on_host = sketchls.Accumulator(intercept=True).add(A, b, weights) + total
    assert relative_error(on_host.solve().x, expected) < 1e-12
