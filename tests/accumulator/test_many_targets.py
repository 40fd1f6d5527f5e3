"""An accumulator with more targets than columns, which takes no residuals while all of them are noisy."""

import numpy as np
import pytest
from reference import gaussian, householder, relative_error

import sketchls


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(("early_noise", "late_noise"), [(3, 3), (1e-6, 1e-6), (3, 1e-6), (1e-6, 3)])
def test_fits_and_residuals_are_those_of_qr(rng, dtype, early_noise, late_noise):
    A = gaussian(rng, (30_000, 4), dtype) + 1
    noise = np.where(np.arange(len(A)) < 5000, early_noise, late_noise)[:, None]
    B = A @ gaussian(rng, (4, 30), dtype) + noise * gaussian(rng, (len(A), 30), dtype)
    total = sketchls.Accumulator()
    for rows in np.split(np.arange(len(A)), [20_000]):
        total.add(A[rows], B[rows])
    solution = total.solve()
    X = householder(A, B)
    assert relative_error(solution.x, X) < 1e-14
    lengths = [np.linalg.norm(column) for column in (B - A @ X).T.copy()]  # Norms along an axis have long sums.
    np.testing.assert_allclose(solution.residual_norm, lengths, rtol=1e-14, atol=1e-13)  # B's rounding is left in.
