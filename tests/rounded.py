"""Problems that are made in extended precision and then rounded, so that the true forward error of an x is known."""

from dataclasses import dataclass, field

import numpy as np
import pytest
from designs import stacked
from reference import gaussian

needs_long_double = pytest.mark.skipif(np.finfo(np.longdouble).nmant < 63, reason="needs another system's long double")


def extended(values):
    return np.asarray(values, np.result_type(values, np.longdouble))


def unrounded(values, rng):
    """Return numbers in extended precision that round to these. Zeros stay."""
    if np.iscomplexobj(values):
        return unrounded(values.real, rng) + 1j * unrounded(values.imag, rng)
    return extended(values) + extended(np.spacing(values)) * (values != 0) * rng.uniform(-0.499, 0.499, values.shape)


def least_squares(A, b):
    """Return the solution of least norm for an A of full rank, in extended precision, however uneven it is."""
    m, n = A.shape
    if m >= n:
        rows, reflectors, R, columns = _pivoted_qr(A)
        z = _reflected(reflectors, b[rows])
        x = np.zeros(n, z.dtype)
        for j in reversed(range(n)):
            x[j] = (z[j] - R[j] @ x) / R[j, j]
        return x[np.argsort(columns)]
    rows, reflectors, R, columns = _pivoted_qr(A.conj().T)
    z = np.zeros(n, np.result_type(A, b))
    for j in range(m):
        z[j] = (b[columns[j]] - R[:, j].conj() @ z[:m]) / R[j, j].conj()
    return _reflected(reflectors[::-1], z)[np.argsort(rows)]


def _pivoted_qr(A):
    """With its rows sorted and its columns pivoted, Householder QR changes each row by that row's rounding alone."""
    rows = np.argsort(-abs(A).max(axis=1))
    W = A[rows].T.copy()
    n = len(W)
    columns = np.arange(n)
    reflectors = []
    for j in range(n):
        pivot = j + np.argmax(abs(W[j:, j:]).max(axis=1))
        W[[j, pivot]], columns[[j, pivot]] = W[[pivot, j]], columns[[pivot, j]]
        v = W[j, j:].copy()
        v[0] += (np.sign(v[0]) or 1) * np.linalg.norm(v)
        v /= np.linalg.norm(v)
        W[j:, j:] -= np.outer(W[j:, j:] @ v.conj(), 2 * v)
        reflectors.append(v)
    return rows, reflectors, np.triu(W.T[:n]), columns


def _reflected(reflectors, vector):
    vector = vector.astype(np.result_type(vector, reflectors[0]))
    for v in reflectors:
        vector[-len(v) :] -= 2 * v * (v.conj() @ vector[-len(v) :])
    return vector


@dataclass
class Rounded:
    A: np.ndarray
    b: np.ndarray
    x: np.ndarray
    """The solution before A and b were rounded."""
    options: dict = field(default_factory=dict)

    @classmethod
    def of(cls, A, b, dtype=float, **options):
        """Return the rounded problem. A must have full rank, unless there is a ridge."""
        m, n = A.shape
        if m >= n:
            x = least_squares(*stacked(A, b, **options))[:n]
        elif options.get("intercept"):  # It does not count in the norm.
            contrasts = extended(np.eye(m)[1:]) - 1 / np.longdouble(m)
            x = least_squares(contrasts @ A, contrasts @ b)
        elif "ridge" in options:
            x = least_squares(np.hstack([A, np.sqrt(np.longdouble(options["ridge"])) * np.eye(m)]), b)[:n]
        else:
            x = least_squares(A, b)
        return cls(A.astype(dtype), b.astype(dtype), x, options)

    def error(self, x):
        """Return ‖x − x⋆‖/‖x‖."""
        x = extended(np.asarray(x))
        return float(np.linalg.norm(x - self.x) / np.linalg.norm(x))


def graded(rng, m, n, cond, dtype=float):
    """Return a matrix in extended precision, with entries near 1 and singular values that fall to 1/cond."""
    rank = min(m, n)
    left, right = (np.linalg.qr(gaussian(rng, (size, rank), dtype))[0] for size in (m, n))
    return extended(left * np.geomspace(1, 1 / cond, rank)) @ extended(right.T) * np.sqrt(np.longdouble(m * n))


def with_residual(rng, A, share):
    """Return a b whose x has terms of one size, and whose least residual is about this share of ‖Ax‖."""
    m, n = A.shape
    dtype = complex if np.iscomplexobj(A) else float
    lengths = np.linalg.norm(A, axis=0)
    fitted = A @ (gaussian(rng, n, dtype) / lengths)
    if m <= n or not share:
        return fitted
    sizes = np.linalg.norm(A / lengths, axis=1)
    r = sizes * gaussian(rng, m, dtype)
    r -= A @ least_squares(A, r)
    return fitted + r * (share * np.linalg.norm(fitted) / np.linalg.norm(r))


def even(rng, m, n, cond, residual, dtype=float, **options):
    A = graded(rng, m, n, cond, complex if np.dtype(dtype).kind == "c" else float)
    return Rounded.of(A, with_residual(rng, A, residual), dtype, **options)


def uneven_columns(rng, m, n, cond, residual, dtype=float):
    A = graded(rng, m, n, cond) * np.geomspace(1, 1e8 if m > n else 1e3, n)
    return Rounded.of(A, with_residual(rng, A, residual), dtype)


def uneven_rows(rng, m, n, cond, residual, dtype=float):
    A = graded(rng, m, n, cond) * np.exp(2 * rng.standard_normal((m, 1)))
    return Rounded.of(A, with_residual(rng, A, residual), dtype)


def weighted(rng, m, n, cond, residual, dtype=float):
    return even(rng, m, n, cond, residual, dtype, weights=np.exp(2 * rng.standard_normal(m)))


def with_ridge(rng, m, n, cond, residual, dtype=float):
    return even(rng, m, n, cond, residual, dtype, ridge=m * 10.0 ** rng.integers(-16, 6))


def with_intercept(rng, m, n, cond, residual, dtype=float):
    """The means are up to 10,000 times the spread."""
    A = graded(rng, m, n, cond)
    b = with_residual(rng, A, residual)
    largest = 10.0 ** rng.integers(0, 5 if dtype is float else 3)
    return Rounded.of(A + largest * rng.standard_normal(n), b + largest * rng.standard_normal(), dtype, intercept=True)


def heavy_rows(rng, m, n, cond, residual, dtype=float, orders=None):
    """A few rows are constraints, which outweigh the rest by many orders. In a wide matrix they are columns."""
    A = graded(rng, m, n, min(cond, 1e4))
    b = with_residual(rng, A, residual)
    sizes = np.ones(max(m, n))
    sizes[rng.choice(len(sizes), min(m, n) // 3, replace=False)] = 10.0 ** (orders or rng.integers(4, 18))
    return Rounded.of(A * sizes[:, None], b * sizes, dtype) if m > n else Rounded.of(A * sizes, b, dtype)


def low_rank(rng, m, n, cond, residual, dtype=float):
    """A is a product of two thin matrices, so every column takes part in a dependence."""
    rank = 2 * min(m, n) // 3
    left, right = graded(rng, m, rank, cond), graded(rng, rank, n, 1) / n
    b = with_residual(rng, left, residual)
    x = least_squares(right, least_squares(left, b))
    return Rounded((left @ right).astype(dtype), b.astype(dtype), x)


def repeated_column(rng, m, n, cond, residual, dtype=float):
    whole = even(rng, m, n, cond, residual, dtype)
    x = np.append(whole.x, whole.x[0] / 2)
    x[0] /= 2
    return Rounded(np.column_stack([whole.A, whole.A[:, 0]]), whole.b, x)


def sparse(rng, m, n, cond, residual, dtype=float):
    """A quarter of the entries are there, and the last column is nearly the first."""
    A = extended(rng.standard_normal((m, n)) * (rng.random((m, n)) < 0.25)) / 3
    A[:, -1] = A[:, 0] + A[:, -1] / cond
    return Rounded.of(A, with_residual(rng, A, residual), dtype)
