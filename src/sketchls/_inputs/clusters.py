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
_UNSORTED = "OTUS"  # Objects need have no order, and text is quicker to hash than to sort.


def cluster_codes(clusters: Any, operand: Operand, is_present: Host) -> Host:
    """Return 0 to G − 1 for the G labels of the rows that are present, and zero for the other rows."""
    m = len(is_present)
    numbers = _numbers(clusters, m)
    is_lacking = (numbers < 0) & is_present
    if is_lacking.any():
        first = is_lacking.argmax()
        if np.ma.isMaskedArray(clusters):
            refuse_masked(np.ma.array(numbers, mask=np.ma.getmaskarray(clusters).ravel() & is_present), "clusters")
        raise ValueError(f"clusters[{first}] is missing. Give every row a label, or drop the row.")
    warn_if_reordered(operand.labelled.get(operand.name), clusters, (operand.name, "clusters"), m)
    # Labels that are computed apart from X can be paired with its rows only if they come in one order each time.
    if is_lazy(clusters) and not np.array_equal(numbers, _numbers(clusters, m)):
        raise changed_error("clusters", slice(0, m))

    is_used = np.bincount(numbers[is_present]) > 0
    if np.count_nonzero(is_used) < 2:
        raise ValueError(
            "clusters has a single label, but clustered errors need at least two clusters, and better many."
        )
    codes = np.zeros(m, int)
    codes[is_present] = (np.cumsum(is_used) - 1)[numbers[is_present]]
    return codes


def _numbers(clusters: Any, m: int) -> Host:
    """Return a number below m for each of m labels, or −1 for one that is missing. A column counts as a vector."""
    if is_instance(clusters, "pandas", "Series", "Index", "Categorical") and len(clusters) == m:
        return np.asarray(clusters.factorize()[0])  # This makes no Python object of any label.
    is_masked = np.ma.isMaskedArray(clusters)
    labels = labels_of(clusters.data if is_masked else clusters, "clusters")
    if labels.shape not in ((m,), (m, 1)):
        raise ShapeError(f"clusters has shape {labels.shape}. Pass one label for each of the {m} rows.")
    numbers = _numbered(labels.reshape(m))
    return np.where(np.ma.getmaskarray(clusters).ravel(), -1, numbers) if is_masked else numbers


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
    """Return the `_numbers` of a vector of labels."""
    if labels.dtype.kind in "iu" and 0 <= labels.min() <= labels.max() < len(labels):
        return labels.astype(int)
    if labels.dtype.kind not in _UNSORTED:
        return np.where(are_missing(labels), -1, np.unique_inverse(labels).inverse_indices)
    items = labels.tolist()
    numbers = {label: -1 if is_missing(label) else i for i, label in enumerate(dict.fromkeys(items))}
    return np.fromiter(map(numbers.__getitem__, items), int, len(items))


def is_missing(label: Any) -> bool:
    """Return whether this is None, or a value that does not equal itself: NaN, NaT or pandas' NA."""
    same = label == label
    return label is None or not (isinstance(same, bool | np.bool_) and same)
