"""Where a matrix's rows lie, and how dear they are to read. All the views of a matrix share one `Storage`."""

from abc import ABC, abstractmethod
from typing import Generic, TypeVar

from sketchls._backends import Backend
from sketchls._common import Array, DType, Tall

M = TypeVar("M")
"""`Matrix`, which stands on this module."""


class Storage(ABC, Generic[M]):
    """It also places the tall arrays, which have a row for each of A's and must lie where that row does."""

    def __init__(
        self,
        backend: Backend,
        height: int,
        *,
        fair_sample: bool = False,
        dear_to_read: bool = False,
        by_columns: bool = False,
        in_chunks: bool = False,
        opaque: bool = False,
    ) -> None:
        self.backend = backend
        self.height = height
        self.fair_sample = fair_sample
        """Whether a sample of the rows is cheap, and likely to have the conditioning of the whole."""
        self.dear_to_read = dear_to_read
        """Whether fetching the rows takes so long that a solve should make no pass that it can do without."""
        self.by_columns = by_columns
        """Whether whole columns are cheaper to get than rows are."""
        self.in_chunks = in_chunks
        """Whether the rows lie with a scheduler's workers. A tall array must then be one that has been placed here."""
        self.opaque = opaque
        """Whether the products are the caller's own code, of whose rounding nothing is known."""

    @property
    def local_rows(self) -> int:
        """How many rows of a tall array this process has to hold."""
        return self.height

    def adopt(self, values: object) -> Tall | None:
        """Return `values` if it is an array that this storage places itself, rather than its back end."""
        return None

    @abstractmethod
    def place(self, B: Array) -> Tall:
        """Return an array of m rows, in the type that it has, placed with A's rows."""

    @abstractmethod
    def align(self, B: Array, dtype: DType) -> Tall:
        """Return an array of m rows, converted to `dtype` and placed with A's rows."""

    @abstractmethod
    def gather(self, B: Tall) -> Array:
        """Return a tall array whole, as an array of the back end."""

    @abstractmethod
    def times(self, B: Tall, factors: Array) -> Tall:
        """Return a tall array with each column multiplied by its factor."""

    @abstractmethod
    def zeros(self, dtype: DType) -> Tall:
        """Return one tall column of zeros."""

    @abstractmethod
    def beside(self, B: Tall, name: str = "B") -> M:
        """Return a tall array as a `Matrix` in its own right. An error in reading it uses the `name`."""
