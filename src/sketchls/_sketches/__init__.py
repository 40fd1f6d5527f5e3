"""What each S is. A sample is one drawn matrix; the public classes are the distributions they come from."""

from functools import singledispatch
from typing import Protocol, TypeAlias

from sketchls._backends.pattern import SignPattern
from sketchls._sketches.gaussian import GaussianSample
from sketchls._sketches.given import GivenSample
from sketchls._sketches.hartley import HartleySample

Sample: TypeAlias = SignPattern | GaussianSample | HartleySample | GivenSample

NNZ = 8
"""The paper's number of nonzeros in a column of a sparse sign sketch."""

_ROWS_PER_COLUMN = 20  # The paper's.
_FEWEST_ROWS = 128  # With fewer, the distortion is often far from its mean.


def default_size(n: int) -> int:
    """Return the number of rows in a sketch of n columns, where nothing else decides it."""
    return max(_ROWS_PER_COLUMN * n, _FEWEST_ROWS)


class Distribution(Protocol):
    """What a plan needs of a public sketch, besides `draw`. A `GivenSample` has it too, and is never drawn."""

    @property
    def size(self) -> int | None: ...


@singledispatch
def draw(distribution: Distribution, seed: int, size: int, m: int, nnz: int) -> Sample:
    """Return one size×m matrix. `nnz` is a suggestion, for a sparse sketch that has none of its own.

    Each public sketch registers its own way. This is no method of theirs, since it is no part of the interface.
    """
    raise TypeError(f"sketch is {distribution!r}. Pass SparseSign(), Gaussian(), SRTT() or None.")
