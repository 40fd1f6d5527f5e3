"""`python -m sketchls`: a race against NumPy and the normal equations, on problems whose x is known exactly."""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sketchls import Solution, solve
from sketchls._cli.known import digits, exact_problem, relative_error
from sketchls._common import Host


class _Case(NamedTuple):
    title: str
    cond: float
    noise: float
    """About ‖r‖/‖b‖."""


_OURS = "sketchls.solve"
_CASES = [
    _Case("An easy problem", cond=1e2, noise=1.0),
    _Case("An ill-conditioned problem", cond=1e9, noise=1e-8),  # With more noise, the data would not determine x.
]


def race(m: int, n: int) -> None:
    """Print each solver's time and how many digits of x it gets right, beside those that sketchls expects of itself."""
    print(f"Least squares with {m:,} rows and {n:,} columns ({8e-9 * m * n:.2f} GB).")
    print("A large first solve compiles its kernels, which is not timed. They are kept for next time.")
    print("The estimate is from Solution.forward_error, which allows for rounding in the data too.", flush=True)
    for case in _CASES:
        _race_on(case, m, n)


def _race_on(case: _Case, m: int, n: int) -> None:
    A, b, true_x = exact_problem(m, n, case.cond, case.noise)
    solution = solve(A, b)
    print(f"\n{case.title}, of condition number {case.cond:.0e}. sketchls factors {_factored(solution, m)}.")
    print(f"{'':22}{'seconds':>9}{'correct digits':>17}{'estimated':>12}")

    solvers: dict[str, Callable[[Host, Host], Host]] = {
        _OURS: lambda A, b: solve(A, b).x,
        "normal equations": _normal_equations,
        "numpy.linalg.lstsq": lambda A, b: np.linalg.lstsq(A, b)[0],
    }
    for name, solver in solvers.items():
        start = time.perf_counter()
        x = solver(A, b)
        seconds = time.perf_counter() - start
        estimate = f"{digits(solution.forward_error):12.1f}" if name == _OURS else ""
        print(f"  {name:20}{seconds:9.2f}{digits(relative_error(x, true_x)):17.1f}{estimate}", flush=True)


def _normal_equations(A: Host, b: Host) -> Host:
    try:
        return np.linalg.solve(A.T @ A, A.T @ b)
    except np.linalg.LinAlgError:
        return np.zeros(A.shape[1])


def _factored(solution: Solution[Host], m: int) -> str:
    if solution.sketch_size < m:
        return f"a sketch of {solution.sketch_size:,} rows"
    return "A.T @ A" if solution.method == "gram" else "A itself"
