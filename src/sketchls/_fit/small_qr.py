"""LAPACK's QR factorization of a small real matrix, and the evidence for the x that it gives.

With one target, the time goes on making calls, and one of NumPy's takes several times as long as one of BLAS's. So
that case calls BLAS alone, and keeps its norms as Python's floats. With several targets, each norm is an array.
"""

import math
from abc import ABC, abstractmethod
from operator import add, mul
from typing import Any, TypeAlias

import numpy as np
from scipy.linalg.blas import ddot, dgemm, dgemv, dnrm2, dtrmm, dtrsm, dtrsv
from scipy.linalg.lapack import dgeqrf, dlange, dorgqr, dormqr, dtpqrt, dtrtri

from sketchls._backends import Backend
from sketchls._common import Host, acceptance, cached, split, tree_reduce

DOUBLE_ROUNDOFF = 2.0**-53
_MOST_CORRECTIONS = 2
_STEP_ROUNDINGS = 16  # A step by QR's factor leaves at most this many times κu of the error.
_TINY = 1e-200  # This stands in for a norm of zero. Where b is zero too, the errors come out as nothing.
_BLOCK = 32  # Given room for this many reflections, LAPACK applies them together to a matrix of many columns.
_CHAIN = 256  # terms
_PANEL = 16  # How many reflections LAPACK applies at once.

Results: TypeAlias = tuple[Host, Any, Any, list[Any]]
"""The unknowns, the residual norm, the forward error, and the backward error of each iterate."""
Evidence: TypeAlias = tuple[Any, Any, Host, Any]
"""The backward error of an x, its forward error, its residual, and the norm of that."""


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
        self.reflected_rows = height
        self._reflections, self._factors, _, _ = dgeqrf(T, _BLOCK * n)
        self._R = self._reflections[:n].copy("F")  # BLAS ignores the reflections below the diagonal.

        entries = self._reflections.ravel("K")
        self.lengths: list[float] = []
        self.to_unit = to_unit = np.zeros((n, n)).T
        """D⁻¹."""
        for j in range(n):
            length = dnrm2(entries, j + 1, j * height)
            self.lengths.append(length)
            to_unit[j, j] = 1 / (length or 1)
        self.unit_R: Host = dtrmm(1.0, self._R, to_unit)
        self._unit_inverse = dtrtri(self.unit_R)[0]
        self._inverse = dtrmm(1.0, to_unit, self._unit_inverse)

    def fit(self, B: Host, b_norm: Any) -> Results:
        """Return the x of the factorization, corrected if its certificate asks for that."""
        u = self.u
        X = self.solve(B)
        history = []
        while True:
            if u > DOUBLE_ROUNDOFF:  # What is certified must be what is returned.
                X = X.astype(np.float32).astype(np.float64)
            backward_error, forward_error, residual, r_norm = self.examine(X, B, b_norm)
            history.append(backward_error)
            worst = backward_error if B.ndim == 1 else backward_error.max()
            if worst <= acceptance.GOAL * u or len(history) > _MOST_CORRECTIONS:
                return X, r_norm, forward_error, history
            X += self.correction(residual)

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
        Q: Host = dorgqr(self._reflections, self._factors, _BLOCK * len(self.lengths))[0]
        return Q


class TallQR(SmallQR):
    """T is A."""

    @np.errstate(all="ignore")
    def correction(self, residual: Host) -> Host:
        G = self.T.T.dot(residual)  # Q would only repeat the rounding of a large residual.
        correction: Host = self._inverse.dot(self._inverse.T.dot(G))
        return correction

    def _typical_move(self, b_norm: Any, scaled_x_norm: Any, r_norm: Any) -> Any:
        rows = self._inverse[1:] if self.lead else self._inverse
        by_gradient = dlange("F", dgemm(1.0, rows, self._unit_inverse.T))
        return acceptance.typical_move(
            self.u, len(self.T), b_norm, scaled_x_norm, r_norm, dlange("F", rows), by_gradient
        )

    def _shifted(self, shift: float) -> Host:
        """Return the triangle of [unit_R; shift·I], as the estimate of `_iteration/certificate.py` needs it."""
        n = len(self.lengths)
        below = np.zeros(n * n)
        below[:: n + 1] = shift
        shifted: Host = dtpqrt(n, min(n, _PANEL), self.unit_R, below.reshape(n, n).T)[0]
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

        r_norm = norms(residual)
        scaled_x_norm, size = self._sizes(X, b_norm)
        backward_error = dnrm2(c) / size
        if backward_error > acceptance.GOAL * u:  # That was only a bound.
            shifted = self._shifted(math.sqrt(n) * r_norm / size)
            backward_error = dnrm2(dtrsv(shifted, dgemv(1.0, self.to_unit, gradient), trans=1)) / size

        move = self._typical_move(b_norm, scaled_x_norm, r_norm)
        lead = self.lead
        x_norm = dnrm2(X, n - lead, lead)
        forward_error = acceptance.forward_error(u, move, dnrm2(correction, n - lead, lead), x_norm or _TINY)
        return backward_error, forward_error, residual, r_norm

    def _sizes(self, x: Host, b_norm: float) -> tuple[float, float]:
        """Return ‖Dx‖, and the size to which errors are relative. Note whether an entry of x is lost beside that."""
        terms = list(map(mul, x.tolist(), self.lengths))
        scaled_x_norm = math.hypot(*terms)
        size = acceptance.size(len(terms), b_norm, scaled_x_norm)
        self.may_hide_x = acceptance.tolerated_loss(self.u) * min(map(abs, terms)) < size
        return scaled_x_norm, size or _TINY


class ByBlocks(OneTarget):
    """A larger problem in double precision, whose x comes nearer the true solution than QR's.

    T may have any type and layout, since it is read in blocks. It is factored along with b, and serves for no other.
    """

    def __init__(self, T: Host, u: float, lead: int, b: Host, backend: Backend) -> None:
        both = backend.triangle_of(T, b[:, None])
        super().__init__(both[:, :-1], u, lead)
        self.T = T
        self._z = both[:, -1]
        self._backend = backend

    def fit(self, B: Host, b_norm: float) -> Results:
        """One step from an exact gradient, to which the certificate is carried as in `_iteration/forward.py`."""
        n = len(self.lengths)
        start = self.solve(self._z)
        high, low, squares = self._backend.exact_gradient(self.T, None, start[:, None], B[:, None])
        c = self._inverse.T.dot(high + low)[:, 0]
        x = start + self._inverse.dot(c)
        defect = norms(c)
        r_norm = math.sqrt(abs(squares[0] - defect**2))

        scaled_x_norm, size = self._sizes(x, b_norm)
        cond = math.sqrt(n) * dlange("F", self._unit_inverse)
        leftover = _STEP_ROUNDINGS * self.u * cond * defect
        history = [defect / size, leftover / size + self.u]
        move = self._typical_move(b_norm, scaled_x_norm, r_norm)
        next_step = leftover * dlange("F", self._inverse[self.lead :])
        forward_error = acceptance.forward_error(self.u, move, next_step, norms(x[self.lead :]) or _TINY)
        return x, r_norm, forward_error, history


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
            rows = dtrsm(1.0, self._shifted(shift), G.T[group] / self.lengths, side=1)
            backward_error[group] = norms(rows.T) / size[group]
            pending &= ~group

        move = self._typical_move(b_norm, scaled_x_norm, r_norm)
        x_norm = _nonzero(norms(X[self.lead :]))
        forward_error = acceptance.forward_error(u, move, norms(correction[self.lead :]), x_norm)
        return backward_error, forward_error, residual, r_norm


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
        if B.ndim == 1:
            residual = dgemv(-1.0, self.T, X, 1.0, B, trans=1)
        else:  # One product would add up a whole row in one chain, and hide x's error in its own.
            residual = B - tree_reduce(add, (self.T[rows].T.dot(X[rows]) for rows in split(n, _CHAIN)))
        scaled_B = self.to_unit.dot(B)
        scaled_b_norm = norms(scaled_B)
        x_norm = norms(X)
        backward_error = norms(self.to_unit.dot(residual)) / _nonzero(acceptance.size(m, scaled_b_norm, x_norm))

        # Rounding moves x by A⁺(δb − δA·x), and within A's null space by δAᵀy, where x = Aᵀy.
        inverse = self._unit_inverse
        in_rows = dlange("F", inverse) * (scaled_b_norm**2 / m + x_norm**2 / n) ** 0.5
        in_null_space = norms(inverse.dot(inverse.T.dot(scaled_B))) * math.sqrt(1 - m / n)
        move = self.u * (in_rows**2 + in_null_space**2) ** 0.5
        correction_norm = norms(self._inverse.T.dot(residual))
        forward_error = acceptance.forward_error(self.u, move, correction_norm, _nonzero(x_norm))
        return backward_error, forward_error, residual, norms(residual)


def _nonzero(values: Any) -> Any:
    return values + (values == 0) * _TINY
