"""The pass of the running factor: rows are divided by a triangle, and the products of the quotients are summed.

For rows [Z B] and a divisor [R z], the quotients are Y = ZR⁻¹, and E = B − Yz is what the fit so far leaves of B.
This is the portable version. `_matrices/running` says what the results are for.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from sketchls._backends.algebra import Algebra
from sketchls._common import Array, DType, Host

HEAVY_LEVERAGE = 1.0
"""A row whose quotient has a larger squared norm outweighs all the earlier rows in some direction."""


@dataclass(frozen=True)
class Batch:
    """Dense rows as the caller stores them, in any type and with any strides, and what is still to be done to them.

    They stand for the equations Z = scale·[1, A − shift] and B = target_scale·(B − target_shift). An absent scale is
    all ones, and without a `shift` Z has no column of ones. Scales and shifts are vectors in working precision.
    """

    A: Array
    B: Array
    scale: Array | None = None
    target_scale: Array | None = None
    shift: Array | None = None
    target_shift: Array | None = None

    @property
    def height(self) -> int:
        return int(self.A.shape[0])

    @property
    def unknowns(self) -> int:
        """The number of Z's columns."""
        return int(self.A.shape[1]) + (self.shift is not None)

    def rows(self, rows: slice) -> "Batch":
        """Return a view of some consecutive rows."""
        return self._selected(lambda x: x[rows, ...])

    def take(self, backend: Algebra, indices: Host) -> "Batch":
        """Return a copy of the rows with these indices."""
        chosen = backend.from_host(indices)
        return self._selected(lambda x: backend.xp.take(x, chosen, axis=0))

    def about(self, shift: Array | None) -> "Batch":
        """Return the batch with these shifts for the columns of [A B]; or as it is, for None."""
        if shift is None:
            return self
        n = self.A.shape[1]
        return replace(self, shift=shift[:n], target_shift=shift[n:])

    def equations(self, backend: Algebra, dtype: DType) -> Array:
        """Return [Z B] as a new array of this type."""
        Z = backend.cast(self.A, dtype)
        if self.shift is not None:
            Z = shifted_after_ones(backend, Z, self.shift)
        if self.scale is not None:
            Z = Z * self.scale[:, None]
        return backend.xp.concat([Z, self.targets(backend, dtype)], axis=1)

    def targets(self, backend: Algebra, dtype: DType) -> Array:
        """Return the right-hand sides in this type. They may be the caller's memory."""
        B = backend.cast(self.B, dtype)
        if self.target_shift is not None:
            B = B - self.target_shift
        if self.target_scale is not None:
            B = B * self.target_scale[:, None]
        return B

    def _selected(self, select: Callable[[Array], Array]) -> "Batch":
        scale = None if self.scale is None else select(self.scale)
        target_scale = None if self.target_scale is None else select(self.target_scale)
        return Batch(select(self.A), select(self.B), scale, target_scale, self.shift, self.target_shift)


@dataclass(frozen=True)
class Divisor:
    """What rows are divided by. Every array is contiguous and in working precision."""

    R: Array
    """n×n, upper triangular, with no zero on its diagonal."""
    z: Array
    """n×k."""
    probes: Array
    """A few generic columns of n entries, from which the power method starts."""


@dataclass(frozen=True)
class Quotients:
    """The sums over a batch's rows, but for the heavy ones."""

    products: Array
    """[YᴴY YᴴE]."""
    growth: float
    """An estimate of ‖YᴴY‖₂."""
    misfit: Host
    """The norm of each column of E. It is not finite if B is not."""
    heavy: Host
    """The indices of the rows that were left out: those above `HEAVY_LEVERAGE`, and those where A is not finite."""


def shifted_after_ones(backend: Algebra, A: Array, shift: Array) -> Array:
    """Return [1, A − shift], for an A in working precision."""
    ones = backend.xp.ones((A.shape[0], 1), dtype=A.dtype, device=backend.device)
    return backend.xp.concat([ones, A - shift], axis=1)


def divide(backend: Algebra, batch: Batch, divisor: Divisor) -> Quotients:
    """Return the sums of the batch's quotients."""
    xp = backend.xp
    n = divisor.R.shape[0]
    rows = batch.equations(backend, divisor.R.dtype)
    Y = backend.divide_rows(rows[:, :n], divisor.R)
    E = rows[:, n:] - Y @ divisor.z

    is_light = backend.squares(Y.T) <= HEAVY_LEVERAGE  # False for NaN too.
    heavy = np.flatnonzero(~backend.to_host(is_light))
    if heavy.size:
        Y = xp.where(is_light[:, None], Y, xp.zeros_like(Y))
        E = xp.where(is_light[:, None], E, xp.zeros_like(E))

    G = backend.gram(Y)
    H = backend.adjoint(backend.adjoint(E) @ Y)
    misfit = backend.to_host(backend.safe_norms(E))
    return Quotients(xp.concat([G, H], axis=1), growth_of(backend, G, divisor.probes), misfit, heavy)


def growth_of(backend: Algebra, G: Array, probes: Array) -> float:
    """Return an estimate of ‖G‖₂, for a positive semidefinite G whose entries are not huge."""
    once = G @ probes
    return largest_ratio(*backend.pair_to_host(once, G @ once))


def largest_ratio(once: Host, twice: Host) -> float:
    """Return the estimate of ‖G‖₂ from two steps of the power method on each probe.

    It can miss an eigenvalue that is less than about √n times the others. In a backward error, which is relative to
    all n columns, that one direction then counts no more than the others do.
    """
    before = np.linalg.norm(once, axis=0)
    after = np.linalg.norm(twice, axis=0)
    return float(np.max(after / np.where(before == 0, 1, before)))
