"""Work that is awkward for sketchls, beside what its user would otherwise run, or beside an easier twin.

python benchmarks/awkward.py               # every problem; about two minutes
python benchmarks/awkward.py ridge heavy   # those whose names hold these words
"""

import argparse
import warnings
from functools import partial

import numpy as np
import scipy.sparse
import scipy.spatial
from measure import in_turns, machine, table
from shapes import problem

import sketchls
from sketchls import Accumulator, solve

NUMPY = "NumPy"


def beside_numpy(A, b):
    return partial(solve, A, b), partial(np.linalg.lstsq, A, b)


def shape(m, n, cond, rng):
    return beside_numpy(*problem(m, n, cond, 1))


def polynomial(m, degree, rng):
    t = np.linspace(0, 1, m)
    return beside_numpy(np.vander(t, degree + 1), np.cos(7 * t) + 0.1 * rng.standard_normal(m))


def pinned_line(rng):
    """A quadratic that one weighty row forces through a point."""
    t = rng.uniform(-1, 1, 1_000_000)
    both = np.column_stack([np.vander(t, 3), np.exp(t)])
    both[500] *= 1e12
    return beside_numpy(both[:, :3].copy(), both[:, 3].copy())


def pixels(rng):
    """Ten years of months at each pixel, fitted by a trend and two harmonics."""
    years = np.arange(120) / 12
    waves = [wave(2 * np.pi * cycles * years) for cycles in (1, 2) for wave in (np.sin, np.cos)]
    return beside_numpy(np.column_stack([np.ones(120), years, *waves]), rng.standard_normal((120, 200_000)))


def idle_column(rng):
    """Rows whose sizes span ten orders, in single precision. One column has no bearing on the first target."""
    m, n = 400_000, 40
    A = rng.standard_normal((m, n), np.float32) * np.exp(4 * rng.standard_normal((m, 1), np.float32))
    full = A.sum(axis=1, dtype=float) + rng.standard_normal(m)
    return [partial(solve, A, b.astype(np.float32)) for b in (full - A[:, 7], full)]


def poisson_equation(rng):
    """Δu = f on a square, by 400 broad Gaussians. The rows that fix u on the border weigh a million times more."""
    points, centres = (np.indices((side, side)).reshape(2, -1).T / (side - 1) for side in (100, 20))
    sharpness = 15
    exponents = sharpness * scipy.spatial.distance.cdist(points, centres, "sqeuclidean")
    A = 4 * sharpness * (exponents - 1) * np.exp(-exponents)
    u = np.sin(points @ [1, 2])
    b = -5 * u
    is_border = (points.min(axis=1) == 0) | (points.max(axis=1) == 1)
    A[is_border] = 1e6 * np.exp(-exponents[is_border])
    b[is_border] = 1e6 * u[is_border]
    return beside_numpy(A, b)


def own_ridges(rng):
    A, b = problem(128, 2000, 10, 1)
    ridges = np.geomspace(0.1, 1, 2000)
    return partial(solve, A, b, ridge=ridges), lambda: solve(A * ridges**-0.5, b, ridge=1.0)


def nothing_to_fit(rng):
    A, b = problem(30_000, 20, 10, 1)
    from_afar = partial(solve, A, method="spir", x0=rng.standard_normal(20))
    return partial(from_afar, np.zeros_like(b)), partial(from_afar, b)


def repeated_ridge(rng):
    A, b = problem(1500, 600, 10, 1)
    return [partial(sketchls.factorize(A).solve, b, ridge=ridge) for ridge in (0.5, 0)]


def one_hot(m, levels, rng):
    """Every level occurs."""
    labels = rng.permutation(np.arange(m) % levels)
    return scipy.sparse.eye_array(levels, format="csr")[labels]


def two_factors(rng):
    m = 200_000
    factors = one_hot(m, 3000, rng), one_hot(m, 300, rng)
    measures = rng.normal(np.linspace(0, 150, 6), 1, (m, 6))
    designs = [[*factors, measures], [*(factor[:, 1:] for factor in factors), measures]]
    b = rng.standard_normal(m)
    return [partial(solve, scipy.sparse.hstack(parts, format="csr"), b, intercept=True) for parts in designs]


def daily_effects(rng):
    m = 100_000
    X = scipy.sparse.hstack([one_hot(m, 365, rng)[:, 1:], rng.standard_normal((m, 7))], format="csr")
    y = rng.standard_normal(m)
    return partial(sketchls.stats.regress, X, y, clusters=np.arange(m) % 2000), partial(solve, X, y, intercept=True)


def first_rows(rng):
    A, b = problem(50, 1500, 10, 1)
    return lambda: Accumulator().add(A, b).solve(), partial(np.linalg.lstsq, A, b)


def stream_of_targets(rng):
    blocks = [problem(10_000, 100, 10, 1000)] * 10

    def accumulate():
        total = Accumulator()
        for block in blocks:
            total.add(*block)
        return total.solve()

    def sum_products():
        return np.linalg.solve(sum(A.T @ A for A, _ in blocks), sum(A.T @ B for A, B in blocks))

    return accumulate, sum_products


WORK = {
    "50×3": (NUMPY, partial(shape, 50, 3, 10)),
    "1,000×10": (NUMPY, partial(shape, 1000, 10, 10)),
    "10,000×30, κ = 1e9": (NUMPY, partial(shape, 10_000, 30, 1e9)),
    "10,000×300, κ = 1e9": (NUMPY, partial(shape, 10_000, 300, 1e9)),
    "100,000×10, κ = 1e9": (NUMPY, partial(shape, 100_000, 10, 1e9)),
    "1,000,000×3, κ = 1e9": (NUMPY, partial(shape, 1_000_000, 3, 1e9)),
    "A polynomial of degree 12 at 50,000 points": (NUMPY, partial(polynomial, 50_000, 12)),
    "1,000,000×3 with one very heavy row": (NUMPY, pinned_line),
    "120×6 with 200,000 targets": (NUMPY, pixels),
    "A kernel of low rank with heavy edge rows, 10,000×400": (NUMPY, poisson_equation),
    "Uneven rows and a zero coefficient": ("The same with no zero", idle_column),
    "128×2,000 with a ridge for each column": ("Scaled columns and one ridge", own_ridges),
    "b = 0 from a warm start": ("Another b", nothing_to_fit),
    "The same ridge again, on a factorization": ("No ridge", repeated_ridge),
    "Dummies for every level": ("One level dropped", two_factors),
    "`regress` on sparse dummies, with clusters": ("`solve`", daily_effects),
    "An accumulator of 50×1,500": (NUMPY, first_rows),
    "An accumulator with 1,000 targets": ("The normal equations", stream_of_targets),
}


def race(name):
    peer, make = WORK[name]
    calls = make(np.random.default_rng(0))
    calls[0]()  # This compiles what is needed.
    ours, theirs = in_turns(*calls)
    return [name, peer, f"{1e3 * ours:.3g}", f"{ours / theirs:.2f}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("words", nargs="*", default=[""])
    words = parser.parse_args().words
    warnings.simplefilter("ignore", sketchls.RankWarning)
    print(machine())
    names = [name for name in WORK if any(word in name for word in words)]
    table(["work", "peer", "milliseconds", "over the peer's"], map(race, names))


if __name__ == "__main__":
    main()
