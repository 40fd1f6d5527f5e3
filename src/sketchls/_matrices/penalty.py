"""The ridge penalty xᴴΛx, held as ‖Lx‖² so that it can be stacked under A."""

from dataclasses import dataclass, replace

import numpy as np

from sketchls._backends import CPU, Backend
from sketchls._common import Array, DType, Host


@dataclass(frozen=True)
class Penalty:
    backend: Backend
    root: Array
    """L with LᴴL = Λ: an n×n matrix, or the vector on its diagonal."""
    uniform: bool = False
    """Whether Λ is a multiple of the identity."""
    doubt: Array | None = None
    """An E for which ‖Ex‖² is the part of the penalty that the rounding of Λ's entries leaves open."""

    @property
    def is_diagonal(self) -> bool:
        return bool(self.root.ndim == 1)

    def on_host(self) -> "Penalty":
        doubt = None if self.doubt is None else self.backend.to_host(self.doubt)
        return replace(self, backend=CPU, root=self.backend.to_host(self.root), doubt=doubt)

    def after_free(self, count: int) -> "Penalty":
        """Return the same penalty, with this many unknowns before x that go free."""
        if not count:
            return self
        backend = self.backend
        root = np.pad(backend.to_host(self.root), (count, 0))
        if self.doubt is None:
            return Penalty(backend, backend.from_host(root))
        doubt = np.pad(backend.to_host(self.doubt), [(0, 0), (count, 0)])
        return Penalty(backend, backend.from_host(root), doubt=backend.from_host(doubt))

    def norm_bound(self, scale: Host) -> float:
        """Return an upper bound on the norm of L·diag(scale)⁻¹."""
        scaled = self.backend.to_host(self.root) / scale
        if self.is_diagonal:
            return float(scaled.max())
        return float(np.linalg.norm(scaled))

    def apply(self, X: Array) -> Array:
        """Return LX."""
        if self.is_diagonal:
            return self.root[:, None] * X
        return self.root @ X

    def apply_adjoint(self, Y: Array) -> Array:
        """Return LᴴY."""
        if self.is_diagonal:
            return self.apply(Y)
        return self.backend.adjoint(self.root) @ Y

    def residual(self, X: Array, below: Array | None) -> Array:
        """Return below − LX, where None stands for zero."""
        return -self.apply(X) if below is None else below - self.apply(X)

    def dense(self, dtype: DType) -> Array:
        """Return L as a matrix."""
        if self.is_diagonal:
            return self.backend.eye(self.root.shape[0], dtype) * self.root
        return self.backend.cast(self.root, dtype)

    def gram(self, dtype: DType) -> Array:
        """Return Λ as a matrix."""
        return self.apply_adjoint(self.dense(dtype))


def is_same_penalty(first: Penalty | None, second: Penalty | None) -> bool:
    """Return whether a factor that was made with one penalty serves for the other."""
    if first is None or second is None or first is second:
        return first is second
    return np.array_equal(first.backend.to_host(first.root), second.backend.to_host(second.root))
