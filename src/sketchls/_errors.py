"""Warnings and errors, and the signals by which one route hands a problem to the next."""

import numpy as np


class RankWarning(UserWarning):
    """A's rank is below min(m, n), so the solution of least norm was returned."""


class ConvergenceWarning(UserWarning):
    """The stopping rule was not met, so the best iterate was returned."""


class ShapeError(np.linalg.LinAlgError):
    """Arrays of the wrong shape. As in NumPy, this is both a `LinAlgError` and a `ValueError`."""


class Inadequate(Exception):
    """The factor in use cannot give an answer that can be trusted. Never reaches the caller."""


class GramTooCoarse(Inadequate):
    """Forming a Gram matrix has lost what the solve needs, through rounding or range."""


class UnluckySketch(Inadequate):
    """The sketch distorts A's range too much."""


class NeedsExactFactor(Inadequate):
    """The `rcond` cutoff falls among real singular values, which a sketch knows only roughly."""
