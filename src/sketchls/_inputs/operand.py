"""The caller's A, and the arrays that go with it, checked and placed on A's device."""

import numbers
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sketchls._backends import Backend, CpuBackend, backend_of
from sketchls._backends.dlpack import Restore
from sketchls._common import Array, ShapeError, Tall, power_of_two
from sketchls._inputs.arrays import as_array
from sketchls._inputs.kinds import as_matrix, stored_apart
from sketchls._inputs.labels import has_labels, warn_if_reordered, warn_if_unlike_columns
from sketchls._inputs.lazy import chunked_data, from_lazy_table, is_lazy
from sketchls._inputs.numbers import NonfiniteMatrix, nonfinite_error, place
from sketchls._inputs.shuffles import NO_SHUFFLES, Shuffles, check_order, shuffles_in
from sketchls._inputs.square_root import LatestRoot
from sketchls._inputs.tables import is_lazy_table
from sketchls._matrices import PLAIN, Block, Dense, Matrix
from sketchls._matrices.fingerprints import changed_column, changed_error, fingerprint
from sketchls._matrices.mapped import Mapped, mapping_of
from sketchls._matrices.penalty import Penalty
from sketchls._matrices.views import ByParts


@dataclass(frozen=True)
class Operand:
    """The matrix of a problem, as the caller knows it."""

    matrix: Matrix
    restore: Restore
    name: str
    labelled: dict[str, Any]
    """The inputs so far that have labels on their rows, by name."""
    shuffles: Shuffles = NO_SHUFFLES
    """Those that leave the order of A's rows open."""
    is_paired: bool = False
    """Whether `read_together` has seen to the order of the other inputs' rows."""
    is_strict: bool = False
    """Whether a NaN is refused even where its weight is zero."""
    roots: LatestRoot = field(default_factory=LatestRoot)

    @classmethod
    def of(cls, A: Any, name: str = "A") -> "Operand":
        """Return the checked A, which is A itself if it is an `Operand` already."""
        if isinstance(A, Operand):
            return A
        matrix, restore = as_matrix(A, name)
        labelled = {name: A} if has_labels(A) else {}
        return cls(matrix, restore, name, labelled, shuffles_in(A))

    @property
    def backend(self) -> Backend:
        return self.matrix.backend

    @property
    def shape(self) -> tuple[int, int]:
        """That of the caller's A, even if only a triangle is left of its rows."""
        m, n = self.matrix.shape
        return self.matrix.columns.reduced_from or m, n

    @property
    def labels(self) -> list[Any] | None:
        """The names of the columns, if they have any."""
        return self.matrix.columns.names

    @property
    def may_skip(self) -> bool:
        """Whether A and b may lack the entries of rows of zero weight. An operator's products would mix them in."""
        return not (self.is_strict or self.matrix.storage.opaque)

    def strict(self) -> "Operand":
        """Return the operand for an entrance that refuses every NaN."""
        return replace(self, is_strict=True)

    def check_finite(self) -> None:
        """Search A for a NaN or an infinity. That takes a pass, so it waits until there is a sign of one."""
        if found := self.matrix.find_nonfinite():
            i, j, value = found
            label = "" if self.labels is None else f" (column {self.labels[j]!r})"
            raise nonfinite_error(place(self.name, i, j) + label, value, NonfiniteMatrix)

    def check_pairing(self, values: Any, name: str) -> None:
        """Refuse an input with a row for each of A's, if either of the two has no fixed order."""
        if not self.is_paired:
            check_order(self.shuffles, self.name, name)
            check_order(shuffles_in(values), name, self.name)

    def per_row(self, values: Any, name: str, *, ndims: tuple[int, ...], may_move: bool) -> Array:
        """Return an array with an entry or a row for each row of A, not yet aligned with it.

        Where only a vector will do, a single column counts as one. `may_move` allows a NumPy array to be copied to
        A's device.
        """
        self.check_pairing(values, name)
        array = self.matrix.storage.adopt(_lazy_array(values, name)) if self.matrix.storage.in_chunks else None
        if array is None:
            array = self.on_device(values, name, may_move=may_move)
            if is_lazy(values):
                array = self._read_again(array, values, name)
        if 2 not in ndims and tuple(array.shape) == (self.matrix.shape[0], 1):
            array = array[:, 0]
        self._check_rows(tuple(array.shape), values, name, ndims)
        return array

    def targets(self, b: Any, name: str) -> tuple[Matrix, tuple[int, ...]]:
        """Return b as a `Matrix` that reads it where it lies, and b's shape after its first axis."""
        A = self.matrix
        in_main_memory = isinstance(A.backend, CpuBackend) and not A.storage.in_chunks
        if in_main_memory and type(b) is not np.ndarray and (source := stored_apart(b, name)):
            self._check_rows(source.shape, b, name, (1, 2))
            return source, source.shape[1:]
        array = self.per_row(b, name, ndims=(1, 2), may_move=False)
        shape = tuple(array.shape[1:])
        if not shape:
            array = array[:, None]
        if in_main_memory and mapping_of(array) is not None:
            return Mapped(array, PLAIN, name), shape
        return A.storage.beside(A.storage.place(array), name), shape

    def weights(self, given: Any) -> Array:
        """Return the weights as a real vector, whose values are not checked yet. Later inputs must share its labels."""
        weights = self.per_row(given, "weights", ndims=(1,), may_move=True)
        if has_labels(given):
            self.labelled["weights"] = given
        if self.backend.is_complex(weights.dtype):
            raise TypeError("weights is complex. Pass real numbers that are zero or more.")
        return weights

    def root_weights(self, weights: Any) -> tuple[Tall, float]:
        """Return the weights' square roots, divided by a power of two that brings them near 1; and that power."""
        A = self.matrix
        w = self.weights(weights)
        if not A.shape[0]:
            return A.storage.align(w, A.backend.real), 1.0

        source = A.storage.beside(A.storage.place(w[:, None]), "weights")
        # A negative weight shows as NaN.
        roots = _square_roots(source) if isinstance(source, Dense) else ByParts(source, 1, PLAIN, _square_roots)
        typical = roots.column_norms()[0] / A.shape[0] ** 0.5
        if not np.isfinite(typical):
            if found := source.find_nonfinite():
                raise nonfinite_error(place("weights", found[0]), found[2])
            if found := A.storage.beside(roots.map_rows(Block.dense)).find_nonfinite():
                raise ValueError(f"weights[{found[0]}] is negative. Weights must be zero or more.")
        unit = float(power_of_two(typical))
        return A.storage.times(roots, 1 / unit)[:, 0], unit

    def penalty(self, ridge: Any, unit: float) -> Penalty | None:
        """Return the penalty for `ridge`, with L divided by `unit` as the rows of A were; or None if it is zero."""
        if isinstance(ridge, float | numbers.Real) and ridge == 0:
            return None
        backend = self.backend
        values = self._ridge(ridge)
        on_host = backend.to_host(values)
        if not on_host.any():
            return None
        if values.ndim == 2:
            root, doubt = self.roots.of(on_host)
            doubt = None if doubt is None else backend.from_host(doubt / unit)
            return Penalty(backend, backend.from_host(root / unit), doubt=doubt)
        if backend.is_complex(values.dtype):
            raise TypeError("ridge is complex. Pass real numbers that are zero or more, or a Hermitian matrix.")
        if (on_host < 0).any():
            where = place("ridge", *np.argwhere(on_host < 0)[0])
            raise ValueError(f"{where} is negative. A ridge penalty must be zero or more.")
        root = backend.from_host(np.full(self.matrix.shape[1], np.sqrt(on_host) / unit))
        return Penalty(backend, root, uniform=bool(on_host.min() == on_host.max()))

    def small(self, values: Any, name: str, *shapes: tuple[int, ...]) -> Array:
        """Return a finite array on A's device and in working precision, of one of these shapes if any are given."""
        array = self.on_device(values, name, may_move=True)
        return self._checked_small(array, values, name, shapes)

    def _ridge(self, ridge: Any) -> Array:
        """Return the ridge as a number, a vector or a matrix. One entry is a number, and one column a vector."""
        n = self.matrix.shape[1]
        array = self.on_device(ridge, "ridge", may_move=True)
        shape = tuple(array.shape)
        if n != 1 and shape in ((1,), (1, 1)):
            array = self.backend.xp.reshape(array, ())
            ridge = array  # Its label, if it has one, is no column's.
        elif n != 1 and shape == (n, 1):
            array = array[:, 0]
        return self._checked_small(array, ridge, "ridge", ((), (n,), (n, n)))

    def _checked_small(self, array: Array, given: Any, name: str, shapes: tuple[tuple[int, ...], ...]) -> Array:
        backend = self.backend
        if shapes and tuple(array.shape) not in shapes:
            expected = " or ".join(f"shape {shape}" if shape else "a number" for shape in shapes)
            raise ShapeError(
                f"{name} has shape {tuple(array.shape)}, but {self.name} has shape {self.shape}. Pass {expected}."
            )
        warn_if_unlike_columns(self.matrix.columns, given, (self.name, name))
        array = backend.cast(array, backend.working(array.dtype))
        finite = backend.to_host(backend.xp.isfinite(array))
        if not finite.all():
            index = tuple(np.argwhere(~finite)[0])
            raise nonfinite_error(place(name, *index), backend.to_host(array)[index])
        return array

    def _check_rows(self, shape: tuple[int, ...], given: Any, name: str, ndims: tuple[int, ...]) -> None:
        """Refuse an input that has not A's number of rows, and warn if its labels are in another order."""
        m = self.matrix.shape[0]
        if len(shape) not in ndims or shape[0] != m:
            expected = " or ".join(f"({m},)" if ndim == 1 else f"({m}, k)" for ndim in ndims)
            remedy = f"Pass {name} with shape {expected}."
            if 2 in ndims and len(shape) > 2 and shape[0] == m:
                remedy += f" To fit each of its entries, pass {name}.reshape({m}, -1)."
            raise ShapeError(f"{name} has shape {shape}, but {self.name} has shape {self.matrix.shape}. {remedy}")
        if self.labelled:
            first = next(iter(self.labelled))
            warn_if_reordered(self.labelled[first], given, (first, name), m)

    def _read_again(self, first: Array, values: Any, name: str) -> Array:
        """Return a lazy input that has been computed once, if a second time gives the same rows in the same order."""
        if first.ndim not in (1, 2) or not all(first.shape):
            return first
        backend = self.backend
        second = self.on_device(values, name, may_move=True)
        if second.shape == first.shape:
            before, now = (Dense(backend, x[:, None] if x.ndim == 1 else x, PLAIN) for x in (first, second))
            if changed_column(now, backend.to_host(fingerprint(before))) is None:
                return first
        raise changed_error(name, slice(0, first.shape[0]))

    def on_device(self, values: Any, name: str, *, may_move: bool) -> Array:
        """Return an array of A's back end. `may_move` allows a NumPy array to be copied to A's device."""
        backend = self.backend
        array, _ = as_array(values, name)
        if type(array) is np.ndarray and backend.xp is np:
            return array
        own = backend_of(array)
        if own.xp is backend.xp and own.device == backend.device:
            return array
        is_plain_python = not hasattr(values, "shape")
        if own.xp is np and (may_move or is_plain_python):
            return backend.from_host(array.astype(own.floating(array.dtype)))
        raise ValueError(
            f"{self.name} and {name} are in different places: {self.name} is a {_describe(backend)}, and {name} a "
            f"{_describe(own)}. Move {name} to {self.name}'s library and device."
        )


def _square_roots(part: Matrix) -> Matrix:
    return Dense(part.backend, part.backend.xp.sqrt(part.rows(slice(None))), PLAIN)


def _lazy_array(values: Any, name: str) -> Any:
    """Return the Dask array inside a labelled container, if there is one."""
    return from_lazy_table(values, name).array if is_lazy_table(values) else chunked_data(values)


def _describe(backend: Backend) -> str:
    return f"{backend.xp.__name__.removeprefix('array_api_compat.')} array on {backend.device}"
