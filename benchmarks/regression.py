"""Standard errors and ridge paths, beside statsmodels and scikit-learn, in one run.

python benchmarks/regression.py
python benchmarks/regression.py --sparse
"""

import argparse
import warnings

import numpy as np
import scipy.sparse
import statsmodels.api as sm
from measure import best_time, in_turns, machine, peak_memory, table
from sklearn.linear_model import RidgeCV

from sketchls import RankWarning, solve
from sketchls.problems import kernel_regression
from sketchls.sklearn import SketchedRidgeCV
from sketchls.stats import regress, ridge_path

ALPHAS = np.logspace(-4, 3, 20)
CLUSTERS = 500
HEADER = ["X", "race", "our seconds", "theirs", "ratio", "our extra memory", "largest relative difference"]


def gaussian(m, n, targets=(), dtype=np.float64):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((m, n), dtype)
    y = X @ rng.normal(0, 0.1, (n, *targets)).astype(dtype)
    y += rng.standard_normal(y.shape, dtype)
    return X, y


def race(X, ours, theirs, repeats, compare=True):
    """Return the table's cells for two functions that should give the same numbers."""
    found = ours()
    gap = f"{np.max(abs(found / theirs() - 1)):.0e}" if compare else ""
    our_seconds = best_time(ours, repeats)
    their_seconds = best_time(theirs, repeats)
    memory = peak_memory(ours)
    times = [f"{seconds:.2f}" for seconds in (our_seconds, their_seconds, our_seconds / their_seconds)]
    return [*times, f"{memory / 1e6:.0f} MB, {memory / X.nbytes:.0%} of X", gap]


def one_target(name, X, y, repeats):
    bordered = sm.add_constant(X)
    clusters = np.arange(len(X)) % CLUSTERS
    races = {
        "`SketchedRidgeCV` and `RidgeCV`": (
            lambda: SketchedRidgeCV(ALPHAS).fit(X, y).alpha_,
            lambda: RidgeCV(ALPHAS).fit(X, y).alpha_,
        ),
        "`regress` and `OLS.fit`, classical": (lambda: regress(X, y).stderr, lambda: sm.OLS(y, bordered).fit().bse),
        "The same, HC1": (
            lambda: regress(X, y, errors="HC1").stderr,
            lambda: sm.OLS(y, bordered).fit(cov_type="HC1").bse,
        ),
        "The same, clustered": (
            lambda: regress(X, y, clusters=clusters).stderr,
            lambda: sm.OLS(y, bordered).fit(cov_type="cluster", cov_kwds={"groups": clusters}).bse,
        ),
    }
    for title, (ours, theirs) in races.items():
        yield [name, title, *race(X, ours, theirs, repeats)]
    cells = race(X, lambda: solve(X, y, intercept=True), lambda: solve(X, y), repeats, compare=False)
    yield [name, "`solve` with and without an intercept", *cells]


def many_targets(m, n, k, repeats):
    X, Y = gaussian(m, n, (k,), np.float32)
    alphas = ALPHAS[::4]
    cells = race(
        X,
        lambda: ridge_path(X, Y, alphas).loo_by_target.min(axis=0),
        lambda: -RidgeCV(alphas, alpha_per_target=True).fit(X, Y).best_score_,
        repeats,
    )
    return ["Gaussian, float32", f"`ridge_path` and `RidgeCV`, {k} targets and {len(alphas)} ridges", *cells]


def dummies(labels):
    codes = np.unique_inverse(labels).inverse_indices
    return scipy.sparse.csr_array((np.ones(len(codes)), (np.arange(len(codes)), codes)))


def sparse_races(m):
    """Yield the times of fits with fixed effects, beside that of the plainest solve of the same data."""
    rng = np.random.default_rng(0)
    numbers, y, clusters = rng.standard_normal((m, 7)), rng.standard_normal(m), rng.integers(0, 2000, m)
    X = scipy.sparse.hstack([numbers, dummies(np.sort(rng.integers(0, 365, m)))[:, 1:]], format="csr")
    calls = {
        "`solve`": lambda: solve(X, y, intercept=True),
        "`regress`": lambda: regress(X, y),
        "`regress`, HC1": lambda: regress(X, y, errors="HC1"),
        "`regress`, HC3": lambda: regress(X, y, errors="HC3"),
        "`regress`, 2,000 clusters": lambda: regress(X, y, clusters=clusters),
        "`ridge_path`, 10 ridges": lambda: ridge_path(X, y, ALPHAS[::2]),
    }
    yield from beside_the_first("7 numbers and 364 dummies", calls)

    sets = [dummies(rng.integers(0, count, m)) for count in (3000, 300)]
    fewer, every = (scipy.sparse.hstack([*(D[:, skip:] for D in sets), numbers], format="csr") for skip in (1, 0))
    calls = {
        "`solve`, a level of each dropped": lambda: solve(fewer, y, intercept=True),
        "`solve`, every level": lambda: solve(every, y, intercept=True),
    }
    with warnings.catch_warnings(action="ignore", category=RankWarning):
        yield from beside_the_first("3,000 and 300 dummies", calls)


def beside_the_first(name, calls):
    times = in_turns(*calls.values())
    for (title, call), seconds in zip(calls.items(), times, strict=True):
        yield [name, title, f"{seconds:.3f}", f"{seconds / times[0]:.1f}", f"{peak_memory(call) / 1e6:.0f} MB"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rows", type=int, default=200_000)
    parser.add_argument("--cols", type=int, default=300)
    parser.add_argument("--targets", type=int, default=300)
    parser.add_argument("--repeats", type=int, default=2)
    parser.add_argument("--sparse", action="store_true", help="time sparse fixed effects instead, beside `solve`")
    options = parser.parse_args()
    shape = options.rows, options.cols
    print(machine())
    if options.sparse:
        table(["X", "call", "seconds", "ratio to the first", "extra memory"], sparse_races(options.rows))
    else:
        rows = [
            *one_target("Gaussian", *gaussian(*shape), options.repeats),
            *one_target("kernel", *kernel_regression(*shape)[:2], options.repeats),
            many_targets(*shape, options.targets, options.repeats),
        ]
        table(HEADER, rows)
