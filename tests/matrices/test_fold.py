"""A pass that no kind of matrix has heard of runs on every kind and every view."""

from math import fsum

import numpy as np
import pytest
from reference import gaussian, relative_error
from threadpoolctl import threadpool_limits

from sketchls._inputs import Operand
from sketchls._matrices import Fold, Hosted, Total
from sketchls._matrices.bordered import bordered
from sketchls._matrices.views import ScaledColumns

M, N = 1500, 12


class Listing(Fold):
    """The first row of each block, with its entries of A and B."""

    def __init__(self, in_order, pairwise):
        self.in_order = in_order
        self.pairwise = pairwise

    def add(self, state, block):
        return [*(state or []), (block.start, block.dense().copy(), block.B.copy())]

    def merge(self, upper, lower):
        return upper + lower


def with_intercept(matrix, A, scale):
    view, shift = bordered(matrix.weighted(matrix.storage.align(scale, float)))
    assert np.flatnonzero(shift).tolist() == [3]
    return view, scale[:, None] * np.column_stack([np.ones(M), A - shift])


VIEWS = {
    "plain": lambda matrix, A, scale: (matrix, A),
    "weighted": lambda matrix, A, scale: (matrix.weighted(matrix.storage.align(scale, float)), scale[:, None] * A),
    "scaled": lambda matrix, A, scale: (ScaledColumns(matrix, scale[:N]), A * scale[:N]),
    "hosted": lambda matrix, A, scale: (Hosted(matrix), A),
    "intercept": with_intercept,
}


@pytest.fixture(params=VIEWS)
def viewed(request, kind, rng):
    A = gaussian(rng, (M, N))
    A[:, 3] += 1e6
    return VIEWS[request.param](Operand.of(kind(A)).matrix, A, 1 + rng.random(M))


@pytest.mark.parametrize(("in_order", "pairwise"), [(True, True), (False, True), (False, False)])
def test_a_fold_sees_every_row_once_and_in_order(viewed, rng, in_order, pairwise):
    matrix, A = viewed
    B = gaussian(rng, (M, 2))
    starts, of_A, of_B = zip(*matrix.fold(Listing(in_order, pairwise), matrix.storage.align(B, B.dtype)), strict=True)
    assert len(starts) > 1
    assert list(starts) == np.cumsum([0, *map(len, of_A)])[:-1].tolist()
    np.testing.assert_allclose(np.vstack(of_A), A, rtol=1e-15)
    np.testing.assert_array_equal(np.vstack(of_B), B)


def test_mapping_the_rows(viewed):
    matrix, A = viewed

    def sums_and_indices(block):
        rows = block.dense()
        return np.column_stack([rows.sum(axis=1), block.start + np.arange(len(rows))])

    result = matrix.storage.gather(matrix.map_rows(sums_and_indices))
    assert relative_error(result[:, 0], A.sum(axis=1)) < 1e-15
    np.testing.assert_array_equal(result[:, 1], np.arange(M))


def test_the_thread_count_changes_no_bit(rng):
    matrix = Operand.of(gaussian(rng, (200_000, 10))).matrix
    results = []
    for threads in (1, 3):
        with threadpool_limits(threads, user_api="blas"), matrix.backend.context():
            results.append(matrix.fold(Total(lambda block: block.dense().sum(axis=0))))
    np.testing.assert_array_equal(*results)


@pytest.mark.parametrize("mean", [0, 1e6])
def test_the_intercepts_gradient_is_summed_in_short_chains(rng, mean):
    """A chain along all these sorted residuals would be wrong by hundreds of roundings of their norm."""
    m = 2**18
    view, _ = bordered(Operand.of(gaussian(rng, (m, 40)) + mean * np.eye(40)[0]).matrix)
    R = np.sort(gaussian(rng, (m, 2)), axis=0)
    R -= R.mean(axis=0)
    G, _ = view.gradient(np.zeros((41, 2)), R)
    assert abs(G[0] - [fsum(column) for column in R.T]).max() < 2.0**-53 * abs(R).sum(axis=0).max()
