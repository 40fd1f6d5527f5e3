"""What an estimator remembers of the columns that it was fitted to. scikit-learn knows only some frames' names."""

from typing import Any

from sketchls._common import LabelWarning, warn
from sketchls._inputs.columns import is_reordered, other_name, warn_of_other_units
from sketchls._matrices import Columns

_FITTED = "in the data that were fitted"


def record_columns(estimator: Any, columns: Columns, name: str) -> None:
    """Remember the columns of X or y, as plain lists, which any later release can unpickle."""
    setattr(estimator, f"_{name}_columns", (columns.names, columns.units))


def compare_columns(estimator: Any, columns: Columns, name: str) -> None:
    """Refuse the recorded names in another order. Warn of other differences, which the caller may have meant."""
    fitted = Columns(*getattr(estimator, f"_{name}_columns", ()))
    if difference := other_name(fitted, columns, name, _FITTED):
        # Numbers may be mere positions, and held-out targets often have names of their own.
        are_words = all(isinstance(label, str) for label in [*(fitted.names or ()), *(columns.names or ())])
        if are_words and is_reordered(fitted, columns):
            raise ValueError(f"{difference} Pass the same columns, in the same order.")
        if is_reordered(fitted, columns) or (are_words and name == "X"):
            warn(f"{difference} They were paired by position. If that is meant, pass plain values.", LabelWarning)
    warn_of_other_units(fitted, columns, name, _FITTED)
