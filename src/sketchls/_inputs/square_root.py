"""The square root of a ridge matrix, on the host.

Λ = λDᴴD has the square of D's condition number. An eigensolver finds its small eigenvalues only to within u‖Λ‖,
yet for a large λ those are what the fit depends on. So Λ is taken to the basis of its computed eigenvectors in
doubled precision. There it is graded, and Cholesky's method finds the small part to its own relative accuracy.
"""

import math

import numpy as np
from scipy.linalg import get_lapack_funcs

from sketchls._common import Host, power_of_two

_U = 2.0**-53
_TOLERANCE = 4e-6  # On symmetry and definiteness: what a kernel matrix that was formed in single precision needs.
_BENIGN = 1e-4  # An eigenvalue above this share of the largest has enough correct digits as it is.
_DOUBLED_MARGIN = 100  # Over the expected rounding of a product in doubled precision.
_LEFTOVER_MARGIN = 10  # What a pivoted factorization leaves out can be several times its last pivot.
_ENTRY_ROUNDINGS = 4  # An entry of Λ has been through a few operations.
_SLICES = 3  # Three slices of about 20 bits leave a remainder whose own rounding is below u².


class LatestRoot:
    """Remembers one `square_root`, which takes as long as many solves with a factor that is at hand."""

    def __init__(self) -> None:
        self._latest: tuple[Host, tuple[Host, Host | None]] | None = None

    def of(self, ridge: Host) -> tuple[Host, Host | None]:
        latest = self._latest
        if latest is None or not np.array_equal(latest[0], ridge):
            latest = self._latest = ridge.copy(), square_root(ridge)
        return latest[1]


def square_root(ridge: Host) -> tuple[Host, Host | None]:
    """Return L with LᴴL = `ridge`, and the penalty's `doubt`. Refuse a matrix that is not positive semidefinite."""
    ridge = ridge.astype(np.result_type(ridge, float))
    n = len(ridge)
    scale = power_of_two(np.sqrt(abs(ridge.diagonal())))
    unit = ridge / scale / scale[:, None]
    if abs(unit - unit.conj().T).max() > _TOLERANCE:
        raise ValueError("ridge is not symmetric (Hermitian). Pass Λ itself; for a penalty ‖Lx‖², that is LᴴL.")
    unit = (unit + unit.conj().T) / 2
    values, V = np.linalg.eigh(unit)
    largest = values[-1]
    if not values[0] >= -_TOLERANCE * max(largest, 1):
        raise ValueError(
            "ridge is indefinite: it has a negative eigenvalue, so the penalty can be negative. "
            "Pass a positive semidefinite matrix."
        )
    Vh = V.conj().T
    if values[0] > _BENIGN * largest:
        return np.sqrt(values)[:, None] * Vh * scale, None

    graded = Vh @ _doubled_product(unit, V)
    graded = np.tril(graded) + np.tril(graded, -1).conj().T  # A smaller eigenvalue's column has less rounding.
    doubled_noise = _DOUBLED_MARGIN * n * _U**2 * largest
    L, leftover = _pivoted_cholesky(graded, doubled_noise)
    if len(L) < n and leftover <= _LEFTOVER_MARGIN * doubled_noise:
        # The entries are exact, since rounded ones would not have left Λ singular to this precision.
        return _padded(L) @ Vh * scale, None

    # Otherwise an eigenvalue that is only rounding would become a penalty that looks real.
    noise = _ENTRY_ROUNDINGS * math.sqrt(n) * _U * largest
    lost = values <= noise
    L, _ = _pivoted_cholesky(graded * ~lost * ~lost[:, None], 0)
    root = _padded(L) @ Vh * scale
    if not lost.any():
        return root, None
    is_penalised = ridge.any(axis=0)
    return root, math.sqrt(noise) * Vh[lost] * (scale * is_penalised)


def _pivoted_cholesky(C: Host, floor: float) -> tuple[Host, float]:
    """Return the rows of C's factor down to a pivot of `floor`, and the largest entry of what they leave out."""
    R, order, rank, _ = get_lapack_funcs("pstrf", (C,))(C, tol=floor)
    L = np.triu(R)[:rank, np.argsort(order)]
    rest = order[rank:] - 1
    leftover = C[np.ix_(rest, rest)] - L[:, rest].conj().T @ L[:, rest]
    return L, float(abs(leftover).max(initial=0))


def _padded(L: Host) -> Host:
    """Return L with enough rows of zeros to be square."""
    return np.pad(L, [(0, L.shape[1] - len(L)), (0, 0)])


def _doubled_product(A: Host, B: Host) -> Host:
    """Return AB with an error of about u|AB| + u²|A||B|, from slices whose products are exact (Ozaki's splitting)."""
    if np.iscomplexobj(A):
        both = _doubled_product(np.block([[A.real, -A.imag], [A.imag, A.real]]), np.vstack([B.real, B.imag]))
        return both[: len(A)] + 1j * both[len(A) :]
    bits = (52 - len(B).bit_length()) // 2  # A sum of len(B) products of two such slices is exact.
    slices_of_A = _slices(A, bits)
    slices_of_B = _slices(B, bits)

    total = np.zeros(B.shape)
    error = np.zeros(B.shape)
    for i, j in sorted(np.ndindex(_SLICES + 1, _SLICES + 1), key=sum):
        if i + j > _SLICES + 1 or not slices_of_A[i].any():
            continue
        # Knuth's two-sum
        term = slices_of_A[i] @ slices_of_B[j]
        new_total = total + term
        added = new_total - total
        error += (total - (new_total - added)) + (term - added)
        total = new_total
    return total + error


def _slices(M: Host, bits: int) -> list[Host]:
    """Return matrices that add up to M. All but the last are multiples of one power of two, with this many bits."""
    parts = []
    step = 2 * float(power_of_two(abs(M).max()))
    for _ in range(_SLICES):
        step /= 2.0**bits
        parts.append(np.round(M / step) * step)
        M = M - parts[-1]
    return [*parts, M]
