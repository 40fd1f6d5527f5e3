"""Many small problems, as the back ends see them. A stack, weights for each target and groups all become `Members`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sketchls._common import Array, DType, Host, acceptance

# The status of a member
DECLINED = 0
"""It needs a more careful way."""
FITTED = 1
FAINT = 2
"""It was fitted, but one column is so much smaller than the others that it may be rounding error."""

MANY_ORDERS = 3e4
"""An entry is light if it is this far below the root mean square of its column, but is not zero."""
FEW_ORDERS = 100.0
"""It is middling if it is not light, but this far below."""
LIGHT_SHARE = 1 / 3
"""Heavy rows may have spoilt a weak fit if this share of A's rows is light, or of a column that `has_gap`."""
MIDDLING_SHARE = 0.05
"""A smooth column falls steadily, and so has at least so many middling entries for each light one."""
MOST_GROWTH = 100.0
"""The step to the least norm may make the scaled x this many times as long. Beyond that, it may cost the fit."""
MOST_SPREAD = 1e4
"""A kernel finds the least norm only among columns whose norms are within this factor, which x's digits pay for."""
MOST_DEPENDENCES = 32
"""Each costs a kernel one more inverse."""
POWER_STEPS = 2
"""Of a kernel's estimate of a singular value. They bring it within a factor of about 1.5."""

_FAINT_POWER = 0.55  # A column that is rounding error leaves at least this share of the digits.
_WEAK_POWER = 0.25  # Rounding moves x by κ²u along a null vector. Half of its digits go at κ = u to minus this power.


class Pile(NamedTuple):
    """One of the inputs of all the members."""

    array: Array
    """Matrices along its first axis, of any numeric type and with any strides."""
    picks: Host | None = None
    """Which matrix each member has. By default, either they all share the only one, or each has its own."""

    def positions(self, which: Host) -> Host:
        if self.picks is not None:
            return np.asarray(self.picks[which])
        return which if self.array.shape[0] > 1 else np.zeros_like(which)


class Grouping(NamedTuple):
    """Member p has the rows `order[starts[p] : starts[p + 1]]` of matrices that all members share."""

    order: Host
    starts: Host


@dataclass(frozen=True)
class Members:
    """Each member has an m×n matrix A, m×k targets B, and perhaps an m×1 column of weights W. No size is zero.

    The entries have not been checked. A row of weight zero may hold anything.
    """

    count: int
    A: Pile
    B: Pile
    W: Pile | None
    grouping: Grouping | None = None

    @property
    def n(self) -> int:
        return int(self.A.array.shape[2])

    @property
    def k(self) -> int:
        return int(self.B.array.shape[2])

    @property
    def heights(self) -> Host:
        """Each member's m."""
        if self.grouping is None:
            return np.broadcast_to(self.A.array.shape[1], self.count)
        return np.diff(self.grouping.starts)

    def rows(self, p: int) -> Host | None:
        """Return the rows that a member has, or None for all."""
        if self.grouping is None:
            return None
        order, starts = self.grouping
        return order[starts[p] : starts[p + 1]]


class Rules(NamedTuple):
    """What the members share, besides their number of columns."""

    intercept: bool
    root: Host | None
    """The n×n matrix L, where the ridge penalty is ‖Lx‖²."""
    root_is_rounded: bool
    """Whether the rounding of a ridge matrix's entries leaves some of the penalty open."""
    rcond: float | None
    data_u: float
    """The unit roundoff of the type in which A is solved."""
    noise: Host
    """The rounding error in each column of A, relative to its norm."""
    dtype: DType
    """The type of x, as NumPy names it."""

    @property
    def u(self) -> float:
        """The unit roundoff of x."""
        return float(np.finfo(self.dtype).eps) / 2

    @property
    def has_diagonal_ridge(self) -> bool:
        return self.root is not None and np.array_equal(self.root, np.diag(self.root.diagonal()))

    @property
    def has_uniform_ridge(self) -> bool:
        return self.root is not None and np.array_equal(self.root, self.root[0, 0] * np.eye(len(self.root)))


class Limits(NamedTuple):
    """The thresholds that depend on the precision. Every way of fitting members judges by these."""

    goal: float
    """An x with a larger backward error is corrected,"""
    slack: float
    """and one with a larger one still is declined."""
    tolerated_loss: float
    """A larger condition number, or an entry of Dx this far below the problem's size, may come from heavy rows."""
    weak: float
    """With a larger condition number, a small ridge may hide a null space of A, which QR would blur."""
    faint: float
    """A column is faint if it is below this share of the largest, and its entries are below √`coarsest_u`."""
    coarsest_u: float
    """The unit roundoff of x, or of the coarsest column."""
    data_u: float
    rcond: float
    """Negative for the default."""

    @classmethod
    def of(cls, rules: Rules, working_u: float) -> "Limits":
        u = max(rules.u, working_u)
        coarsest_u = max(u, float(rules.noise.max()) / acceptance.DATA_ROUNDINGS)
        return cls(
            goal=acceptance.GOAL * u,
            slack=acceptance.SLACK * u,
            tolerated_loss=acceptance.tolerated_loss(u) * u / working_u,  # Finer arithmetic has more digits to lose.
            weak=rules.data_u**-_WEAK_POWER,
            faint=coarsest_u**_FAINT_POWER,
            coarsest_u=coarsest_u,
            data_u=rules.data_u,
            rcond=-1.0 if rules.rcond is None else rules.rcond,
        )


class Fits(NamedTuple):
    """The results, with the members along the first axis. Those of a member that was declined mean nothing."""

    x: Array
    intercept: Array
    residual_norm: Array
    backward_error: Array
    forward_error: Array
    cond: Array
    rank: Array
    status: Array

    @classmethod
    def declined(
        cls, zeros: Callable[[tuple[int, ...], DType], Array], count: int, n: int, k: int, dtype: DType
    ) -> "Fits":
        """Return room for the results, from a function that takes NumPy's types."""
        return cls(
            x=zeros((count, n, k), dtype),
            intercept=zeros((count, k), dtype),
            residual_norm=zeros((count, k), np.float64),
            backward_error=zeros((count, k), np.float64),
            forward_error=zeros((count, k), np.float64),
            cond=zeros((count,), np.float64),
            rank=zeros((count,), np.int64),
            status=zeros((count,), np.int32),
        )


def has_gap(light: Any, middling: Any) -> Any:
    """Return whether a column with these numbers of entries is of two kinds. One entry in between is no bridge."""
    return middling <= 1 + MIDDLING_SHARE * light


def is_too_wide(members: Members, rules: Rules) -> bool:
    """Return whether a kernel would have to decline every member, for its number of dependences."""
    return rules.root is None and members.n - int(members.heights.max()) > MOST_DEPENDENCES


def tallest_first(members: Members, which: Host | None) -> Host | None:
    """Return these members, or all for None, in an order that puts those of one height side by side."""
    if members.grouping is None:
        return which
    which = np.arange(members.count) if which is None else which
    return np.asarray(which[np.argsort(-members.heights[which], kind="stable")])
