"""Wide problems, through their dual on the tall matrix T = Aᵀ.

The solution of least norm is x = conj(Ty), where (TᴴT + λI)y = conj(b). Any method can solve that system, but
forming Ty leaves a residual of about κu. So x is corrected, from its own residual, until that is as small as QR's.

A residual of relative size ρ is σρ along a singular value σ, and so only rounding noise where σ < u/ρ. Correcting
for that noise would take so large a y that the residual stalled at κ²u². Each correction is therefore damped by
a shift of u/ρ, which makes the next residual about ρ².
"""

from dataclasses import dataclass, replace

import numpy as np

from sketchls._certificate import problem_size
from sketchls._driver import Driver, Factor, Result, Task
from sketchls._methods.outcome import SLACK
from sketchls._monitor import Monitor
from sketchls._scaling import power_of_two
from sketchls._typing import Array, Host, Tall


@dataclass(frozen=True)
class _Iterate:
    z: Tall
    """conj(x), which is as tall as T."""
    y: Array
    residual: Array
    """conj(b) − Tᴴz − λy."""
    misfit: Host
    backward_error: Host


def solve_wide(driver: Driver, task: Task, method: str, monitor: Monitor) -> Result:
    T, backend = driver.plan.A, driver.plan.A.backend
    if method == "sketch_and_solve":  # the least residual is zero, and no one shot comes within a factor of that
        method = "direct"
    if method == "direct":
        driver = Driver(replace(driver.plan, method=method), driver.rcond)
    task, unit, _ = _balance(driver, task, monitor)
    tol = 2 * task.u if monitor.tol is None else monitor.tol
    z, y, residual = None, backend.xp.zeros_like(task.C), task.C
    best, inner_tol, shift = None, monitor.tol, 0.0
    while True:

        def primal(dy: Array, z: Tall | None = z) -> Array:
            return backend.conj(T.gather(T.residual(-dy, z))) * backend.from_host(unit)

        result = driver.solve(replace(task, C=residual), method, None, monitor.nested(inner_tol, primal), shift)
        dy, factor = result.x, result.factor
        current = _evaluate(task, factor, T.residual(-dy, z), y + dy)
        error = current.backward_error
        monitor.revise(error)
        stalled = best is not None and not np.any((error > tol) & (error < best.backward_error / 2))
        if best is None or error.max() < best.backward_error.max():
            best = current
        if error.max() <= tol or stalled or monitor.exhausted:
            break
        z, y, residual = current.z, current.y, current.residual
        shift = task.u / float(error.max()) / 2
        # A correction needs only the digits that x lacks.
        inner_tol = tol * max(shift, factor.M.smallest) / (8 * float(error.max()) * factor.M.largest)
        inner_tol = inner_tol if inner_tol > 2 * task.u else None
    limit = SLACK * task.u if monitor.tol is None and stalled else tol
    converged = bool(best.backward_error.max() <= limit)
    x = backend.conj(T.gather(best.z)) * backend.from_host(unit)
    return Result(x, best.misfit * unit, best.backward_error, converged, factor)


def certify_wide(driver: Driver, task: Task, x: Array) -> Host:
    """The backward error of an x from any solver."""
    T, backend = driver.plan.A, driver.plan.A.backend
    task, unit, factor = _balance(driver, task, Monitor())
    z = T.align(backend.conj(x) / backend.from_host(unit), task.dtype)
    return _evaluate(task, factor, z, backend.xp.zeros_like(task.C)).backward_error


def _balance(driver: Driver, task: Task, monitor: Monitor) -> tuple[Task, Host, Factor]:
    """Rescale b to the size of A's rows. That keeps y in range, which goes as the inverse square of A."""
    backend, factor = driver.plan.A.backend, driver.factor(task, monitor)
    unit = power_of_two(backend.to_host(backend.safe_norms(task.C / factor.M.scale[:, None])))
    return replace(task, C=task.C / backend.from_host(unit), b_norm=np.zeros(unit.shape)), unit, factor


def _evaluate(task: Task, factor: Factor, z: Tall, y: Array) -> _Iterate:
    """One pass. The backward error is Rigal and Gaches's, with unit rows, for the part of b in A's range."""
    T, M, backend = factor.reduction.A, factor.M, factor.M.backend
    z = backend.rounded(z, task.u)
    product, squares = T.gradient(backend.xp.zeros_like(y), z)
    residual = misfit = task.C - product
    x_norm = backend.xp.sqrt(squares)
    if task.penalty is not None:
        slack = task.penalty.apply(y)
        residual = misfit - task.penalty.apply_adjoint(slack)
        x_norm = backend.xp.hypot(x_norm, backend.norms(slack))
    in_range = backend.norms(M.restrict(residual))
    rows = [in_range, x_norm, backend.norms(task.C / M.scale[:, None]), backend.safe_norms(misfit)]
    in_range, x_norm, b_norm, misfit_norm = backend.fetch(*rows)
    return _Iterate(z, y, residual, misfit_norm, in_range / problem_size(M, x_norm, b_norm))
