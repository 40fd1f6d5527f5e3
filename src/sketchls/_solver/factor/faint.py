"""Columns that are all but zero, as a local basis is until the rows reach its centre."""

from sketchls._common import Array
from sketchls._matrices import Matrix
from sketchls._solver.factor.reduction import largest_norm


def column_scale(A: Matrix, R: Array) -> Array:
    """Return the norms of the columns of A's triangle R, with ones for the columns that count as zero.

    Beside ordinary columns, one counts as zero if its coefficient could overflow. It is then dropped with the rank.
    """
    backend = A.backend
    xp = backend.xp
    norms = backend.safe_norms(R)
    least = 1 / largest_norm(backend)
    if A.columns.reduced_from is not None:  # More rows may come, so x's type is no reason to refuse these.
        least = max(least, float(xp.finfo(A.dtype).smallest_normal) / backend.roundoff(A.dtype))
    has_ordinary_columns = xp.max(norms[A.columns.lead :]) > least**0.5
    return xp.where((norms < least) & has_ordinary_columns, xp.ones_like(norms), backend.nonzero(norms))
