"""Warnings and errors, and the signals by which one route hands a problem to the next."""

import inspect
import os
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeAlias

import numpy as np

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep

Caution: TypeAlias = tuple[str, type[Warning]]
"""A warning's message and category."""
_held: ContextVar[list[Caution] | None] = ContextVar("held", default=None)


class RankWarning(UserWarning):
    """A's rank is below min(m, n), so the solution of least norm was returned.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(action="ignore", category=sketchls.RankWarning):
    ...     sketchls.solve([[1.0, 1.0], [2.0, 2.0]], [2.0, 4.0]).x
    array([1., 1.])
    """


class ConvergenceWarning(UserWarning):
    """The stopping rule was not met, so the best iterate was returned.

    Examples
    --------
    >>> import warnings
    >>> A, b, *_ = sketchls.problems.random_problem()
    >>> with warnings.catch_warnings(action="ignore", category=sketchls.ConvergenceWarning):
    ...     sketchls.solve(A, b, method="fossils", max_iter=1).converged
    False
    """


class NoiseWarning(UserWarning):
    """A column is so small beside the others that it may be only rounding error. It was fitted all the same.

    Examples
    --------
    >>> import warnings
    >>> k = np.arange(100.0)
    >>> with warnings.catch_warnings(action="ignore", category=sketchls.NoiseWarning):
    ...     sketchls.solve(np.column_stack([np.cos(np.pi * k), np.sin(np.pi * k)]), np.cos(k)).rank
    2
    """


class RidgeWarning(UserWarning):
    """A ridge matrix is so stiff that the rounding of its own entries can change the fit.

    Examples
    --------
    >>> import warnings
    >>> D = np.diff(np.eye(40), 4, axis=0)
    >>> with warnings.catch_warnings(action="ignore", category=sketchls.RidgeWarning):
    ...     sketchls.solve(np.eye(40), np.arange(40.0), ridge=1e13 * np.pi * (D.T @ D)).converged
    True
    """


class LabelWarning(UserWarning):
    """Two inputs have their labels in different orders. They were paired by position all the same.

    Examples
    --------
    >>> import warnings
    >>> import pandas as pd
    >>> A, b = pd.DataFrame({"t": [1.0, 2.0]}, index=["p", "q"]), pd.Series([2.0, 4.0], index=["q", "p"])
    >>> with warnings.catch_warnings(action="ignore", category=sketchls.LabelWarning):
    ...     sketchls.solve(A, b).x
    array([2.])
    """


class ConversionWarning(UserWarning):
    """Dates or times were read as plain numbers, or a column's unit differs from that of earlier data.

    Examples
    --------
    >>> import warnings
    >>> import polars as pl
    >>> days = pl.DataFrame({"day": pl.Series([1, 2]).cast(pl.Date)})
    >>> with warnings.catch_warnings(action="ignore", category=sketchls.ConversionWarning):
    ...     sketchls.solve(days, [3.0, 6.0]).x
    array([3.])
    """


class ShapeError(np.linalg.LinAlgError):
    """Arrays of the wrong shape. As in NumPy, this is both a `LinAlgError` and a `ValueError`."""


class OutOfRange(Exception):
    """A is not finite, or so near the ends of the floating-point range that a solve would leave it."""


class Inadequate(Exception):
    """The factor in use cannot give an answer that can be trusted. Never reaches the caller."""


class GramTooCoarse(Inadequate):
    """Forming a Gram matrix has lost what the solve needs, through rounding or range."""


class UnluckySketch(Inadequate):
    """The sketch distorts A's range too much."""


class NeedsFactor(Inadequate):
    """Scaling the columns is not enough to make an iteration quick."""


class NeedsExactFactor(Inadequate):
    """The `rcond` cutoff falls among real singular values, which a sketch knows only roughly."""


@contextmanager
def held_warnings() -> Iterator[list[Caution]]:
    """Collect what this thread would `warn` of. `warnings.catch_warnings` would take other threads' warnings too."""
    cautions: list[Caution] = []
    token = _held.set(cautions)
    try:
        yield cautions
    finally:
        _held.reset(token)


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the caller's own line, however deep in the package the cause was found."""
    if (cautions := _held.get()) is not None:
        cautions.append((message, category))
        return
    for level, (frame, _) in enumerate(traceback.walk_stack(inspect.currentframe()), 1):
        is_ours = frame.f_code.co_filename.startswith(_PACKAGE)
        is_compilers = frame.f_globals.get("__name__", "").startswith("torch._dynamo")  # See `eager`.
        if not (is_ours or is_compilers):
            warnings.warn(message, category, stacklevel=level)
            return
    warnings.warn(message, category, stacklevel=1)
