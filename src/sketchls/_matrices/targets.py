"""Right-hand sides that are converted, shifted, scaled and weighted a block at a time, as a pass comes to them."""

from dataclasses import dataclass, replace

from sketchls._common import Array, DType, Host, Tall
from sketchls._matrices.base import Matrix
from sketchls._matrices.columns import PLAIN
from sketchls._matrices.dense import Dense
from sketchls._matrices.fold import Block, Stored
from sketchls._matrices.views import ByParts


@dataclass(frozen=True)
class Preparation:
    """The steps from the caller's b to B = s·((b − shift) / unit) / weighted_unit, where s is the row scale.

    Each has one number for each column, or is None if it is not needed. There are two units because their product
    may be out of range for a row of no weight.
    """

    dtype: DType
    shift: Host | None = None
    unit: Host | None = None
    weighted_unit: Host | None = None

    def only_converts(self, source: Matrix) -> bool:
        """Return whether the source is an array in memory that has B's values already."""
        steps = (self.shift, self.unit, source.row_scale, self.weighted_unit)
        return source.is_array and all(step is None for step in steps)

    def __call__(self, part: Matrix) -> Matrix:
        """Return B for some rows of b, which are in memory and carry their row scale."""
        backend = part.backend
        B = backend.cast(part.weighted(None).rows(slice(None)), self.dtype)
        if self.shift is not None:
            B = B - backend.from_host(self.shift)
        if self.unit is not None:
            B = B / backend.from_host(self.unit)
        if part.row_scale is not None:
            B = B * part.row_scale[:, None]
        if self.weighted_unit is not None:
            B = B / backend.from_host(self.weighted_unit)
        return Dense(backend, B, PLAIN)

    def for_columns(self, span: slice) -> "Preparation":
        """Return the steps for these columns alone."""

        def of_span(values: Host | None) -> Host | None:
            return None if values is None else values[span]

        return replace(
            self, shift=of_span(self.shift), unit=of_span(self.unit), weighted_unit=of_span(self.weighted_unit)
        )


class Targets(ByParts):
    """B as a view of the caller's b. Any pass takes it in place of an array."""

    def __init__(self, source: Matrix, preparation: Preparation) -> None:
        """The source is b with A's row scale."""
        super().__init__(source, source.shape[1], PLAIN, preparation)
        self.dtype = preparation.dtype
        self.preparation = preparation
        self.is_array = preparation.only_converts(source)

    def stored_rows(self) -> Stored:
        return self.inner.stored_rows() if self.is_array else super().stored_rows()

    def column_block(self, span: slice) -> Array:
        part = Dense(self.backend, self.inner.weighted(None).column_block(span), PLAIN)
        if self.row_scale is not None:
            part.row_scale = self.storage.gather(self.row_scale)
        return self.preparation.for_columns(span)(part).rows(slice(None))


def prepared(source: Matrix, preparation: Preparation, A: Matrix) -> Tall:
    """Return B as an array if that takes no copy, or only one that is small beside A. Otherwise return `Targets`."""
    if preparation.only_converts(source) and source.stored_rows().entries.dtype == preparation.dtype:
        return source.stored_rows().entries
    targets = Targets(source, preparation)
    if not A.can_hold(source.shape[1]):
        return targets
    return targets.rows(slice(None)) if source.is_array else targets.map_rows(_copied)


def _copied(block: Block) -> Array:
    """Return the block's rows in new memory, which a file that is rewritten does not reach."""
    return block.backend.xp.asarray(block.dense(), copy=True)
