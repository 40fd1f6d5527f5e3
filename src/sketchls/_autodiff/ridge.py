"""The gradient in the ridge, λ̄ = −Re(vᴴx), for an A that may have dependent columns.

Along a null vector of A, x is zero and v grows as 1/λ. But rounding gives x a part there that grows as 1/λ too, and the
product of the two can swamp the true sum while x still has most of its digits. So if the sum cancels, both lose their
parts in the null space first. That is not done for every solve, since finding the null space costs a factorization.
"""

from collections.abc import Callable

import numpy as np

from sketchls._backends import CPU
from sketchls._common import Host
from sketchls._solver.factor import NullSpace, Preconditioner

_HARMLESS_CANCELLATION = 1e3  # With less, the sum is nearly as accurate as x.


def ridge_gradient(v: Host, x: Host, M: Preconditioner, null_space: Callable[[], NullSpace | None]) -> Host:
    """Return λ̄ for each column. An unknown that the ridge leaves free must be zero in v and x.

    M is the preconditioner that gave them, and `null_space` finds that of A without the ridge.
    """
    products = _products(v, x)
    is_confined = M.basis is not None
    if is_confined or not _is_in_doubt(products, CPU.safe_norms(v) * CPU.safe_norms(x), M.cond):
        return -products
    null = null_space()
    if null is None:
        return -products
    subspace = null.complement(np.ones(len(x)), M.A.columns.lead)
    basis = subspace.basis(CPU)
    return -_products(CPU.adjoint(basis) @ v, CPU.adjoint(basis) @ x)


def _products(v: Host, x: Host) -> Host:
    return np.asarray(np.vecdot(v.T, x.T).real)


def _is_in_doubt(products: Host, sizes: Host, cond: float) -> bool:
    """Return whether an error of κ²u in x could have taken half the digits of a product of vectors of these sizes."""
    half_the_digits = CPU.roundoff(float) ** 0.5
    most_cancellation = max(_HARMLESS_CANCELLATION, 1 / (half_the_digits * cond * cond))
    return bool(np.any(sizes > most_cancellation * abs(products)))
