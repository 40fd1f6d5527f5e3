"""From the labels in `by` to the rows of each group, in time that is linear in the rows for the usual labels."""

from numbers import Number
from typing import Any

import numpy as np

from sketchls._backends.members import Grouping
from sketchls._common import Host, ShapeError, is_instance
from sketchls._inputs.clusters import are_missing, labels_of

_DIGIT_BITS = 16  # NumPy sorts integers of this width by counting.
_COUNTABLE = "biumM"  # NumPy's kinds of array that hold whole numbers.


def grouped(by: Any, m: int) -> tuple[Host, Grouping]:
    """Return the sorted labels that occur, and the rows that have each."""
    if is_instance(by, "pandas", "Series", "Index", "Categorical") and by.dtype.kind not in _COUNTABLE:
        codes, distinct = by.factorize(use_na_sentinel=False)
        _check_shape(codes.shape, m)
        distinct = np.asarray(distinct)
    else:
        labels = labels_of(by, "by")
        _check_shape(labels.shape, m)
        distinct, codes = _numbered(labels.reshape(m))

    is_lacking = are_missing(distinct)
    if is_lacking.any():
        raise ValueError(f"by[{is_lacking[codes].argmax()}] is missing. Give every row a label, or drop the row.")
    distinct, codes = _sorted(distinct, codes)
    counts = np.bincount(codes, minlength=len(distinct))
    occurs = counts > 0
    starts = np.append(0, np.cumsum(counts[occurs]))
    return distinct[occurs], Grouping(_stable_order(codes, len(distinct)), starts)


def _check_shape(shape: tuple[int, ...], m: int) -> None:
    if shape not in ((m,), (m, 1)):
        raise ShapeError(
            f"by has shape {shape}. Pass one label for each of the {m} rows. To group by several columns, pass a "
            "list of tuples, or number their combinations first."
        )


def _numbered(labels: Host) -> tuple[Host, Host]:
    """Return distinct labels, of which some may not occur, and the position among them of each row's label."""
    if labels.dtype.kind in "OT":
        rows = labels.tolist()
        try:
            positions = {label: position for position, label in enumerate(dict.fromkeys(rows))}
        except TypeError as error:
            raise TypeError(f"by has a label that cannot be compared ({error}). Pass numbers, text or dates.") from None
        distinct = np.fromiter(positions, object, len(positions))
        return distinct, np.fromiter(map(positions.__getitem__, rows), np.intp, len(rows))
    if labels.dtype.kind in "iu" and labels.size:
        least = int(labels.min())
        most = int(labels.max())
        if most - least < labels.size and most < np.iinfo(np.intp).max:
            codes = labels.astype(np.intp, copy=False)
            return np.arange(least, most + 1).astype(labels.dtype), codes - least if least else codes
    distinct = np.unique(labels)
    return distinct, np.searchsorted(distinct, labels)


def _sorted(distinct: Host, codes: Host) -> tuple[Host, Host]:
    if distinct.dtype.kind == "O" and all(isinstance(label, Number | np.datetime64) for label in distinct):
        plain = np.array(distinct.tolist())
        distinct = plain if np.array_equal(plain.astype(object), distinct) else distinct
    try:
        order = np.argsort(distinct, kind="stable")
    except TypeError as error:
        raise TypeError(f"by has labels that cannot be sorted ({error}). Convert them to one type.") from None
    if np.array_equal(order, np.arange(len(order))):
        return distinct, codes
    return distinct[order], np.argsort(order)[codes]


def _stable_order(codes: Host, count: int) -> Host:
    """Return the permutation that sorts the codes, which are below `count`: a digit at a time, from the last."""
    order = np.argsort(codes.astype(np.uint16), kind="stable")
    for shift in range(_DIGIT_BITS, (count - 1).bit_length(), _DIGIT_BITS):
        digits = (codes >> shift).astype(np.uint16)
        order = order[np.argsort(digits[order], kind="stable")]
    return order
