"""The three ways to ask `solve` for many fits, each turned into `Members`. Their entries are read later, and once."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from sketchls._backends import backend_of
from sketchls._backends.members import Members, Pile
from sketchls._common import Array, Host, ShapeError, is_instance
from sketchls._inputs.arrays import as_array, unmasked
from sketchls._inputs.columns import columns_of
from sketchls._inputs.labels import warn_if_reordered
from sketchls._inputs.lazy import is_lazy
from sketchls._inputs.members_by_label import grouped
from sketchls._inputs.numbers import nonfinite_error, place
from sketchls._inputs.operand import Operand
from sketchls._inputs.sparse import as_sparse
from sketchls._matrices import Columns, Dense
from sketchls._matrices.frame import Frame
from sketchls._matrices.mapped import Mapped

STACK = "a stack"
TARGETS = "weights for each target"
GROUPS = "by"

Index: TypeAlias = tuple[int, ...]
Locate: TypeAlias = Callable[[int, int, int], Index]
"""Takes a member, and a row and a column of its matrix, to the index of that entry in the caller's array."""


def form_of(A: Any, b: Any, weights: Any, by: Any) -> str | None:
    """Return the way in which a call asks for many fits, as messages name it; or None if it asks for one."""
    is_stack = len(_shape(A)) > 2
    if weights is None and by is None:
        return STACK if is_stack else None
    shape = _shape(weights)
    if is_stack:
        is_for_targets = shape == _shape(b) and not holds_vectors(_shape(A), shape)
    else:
        is_for_targets = len(shape) == 2 and shape[1] != 1 and len(_shape(b)) == 2
    asked = [
        form for form, is_asked in ((STACK, is_stack), (GROUPS, by is not None), (TARGETS, is_for_targets)) if is_asked
    ]
    if len(asked) > 1:
        raise ValueError(f"solve cannot take {asked[0]} together with {asked[1]}. Loop over one of the two.")
    return asked[0] if asked else None


def _shape(x: Any) -> tuple[Any, ...]:
    """Return the shape of any input, without converting it. That of a list is its first item's."""
    if isinstance(x, list | tuple):
        return (len(x), *_shape(x[0])) if x else (0,)
    shape = getattr(x, "shape", ())
    return tuple(shape) if isinstance(shape, tuple) else ()


def holds_vectors(A_shape: Index, b_shape: Index) -> bool:
    """Return whether the b of a stack holds vectors, and not matrices. This is the rule of `torch.linalg.lstsq`."""
    return len(b_shape) == 1 or b_shape == A_shape[:-1]


def stack_shapes(A_shape: Index, b_shape: Index, weights_shape: Index | None) -> tuple[Index, Index]:
    """Return the leading axes of a stack's results, and the axis of its targets if it has one."""
    m = A_shape[-2]
    targets = () if holds_vectors(A_shape, b_shape) else b_shape[-1:]
    rows = {"b": b_shape[: len(b_shape) - len(targets)]}
    given = {"b": b_shape}
    if weights_shape is not None:
        rows["weights"] = given["weights"] = weights_shape
    advice = {
        "b": f"{A_shape[:-1]} or ({m},) for vectors, or (..., {m}, k) for matrices",
        "weights": f"(..., {m})",
    }
    leading = A_shape[:-2]
    for name, shape in rows.items():
        try:
            leading = np.broadcast_shapes(leading, shape[:-1])
            fits = shape[-1:] == (m,)
        except ValueError:
            fits = False
        if not fits:
            raise ShapeError(
                f"{name} has shape {given[name]}, but A is a stack of shape {A_shape}. Pass {name} with shape "
                f"{advice[name]}, whose leading axes broadcast with the others'."
            )
    return leading, targets


class _Piled(NamedTuple):
    """An input as a pile, and the way back to the caller's indices."""

    pile: Pile
    locate: Locate


@dataclass(frozen=True)
class Many:
    """The problems of one call, and what their results must look like."""

    form: str
    operand: Operand
    """It has A's columns, library and device."""
    members: Members
    shape: Index
    """The axes that count the fits."""
    targets: Index
    """(k,) if each fit has a matrix b, and otherwise ()."""
    groups: Host | None
    locators: dict[str, Locate]

    def name_of(self, p: int) -> str:
        """Return the index or the label by which the caller knows a member."""
        if self.groups is not None:
            label = self.groups[p]
            return repr(str(label)) if isinstance(label, str) else str(label)
        index = _unravelled(p, self.shape)
        return str(index if len(index) > 1 else index[0])

    def check_entries(self, p: int, A: Host, B: Host, W: Host | None) -> None:
        """Refuse a member's first weight or entry that is not allowed, by its index in the caller's array."""
        rows = self.members.rows(p)
        for name, values in ("weights", W), ("A", A), ("b", B):
            if values is None:
                continue
            is_wrong = ~np.isfinite(values)
            if W is not None:
                is_wrong = is_wrong | (W < 0) if name == "weights" else is_wrong & (W != 0)
            if not is_wrong.any():
                continue
            i, j = np.argwhere(is_wrong)[0].tolist()
            where = place(name, *self.locators[name](p, i if rows is None else int(rows[i]), j))
            if np.isfinite(values[i, j]):
                raise ValueError(f"{where} is negative. Weights must be zero or more.") from None
            if name == "A" and self.operand.labels is not None:
                where += f" (column {self.operand.labels[j]!r})"
            raise nonfinite_error(where, values[i, j]) from None


def read_many(form: str, A: Any, b: Any, weights: Any, by: Any) -> Many:
    """Return the checked problems. No input is copied, unless it is no array or its leading axes do not merge."""
    if weights is not None:
        A, b = unmasked(A), unmasked(b)
    many = _stack(A, b, weights) if form == STACK else _of_matrix(form, A, b, weights, by)
    W = many.members.W
    if W is not None and many.operand.backend.is_complex(W.array.dtype):
        raise TypeError("weights is complex. Pass real numbers that are zero or more.")
    return replace(many, members=_without_empty_sizes(many.operand, many.members))


def _stack(A: Any, b: Any, weights: Any) -> Many:
    is_on_disk = is_instance(A, "h5py", "Dataset") or is_instance(A, "zarr", "Array")
    if is_lazy(A) or is_on_disk or is_instance(A, "sparse", "SparseArray") or as_sparse(A, "A"):
        raise _not_dense(STACK, A)
    array, restore = as_array(A, "A")
    *_, m, n = A_shape = tuple(array.shape)
    backend = backend_of(array, (math.prod(A_shape[:-1]), n))
    noise = columns_of(A).noise
    columns = Columns(noise=None if noise is None else np.resize(noise, n))
    with backend.context():
        like_a_member = backend.xp.broadcast_to(backend.zeros((), array.dtype), (m, n))
        operand = Operand(Dense(backend, like_a_member, columns), restore, "A", {})
        B = operand.on_device(b, "b", may_move=False)
        W = None if weights is None else operand.on_device(weights, "weights", may_move=True)
        shape, targets = stack_shapes(A_shape, tuple(B.shape), None if W is None else tuple(W.shape))
        sides = {"A": _piled(operand, array, shape, is_vector=False), "b": _piled(operand, B, shape, not targets)}
        if W is not None:
            sides["weights"] = _piled(operand, W, shape, is_vector=True)
    return _many(STACK, operand, sides, shape, targets)


def _piled(operand: Operand, array: Array, shape: Index, is_vector: bool) -> _Piled:
    """Return an input of a stack, whose own leading axes broadcast to `shape`."""
    matrices = array[..., None] if is_vector else array
    own = tuple(matrices.shape[:-2])
    count = math.prod(own)
    picks = None
    if count not in (1, math.prod(shape)):
        picks = np.broadcast_to(np.arange(count).reshape(own), shape).ravel()
    pile = Pile(operand.backend.xp.reshape(matrices, (count, *matrices.shape[-2:])), picks)

    def locate(p: int, i: int, j: int) -> Index:
        leading = _unravelled(int(pile.positions(np.array(p))), own)
        return (*leading, i) if is_vector else (*leading, i, j)

    return _Piled(pile, locate)


def _of_matrix(form: str, A: Any, b: Any, weights: Any, by: Any) -> Many:
    """Return the problems that share one matrix, or its rows."""
    if is_lazy(A):
        raise _not_dense(form, A)
    operand = Operand.of(A)
    matrix = operand.matrix
    if isinstance(matrix, Frame):
        array = matrix.entries(slice(None))
    elif isinstance(matrix, Dense):
        array = matrix.array
    elif isinstance(matrix, Mapped):
        array, _ = as_array(A, "A")
    else:
        raise _not_dense(form, A)
    m, n = matrix.shape
    with operand.backend.context():
        w = None if form == TARGETS or weights is None else operand.weights(weights)
        B = operand.per_row(b, "b", ndims=(1, 2), may_move=False)
        targets = tuple(B.shape[1:])
        if form == TARGETS:
            # Its threads must suit all the work, and not one matrix.
            operand = replace(operand, matrix=Dense(backend_of(array, (m * B.shape[1], n)), array, matrix.columns))
            W = operand.per_row(weights, "weights", ndims=(2,), may_move=True)
            if W.shape != B.shape:
                raise ShapeError(
                    f"weights has shape {tuple(W.shape)}, but b has shape {tuple(B.shape)}. Pass weights with b's "
                    f"shape, or with shape ({m},) for all the targets."
                )
            warn_if_reordered(b, weights, ("b", "weights"), m)
            sides = {"A": _shared(array), "b": _by_columns(B), "weights": _by_columns(W)}
            return _many(form, operand, sides, targets, ())

        sides = {"A": _shared(array), "b": _shared(B)}
        if w is not None:
            sides["weights"] = _shared(w)
    operand.check_pairing(by, "by")
    groups, grouping = grouped(by, m)
    name, labelled = next(iter(operand.labelled.items()), ("b", b))
    warn_if_reordered(labelled, by, (name, "by"), m)
    many = _many(form, operand, sides, groups.shape, targets)
    return replace(many, members=replace(many.members, grouping=grouping), groups=groups)


def _shared(array: Array) -> _Piled:
    if array.ndim == 1:
        return _Piled(Pile(array[None, :, None]), lambda p, i, j: (i,))
    return _Piled(Pile(array[None, ...]), lambda p, i, j: (i, j))


def _by_columns(array: Array) -> _Piled:
    return _Piled(Pile(array.T[..., None]), lambda p, i, j: (i, p))


def _many(form: str, operand: Operand, sides: dict[str, _Piled], shape: Index, targets: Index) -> Many:
    W = sides["weights"].pile if "weights" in sides else None
    members = Members(math.prod(shape), sides["A"].pile, sides["b"].pile, W)
    return Many(form, operand, members, shape, targets, None, {name: side.locate for name, side in sides.items()})


def _without_empty_sizes(operand: Operand, members: Members) -> Members:
    """Return the members with a row or a column of zeros wherever they have none."""
    backend = operand.backend

    def filled(pile: Pile) -> Pile:
        count, *sizes = pile.array.shape
        if all(sizes):
            return pile
        with backend.context():
            zero = backend.zeros((), pile.array.dtype)
            return pile._replace(array=backend.xp.broadcast_to(zero, (count, *(max(size, 1) for size in sizes))))

    W = None if members.W is None else filled(members.W)
    return replace(members, A=filled(members.A), B=filled(members.B), W=W)


def _unravelled(position: int, shape: Index) -> Index:
    return tuple(map(int, np.unravel_index(position, shape)))


def _not_dense(form: str, A: Any) -> TypeError:
    kind = f"{type(A).__module__.partition('.')[0]}.{type(A).__name__}"
    return TypeError(
        f"A is a {kind}, but solve takes {form} only for a dense array in memory or a data frame. Convert A to an "
        "array, or solve the problems one at a time."
    )
