"""Least squares by randomized sketching: as accurate as Householder QR, and many times faster."""

from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING

from sketchls._accumulator import Accumulator
from sketchls._api import backward_error, factorize, solve
from sketchls._common import (
    ConvergenceWarning,
    ConversionWarning,
    LabelWarning,
    NoiseWarning,
    RankWarning,
    RidgeWarning,
)
from sketchls._distributions import SRTT, Gaussian, SparseSign
from sketchls._factorization import Factorization
from sketchls._inputs import Rows
from sketchls._lstsq import lstsq
from sketchls._solution import Solution

__version__ = "0.3.0"

__all__ = [
    "SRTT",
    "Accumulator",
    "ConvergenceWarning",
    "ConversionWarning",
    "Factorization",
    "Gaussian",
    "LabelWarning",
    "NoiseWarning",
    "RankWarning",
    "RidgeWarning",
    "Rows",
    "Solution",
    "SparseSign",
    "backward_error",
    "factorize",
    "lstsq",
    "solve",
]


if TYPE_CHECKING:  # A type checker would take any name for a module, were it to see `__getattr__`.
    from sketchls import plot, problems, sklearn, stats  # noqa: F401
else:

    def __getattr__(name: str) -> ModuleType:
        """Return one of the other public modules, which are imported on first use."""
        if name in ("plot", "problems", "sklearn", "stats"):
            return import_module(f"sketchls.{name}")
        raise AttributeError(f"module 'sketchls' has no attribute {name!r}")
