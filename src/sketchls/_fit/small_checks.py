"""What the short cut must be sure of: that the ordinary way would keep every direction, and take no special care.

Each check stays well short of the rule that it stands for, and raises `Declined` in case of doubt. A NaN fails them.
"""

import math

import numpy as np

from sketchls._backends import CPU
from sketchls._common import Host, acceptance
from sketchls._factor.cutoff import is_clear_of_cutoff
from sketchls._factor.spectrum import extremes
from sketchls._fit.fit_first import harmless
from sketchls._fit.small_qr import DOUBLE_ROUNDOFF, SmallQR, norms
from sketchls._matrices.centres import DWARFS

_SAFE_HEIGHT = 2**13  # On constant columns, the rounding of a taller QR may grow in proportion to its rows.
_MOST_COSINE = DWARFS / math.hypot(1, DWARFS)  # Nearer the ones than this, a column's mean dwarfs its spread.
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
    working_u = DOUBLE_ROUNDOFF * max(qr.reflected_rows / _SAFE_HEIGHT, 1)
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
    sample = np.abs(qr.T[:: max(height // _SAMPLE, 1)], dtype=float)
    least = _LIGHT / math.sqrt(height)
    is_heavy = sample > [least * length for length in qr.lengths]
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
    b_norm = norms(np.asarray(b, float))
    if np.all(r_norm <= harmless(r_norm, b_norm, qr.u)):
        return
    # With C for the norms of A's columns, any solution z has ‖x‖² = xᵀz ≤ ‖C⁻¹x‖‖Cz‖.
    sizes = norms(qr.T.T)
    inverse_squares = np.where(sizes > 0, sizes, 1) ** -2
    least_terms = np.square(norms(X)) / np.sqrt(np.einsum("i,i...,i...", inverse_squares, X, X))
    if not np.all(r_norm <= harmless(r_norm, np.fmax(b_norm, least_terms), qr.u)):
        raise Declined
