"""Does "auto" pick the quickest route? Its time over that of the best route, when each is forced in turn.

    python benchmarks/routes.py
    OMP_NUM_THREADS=1 python benchmarks/routes.py
    NUMBA_CPU_NAME=haswell NUMBA_CPU_FEATURES=+avx2,+fma OPENBLAS_CORETYPE=Haswell \\
        NPY_DISABLE_CPU_FEATURES="X86_V4 AVX512_SKX AVX512_ICL AVX512_SPR" python benchmarks/routes.py    # no AVX-512
"""

import time
from itertools import product
from unittest import mock

import numpy as np
from measure import machine, table

import sketchls
from sketchls._fit.system import System
from sketchls._sketches import SignPattern
from sketchls._solver.routes import Gram, Householder, SingleGram, Sketched, WithinPass

SHAPES = [(20_000, 100), (20_000, 600), (1_000_000, 50), (300_000, 200), (200_000, 500), (60_000, 1000)]


def problem(m, n, cond):
    rng = np.random.default_rng(0)
    mixing = np.geomspace(1, 1 / cond, n)[:, None] * np.linalg.qr(rng.standard_normal((n, n)))[0]
    A = rng.uniform(-1, 1, (m, n)) @ mixing
    return A, A @ rng.standard_normal(n) + 1e-3 * rng.standard_normal(m)


def routes(m, n, cond):
    """Those that can succeed."""
    found = {"direct": Householder()} if m * n * n < 1e10 else {}
    if cond < 1e7:
        found["gram"] = Gram()
    if cond < 1e4:
        found["single gram"] = SingleGram(promised=1 / cond)
    for multiple in (8, 20, 60):
        if 3 * multiple * n < m:
            found[f"sketch {multiple}n"] = Sketched(SignPattern(0, multiple * n, 4), cond < 1e7)
    if m > 100 * n:
        found["within a pass"] = WithinPass(SignPattern(0, max(20 * n, 1000), 1), cond < 1e7)
    return found


def seconds(A, b, route):
    first = System.first_route
    with mock.patch.object(System, "first_route", lambda *arguments: route or first(*arguments)):
        start = time.perf_counter()
        sketchls.solve(A, b)
        return time.perf_counter() - start


def row(shape, cond):
    A, b = problem(*shape, cond)
    choices = {"auto": None, **routes(*shape, cond)}
    times = {name: seconds(A, b, route) for name, route in choices.items()}
    for _ in range(2):  # in turns, so that a change in the machine's speed hits all alike
        close = [name for name in choices if name == "auto" or times[name] < 1.6 * min(times.values())]
        times |= {name: min(times[name], seconds(A, b, choices[name])) for name in close}
    auto, best = times.pop("auto"), min(times, key=times.get)
    solution = sketchls.solve(A, b)
    chosen = f"{solution.method}, {solution.sketch_size:,} rows, {solution.iterations} iterations"
    return ["{:,}×{:,}".format(*shape), f"{cond:.0e}", chosen, best, f"{auto:.3f}", f"{auto / times[best]:.2f}"]


if __name__ == "__main__":
    print(machine())
    row((300_000, 200), 10)  # compiles
    table(
        ["shape", "κ", "auto's route", "best route", "seconds", "auto over best"],
        (row(*case) for case in product(SHAPES, (1e1, 1e5, 1e10))),
    )
