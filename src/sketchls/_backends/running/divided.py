"""The rows that have been divided by a triangle, and how they are folded into it.

With Y = ZR⁻¹ and E = B − Yg for those rows, let I + YᴴY = CᴴC and w = C⁻ᴴ(YᴴE + z − g). The guess g is z itself, as a
rule. The triangle of all the rows is then

    R' = CR,   z' = Cg + w,   residual'² = residual² + ‖E‖² + ‖z − g‖² − ‖w‖².

While ‖YᴴY‖ is small, C is well conditioned and the subtraction cancels little, so nothing is lost however ill
conditioned R is. This is the second step of Cholesky QR2, with the earlier rows' factor in place of the first: see
Yamamoto, Nakatsukasa, Yanagisawa and Fukaya, Electronic Transactions on Numerical Analysis 44 (2015).
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from sketchls._backends import Backend
from sketchls._backends.division import Divisor, Quotients
from sketchls._backends.running.triangle import ReducedRows
from sketchls._common import Array, Host, OutOfRange, split

_LEAST_PIVOT = 2.0
"""In roundings of its column's norm. Dividing by less would magnify the rounding of a dependent column so much that
every row seemed to bring a new direction. Raising a pivot to this changes A no more than factoring it does."""
_MOST_SIGNAL = 3.0  # If ‖z‖ is within this many residuals, B is hardly larger than E, and its sums round no worse.
_PROBES = 4  # One alone is too often nearly orthogonal to the direction that has grown.
_PANELS = 8  # of a product of triangles. With so many it takes 0.4 of the work of a full product.
_LEAST_PANEL = 128  # columns
_CHAIN = 8
"""How many batches are summed plainly, before their sum joins the total with its rounding error kept."""


@dataclass(frozen=True)
class Divided:
    """The sums of the `Quotients` of several batches."""

    divisor: Divisor
    misfit: Host
    growth: float = 0.0
    """An estimate of ‖YᴴY‖₂."""
    batches: int = 0
    total: Array = 0.0
    recent: Array = 0.0
    """[YᴴY YᴴE] is `total` + `recent`. One running sum would drift as the square root of the number of batches."""

    @classmethod
    def by(cls, backend: Backend, triangle: ReducedRows) -> "Divided":
        """Return the sums over no rows, with the divisor that a square triangle gives."""
        xp = backend.xp
        R = triangle.R
        n = triangle.unknowns
        least = _LEAST_PIVOT * backend.roundoff(backend.real) * backend.safe_norms(R)
        least = least + xp.finfo(backend.real).smallest_normal  # Any entry in a column of zeros makes its row heavy.
        is_raised = xp.eye(n, dtype=xp.bool, device=backend.device) & (xp.abs(xp.linalg.diagonal(R)) < least)
        probes = backend.from_host(np.random.default_rng(n).standard_normal((n, _PROBES)))
        divisor = Divisor(
            R=xp.where(is_raised, backend.cast(least, R.dtype), R),
            z=_guess(backend, triangle),
            probes=backend.cast(probes, R.dtype),
        )
        return cls(divisor, np.zeros_like(triangle.residual))

    def plus(self, quotients: Quotients) -> "Divided":
        """Return the sums with one more batch."""
        batches = self.batches + 1
        total = self.total
        recent = self.recent + quotients.products
        if batches % _CHAIN == 0:
            total = self.total + recent
            recent = recent - (total - self.total)  # What the rounding of that sum left out.
        misfit = np.hypot(self.misfit, quotients.misfit)
        growth = self.growth + quotients.growth
        return replace(self, misfit=misfit, growth=growth, batches=batches, total=total, recent=recent)

    def folded_into(self, backend: Backend, triangle: ReducedRows) -> ReducedRows:
        """Return the triangle of these rows and those of `triangle`, which gave the divisor."""
        xp = backend.xp
        n = triangle.unknowns
        products = self.total + self.recent
        C = backend.cholesky(products[:, :n] + backend.eye(n, products.dtype))
        if C is None:
            raise OutOfRange
        guess = self.divisor.z
        unguessed = triangle.z - guess
        w = backend.solve_triangular(C, products[:, n:] + unguessed, adjoint=True)

        is_zero_column = xp.all(triangle.R == 0, axis=0)  # Its pivot was raised only to avoid 0/0.
        R = xp.where(is_zero_column, triangle.R, self.divisor.R)
        rows = xp.concat([_triangular_product(backend, C, R), C @ guess + w], axis=1)

        of_unguessed, of_w = backend.fetch(backend.safe_norms(unguessed), backend.safe_norms(w))
        before = np.hypot(np.hypot(triangle.residual, self.misfit), of_unguessed)
        explained = of_w / np.where(before == 0, 1, before)
        residual = before * np.sqrt(np.maximum(1 - explained**2, 0))
        return ReducedRows(rows, residual, triangle.shift).centred(backend)


def _guess(backend: Backend, triangle: ReducedRows) -> Array:
    """Return a copy of z; or zeros for many targets that are largely noise, which spares the product Yg."""
    z = triangle.z
    n, k = z.shape
    if k > n and np.all(backend.to_host(backend.safe_norms(z)) <= _MOST_SIGNAL * triangle.residual):
        return backend.xp.zeros_like(z)
    return backend.xp.asarray(z, copy=True)


def _triangular_product(backend: Backend, C: Array, R: Array) -> Array:
    """Return CR for two upper triangles, a few columns at a time, which leaves out most of the zeros."""
    n = R.shape[0]

    def panel(columns: slice) -> Array:
        stop = columns.stop
        below = backend.zeros((n - stop, stop - columns.start), R.dtype)
        return backend.xp.concat([C[:stop, :stop] @ R[:stop, columns], below])

    panels = backend.map(panel, split(n, max(math.ceil(n / _PANELS), _LEAST_PANEL)))
    return backend.xp.concat(list(panels), axis=1)
