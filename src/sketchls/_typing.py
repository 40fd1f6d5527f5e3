"""The types of the public interface. They are protocols, so that no optional library has to be imported."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeAlias, TypedDict, TypeVar

import numpy as np
from numpy.typing import NDArray

from sketchls._common import Seed
from sketchls._distributions import Sketch
from sketchls._solver.methods import MethodName


class Shaped(Protocol):
    """Any array, sparse matrix, operator, dataset on disk, or `Rows`."""

    @property
    def shape(self) -> Any: ...


class FrameLike(Protocol):
    """A data frame, which may be lazy and so have no shape yet."""

    @property
    def columns(self) -> Any: ...


class ForeignArray(Shaped, Protocol):
    """An array of CuPy, PyTorch, JAX or any other Array API library. Results are of the same type."""

    def __dlpack_device__(self) -> Any: ...


Number: TypeAlias = complex | np.number[Any]
Nested: TypeAlias = (
    Sequence[Number] | Sequence[Sequence[Number]] | Sequence[Sequence[Sequence[Number]]] | Sequence[Shaped]
)

ArrayLike: TypeAlias = Shaped | FrameLike | Nested
Labels: TypeAlias = Shaped | FrameLike | Sequence[Any]
MatrixLike: TypeAlias = (
    Shaped | FrameLike | Sequence[Sequence[Number]] | Sequence[Sequence[Sequence[Number]]] | Sequence[Shaped]
)
HostMatrix: TypeAlias = NDArray[Any] | FrameLike | Sequence[Sequence[Number]]
"""The kinds of A whose results are sure to be NumPy arrays."""

ArrayT = TypeVar("ArrayT", bound=ForeignArray)


class FactorOptions(TypedDict, total=False):
    """The keywords of `factorize`."""

    intercept: bool
    weights: ArrayLike | None
    rcond: float | None
    sketch: Sketch | Shaped | None
    rng: Seed
    progress: bool


class SolveOptions(FactorOptions, total=False):
    """The keywords of `solve`."""

    method: MethodName
    ridge: float | ArrayLike
    by: Labels | None
    tol: float | None
    max_iter: int | None
    x0: ArrayLike | None
    callback: Callable[[Any], object] | None
