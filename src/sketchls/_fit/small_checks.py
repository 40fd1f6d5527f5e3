"""What the short cut must be sure of: that the ordinary way would keep every direction, and take no special care.

Each check stays well short of the rule that it stands for, and raises `Declined` in case of doubt. A NaN fails them.
"""

import math
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg.blas import dgemm

from sketchls._backends import CPU
from sketchls._common import Host, acceptance
from sketchls._fit.fit_first import harmless
from sketchls._fit.small_qr import DOUBLE_ROUNDOFF, SmallQR, norms
from sketchls._matrices.centres import DWARFS
from sketchls._solver.factor.cutoff import is_clear_of_cutoff
from sketchls._solver.factor.spectrum import extremes

_SAFE_HEIGHT = 2**13  # On constant columns, the rounding of a taller QR may grow in proportion to its rows.
_MOST_COSINE = DWARFS / math.hypot(1, DWARFS)  # Nearer the ones than this, a column's mean dwarfs its spread.
_LEAST_SQUARE = 1e-200  # With this, a column of zeros can be divided by.
_SAMPLE = 128  # rows
_LIGHT = 1e-3  # of a column's root mean square. The search for heavy rows looks for entries thirty times lighter,
_MOST_LIGHT_ROWS = 0.05  # and for twice this share of the rows.


class Declined(Exception):
    """The problem is one for the ordinary way."""


def checked_cond(qr: SmallQR, total_weight: float, rcond: float | None) -> float:
    """Return the condition number for unit columns, if every column and every direction is surely to be kept."""
    u = qr.u
    lengths = qr.lengths
    # A column whose entries are below √u may be rounding error. The weights' unit is known only to a factor of two.
    least_length = 2 * math.sqrt(u * total_weight)
    if not (u * u < least_length < min(lengths) and sum(lengths) < u**-2):
        raise Declined

    largest, smallest = extremes(CPU, qr.unit_R)
    working_u = DOUBLE_ROUNDOFF * (1 + qr.reflected_rows // _SAFE_HEIGHT)
    if not largest < acceptance.full_rank_limit(u, working_u) * smallest:
        raise Declined
    if rcond and not is_clear_of_cutoff(rcond, largest, smallest, np.array(lengths)):
        raise Declined
    if qr.lead and abs(qr.unit_R[0, 1:]).max() > _MOST_COSINE:
        raise Declined
    return largest / smallest


def check_targets(qr: SmallQR, B: Host, b_norm: Host | float) -> None:
    """Decline a b that is not finite, that needs scaling, or that an intercept would have shifted."""
    least = qr.u**2
    in_range = (least < b_norm) & (b_norm < 1 / least)
    if in_range is not True and B.T[np.logical_not(in_range)].any():  # Zeros are in any range.
        raise Declined
    if qr.lead and np.any(abs(qr.T[:, 0].dot(B)) > _MOST_COSINE * qr.lengths[0] * b_norm):
        raise Declined


def check_rows_are_even(qr: SmallQR) -> None:
    """Decline if some of the rows, or most of the entries in some column, are far lighter than the rest."""
    height = len(qr.T)
    # Each column is measured against its root mean square.
    sample = abs(dgemm(math.sqrt(height), qr.T[:: height // _SAMPLE + 1], qr.to_unit))
    is_heavy = sample > _LIGHT
    if is_heavy.size - np.count_nonzero(is_heavy) <= _MOST_LIGHT_ROWS * len(sample):
        return
    is_present = sample > 0
    heavy_rows = np.count_nonzero(is_heavy.any(axis=1))
    if heavy_rows < (1 - _MOST_LIGHT_ROWS) * np.count_nonzero(is_present.any(axis=1)):
        raise Declined
    if (2 * is_heavy.sum(axis=0) < is_present.sum(axis=0)).any():
        raise Declined


def check_least_norm_fits(qr: SmallQR, b: Host, X: Host, r_norm: Host) -> None:
    """Decline if the least norm on scaled columns might fit a wide problem better."""
    least_terms = r_norm / _harmless_share(qr.u)
    if _largest(least_terms - norms(np.asarray(b, float))) <= 0:
        return
    # With C for the norms of A's columns, the terms of any solution z have the size ‖Cz‖ ≥ xᵀz/‖C⁻¹x‖ = ‖x‖²/‖C⁻¹x‖.
    squares = np.einsum("ij,ij->i", qr.T, qr.T) + _LEAST_SQUARE
    dual_squares = X.dot(X / squares) if X.ndim == 1 else np.einsum("i,ij,ij->j", 1 / squares, X, X)
    if not _largest(least_terms * dual_squares**0.5 - norms(X) ** 2) <= 0:
        raise Declined


@cache
def _harmless_share(u: float) -> float:
    """Return the share of its terms that a residual may have, where the best one is zero."""
    return float(harmless(np.zeros(()), np.ones(()), u))


def _largest(values: Any) -> Any:
    return values.max() if type(values) is np.ndarray else values
