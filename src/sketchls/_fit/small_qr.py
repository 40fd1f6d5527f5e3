"""LAPACK's QR factorization of a small real matrix, and the evidence for the x that it gives.

With one target, the time goes on making calls, and one of NumPy's takes several times as long as one of BLAS's. So
that case calls BLAS alone, and keeps its norms as Python's floats. With several targets, each norm is an array.
"""

import math
from abc import ABC, abstractmethod
from operator import mul
from typing import Any, TypeAlias

import numpy as np
from scipy.linalg.blas import ddot, dgemm, dgemv, dnrm2, dtrmm, dtrsm, dtrsv
from scipy.linalg.lapack import dgeqrf, dlange, dorgqr, dormqr, dtpqrt, dtrtri

from sketchls._common import Host, acceptance, cached

_TINY = 1e-200  # This stands in for a norm of zero. Where b is zero too, the errors come out as nothing.
_PANEL = 8  # How many reflections LAPACK applies at once.

Evidence: TypeAlias = tuple[Any, Any, Host]
"""The backward error of an x, its forward error and its residual."""


def norms(B: Host) -> Any:
    """Return the norm of a vector, or of each column of a matrix. Squares that overflow give infinity."""
    return math.sqrt(ddot(B, B)) if B.ndim == 1 else np.sqrt(np.einsum("ij,ij->j", B, B))


class SmallQR(ABC):
    """T = Q·unit_R·D, for a column-major T in double precision. D holds the `lengths` of its columns.

    u is the roundoff of the data and of x. `lead` is 1 if the first column is an intercept's, which the forward error
    leaves out. If T is singular or not finite, so is `unit_R`, and nothing may be solved.
    """

    may_hide_x = False
    """Whether some x has had an entry so small, beside its problem, that heavy rows could be hiding it."""

    def __init__(self, T: Host, u: float, lead: int) -> None:
        height, n = T.shape
        self.T = T
        self.u = u
        self.lead = lead
        self._reflections, self._factors, _, _ = dgeqrf(T)
        self._R = self._reflections[:n]  # Whatever reads this must ignore the reflections below the diagonal.
        entries = self._reflections.ravel("K")
        self.lengths: list[float] = [dnrm2(entries, j + 1, j * height) for j in range(n)]

        to_unit = np.zeros((n, n), order="F")
        for j, length in enumerate(self.lengths):
            to_unit[j, j] = 1 / (length or 1)
        self.unit_R: Host = dtrmm(1.0, self._R, to_unit)
        self._unit_inverse = dtrtri(self.unit_R)[0]
        self._inverse = dtrmm(1.0, to_unit, self._unit_inverse)

    @abstractmethod
    def solve(self, B: Host) -> Host:
        """Return the x of the factorization itself."""

    @abstractmethod
    def examine(self, X: Host, B: Host, b_norm: Any) -> Evidence: ...

    def correction(self, residual: Host) -> Host:
        """Return the step towards the solution from the x that has this residual."""
        return self.solve(residual)

    @cached
    def _Q(self) -> Host:
        """For many targets, one product with this stands for n reflections."""
        Q: Host = dorgqr(self._reflections, self._factors)[0]
        return Q


class TallQR(SmallQR):
    """T is A."""

    @np.errstate(all="ignore")
    def correction(self, residual: Host) -> Host:
        return self.step(self.T.T.dot(residual))  # Q would only repeat the rounding of a large residual.

    def step(self, G: Host) -> Host:
        """Return the correction for the gradient G = Aᵀr."""
        correction: Host = self._inverse.dot(self._inverse.T.dot(G))
        return correction

    def _typical_move(self, b_norm: Any, scaled_x_norm: Any, r_norm: Any) -> Any:
        rows = self._inverse[1:] if self.lead else self._inverse
        by_gradient = dlange("F", dgemm(1.0, rows, self._unit_inverse.T))
        return acceptance.typical_move(
            self.u, len(self.T), b_norm, scaled_x_norm, r_norm, dlange("F", rows), by_gradient
        )

    def _shifted(self, shift: float) -> Host:
        """Return the triangle of [R; shift·D], as the estimate of `_iteration/certificate.py` needs it."""
        n = len(self.lengths)
        below = np.zeros((n, n), order="F")
        for j, length in enumerate(self.lengths):
            below[j, j] = shift * length
        shifted: Host = dtpqrt(n, min(n, _PANEL), self._R, below)[0]
        return shifted


class OneTarget(TallQR):
    """b is a vector."""

    def solve(self, B: Host) -> Host:
        z = dormqr("L", "T", self._reflections, self._factors, B, 1)[0]
        x: Host = dtrsv(self._R, z[: len(self.lengths)])
        return x

    def examine(self, X: Host, B: Host, b_norm: float) -> Evidence:
        u = self.u
        n = len(X)
        residual = dgemv(-1.0, self.T, X, 1.0, B)
        gradient = dgemv(1.0, self.T, residual, trans=1)
        c = dgemv(1.0, self._inverse.T, gradient)
        correction = dgemv(1.0, self._inverse, c)

        terms = list(map(mul, X.tolist(), self.lengths))
        scaled_x_norm = math.hypot(*terms)
        r_norm = norms(residual)
        size = acceptance.size(n, b_norm, scaled_x_norm)
        self.may_hide_x = acceptance.tolerated_loss(u) * min(map(abs, terms)) < size
        backward_error = dnrm2(c) / (size or _TINY)
        if backward_error > acceptance.GOAL * u:  # That was only a bound.
            shifted = self._shifted(math.sqrt(n) * r_norm / size)
            backward_error = dnrm2(dtrsv(shifted, gradient, trans=1)) / size

        move = self._typical_move(b_norm, scaled_x_norm, r_norm)
        lead = self.lead
        x_norm = dnrm2(X, n - lead, lead)
        forward_error = acceptance.forward_error(u, move, dnrm2(correction, n - lead, lead), x_norm or _TINY)
        return backward_error, forward_error, residual


class ManyTargets(TallQR):
    """b is a row-major matrix."""

    def solve(self, B: Host) -> Host:
        X: Host = dtrsm(1.0, self._R, self._Q.T.dot(B).T, side=1, trans_a=1).T  # BLAS sees the transposes.
        return X

    def examine(self, X: Host, B: Host, b_norm: Host) -> Evidence:
        u = self.u
        n = len(X)
        residual = self.T.dot(X)
        np.subtract(B, residual, out=residual)
        G = self.T.T.dot(residual)
        C = self._inverse.T.dot(G)
        correction = self._inverse.dot(C)

        terms = X * np.array(self.lengths)[:, None]
        scaled_x_norm = norms(terms)
        r_norm = norms(residual)
        size = acceptance.size(n, b_norm, scaled_x_norm)
        if (acceptance.tolerated_loss(u) * abs(terms) < size).any():
            self.may_hide_x = True
        size = _nonzero(size)
        backward_error = norms(C) / size
        shifts = math.sqrt(n) * r_norm / size
        pending = (backward_error > acceptance.GOAL * u) & (shifts > 0)
        while pending.any():
            shift = shifts[pending].min()  # Shifts within a factor of two share a triangle. The least errs high.
            group = pending & (shifts <= 2 * shift)
            rows = dtrsm(1.0, self._shifted(shift), G.T[group], side=1)
            backward_error[group] = norms(rows.T) / size[group]
            pending &= ~group

        move = self._typical_move(b_norm, scaled_x_norm, r_norm)
        x_norm = _nonzero(norms(X[self.lead :]))
        forward_error = acceptance.forward_error(u, move, norms(correction[self.lead :]), x_norm)
        return backward_error, forward_error, residual


class WideQR(SmallQR):
    """T is Aᵀ, and x = QR⁻ᵀb is the solution of least norm. b is a vector or a matrix."""

    def solve(self, B: Host) -> Host:
        X: Host
        if B.ndim == 2:
            X = self._Q.dot(dtrsm(1.0, self._R, B.T, side=1).T)
        else:
            X = np.zeros(len(self.T))
            X[: len(B)] = dtrsv(self._R, B, trans=1)
            X = dormqr("L", "N", self._reflections, self._factors, X, 1, True)[0]
        return X

    def examine(self, X: Host, B: Host, b_norm: Any) -> Evidence:
        """The backward error is Rigal and Gaches's, for A with unit rows."""
        n, m = self.T.shape
        lengths = np.array(self.lengths)
        if B.ndim == 2:
            lengths = lengths[:, None]
        residual = B - self.T.T.dot(X)
        scaled_B = B / lengths
        scaled_b_norm = norms(scaled_B)
        x_norm = norms(X)
        backward_error = norms(residual / lengths) / _nonzero(acceptance.size(m, scaled_b_norm, x_norm))

        # Rounding moves x by A⁺(δb − δA·x), and within A's null space by δAᵀy, where x = Aᵀy.
        inverse = self._unit_inverse
        in_rows = dlange("F", inverse) * (scaled_b_norm**2 / m + x_norm**2 / n) ** 0.5
        in_null_space = norms(inverse.dot(inverse.T.dot(scaled_B))) * math.sqrt(1 - m / n)
        move = self.u * (in_rows**2 + in_null_space**2) ** 0.5
        correction_norm = norms(self._inverse.T.dot(residual))
        return backward_error, acceptance.forward_error(self.u, move, correction_norm, _nonzero(x_norm)), residual


def _nonzero(values: Any) -> Any:
    return values + (values == 0) * _TINY
