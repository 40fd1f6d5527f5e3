"""`python -m sketchls`: solve a kernel regression beside the array library's own `lstsq`."""

import argparse
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from sketchls import backward_error, solve
from sketchls._backends.cuda import require_cupy
from sketchls.problems import kernel_regression


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="python -m sketchls", description="Solve a kernel regression beside the native lstsq."
    )
    parser.add_argument("--rows", type=int, default=300_000, metavar="M", help="points (default: %(default)s)")
    parser.add_argument("--cols", type=int, default=400, metavar="N", help="centres (default: %(default)s)")
    parser.add_argument("--device", choices=("cpu", "cuda"), default="cpu", help="default: %(default)s")
    options = parser.parse_args(arguments)
    if not 1 <= options.cols <= options.rows:
        parser.error(f"--rows is {options.rows} and --cols is {options.cols}. Pass 1 <= N <= M.")
    try:
        _race(require_cupy() if options.device == "cuda" else np, options.rows, options.cols)
    except (ImportError, MemoryError, RuntimeError) as error:
        parser.exit(1, f"{parser.prog}: {error}\n")


def _race(xp: Any, m: int, n: int) -> None:
    def timed(function: Callable[[], Any]) -> tuple[Any, float]:
        wait = (lambda: None) if xp is np else xp.cuda.Device().synchronize
        wait()
        start = time.perf_counter()
        result = function()
        wait()
        return result, time.perf_counter() - start

    print(f"Kernel regression, {m:,} x {n:,} ({8e-9 * m * n:.2f} GB)", flush=True)
    A, b = map(xp.asarray, kernel_regression(m, n)[:2])
    _, first = timed(lambda: solve(A, b))
    solution, ours = timed(lambda: solve(A, b))
    print(f"Compilation and start-up, once: {max(first - ours, 0):.2f} s\n")
    print(f"{'':24}{'seconds':>9}{'residual norm':>20}{'backward error':>17}")

    def report(name: str, x: Any, seconds: float) -> None:
        residual = float(xp.linalg.norm(b - A @ x))
        print(f"{name:24}{seconds:9.3f}{residual:20.12g}{backward_error(A, b, x):17.1e}", flush=True)

    report(f"sketchls ({solution.method})", solution.x, ours)
    xp.linalg.lstsq(A[: 2 * n], b[: 2 * n], rcond=None)  # the peer's start-up is not counted either
    x, theirs = timed(lambda: xp.linalg.lstsq(A, b, rcond=None)[0])
    report(f"{xp.__name__}.linalg.lstsq", x, theirs)
    print(f"\nsketchls was {theirs / ours:.1f} times as fast.")


if __name__ == "__main__":
    main()
