"""The stages of measure_card.py that are loops over shapes: `python stages.py STAGE MxN...`."""

import sys
from functools import partial
from itertools import product

import numpy as np

import sketchls
from sketchls._backends.cuda import require_cupy
from sketchls._cli import gpu_race
from sketchls._cli.gpu_check import check, check_kernels
from sketchls._cli.gpu_steps import time_host, time_steps
from sketchls._cli.known import digits
from sketchls._cli.report import header, introduce, milliseconds, row, timed

MEMBERS = [(64, 7), (1000, 31)]  # the shapes of many small fits
STACK_SHARE = 20  # A stack has so many times fewer entries than the largest single problem.
GRAM_BLOCKS = 64  # of rows, in a batched product


def sanitizer(backend, shapes):
    """Run every kernel. Without CuPy's pool, each array has bounds of its own."""
    require_cupy().cuda.set_allocator(None)
    return all(check(backend, m, n) for m, n in shapes)


def race(backend, shapes):
    runs = [partial(gpu_race.race, backend, *shape, *kind) for shape, kind in product(shapes, gpu_race.KINDS)]
    entries = max(m * n for m, n in shapes) // STACK_SHARE
    runs += [partial(race_a_stack, backend, max(entries // (m * n), 1), m, n) for m, n in MEMBERS]
    return [if_it_fits(run) for run in runs].count(False) == 0


def race_a_stack(backend, count, m, n):
    """Print the time of many small fits in float32, and return whether ours were right."""
    cupy = backend.cupy
    A = cupy.random.RandomState(0).uniform(-1, 1, (count, m, n), dtype=np.float32)
    B = A.sum(axis=2, keepdims=True)  # Every x is all ones.
    solvers = {
        "sketchls": lambda: sketchls.solve(A, B).x,
        "normal equations": lambda: cupy.linalg.solve(A.mT @ A, A.mT @ B),
        "torch.linalg.lstsq (gels)": partial(gpu_race.by_pytorch, A, B),
    }
    header(f"A stack of {count:,} problems of {m:,} x {n}, float32.", "Solver", "ms", "Correct digits")
    errors = {}
    for name, solver in solvers.items():
        try:
            x, seconds = timed(backend, solver)
        except gpu_race.FAILURES as failure:
            row(name, type(failure).__name__, "")
            continue
        errors[name] = np.max(abs(x.get() - 1))
        row(name, milliseconds(seconds), f"{digits(errors[name]):.1f}")
    return bool(errors.get("sketchls", np.inf) < 1e-4)


def sweep(backend, shapes):
    time_host(backend)
    for m, n in shapes:
        for name in ("float64", "float32"):
            if_it_fits(partial(time_steps, backend, m, n, np.dtype(name)))
        if_it_fits(partial(time_gram_calls, backend, m, n))
    return True


def time_gram_calls(backend, m, n):
    """Print the time of each way in which cuBLAS can form AᵀA."""
    cupy = backend.cupy
    A = cupy.random.RandomState(0).uniform(-1, 1, (m, n))
    count = min(GRAM_BLOCKS, m)
    blocks = A[: m - m % count].reshape(count, -1, n)
    calls = {
        "syrk": lambda: cupy.cublas.syrk("T", A, out=cupy.empty((n, n))),
        "gemm": lambda: cupy.cublas.gemm("N", "T", A.T, A.T),
        f"gemm, batched over {count} blocks": lambda: (blocks.transpose(0, 2, 1) @ blocks).sum(axis=0),
    }
    chosen = "syrk" if backend.card.is_filled_by_syrk(n) else "gemm"
    header(f"The Gram matrix at {m:,} x {n:,}, float64. sketchls calls {chosen}.", "Call", "ms", "GB/s")
    for name, call in calls.items():
        _, seconds = timed(backend, call)
        row(name, milliseconds(seconds), f"{A.nbytes / seconds / 1e9:.3g}")


def if_it_fits(run):
    """Return what the function does, or None if the card is too small for it."""
    try:
        return run()
    except MemoryError as error:
        print(f"\nThis does not fit: {error}", flush=True)
        return None


def main(stage, *shapes):
    backend = introduce()
    sizes = [tuple(map(int, shape.split("x"))) for shape in shapes]
    passed = {"sanitizer": sanitizer, "race": race, "sweep": sweep}[stage](backend, sizes)
    # A time would mislead if a kernel had been done without.
    return int(not (check_kernels(backend, all_ran=stage == "sanitizer") and passed))


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
