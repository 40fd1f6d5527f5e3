"""A matrix that is at hand as a whole, so that a pass is one call of a kernel and needs no fold."""

from abc import abstractmethod

from sketchls._backends import Backend, CpuBackend
from sketchls._common import Array, Tall
from sketchls._matrices.base import Matrix
from sketchls._sketches import Sample, SignPattern

_SPARSE = 4  # A matrix that stores this many times fewer entries than it has is cheap to read twice.


class Whole(Matrix):
    """A subclass supplies the kernels, for an X and a B that are arrays of A's own working type.

    This class brings the other cases to that one. Complex columns beside a real A become twice as many real ones. A
    B that is too large to take at once goes in blocks of rows, or in groups of columns if A is read `by_columns`.
    """

    @abstractmethod
    def _residual(self, X: Array, B: Array | None) -> Array: ...

    @abstractmethod
    def _gradient(self, X: Array, B: Array | None) -> tuple[Array, Array]: ...

    @abstractmethod
    def _normal_equations(self, B: Array) -> tuple[Array, Array]: ...

    @abstractmethod
    def _sparse_sign(self, S: SignPattern) -> Array: ...

    def _gradient_and_residual(self, X: Array, B: Array | None) -> tuple[Array, Array]:
        return super().gradient_and_residual(X, B)

    def _single_normal_equations(self, B: Array) -> tuple[Array, Array]:
        raise NotImplementedError

    def _takes_at_once(self, B: Tall | None, k: int) -> bool:
        """Return whether the kernels can take this B of k columns as it is, and need no large temporary for it."""
        return not isinstance(B, Matrix)

    def _unconverted(self, B: Tall | None) -> Array | None:
        """Return the array behind a B that has only to be converted, if the kernels can do that as they go."""
        kernels_convert = self.is_array and isinstance(self.backend, CpuBackend)
        if isinstance(B, Matrix) and B.is_array and B.dtype == self.working and kernels_convert:
            return B.stored_rows().entries
        return None

    def residual(self, X: Array, B: Tall | None) -> Tall:
        if isinstance(B, Matrix):
            B = self.storage.gather(B)  # The result is as large.
        if X.dtype == self.working:
            return self._residual(X, B)
        R = self._residual(*self._apart(X, B))
        return _joined(self.backend, R)

    def gradient(self, X: Array, B: Tall | None) -> tuple[Array, Array]:
        k = X.shape[1]
        if (entries := self._unconverted(B)) is not None:
            return self._gradient(X, entries)
        if not self._takes_at_once(B, k):
            return self._gradient_by_columns(X, B) if self.storage.by_columns else super().gradient(X, B)
        if X.dtype == self.working:
            return self._gradient(X, B)
        if not self.can_hold(k) and not self.storage.by_columns:
            return super().gradient(X, B)  # Taking B apart copies it.
        G, squares = self._gradient(*self._apart(X, B))
        return _joined(self.backend, G), squares[:k] + squares[k:]

    def gradient_and_residual(self, X: Array, B: Tall | None) -> tuple[Array, Tall]:
        if isinstance(B, Matrix):
            B = self.storage.gather(B)
        if X.dtype == self.working:
            return self._gradient_and_residual(X, B)
        G, R = self._gradient_and_residual(*self._apart(X, B))
        return _joined(self.backend, G), _joined(self.backend, R)

    def normal_equations(self, B: Tall) -> tuple[Array, Array]:
        m, n = self.shape
        k = B.shape[1]
        if (entries := self._unconverted(B)) is not None:
            return self._normal_equations(entries)
        if self._takes_at_once(B, k):
            if B.dtype == self.working:
                return self._normal_equations(B)
            if self.can_hold(k):
                G, H = self._normal_equations(*self._apart(B))
                return self.backend.cast(G, B.dtype), _joined(self.backend, H)
        if not self.storage.by_columns and _SPARSE * self.stored > m * n:
            return super().normal_equations(B)
        # An n×n result for each block would cost more than the block does, so AᴴA gets a pass of its own.
        G, _ = self._normal_equations(self.zero_column())
        H, _ = self.gradient(self.backend.zeros((n, k), B.dtype), B)
        return self.backend.cast(G, B.dtype), H

    def single_normal_equations(self, B: Tall) -> tuple[Array, Array]:
        if isinstance(B, Matrix) or not self.can_hold(B.shape[1]):
            return super().single_normal_equations(B)
        if B.dtype == self.working:
            return self._single_normal_equations(B)
        G, H = self._single_normal_equations(*self._apart(B))
        return self.backend.cast(G, B.dtype), _joined(self.backend, H)

    def sketch(self, S: Sample) -> Array:
        return self._sparse_sign(S) if isinstance(S, SignPattern) else super().sketch(S)

    def _gradient_by_columns(self, X: Array, B: Tall | None) -> tuple[Array, Array]:
        xp = self.backend.xp
        targets = None if B is None else self.storage.beside(B)
        gradients = []
        squares = []
        for span in self.backend.spans(X.shape[1], self.shape[0]):  # Each group is within `can_hold`.
            group = None if targets is None else targets.column_block(span)
            G, group_squares = self.gradient(X[:, span], group)
            gradients.append(G)
            squares.append(group_squares)
        return xp.concat(gradients, axis=1), xp.concat(squares)

    def _apart(self, *arrays: Array | None) -> list[Array]:
        """Return each complex array as its real columns followed by its imaginary ones."""
        xp = self.backend.xp
        return [None if Z is None else xp.concat([xp.real(Z), xp.imag(Z)], axis=1) for Z in arrays]


def _joined(backend: Backend, parts: Array) -> Array:
    """Return the complex array whose real and imaginary columns these are."""
    k = parts.shape[1] // 2
    parts = backend.cast(parts, backend.complex)
    return parts[:, :k] + 1j * parts[:, k:]
