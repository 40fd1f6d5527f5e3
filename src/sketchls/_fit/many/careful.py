"""The careful way to fit a block of members: QR of each, and then an SVD of its triangle.

It is the kernels' portable twin, and takes the members that they decline. It compiles nothing.
"""

from typing import NamedTuple

import numpy as np

from sketchls._backends import CPU, Backend
from sketchls._backends.members import DECLINED, FAINT, FITTED, Fits, Limits, Members, Rules
from sketchls._common import Host, acceptance
from sketchls._fit.many import factors, gather
from sketchls._fit.many.rows import ScaledRows
from sketchls._fit.many.subspaces import Sizes, column_norms
from sketchls._matrices.columns import Columns

_NO_POWER = -10_000  # Below that of any number.


class _Checked(NamedTuple):
    """Each member's x, and what its residual says of it."""

    x: Host
    y: Host
    """The same, for unit columns."""
    misfit: Host
    """The residual's norm, without the ridge's part."""
    r_norm: Host
    size: Host
    backward_error: Host
    correction: Host


def fit_carefully(backend: Backend, members: Members, rules: Rules, which: Host) -> Fits:
    """Return the fits of these members, on the host. A member that is still in doubt is declined."""
    working = backend.complex if rules.dtype.kind == "c" else backend.real
    rows = ScaledRows(backend, *gather.padded(backend, members, which), working, rules.intercept)
    block = _FactoredMembers(rows, rules, members.heights[which], backend.roundoff(backend.real))
    checked = block.check(block.spectrum.y)
    if (checked.backward_error > block.limits.goal).any():
        checked = block.corrected(checked)
    is_fitted = block.is_settled & block.can_stand(checked)
    if rules.root_is_rounded:  # The ordinary solver knows when that matters.
        is_fitted &= block.cond < block.limits.weak
    return Fits(
        x=checked.x,
        intercept=block.intercept(checked),
        residual_norm=block.residual_norm(checked),
        backward_error=checked.backward_error,
        forward_error=block.forward_error(checked),
        cond=block.cond,
        rank=block.kept.rank,
        status=np.where(is_fitted, np.where(block.has_faint_column(), FAINT, FITTED), DECLINED),
    )


class _FactoredMembers:
    """A block of members with their factors. Every array has the members along its first axis."""

    def __init__(self, rows: ScaledRows, rules: Rules, heights: Host, working_u: float) -> None:
        self._rows = rows
        self._rules = rules
        self._working_u = working_u
        self.limits = Limits.of(rules, working_u)
        own, Z = rows.triangles()
        n = own.shape[2]
        self._column_powers = rows.powers[:, :n]
        self._target_powers = rows.powers[:, n:]
        self._own_norms = column_norms(own)
        self._b_norm = rows.target_norms()

        R = own
        self._L = None
        is_in_range = rows.is_valid
        if rules.root is not None:
            L = _times_power(rules.root, -(self._column_powers + rows.weight_power)[:, None, :])
            is_in_range = is_in_range & np.isfinite(column_norms(L)).all(axis=1)
            self._L = np.where(is_in_range[:, None, None], L, 0)
            Q, R = np.linalg.qr(np.concatenate([self._L, own], axis=1))  # A large ridge does no harm on top.
            Z = Q[:, n:].conj().mT @ Z

        norms = column_norms(R)
        self._is_present = norms > 0
        self._scale = CPU.nonzero(norms)
        digits, powers = np.frexp(self._scale)
        self._D = Sizes(digits, np.where(self._is_present, powers + self._column_powers, _NO_POWER))
        scale = self._scale[:, None, :]
        rounding = self._rounding(heights)
        if self._L is None:
            self.kept = factors.directions(R / scale, self._D, rounding, rules.rcond)
        else:
            parts = own / scale, self._L / scale
            self.kept = factors.directions_with_ridge(R / scale, *parts, self._D, rounding, rules, self.limits.weak)
        self.spectrum = factors.spectrum(R / scale, Z, self.kept)
        if rules.has_diagonal_ridge:  # A tiny ridge would magnify the rounding in the entry of a zero column.
            V, values, y = self.spectrum
            is_own = (self._own_norms > 0)[:, :, None]
            self.spectrum = factors.Spectrum(V * is_own, values, y * is_own)
        self.is_settled = self.kept.is_settled & is_in_range

        values = self.spectrum.values
        smallest = values[np.arange(len(values)), np.clip(self.kept.width, 1, values.shape[1]) - 1]
        self.cond = np.where(self.kept.width > 0, values[:, 0] / smallest, np.inf)

    def _rounding(self, heights: Host) -> factors.Rounding:
        rules = self._rules
        terms = np.clip(heights, acceptance.SHORTEST_SUM, acceptance.LONGEST_SUM)
        noise = acceptance.noise_level(rules.data_u, self._working_u, terms)
        doubt = np.maximum(noise, np.minimum(heights, acceptance.DOUBT) * self._working_u)
        columns = np.broadcast_to(rules.noise, self._own_norms.shape)
        if rules.intercept:
            means = abs(self._rows.means[:, : len(rules.noise)]) * np.sqrt(self._rows.total_weight)
            ratios = means / np.where(self._own_norms > 0, self._own_norms, np.inf)
            centred = Columns(noise=rules.noise).centred(ratios, rules.data_u).noise
            columns = columns if centred is None else centred
        # Random errors in more columns than there are rows add up to more than one column's.
        is_coarse = columns > acceptance.DATA_ROUNDINGS * rules.data_u
        crowding = np.count_nonzero(is_coarse, axis=1, keepdims=True) / np.maximum(self._rows.heights, 1)
        return factors.Rounding(noise, doubt, columns * (1 + is_coarse * np.sqrt(crowding)))

    def check(self, y: Host) -> _Checked:
        """Return y's x in the type of the result, with the Karlson–Waldén estimate of its backward error."""
        scale = self._scale[:, :, None]
        powers = self._target_powers[:, None, :] - self._column_powers[:, :, None]
        x = _times_power(y / scale, powers).astype(self._rules.dtype)
        X = _times_power(x.astype(y.dtype), -powers)
        G, misfit = self._rows.gradients(X)
        r_norm = misfit
        if self._L is not None:
            penalised = self._L @ X
            G = G - self._L.conj().mT @ penalised
            r_norm = np.hypot(misfit, column_norms(penalised))

        V, values, _ = self.spectrum
        values = values[:, :, None]
        width = self.kept.width[:, None]
        size = CPU.nonzero(acceptance.size(width, self._b_norm, column_norms(X * scale)))
        shift = np.sqrt(width) * r_norm / size
        restricted = V.conj().mT @ (G / scale)
        backward_error = column_norms(restricted / np.hypot(values, shift[:, None, :])) / size
        return _Checked(x, X * scale, misfit, r_norm, size, backward_error, V @ (restricted / values / values))

    def corrected(self, first: _Checked) -> _Checked:
        """Return the results after one correction of each x that misses the goal, wherever that helps."""
        second = self.check(first.y + first.correction)
        misses_goal = first.backward_error > self.limits.goal
        is_better = misses_goal & (second.backward_error < first.backward_error)
        masks = {2: is_better, 3: is_better[:, None, :]}
        return _Checked(*(np.where(masks[old.ndim], new, old) for old, new in zip(first, second, strict=True)))

    def can_stand(self, checked: _Checked) -> Host:
        """Return whether each member's x is certified, is in range, and cannot have been spoilt by heavy rows."""
        rules = self._rules
        is_certified = checked.backward_error <= self.limits.slack
        is_in_range = abs(checked.x).max(axis=1) >= np.finfo(rules.dtype).smallest_normal
        is_zero = ~self.spectrum.y.any(axis=1)
        can_stand: Host = (is_certified & (is_in_range | is_zero)).all(axis=1)

        tolerated_loss = self.limits.tolerated_loss
        is_weak = (self.kept.width < len(rules.noise)) | (self.cond > tolerated_loss)
        is_hidden = (tolerated_loss * abs(checked.y) < checked.size[:, None, :]).any(axis=(1, 2))
        suspects = np.flatnonzero(is_weak | is_hidden)
        if suspects.size:
            can_stand[suspects] &= ~self._rows.have_heavy_rows(suspects)
        return can_stand

    def has_faint_column(self) -> Host:
        sizes = np.ldexp(self._own_norms / np.sqrt(self._rows.total_weight), self._column_powers)
        least = np.where(sizes > 0, sizes, np.inf).min(axis=1)
        return np.asarray((least < self.limits.faint * sizes.max(axis=1)) & (least < np.sqrt(self.limits.coarsest_u)))

    def intercept(self, checked: _Checked) -> Host:
        n = len(self._rules.noise)
        means = self._rows.means
        fitted_mean = np.sum(means[:, :n, None] * (checked.y / self._scale[:, :, None]), axis=1)
        return _times_power(means[:, n:] - fitted_mean, self._target_powers).astype(self._rules.dtype)

    def residual_norm(self, checked: _Checked) -> Host:
        return np.asarray(np.ldexp(checked.misfit, self._target_powers + self._rows.weight_power))

    def forward_error(self, checked: _Checked) -> Host:
        u = self.limits.coarsest_u
        V, values, _ = self.spectrum
        inverse = Sizes(1 / self._D.digits, np.where(self._is_present, -self._D.powers, _NO_POWER))
        units = inverse.relative()[:, :, None]
        is_rounded = (self._own_norms > 0)[:, :, None]  # Rounding leaves a column of zeros as it is.
        by_rows = column_norms(is_rounded * units * V) / values
        by_gradient = by_rows / values
        move = acceptance.typical_move(
            u,
            np.maximum(self._rows.heights, 1),
            self._b_norm,
            column_norms(checked.y),
            checked.r_norm,
            column_norms(by_rows[:, :, None]),
            column_norms(by_gradient[:, :, None]),
        )
        x_norm = np.where(move > 0, column_norms(units * checked.y), 1)
        return np.asarray(acceptance.forward_error(u, move, column_norms(units * checked.correction), x_norm))


def _times_power(x: Host, powers: Host) -> Host:
    """Return x·2^powers. The power itself need not be in range."""
    if x.dtype.kind == "c":
        return np.asarray(np.ldexp(x.real, powers) + 1j * np.ldexp(x.imag, powers))
    return np.asarray(np.ldexp(x, powers))
