"""Public data sets, and certified answers."""

import numpy as np
import pandas as pd
import pytest
from reference import U, nist, relative_error, true_backward_error

from sketchls import solve
from sketchls.problems import kernel_regression

# Correct digits in the worst coefficient from numpy.linalg.lstsq on columns scaled to unit norm.
DIGITS = {"Filip": 8.1, "Longley": 10.9, "Norris": 12.5, "Pontius": 13.3, "NoInt1": 15, "NoInt2": 15}
DIGITS |= {"Wampler1": 9.2, "Wampler2": 12.6, "Wampler3": 9.1, "Wampler4": 7.8, "Wampler5": 5.8}


@pytest.mark.parametrize("short_cut", [False, True], indirect=True)
@pytest.mark.parametrize("name", DIGITS)
def test_nist(data, name):
    """Any solver's digits scatter by one or more with the processor and the order of the rows, so take the median."""
    A, b, certified, _ = nist(data / "nist" / f"{name}.dat")
    errors = [abs(solve(np.roll(A, k, axis=0), np.roll(b, k)).x / certified - 1).max() for k in range(len(b))]
    assert np.median(errors) <= 10 ** (1 - DIGITS[name])


@pytest.fixture(scope="module")
def proteins(data):
    table = pd.read_csv(data / "tables" / "CASP.csv")
    points = table.drop(columns="y")
    A, b, centres = kernel_regression(n=500, points=points, targets=table["y"])
    rank = len(points.iloc[centres].drop_duplicates())  # the table repeats some rows, so centres can coincide
    x, _, lapack_rank, s = np.linalg.lstsq(A, b, rcond=1e-15)
    assert lapack_rank == rank
    return A, b, x, s[:rank]


@pytest.mark.filterwarnings("ignore::sketchls.RankWarning")
@pytest.mark.parametrize("method", ["spir", "iterative_sketching_momentum"])
@pytest.mark.slow
def test_kernel_regression_on_protein_structures(proteins, method):
    A, b, x, s = proteins
    solution = solve(A, b, method=method)
    assert (solution.rank, solution.converged) == (len(s), True)
    assert solution.sketch_size < len(A) / 4
    # Wedin's bound on how far apart two backward stable solvers can be.
    wedin = 2.23 * U * (s[0] * np.linalg.norm(x) + s[0] / s[-1] * np.linalg.norm(b - A @ x))
    assert np.linalg.norm(A @ (solution.x - x)) <= wedin
    assert np.linalg.norm(solution.x - x) <= wedin / s[-1]
    assert solution.residual_norm == pytest.approx(np.linalg.norm(b - A @ x), rel=1e-7)
    assert method != "spir" or true_backward_error(A, b, solution.x) <= 10 * U


def test_a_table_with_text_and_empty_cells(data):
    table = pd.read_csv(data / "tables" / "california_housing.csv")
    b = table.pop("median_house_value")
    with pytest.raises(TypeError, match=r"ocean_proximity.*get_dummies"):
        solve(table, b)
    table = pd.get_dummies(table)
    first = table["total_bedrooms"].isna().idxmax()
    with pytest.raises(ValueError, match=rf"A\[{first}, 4\] \(column 'total_bedrooms'\) is NaN or missing"):
        solve(table, b)
    table = table.dropna()
    b = b[table.index]
    assert relative_error(solve(table, b).x, np.linalg.lstsq(table.to_numpy(float), b)[0]) < 1e-9
