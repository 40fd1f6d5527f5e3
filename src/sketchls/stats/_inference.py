"""From the coefficients, and the way in which they depend on y, to a `Regression`."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import stdtr

from sketchls._backends import CPU
from sketchls._common import Array, Host
from sketchls._inputs import Operand, RightHandSide
from sketchls._solution import Solution
from sketchls._solver.factor import Rank
from sketchls.stats._data import exported
from sketchls.stats._results import Regression

_DOUBT_MARGIN = 10  # An entry of a null vector counts if it is this many times its uncertainty,
_MOST_DOUBT = 1e-3  # or this share of the vector.


@dataclass(frozen=True)
class Coefficients:
    """The coefficients are diag(sizes)·directions·QᵀB. Sizes are kept apart, since their squares may overflow."""

    names: list[Any]
    values: Host
    sizes: Host
    directions: Host
    """Each row is a unit vector, or zero."""
    is_undetermined: Host

    @classmethod
    def of(cls, names: list[Any], values: Host, influence: Host, unit: float, is_undetermined: Host) -> "Coefficients":
        """Return the coefficients that are unit·influence·QᵀB."""
        norms = CPU.safe_norms(influence.T) if influence.size else np.zeros(len(values))
        return cls(names, values, norms * unit, influence / CPU.nonzero(norms)[:, None], is_undetermined)


@dataclass(frozen=True)
class Variation:
    """How directions·QᵀB would vary from one sample to another. A mask or a share is for each coefficient."""

    covariance: Host
    is_undefined: Host | np.bool_ = np.False_
    """Whether the formula for the variance is 0/0."""
    concentration: Host | float = 0.0
    """One over the effective number of rows or clusters that the coefficient rests on, where that matters."""
    has_vanished: Host | np.bool_ = np.False_
    """Whether the estimate of the variance is zero but for rounding."""

    @classmethod
    def classical(cls, coefficients: Coefficients, misfit: float, freedom: int) -> "Variation":
        """Return the variation if all rows have the same noise. `misfit` is the norm of B's residual."""
        variance = misfit**2 / freedom if freedom > 0 else math.nan
        return cls(variance * CPU.gram(coefficients.directions.T))

    @property
    def deviations(self) -> Host:
        return np.asarray(np.sqrt(np.diagonal(self.covariance)))

    def times(self, factor: float) -> "Variation":
        return replace(self, covariance=factor * self.covariance)


@dataclass(frozen=True)
class Inference:
    """The kind of standard error, and the distribution against which t is judged."""

    errors: str
    df_resid: int
    use_t: bool
    clusters: int | None = None
    """How many there are."""

    @property
    def freedom(self) -> float:
        """That of Student's distribution, which at infinity is the normal one."""
        if not self.use_t:
            return math.inf
        return self.df_resid if self.clusters is None else self.clusters - 1


def column_names(operand: Operand, has_intercept: bool) -> list[Any]:
    """Return a name for each coefficient."""
    names = operand.labels or [f"x{j}" for j in range(operand.matrix.shape[1])]
    return ["intercept", *names] if has_intercept else list(names)


def undetermined(functionals: Host, rank: Rank) -> Host:
    """Return whether each row of `functionals` changes along a null vector, by more than rounding accounts for."""
    null = rank.null_space
    if null is None or rank.count == functionals.shape[1]:
        return np.zeros(len(functionals), bool)
    scaled = functionals / null.scale
    doubt = np.minimum(_DOUBT_MARGIN * null.uncertainty, _MOST_DOUBT)[:, None] * CPU.norms(null.vectors)
    counts = abs(null.vectors) > doubt
    changes = abs(scaled @ (null.vectors * counts))
    return np.asarray(np.any(changes > abs(scaled) @ (doubt * counts), axis=1))


def regression(
    rhs: RightHandSide,
    solution: Solution,
    coefficients: Coefficients,
    variation: Variation,
    inference: Inference,
    r_squared: float,
    leverage: Callable[[], Array],
) -> Regression:
    """Return the result, in the caller's library and precision."""
    sizes = np.where(coefficients.is_undetermined | variation.is_undefined, np.nan, coefficients.sizes)
    stderr = np.where(variation.has_vanished, np.nan, sizes * variation.deviations)
    t = coefficients.values / stderr
    return Regression(
        coef=exported(rhs, coefficients.values),
        stderr=exported(rhs, stderr),
        covariance=exported(rhs, sizes[:, None] * variation.covariance * sizes),
        t=exported(rhs, t),
        p_values=exported(rhs, 2 * stdtr(inference.freedom, -abs(t))),
        r_squared=r_squared,
        df_resid=inference.df_resid,
        names=coefficients.names,
        errors=inference.errors,
        solution=solution,
        _freedom=inference.freedom,
        _leverage=leverage,
        _clusters=inference.clusters,
    )
