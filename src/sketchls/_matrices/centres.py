"""Finding the columns whose mean dwarfs their spread, and a shift that brings each near zero."""

from functools import partial

import numpy as np

from sketchls._backends import CPU
from sketchls._common import Array, Host
from sketchls._matrices.base import Matrix
from sketchls._matrices.columns import DWARFS, MOST_NOISE, Columns
from sketchls._matrices.fold import Block, Total
from sketchls._matrices.whole import Whole

_SAMPLE = 64  # Rows. The spread of so many is within a third of the true one, unless outliers carry it.
_MOST_PASSES = 4  # Each gains the working precision on a shift that the sample has misplaced.
_ASTRAY = 0.9  # A shift is moved if its distance from the mean is this share of the spread about it.
_ALIKE = 4.0  # Two estimates of a spread or a weight agree if they are within this factor.


def centres(A: Matrix) -> tuple[Host, Host]:
    """Return a shift and the spread about it, for the columns whose mean dwarfs their spread. Others get zeros.

    A sample names the suspects, and only if there are any does a pass follow.
    """
    rows, scale = _sample(A)
    shares = scale / (CPU.safe_norms(scale) or 1)
    means = (shares * shares * rows).sum(axis=0)
    spreads = CPU.safe_norms(shares * (rows - means))
    suspects = abs(means) > DWARFS * spreads
    if not suspects.any():
        return np.zeros(len(means), rows.dtype), np.zeros(len(means))

    # The shift is one of the column's own entries, so that a constant column becomes exactly zero.
    nearest = rows[np.argmin(abs(rows - means), axis=0), np.arange(len(means))]
    shift = np.where(suspects, nearest, 0)
    if A.storage.dear_to_read and _sample_is_enough(A, rows[:, suspects], scale):
        return shift, np.where(suspects, spreads, 0)

    for _ in range(_MOST_PASSES):
        offsets, spreads = _moments(A, shift)
        astray = (abs(offsets) > _ASTRAY * spreads) & (shift + offsets != shift)
        if not astray.any():
            break
        shift = shift + np.where(astray, offsets, 0)
        if not shift.any():
            return shift, np.zeros(len(shift))
    return shift, spreads


def shifted_columns(A: Matrix, shift: Host, spreads: Host) -> Columns:
    """Return the columns of A − shift."""
    if not shift.any():
        return A.columns
    ratios = _ratios(shift, spreads)
    if A.row_scale is not None and not _is_plain_signal(A, ratios):
        # A heavy row leaves little spread, but the other rows still have theirs.
        present = A.storage.beside(A.row_scale[:, None]).map_rows(_signs)[:, 0]
        _, unweighted = _moments(A.weighted(present), shift)
        ratios = _ratios(shift, np.maximum(spreads, unweighted))
    return A.columns.centred(ratios, A.backend.roundoff(A.dtype))


def _ratios(shift: Host, spreads: Host) -> Host:
    """Return each shift over its spread; or zero where there is no spread, since that column becomes zero."""
    ratios: Host = abs(shift) / np.where(spreads > 0, spreads, np.inf)
    return ratios


def _is_plain_signal(A: Matrix, ratios: Host) -> bool:
    """Return whether A is dear to read, and its shifted columns are so far above rounding that a guess will do."""
    return A.storage.dear_to_read and bool(np.all(A.backend.roundoff(A.dtype) * ratios < MOST_NOISE))


def _sample(A: Matrix) -> tuple[Host, Host]:
    """Return some rows without their `row_scale`, and that scale as a column."""
    backend = A.backend
    sample = A.sampled(_SAMPLE)
    rows = sample.weighted(None).rows(slice(None))
    if sample.row_scale is None:
        return backend.to_host(rows), np.ones((rows.shape[0], 1))
    return backend.pair_to_host(rows, sample.row_scale[:, None])


def _sample_is_enough(A: Matrix, suspects: Host, scale: Host) -> bool:
    """Return whether the sample speaks for all the rows, so that no pass has to confirm the shifts.

    It must have missed no heavy row, and its two halves must agree on spreads that are well above rounding.
    """
    if A.row_scale is not None:
        typical = A.storage.beside(A.row_scale[:, None]).column_norms()[0] / A.shape[0] ** 0.5
        in_sample = CPU.safe_norms(scale)[0] / len(scale) ** 0.5
        if not (typical < _ALIKE * in_sample and scale.max() < _ALIKE * typical):
            return False
    distances = suspects - suspects.mean(axis=0)
    if len(distances) < _SAMPLE // 2:
        return False
    even = CPU.safe_norms(distances[0::2])
    odd = CPU.safe_norms(distances[1::2])
    if not np.all((even < _ALIKE * odd) & (odd < _ALIKE * even)):
        return False
    return _is_plain_signal(A, CPU.safe_norms(suspects) / np.hypot(even, odd))


def _moments(A: Matrix, shift: Host) -> tuple[Host, Host]:
    """Return the weighted mean and root mean square of each shifted column, and zeros for the others. One pass."""
    columns = np.flatnonzero(shift)
    of_block = partial(_sums_of_block, columns, shift[columns])
    if isinstance(A, Whole) and A.stored < A.shape[0] * A.shape[1]:
        # Dense blocks would cost far more than these few columns do.
        picked = [A.weighted(None).column_block(slice(j, j + 1)) for j in columns.tolist()]
        A = A.storage.beside(A.backend.xp.concat(picked, axis=1)).weighted(A.row_scale)
        of_block = partial(_sums_of_block, np.arange(len(columns)), shift[columns])
    sums, norms = A.fold(Total(of_block, _add_sums))
    means = np.zeros(len(shift), shift.dtype)
    spreads = np.zeros(len(shift))
    means[columns] = sums / norms[0] ** 2
    spreads[columns] = norms[1:] / norms[0]
    return means, spreads


def _sums_of_block(columns: Host, shift: Host, block: Block) -> tuple[Host, Host]:
    """Return Σs²(a − shift) for these columns a; and the norms of s and of each s(a − shift), for the row scale s."""
    backend = block.backend
    xp = backend.xp
    entries = xp.take(block.A.weighted(None).rows(slice(None)), backend.from_host(columns), axis=1)
    ones = backend.cast(block.A.ones_column(), entries.dtype)
    shifted = ones * (entries - backend.from_host(shift))
    norms = xp.concat([backend.safe_norms(ones), backend.safe_norms(shifted)])
    return backend.pair_to_host((ones.T @ shifted)[0, :], norms)


def _add_sums(first: tuple[Host, Host], second: tuple[Host, Host]) -> tuple[Host, Host]:
    return first[0] + second[0], np.hypot(first[1], second[1])


def _signs(block: Block) -> Array:
    return block.backend.xp.sign(block.dense())
