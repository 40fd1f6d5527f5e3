"""Exact dependences that a Gram matrix must find by itself, however they lie among the columns."""

import numpy as np
import pytest
import scipy.sparse as sp
from reference import relative_error

from sketchls import RankWarning, solve

M = 4000


def dummies(labels):
    return sp.csr_array(np.equal.outer(labels, np.unique(labels)).astype(float))


def parts_of(name, rng):
    firm = np.sort(rng.integers(0, 60, M))
    year = rng.integers(0, 12, M)
    wages, bonus = rng.integers(20_000, 90_000, M), rng.integers(0, 3000, M)
    if name == "a rare last level":
        year[17] = 99
    return {
        "a rare last level": [dummies(firm), dummies(year)],
        "nested": [dummies(firm // 2), dummies(firm), dummies(year)],
        "six sets": [dummies(rng.geometric(0.3, M).clip(max=15)) for _ in range(6)],
        "a small part after its total": [np.column_stack([wages, wages + bonus, bonus]), dummies(firm)],
        "an empty column": [dummies(firm), np.zeros((M, 1)), dummies(year)],
        "nearly dependent too": [dummies(firm), (firm + rng.normal(0, 0.01, M))[:, None], dummies(year)],
        "complex": [dummies(firm), 1j * dummies(year), (1 + 2j) * dummies(year % 3)],
        "several tiles": [dummies(rng.integers(0, 520, M)), dummies(year)],
    }[name]


NAMES = [
    "a rare last level",
    "nested",
    "six sets",
    "a small part after its total",
    "an empty column",
    "nearly dependent too",
    "complex",
    "several tiles",
]


@pytest.mark.parametrize("name", NAMES)
def test_the_gram_route_finds_the_least_norm(rng, name):
    A = sp.hstack([sp.csr_array(part) for part in parts_of(name, rng)], format="csr")
    b = rng.normal(size=M)
    expected, _, rank, _ = np.linalg.lstsq(A.toarray(), b, rcond=1e-12)
    with pytest.warns(RankWarning):
        solution = solve(A, b, method="gram")
    assert (solution.method, solution.rank, solution.sketch_size) == ("gram", rank, M)
    assert relative_error(solution.x, expected) < 1e-8
