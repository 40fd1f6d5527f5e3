"""What `regress` and `ridge_path` return."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np
from scipy.special import stdtrit

from sketchls._common import Array, Host, eager
from sketchls._inputs import fraction, on_host
from sketchls._solution import Solution
from sketchls.stats._data import placed_like

_USUAL_ALPHA = 0.05
_FEW_CLUSTERS = 30  # With fewer, the normal distribution gives p-values that are noticeably too small.


@dataclass(frozen=True, eq=False, repr=False)
class Regression:
    """A linear regression with its standard errors. It prints as a table.

    Arrays are of X's library. Each has an entry for the intercept, if one was fitted, and then one for each column.

    Attributes
    ----------
    coef : array
    stderr : array
        NaN for a coefficient that the data do not determine, or whose variance the residuals cannot show. NaN for
        all if no degree of freedom is left.
    covariance : 2-D array
        Where a robust variance has vanished, its entries stay as they were estimated, since contrasts need them.
    t : array
        ``coef / stderr``.
    p_values : array
        Two-sided. They come from Student's distribution for classical errors, and from the normal one otherwise,
        unless `use_t` was given.
    r_squared : float
        The share of y's variance that is explained; or of its sum of squares, if the model has no constant.
    df_resid : int
        The rows that have a positive weight, less the number of coefficients that they determine.
    names : list
        ``"intercept"``, and then the columns' own names or ``"x0"``, ``"x1"`` and so on.
    errors : str
        The kind of standard error, or ``"clustered"``.
    solution : Solution
        The fit, with its certificate.

    Examples
    --------
    >>> fit = sketchls.stats.regress([[0.0], [1.0], [2.0], [3.0]], [1.0, 2.0, 2.0, 4.0])
    >>> fit.names, fit.df_resid, round(fit.r_squared, 3)
    (['intercept', 'x0'], 2, 0.853)
    """

    coef: Array
    stderr: Array
    covariance: Array
    t: Array
    p_values: Array
    r_squared: float
    df_resid: int
    names: list[Any]
    errors: str
    solution: Solution
    _freedom: float
    _leverage: Callable[[], Array] | None = None
    _clusters: int | None = None

    @eager
    def conf_int(self, alpha: float = 0.05) -> Array:
        """Return the lower and upper end of each coefficient's confidence interval, at the level 1 − `alpha`.

        Examples
        --------
        >>> sketchls.stats.regress([[0.0], [1.0], [2.0], [3.0]], [1.0, 2.0, 2.0, 4.0]).conf_int().round(2)
        array([[-1.23,  3.03],
               [-0.24,  2.04]])
        """
        if not fraction(alpha, "alpha"):
            raise ValueError(f"alpha is {alpha}. Pass a number between 0 and 1, such as 0.05.")
        return placed_like(self.coef, self._intervals(alpha))

    @eager
    def leverage(self) -> Array:
        """Return how much each row's y counts in its own fitted value, from 0 to 1.

        That takes one pass over X, which must not have changed.

        Examples
        --------
        >>> sketchls.stats.regress([[0.0], [1.0], [2.0], [3.0]], [1.0, 2.0, 2.0, 4.0]).leverage()
        array([0.7, 0.3, 0.3, 0.7])
        """
        if self._leverage is None:
            raise ValueError("This regression was stored or copied without its X. Call regress again for the leverage.")
        return self._leverage()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_leverage": None}  # That function would take all of X along.

    def __repr__(self) -> str:
        table = self._table()
        name_width, *widths = (max(map(len, column)) for column in zip(*table, strict=True))
        lines = self._caption()
        for name, *cells in table:
            lines.append("  ".join([name.ljust(name_width), *map(str.rjust, cells, widths)]))
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        head, *body = self._table()
        rows = [_html_cells("th", head)]
        for name, *cells in body:
            rows.append(_html_cells("th", [name]) + _html_cells("td", cells))
        content = "".join(f"<tr>{row}</tr>" for row in rows)
        caption = "<br>".join(self._caption())
        # The classes keep Jupyter from reading a name with dollar signs as mathematics.
        return f'<table class="tex2jax_ignore mathjax_ignore"><caption>{caption}</caption>{content}</table>'

    def _intervals(self, alpha: float) -> Host:
        coef = on_host(self.coef)
        reach = -float(stdtrit(self._freedom, alpha / 2)) * on_host(self.stderr)
        return np.stack([coef - reach, coef + reach], axis=1)

    def _caption(self) -> list[str]:
        """Return the lines above the table."""
        fit = f"R² = {self.r_squared:.4f}, {self.df_resid} degrees of freedom, {self.errors} standard errors"
        if self._clusters is None:
            return [fit]
        clusters = f"{self._clusters} clusters"
        if math.isfinite(self._freedom):
            clusters += f", Student's t with {self._freedom} degrees of freedom"
        if self._clusters < _FEW_CLUSTERS:
            is_heeded = math.isfinite(self._freedom)
            clusters += " (use_t=True)" if is_heeded else ", too few for the normal distribution: pass use_t=True"
        return [fit, clusters]

    def _table(self) -> list[list[str]]:
        """Return the cells to print, row by row, with the headings first."""
        lower, upper = self._intervals(_USUAL_ALPHA).T
        columns = {
            "coef": (on_host(self.coef), ".5g"),
            "stderr": (on_host(self.stderr), ".3g"),
            "t": (on_host(self.t), ".2f"),
            "p": (on_host(self.p_values), ".2g"),
            "2.5%": (lower, ".4g"),
            "97.5%": (upper, ".4g"),
        }
        table = [["", *columns]]
        for j, name in enumerate(self.names):
            table.append([str(name), *(format(float(values[j]), spec) for values, spec in columns.values())])
        return table


def _html_cells(tag: str, cells: list[str]) -> str:
    return "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells)


@dataclass(frozen=True, eq=False, repr=False)
class RidgePath:
    """The fits for several ridge penalties, and how well each predicts a row that was left out.

    Arrays are of X's library, with one row for each ridge.

    Attributes
    ----------
    ridges : (r,) array
        In the order given.
    x : (r, n) or (r, n, k) array
    intercept : (r,) or (r, k) array
    loo : (r,) array
        The mean squared leave-one-out error, weighted as the rows are, and averaged over the columns of y.
    best : float
        The first ridge with the least `loo`. The arrays are rounded so that `loo.argmin()` is its position.
    loo_by_target : (r,) or (r, k) array
        `loo` before it is averaged over the columns of y. It is None in a path that was stored without it.

    Examples
    --------
    >>> path = sketchls.stats.ridge_path([[0.0], [1.0], [2.0], [3.0]], [1.0, 2.0, 2.0, 4.0], [0.0, 1.0, 10.0])
    >>> path.x[:, 0], path.best
    (array([0.9 , 0.75, 0.3 ]), 0.0)
    """

    ridges: Array
    x: Array
    intercept: Array
    loo: Array
    best: float
    loo_by_target: Array | None = None
    _errors: Host | None = None
    """`loo_by_target` in double precision, with a column for each target."""

    def __repr__(self) -> str:
        least = float(on_host(self.loo).min())
        return f"RidgePath(<{self.ridges.shape[0]} ridges>, best={self.best:.6g}, least loo={least:.6g})"
