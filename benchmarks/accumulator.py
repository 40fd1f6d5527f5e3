"""An `Accumulator` beside summing AᴴA and Aᴴb over the same blocks; single rows; few rows; and x's error.

python benchmarks/accumulator.py               # needs about 1 GB
python benchmarks/accumulator.py --share 0.2   # a quick run
python benchmarks/accumulator.py --only ×1000  # the lines whose names match
python benchmarks/accumulator.py --table few   # one table: streams, few or error
"""

import argparse
import itertools
import re
import warnings
from functools import partial

import numpy as np
import scipy.linalg
from exact import true_solution
from measure import best_time, in_turns, machine, peak_memory, table
from scipy.interpolate import BSpline

import sketchls
from sketchls.sklearn import SketchedRidge

DISTINCT_BYTES = 2**28  # Blocks are used again once they take this much, which is far more than any cache.


def gaussian(rng, shape, _):
    return rng.standard_normal(shape)


def ill_conditioned(rng, shape, _):
    n = shape[1]
    rotation = np.linalg.qr(np.random.default_rng(1).standard_normal((n, n)))[0]
    return rng.standard_normal(shape) @ (np.geomspace(1, 1e-12, n)[:, None] * rotation)


def heavy_tails(rng, shape, _):
    return rng.standard_normal(shape) / abs(rng.standard_normal((shape[0], 1)))


def low_rank(rng, shape, _):
    return rng.standard_normal((shape[0], 5)) @ np.random.default_rng(1).standard_normal((5, shape[1]))


def narrow_kernels(rng, shape, _):
    centres = np.random.default_rng(1).standard_normal(shape[1])
    return np.exp(-(((rng.standard_normal((shape[0], 1)) - centres) / 0.07) ** 2))


def sorted_kernels(rng, shape, progress):
    points = np.sort(rng.uniform(*progress, (shape[0], 1)), axis=0)
    return np.exp(-(((points - np.linspace(0, 1, shape[1])) * shape[1] / 4) ** 2))


def single_precision(rng, shape, _):
    return rng.standard_normal(shape, np.float32)


def column_major(rng, shape, _):
    return rng.standard_normal(shape[::-1]).T


def well_fitted(rng, shape, _):
    """Gaussian rows, whose targets `blocks_of` makes from them. Those take one more product than noisy targets do."""
    return rng.standard_normal(shape)


# The rows, their number, the columns, the targets and the height of a block
CASES = [
    (gaussian, 2_000_000, 100, 1, 10_000),
    (gaussian, 2_000_000, 100, 1, 1000),
    (ill_conditioned, 2_000_000, 100, 1, 10_000),
    (heavy_tails, 2_000_000, 100, 1, 10_000),
    (low_rank, 2_000_000, 100, 1, 10_000),
    (column_major, 2_000_000, 100, 1, 10_000),
    (single_precision, 2_000_000, 100, 1, 10_000),
    (sorted_kernels, 300_000, 100, 1, 10_000),
    (gaussian, 200_000, 100, 1000, 10_000),
    (well_fitted, 200_000, 100, 1000, 10_000),
    (narrow_kernels, 400_000, 300, 1, 10_000),
    (gaussian, 200_000, 1000, 1, 10_000),
    (ill_conditioned, 200_000, 1000, 1, 2000),
]


def blocks_of(make, m, n, k, height):
    rng = np.random.default_rng(0)
    count = max(m // height, 1)
    distinct = []
    for index in range(min(count, DISTINCT_BYTES // (8 * height * (n + k)))):
        A = make(rng, (height, n), (index / count, (index + 1) / count))
        B = rng.standard_normal((height, k), A.dtype)
        if make is well_fitted:
            B += A @ np.random.default_rng(1).standard_normal((n, k))
        distinct.append((A, B))
    return list(itertools.islice(itertools.cycle(distinct), count))


def accumulate(blocks):
    total = sketchls.Accumulator()
    for A, b in blocks:
        total.add(A, b)
    return total.reduce()


def sum_normal_equations(blocks):
    G = h = 0
    for A, b in blocks:
        G += A.T @ A
        h += A.T @ b
    return G, h


def race(blocks, repeats):
    """Return the cells of one line of the table."""
    memory = peak_memory(lambda: accumulate(blocks))
    ours, theirs = in_turns(partial(accumulate, blocks), partial(sum_normal_equations, blocks), rounds=repeats)
    return [f"{ours:.2f}", f"{theirs:.2f}", f"{ours / theirs:.2f}", f"{memory / 1e6:.0f}"]


def microseconds_for_a_row(count):
    rng = np.random.default_rng(0)
    blocks = list(zip(rng.standard_normal((count, 1, 100)), rng.standard_normal((count, 1)), strict=True))
    return 1e6 * best_time(lambda: accumulate(blocks)) / count


def lines(options):
    for make, rows, n, k, height in CASES:
        m = int(rows * options.share)
        name = f"{make.__name__.replace('_', ' ')}, {m:,}×{n}, {k} target{'s' * (k > 1)}, blocks of {height:,}"
        if re.search(options.only, name):
            yield [name, *race(blocks_of(make, m, n, k, height), options.repeats)]


def print_streams(options):
    for make in (gaussian, single_precision):  # compiles
        accumulate(blocks_of(make, 200_000, 100, 1, 10_000))
    header = ["Rows", "Accumulator, s", "Normal equations, s", "Ratio", "Memory, MB"]
    table(header, list(lines(options)))
    print(f"One row at a time, 100 columns: {microseconds_for_a_row(int(50_000 * options.share)):.1f} µs a row\n")


def add_and_solve(A, b):
    with warnings.catch_warnings(action="ignore", category=sketchls.RankWarning):
        return sketchls.Accumulator().add(A, b).solve()


def first_batch(A, b):
    return SketchedRidge().partial_fit(A, b)


def lines_for_few_rows(repeats):
    """Yield our times over NumPy's, for fewer rows than columns."""
    rng = np.random.default_rng(0)
    for m, n, rank in (50, 1500, 50), (50, 1500, 5), (500, 1500, 500):
        A, b = rng.standard_normal((m, rank)) @ rng.standard_normal((rank, n)), rng.standard_normal(m)
        calls = [partial(call, A, b) for call in (add_and_solve, first_batch, np.linalg.lstsq)]
        *ours, theirs = in_turns(*calls, rounds=repeats)
        yield [f"{m}×{n:,} of rank {rank}", *(f"{seconds / theirs:.1f}" for seconds in ours)]


def dummies(t):
    """A constant, a calendar year, and 19 dummies for 20 periods."""
    return np.column_stack([np.ones(len(t)), 2000 + 20 * t, np.eye(20)[(20 * t).astype(int), 1:]])


def splines(t):
    return BSpline.design_matrix(t, np.pad(np.linspace(0, 1, 28), 3, mode="edge"), 3).toarray()


def error_over_qr(make, is_sorted, noise, seed):
    """Return the distance of an accumulator's x from the true one, over that of Householder QR's."""
    rng = np.random.default_rng(seed)
    t = rng.random(20_000)
    t = np.sort(t) if is_sorted else t
    A = make(t)
    b = A @ rng.standard_normal(A.shape[1]) + noise * rng.standard_normal(len(t))
    total = sketchls.Accumulator()
    for rows in np.array_split(np.arange(len(t)), rng.choice([1, 4, 20, 100])):
        total.add(A[rows], b[rows])
    z, R = scipy.linalg.qr_multiply(A, b)
    truth = true_solution(A, b, R)
    return truth.distance(total.solve().x) / truth.distance(scipy.linalg.solve_triangular(R, z))


def lines_for_errors(trials):
    for make, is_sorted, noise in itertools.product([dummies, splines], [True, False], [0, 1]):
        ratios = [error_over_qr(make, is_sorted, noise, seed) for seed in range(trials)]
        name = f"{make.__name__}, {'sorted' if is_sorted else 'shuffled'}, {'noisy' if noise else 'exact'} b"
        yield [name, f"{np.exp(np.mean(np.log(ratios))):.2g}", f"{max(ratios):.3g}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--share", type=float, default=1.0, help="of each problem's rows")
    parser.add_argument("--only", default="", help="a regular expression")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--table", choices=["streams", "few", "error"], help="all by default")
    options = parser.parse_args()
    print(machine(), "\n")
    if options.table in (None, "streams"):
        print_streams(options)
    if options.table in (None, "few"):
        header = ["Rows", "Accumulator over NumPy's lstsq", "partial_fit over it"]
        table(header, list(lines_for_few_rows(options.repeats)))
    if options.table in (None, "error"):
        header = ["20,000 rows", "Error in x over QR's: geometric mean", "Largest"]
        table(header, list(lines_for_errors(max(int(20 * options.share), 1))))


if __name__ == "__main__":
    main()
