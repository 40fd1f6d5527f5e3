"""Our time over that of `numpy.linalg.lstsq`, for shapes from 10×1 to 10,000,000×3 and 2,000×2,000.

python benchmarks/shapes.py --plot docs/images/shapes.png      # the whole sweep; a few minutes, and 3 GB of memory
python benchmarks/shapes.py 500x40 40x500 --targets 1          # shapes of your own
python benchmarks/shapes.py --record sweep.json --seconds 30   # a part of it, which the next run continues
"""

import argparse
import json
import time
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
from measure import machine, settle, table

import sketchls

ROWS = [10, 30, 100, 300, 1000, 2000, 10_000, 30_000, 100_000, 1_000_000, 10_000_000]
COLUMNS = [1, 3, 10, 30, 100, 300, 1000, 2000, 10_000, 100_000]
CONDS = [10, 1e9]
TARGETS = [1, 1000]
MOST_ENTRIES = 3e7  # in each of A, b and x
MOST_PRODUCTS = 8e9  # mn·min(m, n), as at 2,000×2,000
REPEAT_FOR = 0.08  # seconds


def conditioned(m, n, cond, rng):
    """Return a matrix with about this condition number, which no scaling of its rows or columns improves."""
    short, long = sorted((m, n))
    rotation = np.linalg.qr(rng.standard_normal((short, short)))[0]
    A = rng.standard_normal((long, short))
    if long < 10 * short:  # A taller Gaussian matrix is as good as orthogonal.
        A = np.linalg.qr(A)[0]
    A = A @ (np.geomspace(1, 1 / cond, short)[:, None] * rotation)
    return A if m >= n else A.T.copy()


def problem(m, n, cond, k):
    """Return A, and k targets with a little noise."""
    rng = np.random.default_rng(0)
    A = conditioned(m, n, cond, rng)
    B = A @ rng.standard_normal((n, k))
    B += 1e-3 * B[:100].std() * rng.standard_normal((m, k))
    return A, B[:, 0].copy() if k == 1 else B


def seconds(call):
    """The best of three or more calls. One that takes over half a second runs once."""
    settle()
    times = []
    while sum(times) < (0.5 if len(times) < 3 else REPEAT_FOR):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times)


def race(m, n, cond, k):
    A, b = problem(m, n, cond, k)
    solution = sketchls.solve(A, b)  # This also compiles what is needed.
    assert solution.converged
    ours, theirs = (seconds(partial(solver, A, b)) for solver in (sketchls.solve, np.linalg.lstsq))
    return {"m": m, "n": n, "cond": cond, "k": k, "method": solution.method, "ours": ours, "numpy": theirs}


def key(result):
    return result["m"], result["n"], result["cond"], result["k"]


def is_affordable(m, n, cond, k):
    return max(m * n, m * k, n * k) <= MOST_ENTRIES and m * n * min(m, n) <= MOST_PRODUCTS


def show(results, cond, k):
    ratios = {(r["m"], r["n"]): r["ours"] / r["numpy"] for r in results if (r["cond"], r["k"]) == (cond, k)}
    rows, columns = (sorted({shape[axis] for shape in ratios}) for axis in (0, 1))
    cells = [[f"{m:,}", *(f"{ratios[m, n]:.2f}" if (m, n) in ratios else "" for n in columns)] for m in rows]
    table([f"κ = {cond:g}, k = {k}", *(f"{n:,}" for n in columns)], cells)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("shapes", nargs="*", type=lambda text: tuple(map(int, text.split("x"))))
    parser.add_argument("--conds", nargs="+", type=float, default=CONDS)
    parser.add_argument("--targets", nargs="+", type=int, default=TARGETS)
    parser.add_argument("--record", type=Path, help="a file of results, which are not measured again")
    parser.add_argument("--seconds", type=float, default=np.inf, help="start no problem after this long")
    parser.add_argument("--plot", metavar="PNG")
    options = parser.parse_args()
    deadline = time.perf_counter() + options.seconds

    results = json.loads(options.record.read_text()) if options.record and options.record.exists() else []
    shapes = options.shapes or product(ROWS, COLUMNS)
    cases = [(*shape, cond, k) for shape, cond, k in product(shapes, options.conds, options.targets)]
    waiting = [case for case in cases if is_affordable(*case) and case not in set(map(key, results))]
    while waiting and time.perf_counter() < deadline:
        results.append(race(*waiting.pop(0)))
        if options.record:
            options.record.write_text(json.dumps(results))
    if waiting:
        print(f"{len(waiting)} problems remain.")
        return

    print(machine())
    for k, cond in product(options.targets, options.conds):
        show(results, cond, k)
    if options.plot:
        from chart import draw_shapes

        draw_shapes(results, options.plot)


if __name__ == "__main__":
    main()
