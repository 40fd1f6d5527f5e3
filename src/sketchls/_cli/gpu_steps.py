"""The time of each step on a card, beside the model that plans, and the constant of the model that it implies."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from operator import methodcaller
from typing import Any

import numpy as np
from scipy.optimize import brentq

from sketchls._backends.cuda import CudaBackend, model
from sketchls._backends.cuda.model import Model, Work
from sketchls._backends.pattern import SignPattern
from sketchls._backends.running import batch_height, seed_height
from sketchls._cli.known import exact_problem
from sketchls._cli.report import header, milliseconds, row, timed
from sketchls._common import DType
from sketchls._matrices import PLAIN, Dense
from sketchls._sketches import NNZ

_SKETCH_ROWS_PER_COLUMN = 8  # in the sketch whose steps are timed: a usual size
_FARTHEST = 1e6  # An implied constant is sought within this factor of the assumed one.
_LAUNCHES = 100  # are timed together
_BUS_BYTES = 2**24


def time_steps(backend: CudaBackend, m: int, n: int, dtype: DType) -> None:
    """Print a line for each step of a solve. Its GB/s are those of its matrix, counted once."""
    A, b, _ = exact_problem(m, n, 10, 1, dtype, backend.cupy)
    B = b[:, None].astype(float)
    X = backend.from_host(np.ones((n, 1)))
    S = SignPattern(seed=0, size=_SKETCH_ROWS_PER_COLUMN * n, nnz=NNZ)
    of_A = Model(backend.card, m, n, A.dtype)
    of_sketch = Model(backend.card, S.size, n, X.dtype)
    of_factor = Model(backend.card, n, n, X.dtype)
    header(f"The steps at {m:,} x {n:,}, {dtype}.", "Step", "ms", "Model, ms", "GB/s", "Constant", "Assumed", "Implied")

    def report(name: str, step: Callable[[], Any], of: Model, work: Callable[[Model], Work], *constants: str) -> Any:
        result, seconds = timed(backend, step)
        speed = of.m * of.n * of.dtype.itemsize / seconds / 1e9
        constant, value = implied(of, work, constants, seconds)
        assumed = getattr(of.assumed, constant)
        cells = f"{speed:.3g}", constant, f"{assumed:.3g}", "none" if value is None else f"{value:.3g}"
        row(name, milliseconds(seconds), milliseconds(work(of).elapsed), *cells)
        return result

    copy = methodcaller("copy")
    gradient = methodcaller("gradient", 1, A.dtype)
    gram = methodcaller("gram")
    single_gram = methodcaller("single_gram")
    direct = methodcaller("running_factor", 1, seed_height(backend, n, n + 1), batch_height(backend, n, n + 1))
    qr = methodcaller("householder", X.dtype)
    with backend.context():
        report("copy, which reads and writes", A.copy, of_A, copy, "streaming")
        with backend.relaxed_passes(backend.roundoff(dtype), np.ones(n), None):
            report("gradient", partial(backend.gradient, A, None, X, B), of_A, gradient, "streaming", "arithmetic")
        G, _ = report(
            "Gram matrix in float64",
            partial(backend.normal_equations, A, None, B),
            of_A,
            gram,
            "arithmetic",
            "streaming",
        )
        step = partial(backend.single_normal_equations, A, None, B)
        report("Gram matrix in float32", step, of_A, single_gram, "own_products", "streaming")
        report(
            'running factor of "direct"',
            partial(Dense(backend, A, PLAIN).triangle, B),
            of_A,
            direct,
            "dividing",
            "qr_column",
        )
        SA = report(
            "scatter sketch", partial(backend.sparse_sign, A, None, S), of_A, methodcaller("sketch", S.nnz), "atomics"
        )
        R = report("cuSOLVER's QR of the sketch", partial(backend.triangle, SA), of_sketch, qr, "qr_column")
        report("Cholesky", partial(backend.cholesky, G), of_factor, methodcaller("cholesky"), "cholesky_column")
        step = partial(backend.solve_triangular, R, X)
        report("triangular solve", step, of_factor, methodcaller("solve_triangular", 1), "solve_column")


def implied(
    of: Model, work: Callable[[Model], Work], constants: tuple[str, ...], seconds: float
) -> tuple[str, float | None]:
    """Return the first of these constants on which the work depends, and the value at which it would take so long.

    There is no such value if the rest of the work is modelled to take longer than that by itself.
    """

    def excess(constant: str, log_factor: float) -> float:
        value = getattr(of.assumed, constant) * math.exp(log_factor)
        return work(replace(of, assumed=replace(of.assumed, **{constant: value}))).seconds - seconds

    constant = next((name for name in constants if excess(name, 0.01) != excess(name, 0)), constants[0])
    reach = math.log(_FARTHEST)
    if excess(constant, -reach) * excess(constant, reach) > 0:
        return constant, None
    return constant, getattr(of.assumed, constant) * math.exp(brentq(partial(excess, constant), -reach, reach))


def time_host(backend: CudaBackend) -> None:
    """Print what the model assumes of the host, beside what it takes here."""
    one = backend.from_host(np.ones((1, 1)))
    large = backend.zeros((_BUS_BYTES // one.itemsize,), one.dtype)
    n = model.HOSTED_COLUMNS
    square = np.random.default_rng(0).standard_normal((2 * n, n))

    def seconds(function: Callable[[], Any], calls: int = 1) -> float:
        return timed(backend, lambda: [function() for _ in range(calls)])[1] / calls

    def launch_and_wait() -> None:
        backend.mirrored(one)
        backend.wait()

    header("The host.", "Constant", "Assumed", "Implied")
    with backend.context():
        launch = seconds(partial(backend.mirrored, one), _LAUNCHES)
        wait = seconds(launch_and_wait, _LAUNCHES) - launch
        row("LAUNCH, s", f"{model.LAUNCH:.3g}", f"{launch:.3g}")
        row("WAIT, s", f"{model.WAIT:.3g}", f"{max(wait, 0):.3g}")
        row("BUS, bytes/s", f"{model.BUS:.3g}", f"{_BUS_BYTES / seconds(partial(backend.to_host, large)):.3g}")
    factoring = seconds(partial(np.linalg.cholesky, square.T @ square))
    row("HOST_RATE, n^3/s, from Cholesky alone", f"{model.HOST_RATE:.3g}", f"{n**3 / factoring:.3g}")
