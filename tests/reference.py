"""Accuracy measured independently of the product: extended-precision residuals and A's own SVD."""

import numpy as np
import scipy.linalg

U = 2.0**-53
U32 = 2.0**-24

STABLE = ["auto", "spir", "fossils", "sketch_and_apply", "direct"]
ITERATIVE_SKETCHING = ["iterative_sketching", "iterative_sketching_damping", "iterative_sketching_momentum"]
ACCURATE = [*STABLE, *ITERATIVE_SKETCHING, "sketch_and_precondition"]
METHODS = [*ACCURATE, "sketch_and_solve"]


def true_backward_error(A, b, x, *, scaled=True):
    """The Karlson–Waldén estimate, which is within √2 of the least relative change to A and b."""
    double = np.result_type(A, b, x, float)
    extended = np.result_type(double, np.longdouble)
    A, b, x = (np.asarray(v, double) for v in (A, b, x))
    scale = np.linalg.norm(A, axis=0) if scaled else np.ones(A.shape[1])
    r = b - A.astype(extended) @ x.astype(extended)
    g = (A.conj().T.astype(extended) @ r).astype(double) / scale
    _, sigma, Vh = np.linalg.svd(np.linalg.qr(A / scale, mode="r"), full_matrices=False)
    frobenius = np.linalg.norm(sigma)
    size = np.hypot(np.linalg.norm(b), frobenius * np.linalg.norm(x * scale))
    shift = frobenius * np.linalg.norm(r.astype(double)) / size
    return np.linalg.norm(Vh @ g / np.hypot(sigma, shift)) / size


def householder(A, b):
    Q, R = scipy.linalg.qr(A, mode="economic")
    return scipy.linalg.solve_triangular(R, Q.conj().T @ b)


def relative_error(x, expected):
    return np.linalg.norm(np.asarray(x) - expected) / np.linalg.norm(expected)


def gaussian(rng, shape, dtype=float):
    values = rng.standard_normal(shape)
    if np.dtype(dtype).kind == "c":
        values = values + 1j * rng.standard_normal(shape)
    return values.astype(dtype)
