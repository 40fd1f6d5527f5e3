"""Design matrices as people build them, with rows in order and columns in raw units, and a judge of their fits.

Random, shuffled data hide faults. Here a column may be 1e-300 in one block of rows and 1 in the next, neighbouring
columns may be all but equal, and their norms may lie 1e50 apart.

    A, b = design("powers", 1500, 25, span=100)
    assert_fits(A, b, sketchls.solve(A, b).x)
"""

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.interpolate import BSpline

# The judge drops singular values below so many times eps of the largest. Above these, none is only rounding. Where
# they fall with no gap, the residual depends on the cutoff, and a fit need only be as good as that of either one.
CUTOFFS = 100, 1000
# A fit may miss LAPACK's by this many roundings of its terms, since a step to the least norm may cost a few hundred.
ROUNDINGS = 1000


def bumps(t, n, rng):
    """Gaussian bumps. Far from its centre, a column passes through the subnormal numbers to zero."""
    width = 1.5 * t[-1] / n
    return np.exp(-0.5 * ((t[:, None] - np.linspace(0, t[-1], n)) / width) ** 2)


def kernels(t, n, rng):
    """Gaussian bumps so broad that only a few dozen are independent."""
    return np.exp(-(((t[:, None] - np.linspace(0, t[-1], n)) / (0.2 * t[-1])) ** 2))


def splines(t, n, rng):
    """B-splines, cubic if there are four or more. A row has at most four entries, which sum to 1."""
    degree = min(3, n - 1)
    knots = np.pad(np.linspace(0, t[-1], n - degree + 1), degree, mode="edge")
    return BSpline.design_matrix(t, knots, degree).toarray()


def hinges(t, n, rng):
    """The truncated power basis of cubic splines."""
    knots = np.linspace(0, t[-1], max(n - 2, 2))[1:-1]
    return np.column_stack([np.vander(t, min(n, 4), increasing=True), np.maximum(t[:, None] - knots, 0) ** 3])


def powers(t, n, rng):
    """1, t, t² and so on. Beyond 30 columns, the exponents are fractions up to 29."""
    return t[:, None] ** np.linspace(0, min(n, 30) - 1, n)


def decays(t, n, rng):
    """Exponential decays, each with its lifetime as its height."""
    lifetimes = np.geomspace(t[-1] / 1000, t[-1], n)
    return lifetimes * np.exp(-t[:, None] / lifetimes)


def lags(t, n, rng):
    """The last n values of a price that wanders about a high level."""
    price = t[-1] * (10 + 0.01 * np.cumsum(rng.standard_normal(len(t) + n - 1)))
    return scipy.linalg.toeplitz(price[n - 1 :], price[n - 1 :: -1])


def dummies(t, n, rng):
    """A constant, a trend in calendar time, and a dummy and a trend for each group of rows: exactly dependent."""
    year = 2000 + t
    count = max((n - 1) // 2, 1)
    groups = np.eye(count)[np.arange(len(t)) * count // len(t)]
    return np.column_stack([np.ones(len(t)), year, groups, groups * year[:, None]])[:, :n]


def collocation(t, n, rng):
    """u″ at each inner point and u at the two ends, for random waves u."""
    frequencies = rng.uniform(0, 40, n) / t[-1]
    waves = np.sin(t[:, None] * frequencies + rng.uniform(0, 2 * np.pi, n))
    waves[1:-1] *= -(frequencies**2)
    return waves


DESIGNS = {
    maker.__name__: maker for maker in (bumps, kernels, splines, hinges, powers, decays, lags, dummies, collocation)
}


def design(name, m=600, n=20, *, span=100.0, noise=0.0, dtype=float, seed=0):
    """Return the m×n matrix of that name at points from 0 to `span`, and a smooth b plus `noise` times its size.

    It is wide if n > m. A complex type turns each column, and b, by an angle. Where the type cannot hold the squares
    of a column's entries, the column is divided by a power of two.
    """
    rng = np.random.default_rng(seed)
    t = np.linspace(0, span, m)
    A = DESIGNS[name](t, n, rng)
    b = np.sin(9 * t / span + 1) + t / span
    if name == "collocation":
        b[1:-1] = -((9 / span) ** 2) * np.sin(9 * t[1:-1] / span + 1)
    b += noise * np.median(abs(b)) * rng.standard_normal(m)

    excess = np.frexp(abs(A).max(axis=0))[1] - (np.finfo(dtype).maxexp // 2 - 16)
    A = np.ldexp(A, -np.maximum(excess, 0))
    if np.dtype(dtype).kind == "c":
        A, b = A * np.exp(1j * np.arange(n)), b * np.exp(0.5j)
    return A.astype(dtype), b.astype(dtype)


def stacked(A, b, *, weights=None, ridge=None, intercept=False):
    """Return the plain problem with the same objective, in extended precision. An intercept is its last unknown."""
    A = A.toarray() if scipy.sparse.issparse(A) else np.asarray(A)
    extended = np.result_type(A, b, np.longdouble)
    m, n = A.shape
    A, b = A.astype(extended), np.asarray(b, extended)
    if intercept:
        A = np.column_stack([A, np.ones(m)])
    if weights is not None:
        roots = np.sqrt(np.asarray(weights, np.longdouble))
        A, b = A * roots[:, None], b * roots
    if ridge is not None:
        roots = np.sqrt(np.broadcast_to(np.asarray(ridge, np.longdouble), n))
        A, b = np.vstack([A, roots[:, None] * np.eye(n, A.shape[1])]), np.concatenate([b, np.zeros(n)])
    return A, b


def residual_norm(A, b, x):
    """Return ‖b − Ax‖, found in extended precision."""
    A, b = stacked(A, b)
    return float(np.linalg.norm(b - A @ np.asarray(x)))


def lapack_fit(A, b, eps=2.0**-52):
    """Return LAPACK's x for A with unit columns, in A's own units. `eps` is that of the type that the data came in."""
    return _lapack_fit_and_rank(*stacked(A, b), CUTOFFS[0] * eps)[0]


def _lapack_fit_and_rank(A, b, rcond):
    double = complex if A.dtype.kind == "c" else float
    lengths = np.linalg.norm(A, axis=0)
    lengths[lengths == 0] = 1
    scaled_x, _, rank, _ = np.linalg.lstsq((A / lengths).astype(double), b.astype(double), rcond)
    return scaled_x / lengths, rank


def misfit(A, b, x, *, weights=None, ridge=None, intercept=None):
    """Return how far the fit is from LAPACK's on scaled columns, as a share of what is allowed. Up to 1 passes.

    b is a vector, `ridge` a number or one for each column, and `intercept` the fitted value. What is judged is the
    square root of the objective. It may exceed LAPACK's only by the rounding of LAPACK's own terms.
    """
    eps = max(np.finfo(np.result_type(np.asarray(x), np.float32)).eps, np.finfo(float).eps)
    A, b = stacked(A, b, weights=weights, ridge=ridge, intercept=intercept is not None)
    x = np.asarray(x) if intercept is None else np.append(x, intercept)
    if not np.isfinite(x).all():
        return np.inf
    r_norm = residual_norm(A, b, x)
    for cutoff in CUTOFFS:
        best, rank = _lapack_fit_and_rank(A, b, cutoff * eps)
        least = residual_norm(A, b, best)
        rounding = eps / 2 * (np.linalg.norm(b) + np.linalg.norm(np.linalg.norm(A, axis=0) * best))
        allowance = ROUNDINGS * rounding
        if rank == min(A.shape):  # With nothing dropped, an error in x is at right angles to the least residual.
            allowance = np.hypot(least, allowance) - least + 2 * rounding
        share = float((r_norm - least) / allowance) if r_norm > least else 0.0
        if share <= 1:
            break
    return share


def assert_fits(A, b, x, **options):
    """Check that x fits as well as LAPACK's on scaled columns. The options are those of `misfit`."""
    share = misfit(A, b, x, **options)
    assert share <= 1, f"the residual exceeds LAPACK's by {share:.2g} times what rounding allows"
