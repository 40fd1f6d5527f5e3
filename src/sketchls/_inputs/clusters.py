"""Labels of any type that put rows into clusters or groups."""

from typing import Any

import numpy as np
from array_api_compat import is_array_api_obj

from sketchls._common import Host, ShapeError, is_instance
from sketchls._inputs.arrays import on_host, refuse_masked
from sketchls._inputs.labels import warn_if_reordered
from sketchls._inputs.lazy import is_lazy
from sketchls._inputs.operand import Operand
from sketchls._inputs.tables import is_lazy_table
from sketchls._matrices.fingerprints import changed_error

_OBJECTS_AND_TEXT = "OT"  # NumPy's kinds of array in which None can stand for a missing value.


def cluster_codes(clusters: Any, operand: Operand, is_present: Host) -> Host:
    """Return 0 to G − 1 for the G labels of the rows that are present, and zero for the other rows."""
    m = len(is_present)
    labels = _present_labels(clusters, is_present)
    warn_if_reordered(operand.labelled.get(operand.name), clusters, (operand.name, "clusters"), m)
    # Labels that are computed apart from X can be paired with its rows only if they come in one order each time.
    if is_lazy(clusters) and not np.array_equal(labels, _present_labels(clusters, is_present)):
        raise changed_error("clusters", slice(0, m))

    codes = np.zeros(m, int)
    codes[is_present] = _numbered(labels)
    if not codes.any():
        raise ValueError(
            "clusters has a single label, but clustered errors need at least two clusters, and better many."
        )
    return codes


def _present_labels(clusters: Any, is_present: Host) -> Host:
    """Return the labels of the rows that are present, none of which may be missing. A column counts as a vector."""
    m = len(is_present)
    is_masked = isinstance(clusters, np.ma.MaskedArray)
    labels = labels_of(clusters.data if is_masked else clusters, "clusters")
    if labels.shape not in ((m,), (m, 1)):
        raise ShapeError(f"clusters has shape {labels.shape}. Pass one label for each of the {m} rows.")
    labels = labels.reshape(m)
    if is_masked:
        refuse_masked(np.ma.array(labels, mask=np.ma.getmaskarray(clusters).reshape(m) & is_present), "clusters")
    is_lacking = are_missing(labels) & is_present
    if is_lacking.any():
        raise ValueError(f"clusters[{is_lacking.argmax()}] is missing. Give every row a label, or drop the row.")
    return np.asarray(labels[is_present])


def labels_of(values: Any, name: str) -> Host:
    """Return labels of any type and library as a NumPy array."""
    if is_lazy_table(values) or is_instance(values, "dask.array", "Array"):
        values = values.compute()
    refuse_masked(values, name)
    if isinstance(values, list | tuple):
        return _of_sequence(values)
    if is_instance(values, "pyarrow", "Array", "ChunkedArray"):
        return _of_sequence(values.to_pylist())
    if is_array_api_obj(values) and not isinstance(values, np.ndarray):
        return on_host(values, name)
    return np.asarray(values)


def are_missing(labels: Host) -> Host:
    """Return, for each of a vector of labels, whether it is missing."""
    if labels.dtype.kind in _OBJECTS_AND_TEXT:
        return np.array([is_missing(label) for label in labels], bool)
    return np.asarray(labels != labels)


def _of_sequence(labels: list[Any] | tuple[Any, ...]) -> Host:
    """Return the labels as objects, since NumPy would turn a NaN among strings into "nan". A tuple is one label."""
    if labels and all(isinstance(row, list | np.ndarray) and np.ndim(row) for row in labels):
        return np.array(labels, object)
    return np.fromiter(labels, object, len(labels))


def _numbered(labels: Host) -> Host:
    if labels.dtype.kind != "O":
        return np.unique_inverse(labels).inverse_indices
    numbers: dict[Any, int] = {}  # Objects need have no order, so they cannot be sorted.
    return np.array([numbers.setdefault(label, len(numbers)) for label in labels])


def is_missing(label: Any) -> bool:
    """Return whether this is None, or a value that does not equal itself: NaN, NaT or pandas' NA."""
    same = label == label
    return label is None or not (isinstance(same, bool | np.bool_) and same)
