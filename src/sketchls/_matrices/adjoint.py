"""The test of an operator's adjoint. With a wrong one, the solver would certify the solution of another problem.

For random x and y, ⟨y, Ax⟩ − ⟨Aᴴy, x⟩ is about the Frobenius norm of the adjoint's error, and ‖Ax‖ about that of A. So
one wrong entry among N shows as 1/√N. What rounding alone explains is measured, by how far each product is from linear.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from sketchls._backends import CPU, Backend
from sketchls._common import Array, ConvergenceWarning, DType, Host, warn

Product: TypeAlias = Callable[[Array], Array]

_WRONG = 1e-4  # A smaller error may be that of an approximation which the caller has chosen, and is only warned of.
_NEGLIGIBLE = 1e-10  # Two algorithms for one matrix can differ by this much, though each rounds far less.
_ROUNDINGS = 30  # The margin over the rounding that is measured, and over that of the declared type.
_MOST_SCALING = 1e6  # Magnifying a smaller column any further would only magnify its rounding.
_MIXTURE = np.array([[0.61], [0.87]])  # Of two probes. No power of two, so that the third is rounded otherwise.


def check_adjoint(
    backend: Backend, forward: Product, adjoint: Product, shape: tuple[int, int], dtype: DType, name: str
) -> None:
    """Refuse an adjoint that is missing or wrong, and warn of one that is inexact. Three products each way."""
    m, n = shape
    rng = np.random.default_rng(0)
    is_complex = backend.is_complex(dtype)
    Y = _probes(rng, m, is_complex) / m  # They are small enough that a product with finite entries is finite.
    try:
        Z, Z_error = _products(backend, adjoint, Y, name)
    except (NotImplementedError, TypeError) as error:  # The second is how `rmatmat` says so.
        _products(backend, forward, _probes(rng, n, is_complex) / n, name)  # A fault of both is not the adjoint's.
        raise TypeError(
            f"{name} is a LinearOperator without a working adjoint, which least squares needs. "
            f"Give it an rmatvec that computes {name}ᴴy."
        ) from error
    X = _probes(rng, n, is_complex) * _balance(Z) / n
    AX, AX_error = _products(backend, forward, X, name)

    mismatch = _norm(Y.conj().T @ AX - Z.conj().T @ X)
    size = max(_norm(AX) / m, _norm(Z * abs(X)))
    rounding = _norm(AX_error) / m + _norm(Z_error * abs(X[:, :1])) + backend.roundoff(dtype) * size
    if mismatch <= _ROUNDINGS * rounding + _NEGLIGIBLE * size:
        return
    found = f"⟨{name}x, y⟩ and ⟨x, {name}ᴴy⟩ differ by {mismatch / size:.0e} of their size"
    if mismatch > _WRONG * size:
        raise ValueError(
            f"{name}'s rmatvec is not the adjoint of its matvec: {found}. Make rmatvec apply the conjugate transpose."
        )
    warn(
        f"{name}'s rmatvec is not quite the adjoint of its matvec: {found}, which is more than their rounding. "
        "x may be off by that times the squared condition number, and the backward error does not show it.",
        ConvergenceWarning,
    )


def _probes(rng: np.random.Generator, length: int, is_complex: bool) -> Host:
    """Return two random columns with entries of size ½ to 1½, so that no entry of A counts for little."""
    draws = rng.uniform(-1, 1, (length, 2))
    real = draws + np.copysign(0.5, draws)
    return np.asarray(real * np.exp(2j * np.pi * rng.random((length, 2))) if is_complex else real)


def _products(backend: Backend, product: Product, probes: Host, name: str) -> tuple[Host, Host]:
    """Return the product with two probes, and a sample of its rounding error from that with a mixture of them."""
    results = backend.to_host(product(backend.from_host(np.hstack([probes, probes @ _MIXTURE]))))
    if not np.isfinite(results).all():
        raise ValueError(f"{name} returned NaN or infinity for a finite vector. Every entry must be finite.")
    return results[:, :2], results[:, 2:] - results[:, :2] @ _MIXTURE


def _balance(Z: Host) -> Host:
    """Return the factors that bring A's columns to one size, from Z = AᴴY. A large column must not hide the others."""
    sizes = abs(Z).max(axis=1, keepdims=True)
    if not sizes.any():
        return np.ones(sizes.shape)
    return np.asarray(1 / np.maximum(_MOST_SCALING * (sizes / sizes.max()), 1))


def _norm(values: Host) -> float:
    return float(CPU.safe_norms(values.reshape(-1, 1))[0])
