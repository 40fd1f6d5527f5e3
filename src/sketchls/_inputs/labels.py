"""The labels that pandas and xarray put on rows. They never reorder anything, but a clash deserves a warning."""

import sys
from typing import Any

import numpy as np

from sketchls._common import LabelWarning, is_instance, warn
from sketchls._inputs.tables import is_lazy_table
from sketchls._matrices import Columns

_MOST_LAZY = 2**24  # More labels than this are not worth computing for a warning.


def has_labels(x: Any) -> bool:
    if type(x) is np.ndarray:
        return False
    return is_instance(x, "pandas", "DataFrame", "Series") or is_instance(x, "xarray", "DataArray") or is_lazy_table(x)


def warn_if_reordered(first: Any, second: Any, names: tuple[str, str], count: int) -> None:
    """Compare the labels of the `count` rows of two inputs."""
    if not (has_labels(first) and has_labels(second)):
        return
    if count > _MOST_LAZY and (is_lazy_table(first) or is_lazy_table(second)):
        return
    if _are_reordered(_labels(first), _labels(second), count):
        _warn_of_order(*names)


def warn_if_unlike_columns(columns: Columns, values: Any, names: tuple[str, str]) -> None:
    """Compare the names of a matrix's columns with the labels of an input that has an entry for each."""
    if columns.names is None or not has_labels(values):
        return
    if _are_reordered(sys.modules["pandas"].Index(columns.names), _labels(values), len(columns.names)):
        _warn_of_order(f"{names[0]}'s columns", names[1])


def _warn_of_order(first: str, second: str) -> None:
    warn(
        f"{first} and {second} have their labels (index or coordinates) in different orders, but were paired "
        f"by position. Reindex {second} to pair them by label, or pass its plain values to keep this pairing.",
        LabelWarning,
    )


def _are_reordered(ours: Any, theirs: Any, count: int) -> bool:
    """Return whether the labels that two pandas indexes share come in different orders."""
    if ours is None or theirs is None or ours.nlevels != theirs.nlevels or ours.equals(theirs):
        return False
    shared = ours[ours.isin(theirs)]
    if shared.equals(theirs[theirs.isin(ours)]):
        return False
    if len(shared) == count:
        return True
    # Plain row numbers beside other labels only show that an index was dropped on the way.
    row_numbers = sys.modules["pandas"].RangeIndex(count)
    return not (ours.equals(row_numbers) or theirs.equals(row_numbers))


def _labels(x: Any) -> Any | None:
    """Return the pandas index of the rows, if there is one."""
    if not x.ndim:
        return None
    if is_instance(x, "xarray", "DataArray"):
        return x.indexes.get(x.dims[0])
    return x.index.compute() if is_lazy_table(x) else x.index
