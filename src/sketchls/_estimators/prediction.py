"""A fitted model's values on data."""

from typing import Any

import numpy as np

from sketchls._common import Host
from sketchls._inputs import Operand


def predictions(X: Any, coef: Host, intercept: Any) -> Any:
    """Return X·coefᵀ + intercept, in the library of X and on its device. X comes from `read_features`."""
    if not isinstance(X, Operand):
        with np.errstate(under="ignore"):
            return X @ coef.T + intercept
    A = X.matrix
    backend = A.backend
    with backend.context():
        negated = backend.from_host(-np.atleast_2d(coef).T)
        fitted = A.storage.gather(A.residual(backend.cast(negated, A.working), None))
        if not backend.all_finite(fitted):
            X.check_finite()
        fitted += backend.from_host(np.atleast_1d(np.asarray(intercept, float)))
        if coef.dtype == np.float32:
            fitted = backend.cast(fitted, A.dtype)
        return X.restore(fitted if coef.ndim == 2 else fitted[:, 0])
