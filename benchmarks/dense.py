"""The dense benchmark: sketchls beside its peers, in one run.

    python benchmarks/dense.py                       # everything; about 17 GB of memory
    python benchmarks/dense.py --only growth passes  # some parts
    python benchmarks/dense.py --scale 0.1           # a tenth of the rows
    python benchmarks/dense.py --device cuda

It needs PyTorch, whose gels is MKL's. Run nothing else meanwhile, and leave
OPENBLAS_CORETYPE unset so that the peers get their native kernels.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import exact
import numpy as np
import scipy.linalg
from measure import best_time, machine, peak_memory, settle, table

import sketchls
from sketchls._backends import CPU
from sketchls._matrices import Dense
from sketchls._solver.factor import GramMatrix, HouseholderTriangle
from sketchls.problems import kernel_regression, random_problem


def geqrt(A, b):
    n = A.shape[1]
    V, T, _ = scipy.linalg.lapack.dgeqrt(
        min(n, 32 if n < 256 else 96), np.asfortranarray(A) if A.flags.c_contiguous else A.copy("F"), overwrite_a=True
    )
    c, _ = scipy.linalg.lapack.dgemqrt(V, T, b[:, None], trans="T")
    return scipy.linalg.solve_triangular(V[:n], c[:n, 0], check_finite=False)


def normal_equations(A, b):
    G, c = A.T @ A, A.T @ b
    try:
        return scipy.linalg.cho_solve(scipy.linalg.cho_factor(G, check_finite=False), c, check_finite=False)
    except np.linalg.LinAlgError:
        return np.linalg.solve(G, c)


def torch_gels(A, b):
    import torch

    return torch.linalg.lstsq(torch.from_numpy(A), torch.from_numpy(b)[:, None], driver="gels").solution.numpy()[:, 0]


def ours(method):
    return lambda A, b: sketchls.solve(A, b, method=method).x


NUMPY = "numpy.linalg.lstsq"
SOLVERS = {
    "auto": ours("auto"),
    "spir": ours("spir"),
    "fossils": ours("fossils"),
    "iterative_sketching_momentum": ours("iterative_sketching_momentum"),
    "normal equations": normal_equations,
    "geqrt": geqrt,
    "torch gels": torch_gels,
    "gelsy": lambda A, b: scipy.linalg.lstsq(A, b, lapack_driver="gelsy", check_finite=False)[0],
    NUMPY: lambda A, b: np.linalg.lstsq(A, b)[0],
}
CONTENDERS = ["auto", "normal equations", "geqrt", "torch gels", NUMPY]


def problems(scale):
    def kernel(m, n, order="C"):
        A, b, _ = kernel_regression(int(m * scale), n)
        return np.asarray(A, order=order), b

    def ill_conditioned():
        return random_problem(int(500_000 * scale), 500, cond=1e10)[:2]

    return {
        "narrow": ("kernel", partial(kernel, 1_000_000, 100)),
        "medium": ("kernel", partial(kernel, 500_000, 500)),
        "large": ("kernel", partial(kernel, 1_000_000, 1000)),
        "column-major": ("kernel, column-major", partial(kernel, 500_000, 500, "F")),
        "ill-conditioned": ("random, κ = 1e10", ill_conditioned),
    }


def run(solver, A, b):
    """The best time, the peak memory and x. A solver that takes many seconds runs only once."""
    results = []

    def timed():
        settle()
        start = time.perf_counter()
        x = solver(A, b)
        results.append((time.perf_counter() - start, x))

    solver(A[:4000].copy("K"), b[:4000])
    memory = peak_memory(timed)
    while len(results) < 5 and sum(seconds for seconds, _ in results) < 10:
        timed()
    return min(seconds for seconds, _ in results), memory, results[0][1]


def read_time(A):
    x = np.ones(A.shape[1], A.dtype)
    return best_time(lambda: A @ x, 5)


def phases(A, b, method):
    """Where one of our solves spends its time."""
    spent, depth = Counter(), []

    def clocked(name, function):
        def wrapper(*args, **kwargs):
            depth.append(time.perf_counter())
            try:
                return function(*args, **kwargs)
            finally:
                start = depth.pop()
                spent[name] += 0 if depth else time.perf_counter() - start
                spent["entries"] += args[0].stored if name == "passes" else 0

        return wrapper

    with ExitStack() as stack:
        for owner, attribute, name in [
            (Dense, "sketch", "sketch"),
            (GramMatrix, "of", "factor"),
            (GramMatrix, "factor", "factor"),
            (HouseholderTriangle, "of", "factor"),
            (Dense, "gradient", "passes"),
            (Dense, "exact_gradient", "passes"),
        ]:
            stack.enter_context(mock.patch.object(owner, attribute, clocked(name, getattr(owner, attribute))))
        settle()
        start = time.perf_counter()
        solution = sketchls.solve(A, b, method=method)
        total = time.perf_counter() - start
    times = [spent[name] for name in ("sketch", "factor", "passes")]
    route = f"{method} ({solution.method}, {solution.sketch_size:,} rows)"
    return [route, *(f"{t:.2f}" for t in times), f"{spent['entries'] / A.size:.1f}", f"{total - sum(times):.2f}"]


class Result(NamedTuple):
    seconds: float
    memory: float
    """As a share of A's."""
    backward_error: float = np.nan
    error: float = np.nan
    """The relative distance from the true x."""


def race(title, A, b, solvers, times_only):
    title = f"{A.shape[0]:,}×{A.shape[1]:,} {title}"
    for method in ("auto", "spir"):  # compiles what is needed
        sketchls.solve(A, b, method=method)
    read = read_time(A)
    runs = {name: run(SOLVERS[name], A, b) for name in solvers}
    results = {name: Result(seconds, memory / A.nbytes) for name, (seconds, memory, _) in runs.items()}
    if not times_only:
        R = exact.triangle(A)
        true_x = exact.true_solution(A, b, R)
        for name, (_, _, x) in runs.items():
            error = true_x.distance(x) / np.linalg.norm(true_x.high)
            results[name] = results[name]._replace(backward_error=exact.true_backward_error(A, b, x, R), error=error)

    baseline = results[NUMPY].seconds if NUMPY in results else np.nan
    print(f"\n## {title} (one read: {read:.3f} s)\n")
    table(
        ["solver", "seconds", "× NumPy", "extra memory", "backward error", "error in x"],
        [
            [name, f"{seconds:.2f}", f"{baseline / seconds:.1f}", f"{memory:.0%}", f"{backward:.0e}", f"{error:.0e}"]
            for name, (seconds, memory, backward, error) in results.items()
        ],
    )
    table(["by phase", "sketch", "factor", "passes", "how many", "rest"], [phases(A, b, "auto")])
    return title, results


def passes(scale):
    """The fused pass against one read; ten right-hand sides, and single precision, against one in double."""
    rows = []
    for m, n, order in [(1_000_000, 100, "C"), (500_000, 500, "C"), (250_000, 1000, "C"), (500_000, 500, "F")]:
        A, b, _ = kernel_regression(int(m * scale), n)
        A = np.asarray(A, order=order)
        B = b[:, None] + np.random.default_rng(0).standard_normal((len(b), 10))
        fused = best_time(partial(CPU.gradient, A, None, np.ones((n, 1)), b[:, None]), 6) / read_time(A)
        one, ten = (best_time(partial(sketchls.solve, A, rhs), 2) for rhs in (b, B))
        single = best_time(partial(sketchls.solve, A.astype(np.float32), b.astype(np.float32)), 2)
        rows.append([f"{len(A):,}×{n:,} {order}", f"{fused:.2f}", f"{ten / one:.2f}", f"{single / one:.2f}"])
    print("\n## Passes, right-hand sides and precision\n")
    table(["problem", "fused pass, in reads", "ten b / one b", "float32 / float64"], rows)


def growth(scale):
    rows = []
    for n, m in [(100, 400_000), (500, 100_000)]:
        small, large = (run(SOLVERS["auto"], *kernel_regression(int(m * scale * k), n)[:2]) for k in (1, 10))
        rows.append([f"{int(m * scale):,}×{n}", f"{large[0] / small[0]:.1f}", f"{large[1] / max(small[1], 1):.1f}"])
    print("\n## Growth of auto at ten times the rows\n")
    table(["from", "time ×", "extra memory ×"], rows)


def start_up(scale):
    script = "import numpy, sketchls; A = numpy.random.rand({}, 100); sketchls.solve(A, A[:, 0] ** 2)"
    with tempfile.TemporaryDirectory() as cache:
        environment = {**os.environ, "NUMBA_CACHE_DIR": cache}

        def process(m):
            subprocess.run([sys.executable, "-c", script.format(m)], env=environment, check=True)

        rows = [
            [name, f"{best_time(partial(process, m), repeats):.1f}"]
            for name, m, repeats in [
                ("200,000×100, which needs no kernel", 200_000, 3),
                ("500,000×100, the first time", 500_000, 1),
                ("500,000×100, with the kernels in the cache", 500_000, 3),
            ]
        ]
    print("\n## A new process that imports sketchls, draws A and solves\n")
    table(["problem", "seconds"], rows)


def main():
    parts = {"passes": passes, "growth": growth, "start-up": start_up}
    names = [*problems(1), *parts]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, help="default: all on one problem, five on the rest")
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the rows")
    parser.add_argument("--device", choices=["cpu", "cuda"], default="cpu")
    parser.add_argument("--plot", metavar="PNG", help="draw speed and accuracy")
    parser.add_argument("--times-only", action="store_true", help="leave out the errors, which take long to find")
    options = parser.parse_args()
    chosen = {name: problem for name, problem in problems(options.scale).items() if name in options.only}
    if options.device == "cuda":
        sys.exit(subprocess.call([sys.executable, Path(__file__).parent / "gpu" / "measure_card.py", "race"]))
    print(machine())
    results = dict(
        race(title, *make(), options.solvers or (SOLVERS if name == "medium" else CONTENDERS), options.times_only)
        for name, (title, make) in chosen.items()
    )
    if options.plot:
        from chart import draw

        draw(results, NUMPY, options.plot)
    for name, part in parts.items():
        if name in options.only:
            part(options.scale)


if __name__ == "__main__":
    main()
