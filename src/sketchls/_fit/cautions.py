"""The warnings about a finished solve. The certificate covers none of these causes but the last."""

import math

import numpy as np

from sketchls._common import ConvergenceWarning, Host, NoiseWarning, RankWarning, RidgeWarning, warn
from sketchls._fit.fit import Fit
from sketchls._fit.intercept import equations_and_unknowns
from sketchls._inputs import Operand
from sketchls._solution import Solution
from sketchls._solver.iteration import Monitor, Point

# A column like sin(πk) is the rounding error of quantities the size of the other columns. So it lies in a certain band
# below them, with no real column in between.
_GAP = 1e-4  # Columns that differ by more than this, with none in between, are of two kinds.
_BAND_BOTTOM = 1e-20  # Rounding error is not this small, so such a column is in tiny units.
_SURELY_NOISE = 1e-13  # Above this, real units are plausible too, and the fit must say which it is.
_BAND_TOP_POWER = 0.55  # Noise leaves at least this share of the digits.
_ROUNDINGS_PER_ROW = 8  # The argument πk, and so its rounding, grows with the row k,
_LEAST_ROWS = 512  # and need not start from zero.
_CHANCE_DEVIATIONS = 5  # A random column's coefficient is within this many standard errors of zero.
_KEPT = 0.1  # A column's row of M is at least 1/(1 + ε) in unit columns, unless it was dropped with the rank.
_MOST_NAMED = 10

_MOST_REACH = 1e3  # Beyond this, a change to the ridge is no longer small, and the first-order estimate says nothing.
_NOTICEABLE = 1e-6  # A smaller relative change in the fit matters to nobody,
_NOTICEABLE_ROUNDINGS = 100  # and neither does one of a few roundings.


def warn_of_rank(fit: Fit, operand: Operand) -> None:
    """Say which of the x that fit equally well was returned, unless A is wide and it is the expected one."""
    has_intercept = fit.intercept is not None
    if fit.is_least_norm and fit.rank >= min(equations_and_unknowns(operand.shape, has_intercept)):
        return
    m, n = operand.shape
    once_centred = " once centred" if has_intercept else ""
    if fit.is_least_norm:
        message = (
            f"{operand.name} is {m}×{n} but has rank {fit.rank}{once_centred}, so x is the solution of least norm. "
            "For a unique fit, remove the redundant columns or add a ridge."
        )
    else:
        message = (
            f"{operand.name} is {m}×{n} and has rank {fit.rank}{once_centred}. Its columns differ so much in size that "
            "the solution of least norm would fit worse, so x has the least norm only once they are scaled. "
            "For a unique fit, use fewer columns, or ones that are less nearly dependent."
        )
    warn(message, RankWarning)


def warn_of_noise_columns(operand: Operand, point: Point) -> None:
    """Name the columns of a tall problem that may be nothing but rounding error."""
    m, n = operand.shape
    sizes = point.M.host_scale[-n:] / math.sqrt(m)
    if sizes.min() > _GAP * sizes.max():
        return
    ratios = sizes / _size_above_the_next_gap(sizes)
    suspects = np.flatnonzero(_is_in_noise_band(operand, sizes, ratios))
    if not suspects.size:
        return
    is_fitted, is_idle = _judge_columns(point, suspects - n, freedom=max(m - n, 1))
    named = suspects[is_fitted & (is_idle | (ratios[suspects] < _SURELY_NOISE))].tolist()
    if not named:
        return
    columns = ", ".join(f"{j} ({operand.labels[j]!r})" if operand.labels else f"{j}" for j in named[:_MOST_NAMED])
    warn(
        f"{operand.name} has entries of only {ratios[named].max():.0e} times the others in column {columns}. That "
        "may be rounding error, as in sin(πk), and then the coefficient means nothing. If so, drop the column. "
        "If it is real, rescale it.",
        NoiseWarning,
    )


def _size_above_the_next_gap(sizes: Host) -> Host:
    """Return, for each column, the least size of the next larger kind of column; or infinity if there is none."""
    ordered = np.sort(sizes)
    is_after_gap = ordered[:-1] < _GAP * ordered[1:]
    above_gaps = np.append(ordered[1:][is_after_gap], np.inf)
    return above_gaps[np.searchsorted(above_gaps, sizes, side="right")]


def _is_in_noise_band(operand: Operand, sizes: Host, ratios: Host) -> Host:
    A = operand.matrix
    u = np.full(len(sizes), A.backend.roundoff(A.dtype))
    if A.columns.noise is not None:
        u = np.maximum(u, A.columns.noise / 4)  # That noise is four roundings of the column's own type.
    band_top = np.minimum(_ROUNDINGS_PER_ROW * max(operand.shape[0], _LEAST_ROWS) * u, u**_BAND_TOP_POWER)
    is_small_itself = sizes < np.sqrt(u)  # An ordinary column beside a huge one is no suspect.
    return np.asarray((ratios > _BAND_BOTTOM) & (ratios < band_top) & is_small_itself)


def _judge_columns(point: Point, columns: Host, freedom: int) -> tuple[Host, Host]:
    """Return whether each column was fitted, and whether the fit gains no more from it than from a random one."""
    M = point.M
    backend = M.backend
    # Without column j, the squared residual would be larger by |xⱼ|²/‖row j of M‖².
    selector = np.zeros((len(M.host_scale), len(columns)))
    selector[columns, np.arange(len(columns))] = 1
    rows_of_M = M.apply_adjoint(backend.cast(backend.from_host(selector), M.R.dtype))
    row_norms = backend.to_host(backend.safe_norms(rows_of_M))
    standard_errors = row_norms[:, None] * (point.r_norm / math.sqrt(freedom) + point.u * point.size)
    coefficients = abs(backend.to_host(point.x)[columns])
    is_idle = np.all(coefficients <= _CHANCE_DEVIATIONS * standard_errors, axis=1)
    return row_norms * M.host_scale[columns] > _KEPT, is_idle


def warn_of_stiff_ridge(point: Point) -> None:
    """Say so if the rounding of a ridge matrix matters. A change of EᴴE to Λ moves the fitted values by MᴴEᴴEx."""
    M = point.M
    if M.penalty is None or M.penalty.doubt is None or not M.width:
        return
    backend = M.backend
    x = point.x
    E = backend.cast(M.penalty.doubt, x.dtype)
    reach = np.linalg.norm(backend.to_host(backend.norms(M.apply_adjoint(backend.adjoint(E)))))
    fitted_norm, doubt = backend.fetch(backend.norms(M.coordinates(x)), backend.norms(E @ x))
    change = min(float(reach), _MOST_REACH) * doubt / np.hypot(fitted_norm, point.r_norm)
    if np.any(change > max(_NOTICEABLE, _NOTICEABLE_ROUNDINGS * point.u)):
        warn(
            f"The ridge matrix is so stiff that rounding its entries can change the fit by "
            f"{min(np.nanmax(change), 1):.0e}. For a penalty λ‖Dx‖², stack √λ·D under A and zeros under b instead.",
            RidgeWarning,
        )


def warn_unless_converged(solution: Solution, monitor: Monitor, *, has_given_sketch: bool = False) -> None:
    if solution.converged:
        return
    if has_given_sketch:
        remedy = "The sketch may be too small for this method, be badly scaled, or miss a direction of A."
        remedy += " If it is only slow, raise max_iter." if monitor.exhausted else ""
    elif monitor.exhausted:
        remedy = "Raise max_iter."
    elif monitor.tol is not None:
        remedy = f"This method cannot reach tol={monitor.tol:g} here: raise tol, or try method='auto'."
    else:
        remedy = "A may be too close to singular: try the default method and rcond, or a ridge."
    warn(
        f"{solution.method} stopped after {solution.iterations} iterations without converging, at a backward error "
        f"of {solution.history[-1].max(initial=0):.1e}. {remedy}",
        ConvergenceWarning,
    )
