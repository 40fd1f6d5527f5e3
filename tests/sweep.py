"""A seeded sweep over the family of `designs`, with their sizes, units, options and ways in.

    python tests/sweep.py 0 2000

runs the problems with those seeds, and prints each that is not fitted as well as LAPACK fits it on scaled columns.
"""

import sys
import warnings
from dataclasses import dataclass

import numpy as np
import scipy.sparse
from designs import DESIGNS, design, misfit
from reference import ACCURATE
from scipy.sparse.linalg import aslinearoperator

import sketchls

TALL = [(12, 5), (30, 30), (45, 28), (200, 12), (600, 25), (1500, 60), (6000, 24), (9000, 9)]
WIDE = [(8, 20), (40, 90), (25, 700)]
WAYS = ["dense"] * 4 + ["sparse"] * 2 + ["column-major", "operator", "rows", "factorize", "accumulator", "two targets"]
FAINT = 1e-30  # A column this small may need a coefficient that float32 cannot hold. A refusal is then right.
FORMS = {
    "sparse": scipy.sparse.csr_array,
    "column-major": np.asfortranarray,
    "operator": aslinearoperator,
    "rows": lambda A: sketchls.Rows(A.__getitem__, A.shape, A.dtype),
}


@dataclass
class Trial:
    seed: int
    name: str
    m: int
    n: int
    span: float
    noise: float
    dtype: str
    orders: int
    """The columns' units are scattered over this many powers of ten."""
    weights: str | None
    ridge: float
    intercept: bool
    method: str
    way: str

    @classmethod
    def drawn(cls, seed):
        rng = np.random.default_rng(seed)

        def one_of(choices):
            return choices[rng.integers(len(choices))]

        return cls(
            seed,
            one_of(list(DESIGNS)),
            *(round(size * rng.uniform(0.8, 1.25)) for size in one_of(TALL + WIDE)),
            span=one_of([0.01, 1.0, 100.0, 1e4]),
            noise=one_of([0.0, 0.0, 1e-8, 0.1]),
            dtype=one_of(["float64"] * 4 + ["float32"] * 2 + ["complex128"]),
            orders=one_of([0, 0, 0, 6]),
            weights=one_of([None] * 4 + ["rising", "with gaps"]),
            ridge=one_of([0.0] * 5 + [1e-12, 1e-6, 1.0]),
            intercept=one_of([False, False, True]),
            method=one_of(["auto"] * len(ACCURATE) + ACCURATE),
            way=one_of(WAYS),
        )

    def problem(self):
        """Return A, b and the weights."""
        A, b = design(self.name, self.m, self.n, span=self.span, noise=self.noise, dtype=self.dtype, seed=self.seed)
        units = 10.0 ** -np.random.default_rng(self.seed).integers(0, self.orders + 1, self.n)
        weights = {None: None, "rising": np.geomspace(1e-4, 1, self.m), "with gaps": np.arange(self.m) // 3 % 4}
        return (A * units).astype(A.dtype), b, weights[self.weights]

    def solution(self, A, b, weights):
        if self.way == "accumulator":
            total = sketchls.Accumulator(intercept=self.intercept)
            for rows in np.array_split(np.arange(self.m), 5):
                total.add(A[rows], b[rows], None if weights is None else weights[rows])
            return total.solve(ridge=self.ridge)
        if self.way == "factorize":
            return sketchls.factorize(A, weights=weights, intercept=self.intercept).solve(b, ridge=self.ridge)
        if self.way == "two targets":
            b = np.column_stack([b, A[:, 0]])
        A = FORMS.get(self.way, np.asarray)(A)
        return sketchls.solve(A, b, weights=weights, ridge=self.ridge, intercept=self.intercept, method=self.method)

    def fault(self):
        """Return what is wrong with the solution, or None."""
        A, b, weights = self.problem()
        try:
            with warnings.catch_warnings(action="ignore"):
                solution = self.solution(A, b, weights)
        except ValueError as error:
            present = A if weights is None else A[weights > 0]
            if "too large for float32" in str(error) and abs(present).max(axis=0).min() < FAINT:
                return None
            raise
        x = solution.x.reshape(self.n, -1)[:, 0]
        intercept = np.ravel(solution.intercept)[0] if self.intercept else None
        share = misfit(A, b, x, weights=weights, ridge=self.ridge or None, intercept=intercept)
        if share > 1:
            return f"the misfit is {share:.2g} at rank {solution.rank}"
        if not solution.converged:
            return f"it stopped at a backward error of {np.max(solution.backward_error):.1e}"
        return None


def faults(seeds):
    """Yield a line for each of these problems that fails."""
    for seed in seeds:
        trial = Trial.drawn(seed)
        try:
            fault = trial.fault()
        except Exception as error:
            fault = repr(error)
        if fault:
            yield f"{trial}: {fault}"


if __name__ == "__main__":
    for line in faults(range(*map(int, sys.argv[1:]))):
        print(line, flush=True)
