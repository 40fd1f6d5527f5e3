"""A matrix on a GPU, seen from the host.

Each operation on a GPU costs a launch, and each new kind a compilation, however small its arrays. Through this view
the solver's n×n and n×k arrays are NumPy's, so an iteration launches nothing but its pass. A, its sketch and the
arrays as tall as either stay where they are.
"""

from collections.abc import Callable
from typing import Self

from sketchls._backends import CPU
from sketchls._common import Array, DType, Host, Tall
from sketchls._matrices.base import Matrix
from sketchls._matrices.costs import Costs
from sketchls._matrices.fold import Block, Fold, S, Stored
from sketchls._matrices.passes import Entry
from sketchls._matrices.storage import Storage
from sketchls._sketches import Sample


def hosted(A: Matrix) -> Matrix:
    """Return the view if A's back end asks for it, and otherwise A."""
    return Hosted(A) if A.shape[1] <= A.backend.hosted_columns else A


def unhosted(A: Matrix) -> Matrix:
    """Return A on its own device."""
    return A.inner if isinstance(A, Hosted) else A


class _OnDevice(Storage[Matrix]):
    """Another storage, whose tall arrays come from the host and are gathered there."""

    def __init__(self, inner: Storage[Matrix]) -> None:
        vars(self).update(vars(inner), backend=CPU)  # It has every fact that the other has about reading.
        self._inner = inner

    @property
    def local_rows(self) -> int:
        return self._inner.local_rows

    def adopt(self, values: object) -> Tall | None:
        return self._inner.adopt(values)

    def place(self, B: Host) -> Tall:
        return self._inner.place(self._inner.backend.from_host(B))

    def align(self, B: Host, dtype: DType) -> Tall:
        return self._inner.align(self._inner.backend.from_host(B), dtype)

    def gather(self, B: Tall) -> Host:
        return self._inner.backend.to_host(self._inner.gather(B))

    def times(self, B: Tall, factors: Host) -> Tall:
        return self._inner.times(B, self._inner.backend.from_host(factors))

    def zeros(self, dtype: DType) -> Tall:
        return self._inner.zeros(dtype)

    def beside(self, B: Tall, name: str = "B") -> Matrix:
        return Hosted(self._inner.beside(B, name))


class Hosted(Matrix):
    """Each method is that of `inner`, with an `Array` on the host and a `Tall` on the device. A pass waits once."""

    def __init__(self, inner: Matrix) -> None:
        super().__init__(_OnDevice(inner.storage), inner.shape, inner.dtype, inner.columns)
        self.inner = inner
        self.row_scale = inner.row_scale
        self.most_rows = inner.most_rows
        self._upload = inner.backend.from_host
        self._download = inner.backend.to_host
        self._download_pair = inner.backend.pair_to_host

    @property
    def stored(self) -> int:
        return self.inner.stored

    def costs(self, k: int) -> Costs:
        return self.inner.costs(k)

    # Other views of the same data

    def weighted(self, row_scale: Tall | None) -> Self:
        return type(self)(self.inner.weighted(row_scale))

    def part(self, index: int, count: int) -> Matrix:
        return Hosted(self.inner.part(index, count))

    # Pieces of A. As arrays, they are brought to the host.

    def cut(self, rows: slice) -> Matrix:
        return Hosted(self.inner.cut(rows))

    def rows(self, rows: slice) -> Host:
        return self._download(self.inner.rows(rows))

    def stored_rows(self) -> Stored:
        return Stored(self.rows(slice(None)))

    def sampled(self, count: int) -> Matrix:
        return Hosted(self.inner.sampled(count))

    def sample(self, count: int) -> Host:
        return self._download(self.inner.sample(count))

    def column_spans(self) -> list[slice]:
        return self.inner.column_spans()

    def column_block(self, span: slice) -> Host:
        return self._download(self.inner.column_block(span))

    # Arrays as tall as A

    def can_hold(self, k: int) -> bool:
        return self.inner.can_hold(k)

    # The walk over the rows. Its blocks are on the device, and its results stay as they are made.

    def fold(self, fold: Fold[S], B: Tall | None = None) -> S:
        return self.inner.fold(fold, B)

    def map_rows(self, function: Callable[[Block], Array], B: Tall | None = None) -> Tall:
        return self.inner.map_rows(function, B)

    # Passes

    def residual(self, X: Host, B: Tall | None) -> Tall:
        return self.inner.residual(self._upload(X), B)

    def gradient(self, X: Host, B: Tall | None) -> tuple[Host, Host]:
        return self._download_pair(*self.inner.gradient(self._upload(X), B))

    def exact_gradient(self, X: Host, B: Tall) -> tuple[Host, Host]:
        return self._download_pair(*self.inner.exact_gradient(self._upload(X), B))

    def gradient_and_residual(self, X: Host, B: Tall | None) -> tuple[Host, Tall]:
        G, R = self.inner.gradient_and_residual(self._upload(X), B)
        return self._download(G), R

    def normal_equations(self, B: Tall) -> tuple[Host, Host]:
        return self._download_pair(*self.inner.normal_equations(B))

    def single_normal_equations(self, B: Tall) -> tuple[Host, Host]:
        return self._download_pair(*self.inner.single_normal_equations(B))

    def sketch(self, S: Sample) -> Host:
        return self._download(self.inner.sketch(S))

    def triangle(self, B: Tall) -> Host:
        return self._download(self.inner.triangle(B))

    def column_norms(self) -> Host:
        return self.inner.column_norms()

    def find_nonfinite(self) -> Entry | None:
        return self.inner.find_nonfinite()
