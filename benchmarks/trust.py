"""How far to trust x: `Solution.forward_error` beside the true error, and an accumulator's error beside QR's.

python benchmarks/trust.py estimate      # a minute or two
python benchmarks/trust.py accumulator
python benchmarks/trust.py cost          # the estimate's share of the time of a solve
"""

import argparse
import itertools
import sys
import time
import warnings
from functools import partial
from pathlib import Path
from statistics import geometric_mean
from unittest import mock

import numpy as np
import scipy.linalg

import sketchls
from sketchls._fit import report

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import exact
import rounded
from designs import design

TALL = (400, 6), (5000, 12)
WIDE = (6, 40), (18, 300)
KINDS = {
    "even": (rounded.even, TALL),
    "uneven columns": (rounded.uneven_columns, TALL),
    "uneven rows": (rounded.uneven_rows, TALL),
    "ridge": (rounded.with_ridge, TALL),
    "intercept": (rounded.with_intercept, TALL),
    "low rank": (rounded.low_rank, TALL),
    "a few rows 1e5 times the rest": (partial(rounded.heavy_rows, orders=5), TALL),
    "a few rows 1e14 times the rest": (partial(rounded.heavy_rows, orders=14), TALL),
    "wide": (rounded.even, WIDE),
    "wide, a few columns 1e4 times the rest": (partial(rounded.heavy_rows, orders=4), WIDE),
}


def estimate():
    print("The estimate over the true error, for problems that were rounded from extended precision")
    for name, (maker, shapes) in KINDS.items():
        rng = np.random.default_rng(0)
        ratios = []
        for shape, cond, residual in itertools.product(shapes, [1, 1e2, 1e4, 1e6, 1e8], [0, 1e-6, 1e-4, 1e-2, 1]):
            problem = maker(rng, *shape, cond, residual)
            solution = sketchls.solve(problem.A, problem.b, **problem.options)
            ratios.append(solution.forward_error / problem.error(solution.x))
        below = sum(ratio < 1 for ratio in ratios)
        print(
            f"{name:40} median {np.median(ratios):6.0f}, least {min(ratios):.1f}, below 1 in {below} of {len(ratios)}"
        )


def accumulator(m=50_000, n=12):
    print(f"An accumulator's distance from the true x over QR's, for {m:,}×{n} matrices in ten blocks")
    for name in "bumps", "splines", "hinges", "powers", "lags", "dummies":
        ratios = []
        for seed, noise in itertools.product(range(3), [1e-3, 1]):
            A, b = design(name, m, n, noise=noise, seed=seed)
            if name == "dummies":
                A = A[:, 2:]  # The constant and the trend depend on the rest.
            total = sketchls.Accumulator()
            for rows in np.array_split(np.arange(m), 10):
                total.add(A[rows], b[rows])
            true_x = exact.true_solution(A, b)
            z, R = scipy.linalg.qr_multiply(A, b)
            ratios.append(true_x.distance(total.solve().x) / true_x.distance(scipy.linalg.solve_triangular(R, z)))
        print(f"{name:10} geometric mean {geometric_mean(ratios):5.1f}, most {max(ratios):5.1f}")


def cost():
    rng = np.random.default_rng(0)
    forward_error = report.forward_error
    spent = []

    def timed(*arguments):
        start = time.perf_counter()
        error = forward_error(*arguments)
        spent.append(time.perf_counter() - start)
        return error

    for m, n in (2_000_000, 10), (200_000, 100), (20_000, 1000), (100, 200_000):
        A, b = rng.standard_normal((m, n)), rng.standard_normal(m)
        shares = []
        for _ in range(3):
            with mock.patch.object(report, "forward_error", timed):
                start = time.perf_counter()
                sketchls.solve(A, b)
            shares.append(spent[-1] / (time.perf_counter() - start))
        print(f"{m:,}×{n:,}: {np.median(shares):.1%}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (estimate, accumulator, cost)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=parts)
    warnings.simplefilter("ignore", sketchls.RankWarning)
    parts[parser.parse_args().part]()
