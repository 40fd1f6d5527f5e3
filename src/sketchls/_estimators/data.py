"""The estimators' data. `_inputs` reads what it can. scikit-learn checks plain arrays, in its own words."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from array_api_compat import is_array_api_obj
from scipy.sparse import issparse
from sklearn import get_config
from sklearn.utils.validation import _check_sample_weight, _check_y, validate_data

from sketchls._backends import backend_of
from sketchls._backends.dlpack import unchanged
from sketchls._common import Array, DType, Host, is_instance
from sketchls._estimators.columns import compare_columns, record_columns
from sketchls._inputs import (
    Operand,
    as_array,
    columns_of,
    has_labels,
    on_host,
    read_together,
    refuse_masked,
    warn_if_reordered,
)
from sketchls._inputs.kinds import is_read_in_place
from sketchls._inputs.lazy import chunked_data
from sketchls._inputs.numbers import nonfinite_error, place
from sketchls._inputs.tables import is_lazy_table, is_table, refuse_query
from sketchls._matrices import Columns, Matrix

_SPARSE_FORMATS = ("csr", "csc")
_SINGLE_BYTES = 4


@dataclass(frozen=True)
class Samples:
    """Checked training data. X and y lie together, and where they were unless y had to join X."""

    X: Operand
    y: Any
    """As `solve` takes it, with a column for each target."""
    Y: Matrix
    """The same, for passes of our own."""
    targets: Columns
    """Those of the caller's y."""
    is_vector: bool
    """Whether the caller's y is one-dimensional."""
    weights: Host | None

    @property
    def dtype(self) -> DType:
        """NumPy's type for the precision of X."""
        A = self.X.matrix
        return np.float32 if A.backend.itemsize(A.dtype) == _SINGLE_BYTES else np.float64


def read_samples(estimator: Any, X: Any, y: Any, weights: Any, *, reset: bool) -> Samples:
    """Return the checked data. With `reset` the estimator records X's features, and otherwise X must have them."""
    if y is None:
        validate_data(estimator, X, None)  # raises, in the words that scikit-learn's tools look for
    targets = columns_of(y)
    paired_X, y, weights, _ = read_together(X, y, weights, name="X")
    given = X, y, weights
    features = read_features(estimator, X, reset=reset, paired=paired_X)
    # Labels are compared below, under the names that the caller knows.
    operand = replace(Operand.of(features, "X").strict(), labelled={})
    A = operand.matrix
    if reset:
        estimator.n_features_in_ = A.shape[1]

    with A.backend.context():
        stays = _can_stay(y, A)
        y = y if stays else _converted_targets(y, estimator, A)
        Y, columns = operand.targets(y, "y")
        _check_real_and_not_empty(A, "X")
        _check_real_and_not_empty(Y, "y")
        if stays and (found := Y.find_nonfinite()):
            row, column, value = found
            raise nonfinite_error(place("y", row, column) if columns else place("y", row), value)
        if not columns:
            y = operand.per_row(y, "y", ndims=(1,), may_move=False)[:, None]
    m = A.shape[0]
    weights = None if weights is None else _checked_weights(weights, m)
    warn_of_row_labels(*given, m)
    (record_columns if reset else compare_columns)(estimator, targets, "y")
    return Samples(operand, y, Y, targets, not columns, weights)


def warn_of_row_labels(X: Any, y: Any, weights: Any, m: int) -> None:
    """Compare the labels of the m rows with those of the first input that has any, as `solve` does."""
    inputs = {"X": X, "y": y, "sample_weight": weights}
    labelled = [name for name, values in inputs.items() if has_labels(values)]
    for name in labelled[1:]:
        warn_if_reordered(inputs[labelled[0]], inputs[name], (labelled[0], name), m)


def read_features(estimator: Any, X: Any, *, reset: bool, paired: Any = None) -> Any:
    """Return X as an `Operand`, or as the array or sparse matrix that scikit-learn makes of it.

    `paired` is what `read_together` gave for X, if it was called.
    """
    source = X if paired is None else paired
    refuse_query(X, "X")
    if is_table(X):
        features = _table(estimator, X, reset=reset)
    elif is_read_in_place(X) and not issparse(X):
        features = _foreign(source)
        validate_data(estimator, X, reset=reset, skip_check_array=True)
    else:
        features = _validated(estimator, X, reset=reset)
    columns = features.matrix.columns if isinstance(features, Operand) else columns_of(X)
    (record_columns if reset else compare_columns)(estimator, columns, "X")
    return features


def _validated(estimator: Any, X: Any, *, reset: bool) -> Any:
    """Return the array or the sparse matrix that scikit-learn makes of X."""
    refuse_masked(X, "X")
    plain = np.asarray(X) if isinstance(X, np.ndarray) else X  # It refuses some subclasses, such as `np.matrix`.
    with np.errstate(all="ignore"):
        return validate_data(estimator, plain, reset=reset, accept_sparse=_SPARSE_FORMATS)


def _table(estimator: Any, X: Any, *, reset: bool) -> Any:
    """Return a frame of real numbers as an `Operand`. scikit-learn may read another, as it does numeric categories."""
    try:
        operand = _real_frame(X, "X")
    except (TypeError, ValueError) as refusal:
        try:
            return _validated(estimator, X, reset=reset)
        except (TypeError, ValueError) as error:
            kind = TypeError if isinstance(error, TypeError) else ValueError
            raise kind(f"{refusal} (scikit-learn says: {error})") from None
    if operand is None:
        return _validated(estimator, X, reset=reset)
    validate_data(estimator, X, reset=reset, skip_check_array=True)
    return operand


def _foreign(X: Any) -> Operand:
    """Return the operand for another library's matrix."""
    operand = Operand.of(X, "X")
    _check_real(operand.matrix, "X")
    # For a tensor in main memory scikit-learn predicts NumPy arrays, unless this switch is on.
    if operand.backend.xp is np and not get_config()["array_api_dispatch"]:
        return replace(operand, restore=unchanged)
    return operand


def readable(values: Any, name: str) -> Any:
    """Return a vector or matrix in a form that scikit-learn can read, and reads rightly."""
    refuse_masked(values, name)
    refuse_query(values, name)
    return on_host(values, name) if is_read_in_place(values) else values


def readable_weights(weights: Any) -> Any:
    """Return `readable` weights. A single column is taken for a vector."""
    weights = readable(weights, "sample_weight")
    if isinstance(weights, list | tuple):
        weights = np.asarray(weights)
    if tuple(getattr(weights, "shape", ()))[1:] == (1,):
        return np.asarray(weights)[:, 0]
    return weights


def checked_penalties(given: Any, name: str) -> Host:
    """Return the alphas as a vector. They may come as a number, a vector or a single column, from any library."""
    values = np.atleast_1d(readable(given, name))
    if values.dtype.kind not in "iuf":
        raise TypeError(f"{name} is {given!r}. Pass a number, or a list of them.")
    if values.shape[1:] == (1,):
        values = values[:, 0]
    if values.ndim != 1 or not values.size:
        raise ValueError(f"{name} has shape {values.shape}. Pass a number, or a list of one or more.")
    if not np.all((values >= 0) & (values < np.inf)):
        raise ValueError(f"{name} is {given!r}. It must be finite, and zero or more.")
    return values.astype(float)


def _real_frame(table: Any, name: str) -> Operand | None:
    """Return None for a series, and for a frame that is empty or complex. scikit-learn has words for those."""
    shape = getattr(table, "shape", ())
    if len(shape) != 2 or not all(shape):
        return None
    operand = Operand.of(table, name)
    return None if operand.backend.is_complex(operand.matrix.dtype) else operand


def _can_stay(y: Any, A: Matrix) -> bool:
    """Return whether the solver can read y as it is, where scikit-learn would copy it."""
    backend = A.backend
    if is_lazy_table(y) or is_instance(chunked_data(y), "dask.array", "Array"):
        return A.storage.in_chunks
    if backend.xp is np:
        if is_table(y):
            with suppress(TypeError, ValueError):  # scikit-learn may yet read it.
                return _real_frame(y, "y") is not None
        return is_instance(y, "h5py", "Dataset") or is_instance(y, "zarr", "Array")
    if not is_array_api_obj(y):
        return False
    own = backend_of(as_array(y, "y")[0])
    return bool(own.xp is backend.xp and own.device == backend.device)


def _converted_targets(y: Any, estimator: Any, A: Matrix) -> Array:
    """Return y, checked by scikit-learn, on A's device. An array of numbers that lies there is not copied."""
    backend = A.backend
    y = np.asarray(_check_y(readable(y, "y"), multi_output=True, y_numeric=True, estimator=estimator))
    if not np.can_cast(y.dtype, float):  # such as longdouble, or digits in text
        y = y.astype(float)
    if backend.xp is np:
        return y
    if y.dtype == np.float32:
        return backend.xp.asarray(y, device=backend.device)
    return backend.from_host(y.astype(float, copy=False))


def _check_real(M: Matrix, name: str) -> None:
    if M.backend.is_complex(M.dtype):
        raise ValueError(f"{name} is complex, but the estimators are for real data. sketchls.solve takes complex data.")


def _check_real_and_not_empty(M: Matrix, name: str) -> None:
    _check_real(M, name)
    if not all(M.shape):
        raise ValueError(f"{name} has shape {M.shape}. Pass at least one row and one column.")


def _checked_weights(weights: Any, m: int) -> Host:
    """Return the weights as m doubles. They may all be zero, as in one block of many."""
    weights = readable_weights(weights)
    with np.errstate(all="ignore"):
        values = np.asarray(weights)
        if values.shape in ((), (m,)) and not np.any(values != 0):
            return np.zeros(m)  # which some versions of scikit-learn refuse
        checked: Host = _check_sample_weight(weights, np.empty((m, 0)), dtype=float, ensure_non_negative=True)
    return checked
