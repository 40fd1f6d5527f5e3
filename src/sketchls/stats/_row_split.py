"""The rows of a basis, split into those that a pass has to form, and those whose sums can be had without."""

from dataclasses import dataclass, replace

import numpy as np

from sketchls._common import Host, Tall
from sketchls.stats._orthonormal import Orthonormal

_MOST_LEVERAGE = 0.1  # No coefficient rests on a row with less, and its 1 − leverage does not cancel.


@dataclass(frozen=True)
class RowSplit:
    """A dense basis has all its rows formed. A sparse one has at most ten times as many as it has columns."""

    formed: Orthonormal
    """The formed rows, as if they were all. They have the whole basis's z."""
    B: Tall
    """The same rows of B."""
    indices: Host | None = None
    """Where they lie among all the rows, if there are others."""
    leverage: Host | None = None
    """That of all the rows, if there are others."""

    @classmethod
    def of(cls, Q: Orthonormal, B: Tall) -> "RowSplit":
        if Q.sparse is None:
            return cls(Q, B)
        T = Q.sparse.T
        leverage = Q.sparse.squared_norms(T)
        indices = np.flatnonzero(leverage >= min(_MOST_LEVERAGE, leverage.max()))  # A pass needs at least one row.
        A = Q.sparse.taken(indices)
        formed = replace(Q, A=A, units=np.ones(len(T)), basis=T, R=np.eye(Q.width), sparse=None)
        return cls(formed, _taken(Q, B, indices), indices, leverage)

    def on_others(self, values: Host) -> Host:
        """Return the values, of which each row has one, with zeros in place of the formed rows'."""
        values[self.indices] = 0
        return values


def _taken(Q: Orthonormal, B: Tall, indices: Host) -> Host:
    """Return these rows of B, which may be too large to hold whole."""
    targets = Q.A.storage.beside(B)
    spans = Q.A.backend.spans(*targets.shape)
    own = (indices[(rows.start <= indices) & (indices < rows.stop)] - rows.start for rows in spans)
    return np.concatenate([targets.rows(rows)[positions] for rows, positions in zip(spans, own, strict=True)])
