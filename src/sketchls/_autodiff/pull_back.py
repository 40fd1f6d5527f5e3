"""From the gradient of a loss in x, c and ρ = ‖r‖_W to its gradients in A, b, w and λ, whatever the array library.

A bar marks a gradient, in the sense that d(loss) = Re⟨x̄, dx⟩. Let r = b − Ax − c. Differentiating the normal equations
AᴴWr = Λx gives, for the v with (AᴴWA + Λ)v = x̄ and for p = Av,

    b̄ = Wp,    Ā = Wr·vᴴ − Wp·xᴴ,    w̄ = Re(conj(p)·r),    λ̄ = −Re(vᴴx).

An intercept is a column of ones in A. For a wide A, r vanishes with λ and v grows as 1/λ, so Wr·vᴴ is held as y·qᴴ,
with y = Wr/λ and q = λv. In the limit, q is the part of x̄ in A's null space. With g = ρ̄/ρ, the residual norm adds
−gΛx to x̄, and then gWr to Wp and g|r|²/2 to w̄.

Each column of b is a problem of its own, whose gradients are linear in its bars. So the work is done with the bars, b
and the weights all near 1, and their sizes are put back in the last step. A bar that is not finite has the size NaN,
which reaches the gradients as it would through the library's own functions. Loss scaling relies on that.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sketchls._autodiff.call import Call, Inputs
from sketchls._autodiff.linearised import Adjoint, Linearised, linearised
from sketchls._autodiff.ridge import ridge_gradient
from sketchls._autodiff.unchanged import Fingerprints, check_unchanged
from sketchls._common import Array, Host, power_of_two
from sketchls._fit.fitter import Fitter
from sketchls._inputs import on_host
from sketchls._solver.factor import NullSpace


class Outputs(NamedTuple):
    """The fields of a `Solution` that have gradients; or those gradients, with None for zero."""

    x: Any
    intercept: Any
    residual_norm: Any


class ForwardPass(NamedTuple):
    """What the backward pass needs to know of the forward pass."""

    call: Call
    fitter: Fitter
    x: Array
    converged: bool
    is_least_norm: bool
    fingerprints: Fingerprints
    factor: tuple[Host, Host] | None = None
    """R and the column scale, if the fitter is a new one that lacks them."""


def pull_back(solved: ForwardPass, inputs: Inputs, bars: Outputs, wanted: Inputs) -> Inputs:
    """Return the gradients that are `wanted`, as 2-D arrays of the back end, and None for the rest.

    Ā comes as a pair (left, right), for the caller's library to form left·rightᵀ in A's own type.
    """
    fitter = solved.fitter
    if not solved.converged:
        raise ValueError(
            "The solve did not converge, so x is not the minimiser whose gradient sketchls computes. "
            "Raise max_iter or tol, or add a ridge."
        )
    if not solved.is_least_norm:
        raise ValueError(
            f"{fitter.operand.name}'s columns differ so much in size that x is not the solution of least norm, whose "
            "gradient sketchls computes. Scale the columns to about one size."
        )
    if fitter.is_empty or 0 in solved.x.shape:
        raise ValueError("The problem has no equation for x, or no x, and sketchls computes no gradient for that.")
    with fitter.guarded():
        reads_b = wanted.A or wanted.weights or wanted.ridge or bars.residual_norm is not None
        check_unchanged(fitter, inputs, solved.fingerprints, reads_b=reads_b)
        penalty = fitter.penalty(inputs.ridge)
        rhs = fitter.right_hand_side(inputs.b, penalty)
        problem = linearised(fitter, rhs, penalty, rhs.internal(solved.x, "x"), solved.factor)
        gradients = _Gradients(problem, bars, fitter.weight_unit)
        return Inputs(
            A=gradients.of_A() if wanted.A else None,
            b=gradients.of_b() if wanted.b else None,
            weights=gradients.of_weights() if wanted.weights else None,
            ridge=gradients.of_ridge(partial(_null_space, solved.call, inputs)) if wanted.ridge else None,
        )


def _null_space(call: Call, inputs: Inputs) -> NullSpace | None:
    """Return that of the tall matrix without the ridge. A new fitter finds it, and the old one keeps its factor."""
    fitter = call.fitter(inputs)
    return fitter.system().preconditioner(None, fitter.A.working).rank.null_space


class _Gradients:
    def __init__(self, problem: Linearised, bars: Outputs, weight_unit: float) -> None:
        self._problem = problem
        self._backend = backend = problem.backend
        self._weight_unit = weight_unit
        stacked, self._bar_unit = _near_one(bars, problem)
        x_bar, c_bar, rho_bar = stacked[:-2], stacked[-2:-1], stacked[-1:].real
        x_bar = backend.cast(backend.from_host(x_bar), problem.x.dtype)
        self._c_bar = backend.cast(backend.from_host(c_bar), problem.x.dtype)

        if rho_bar.any():
            rho = problem.residual.rho
            # At zero a norm has no gradient, and zero is the usual subgradient.
            self._g = backend.from_host(np.where(rho > 0, weight_unit * rho_bar / rho, 0))
            self._adjoint = problem.adjoint(x_bar - self._g * problem.penalised_x(), self._c_bar)
            self._Wp = self._adjoint.Wp + self._g * problem.residual.Wr
        else:
            self._g = backend.from_host(rho_bar)
            self._adjoint = problem.adjoint(x_bar, self._c_bar)
            self._Wp = self._adjoint.Wp

    def of_A(self) -> tuple[Array, Array]:
        backend = self._backend
        xp = backend.xp
        problem = self._problem
        left = xp.concat([problem.residual.y, -self._Wp], axis=1)
        right = backend.conj(xp.concat([self._adjoint.q, problem.x], axis=1))
        if backend.is_complex(left.dtype) and not backend.is_complex(problem.fitter.A.dtype):  # Ā is the real part.
            left = xp.concat([xp.real(left), -xp.imag(left)], axis=1)
            right = xp.concat([xp.real(right), xp.imag(right)], axis=1)

        # With factors of one size, each fits in single precision if their product does.
        root_of_left = np.sqrt(backend.to_host(backend.safe_norms(left)))
        root_of_right = np.sqrt(backend.to_host(backend.safe_norms(right)))
        balance = power_of_two(root_of_right) / power_of_two(root_of_left)
        root_of_units = np.sqrt(self._bar_unit) * np.sqrt(problem.rhs.unit)
        is_present = (root_of_left != 0) & (root_of_right != 0)
        size = is_present * np.resize(root_of_units, left.shape[1])
        return left * backend.from_host(size * balance), right * backend.from_host(size / balance)

    def of_b(self) -> Array:
        return self._Wp * self._backend.from_host(self._bar_unit)

    def of_weights(self) -> Array:
        backend = self._backend
        xp = backend.xp
        w = self._problem.w
        p = self._adjoint.Wp / backend.nonzero(w)
        r = self._problem.residual.Wr / backend.nonzero(w)
        is_absent = w == 0
        if backend.to_host(xp.any(is_absent)):  # The solver never saw those rows.
            direct_p, direct_r = self._from_products(self._adjoint)
            p = xp.where(is_absent, direct_p, p)
            r = xp.where(is_absent, direct_r, r)
        return self._summed_in_callers_units(xp.real(backend.conj(p + self._g * r / 2) * r))

    def of_ridge(self, null_space: Callable[[], NullSpace | None]) -> Array:
        backend = self._backend
        v, x = backend.pair_to_host(self._adjoint.ridge_factor, self._problem.residual.ridge_factor)
        gradient = ridge_gradient(v, x, self._problem.M, null_space)
        return self._summed_in_callers_units(backend.from_host(gradient[None, :]))

    def _summed_in_callers_units(self, terms: Array) -> Array:
        """Return the gradient in the weights or the ridge, which all the columns of b share, from each one's part."""
        backend = self._backend
        terms = terms * backend.from_host(self._problem.rhs.unit) / self._weight_unit / self._weight_unit
        return backend.xp.sum(terms * backend.from_host(self._bar_unit), axis=1, keepdims=True)

    def _from_products(self, adjoint: Adjoint) -> tuple[Array, Array]:
        """Return p and r from their definitions, which hold on a row of no weight too."""
        backend = self._backend
        problem = self._problem
        rhs = problem.rhs
        b = backend.cast(rhs.source.storage.gather(rhs.source), problem.x.dtype)
        b = (b - backend.from_host(rhs.shift)) / backend.from_host(rhs.unit)
        p = problem.unweighted_product(problem.v(adjoint))
        r = b - problem.unweighted_product(problem.x)
        if not problem.fitter.has_intercept:
            return p, r
        # The intercept's own equations say that Σwp = c̄ and Σwr = 0, which fixes the constants.
        xp = backend.xp
        total_weight = xp.sum(problem.w)
        p = p + (self._c_bar - xp.sum(problem.w * p, axis=0)) / total_weight
        r = r - xp.sum(problem.w * r, axis=0) / total_weight
        return p, r


def _near_one(bars: Outputs, problem: Linearised) -> tuple[Host, Host]:
    """Return [x̄; c̄; ρ̄] with each column divided by its size, and those sizes.

    A column that is not finite becomes zero, and has the size NaN.
    """
    n, k = problem.x.shape
    if not problem.fitter.has_intercept:
        bars = bars._replace(intercept=None)
    parts = []
    for name, bar, height in zip(Outputs._fields, bars, (n, 1, 1), strict=True):
        values = np.zeros(height * k) if bar is None else on_host(bar, f"The gradient in {name}")
        parts.append(values.reshape(height, k))
    stacked = np.concatenate(parts, dtype=np.result_type(float, *parts))
    is_finite = np.isfinite(stacked).all(axis=0)
    stacked[:, ~is_finite] = 0
    unit = power_of_two(abs(stacked).max(axis=0))
    return stacked / unit, np.where(is_finite, unit, np.nan)
