"""The gradients of a stack of fits, by the formulas of `pull_back.py`, with every member at once.

The backward pass factors the members again, since keeping their triangles would cost the forward pass its memory.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from array_api_compat import array_namespace, device

from sketchls._autodiff.call import Inputs
from sketchls._autodiff.pull_back import Outputs
from sketchls._common import Array
from sketchls._inputs.members import holds_vectors


class Found(NamedTuple):
    """What the backward pass needs of the forward pass."""

    x: Array
    rank: Array
    converged: Array


def pull_back_stack(inputs: Inputs, root: Array | None, found: Found, bars: Outputs, intercept: bool) -> Inputs:
    """Return the gradients in A, b, the weights and a scalar ridge, of which the caller takes those that it wants.

    All arrays are of one library, and have the type of the arithmetic. `root` is the ridge's L, or a vector for a
    multiple of the identity. A's gradient is a function that returns it, since it is as large as A.
    """
    xp = array_namespace(inputs.A)
    A = inputs.A
    shape = tuple(found.rank.shape)
    m, n = A.shape[-2:]
    equations = max(m - intercept, 0)
    is_wide = equations < n and (root is None or root.ndim == 1)
    _check_differentiable(xp, found, equations if is_wide else n)

    is_vector = holds_vectors(tuple(A.shape), tuple(inputs.b.shape))
    b, x = (each[..., None] if is_vector else each for each in (inputs.b, found.x))
    k = x.shape[-1]

    def bar(given: Array | None, height: int) -> Array:
        if given is None:
            return xp.zeros((*shape, height, k), dtype=x.dtype, device=device(x))
        return xp.reshape(given, (*shape, height, k))

    w = xp.ones(m, dtype=xp.real(x).dtype, device=device(x)) if inputs.weights is None else inputs.weights
    stack = _Stack(xp, A, b, w[..., None], x, root, intercept)
    x_bar = bar(bars.x, n)
    c_bar = bar(bars.intercept if intercept else None, 1)
    rho_bar = xp.real(bar(bars.residual_norm, 1))
    parts = stack.wide(x_bar, c_bar, rho_bar) if is_wide else stack.tall(x_bar, c_bar, rho_bar)

    Wp = stack.w * (parts.p + parts.g * parts.r)
    w_bar = xp.sum(xp.real(xp.conj(parts.p + parts.g * parts.r / 2) * parts.r), axis=-1)

    def of_A() -> Array:
        return _summed(xp, xp.concat([parts.y, -Wp], axis=-1) @ _adjoint(xp, xp.concat([parts.q, x], axis=-1)), A)

    return Inputs(
        A=of_A,
        b=_summed(xp, Wp[..., 0] if is_vector else Wp, inputs.b),
        weights=_summed(xp, w_bar, w),
        ridge=parts.ridge_bar,
    )


class _Parts(NamedTuple):
    """With Ā = y·qᴴ − W(p + gr)·xᴴ."""

    r: Array
    p: Array
    g: Array
    y: Array
    q: Array
    ridge_bar: Array


class _Stack:
    """The members, centred if there is an intercept. Weights are a column, and all leading axes broadcast."""

    def __init__(self, xp: Any, A: Array, b: Array, w: Array, x: Array, root: Array | None, intercept: bool) -> None:
        self._xp = xp
        self._x = x
        self._root = root
        self._intercept = intercept
        self.w = w
        self._s = xp.sqrt(w)
        self._total_weight = _nonzero(xp, xp.sum(w, axis=-2, keepdims=True))
        self._A, self._means = self._centred(A)
        self._b, _ = self._centred(b)
        self._weighted = self._s * self._A

    def _centred(self, M: Array) -> tuple[Array, Array]:
        xp = self._xp
        means = xp.zeros_like(M[..., :1, :])
        for _ in range(2 if self._intercept else 0):  # The second round removes the rounding of a large mean.
            mean = xp.sum(self.w * M, axis=-2, keepdims=True) / self._total_weight
            M = M - mean
            means = means + mean
        return M, means

    def tall(self, x_bar: Array, c_bar: Array, rho_bar: Array) -> _Parts:
        xp = self._xp
        r = self._b - self._A @ self._x
        g = self._share(rho_bar, r)
        L = None if self._root is None else self._dense_root(self._x.shape[-2])
        x_bar = self._through_intercept(x_bar, c_bar)
        if L is not None:
            x_bar = x_bar - g * (_adjoint(xp, L) @ (L @ self._x))
        v = _solve_normal(xp, _triangle(xp, self._weighted, L), x_bar)
        p = self._A @ v + c_bar / self._total_weight
        return _Parts(r, p, g, self.w * r, v, -xp.sum(xp.real(xp.conj(v) * self._x)))

    def wide(self, x_bar: Array, c_bar: Array, rho_bar: Array) -> _Parts:
        """With S = √W, K = SAAᴴS + λI is small, and x = AᴴSη for Kη = Sb. Nothing here divides by λ."""
        xp = self._xp
        ridge = 0.0 if self._root is None else xp.real(self._root[0]) ** 2
        transposed = _adjoint(xp, self._weighted)
        if self._intercept:  # Centring has made s a null vector of K. No right-hand side has a part along it.
            size = _nonzero(xp, xp.max(xp.abs(transposed), axis=(-2, -1), keepdims=True))
            row = xp.astype(size * self._s.mT / xp.sqrt(self._total_weight), transposed.dtype)
            transposed = xp.concat([transposed, row], axis=-2)
        R = _triangle(xp, transposed, None if self._root is None else self._dense_root(self._A.shape[-2]))

        eta = _solve_normal(xp, R, self._s * self._b)
        is_absent = self.w == 0  # Only a ridge makes up for such a row, so there λ is not zero.
        r = xp.where(is_absent, self._b - self._A @ self._x, ridge * eta / _nonzero(xp, self._s))
        g = self._share(rho_bar, r)
        x_bar = self._through_intercept(x_bar, c_bar) - g * ridge * self._x
        t = _solve_normal(xp, R, self._weighted @ x_bar)
        q = x_bar - _adjoint(xp, self._weighted) @ t
        p = t / _nonzero(xp, self._s)
        if self._root is not None:
            p = xp.where(is_absent, self._A @ q / ridge, p)
        return _Parts(r, p + c_bar / self._total_weight, g, self._s * eta, q, -xp.sum(xp.real(xp.conj(t) * eta)))

    def _through_intercept(self, x_bar: Array, c_bar: Array) -> Array:
        return x_bar - _adjoint(self._xp, self._means) * c_bar

    def _share(self, rho_bar: Array, r: Array) -> Array:
        """Return g = ρ̄/ρ. At zero a norm has no gradient, and zero is the usual subgradient."""
        xp = self._xp
        rho = xp.linalg.vector_norm(self._s * r, axis=-2, keepdims=True)
        return xp.where(rho > 0, rho_bar / _nonzero(xp, rho), xp.zeros_like(rho))

    def _dense_root(self, order: int) -> Array:
        root: Array = self._root
        return root if root.ndim == 2 else root[0] * self._xp.eye(order, dtype=root.dtype, device=device(root))


def _check_differentiable(xp: Any, found: Found, full_rank: int) -> None:
    if not full_rank:
        raise ValueError("The problems have no equation for x, or no x, and sketchls computes no gradient for that.")
    troubles = [
        (found.rank < full_rank, "A has a low rank. There x jumps, so it has no derivative. Add a ridge."),
        (~found.converged, "the solve did not converge, so x is not the minimiser. Raise max_iter or tol."),
    ]
    for is_troubled, message in troubles:
        places = xp.nonzero(xp.reshape(is_troubled, (-1,)))[0]
        if count := places.shape[0]:
            first = [int(i) for i in np.unravel_index(int(places[0]), tuple(is_troubled.shape))]
            total = math.prod(is_troubled.shape)
            raise ValueError(f"In {count:,} of the {total:,} fits, of which the first is {first}, {message}")


def _triangle(xp: Any, M: Array, L: Array | None) -> Array:
    if L is not None:
        M = xp.concat([xp.broadcast_to(L, (*M.shape[:-2], *L.shape)), M], axis=-2)
    return xp.linalg.qr(M)[1]


def _solve_normal(xp: Any, R: Array, B: Array) -> Array:
    """Return (RᴴR)⁻¹B. On an upper triangle LU never pivots, and reversing Rᴴ makes it one."""
    R = xp.broadcast_to(R, (*np.broadcast_shapes(R.shape[:-2], B.shape[:-2]), *R.shape[-2:]))
    B = xp.broadcast_to(B, (*R.shape[:-1], B.shape[-1]))
    reversed_half = xp.linalg.solve(xp.flip(_adjoint(xp, R), axis=(-2, -1)), xp.flip(B, axis=-2))
    return xp.linalg.solve(R, xp.flip(reversed_half, axis=-2))


def _adjoint(xp: Any, M: Array) -> Array:
    return xp.conj(M).mT


def _nonzero(xp: Any, x: Array) -> Array:
    return xp.where(x == 0, xp.ones_like(x), x)


def _summed(xp: Any, gradient: Array, given: Array) -> Array:
    """Return the sum of a gradient over the axes along which its input was broadcast."""
    padded = (1,) * (gradient.ndim - given.ndim) + tuple(given.shape)
    axes = tuple(axis for axis, size in enumerate(padded) if size != gradient.shape[axis])
    return xp.reshape(xp.sum(gradient, axis=axes) if axes else gradient, tuple(given.shape))
