"""The Gaussian sketch, drawn a tile at a time."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sketchls._backends import Backend
from sketchls._common import Array, Host

_TILE = 128  # Columns of S. Changing this would change the S that a seed gives.


@dataclass(frozen=True)
class GaussianSample:
    """A matrix S with `size` rows of independent N(0, 1/size) entries.

    Each tile of columns has a random stream of its own, so any part of S can be drawn without the rest.
    `offset` is the column of S that meets the first row of the matrix at hand.
    """

    seed: int
    size: int
    offset: int = 0

    def apply_to_rows(self, backend: Backend, block: Array) -> Array:
        """Return the product of the block with the columns of S that meet it."""
        total = 0
        for rows, draws in self.tiles(block.shape[0]):
            total = total + backend.from_host(draws).T @ block[rows, :]
        return total * self.size**-0.5

    def tiles(self, height: int) -> Iterator[tuple[slice, Host]]:
        """Yield runs of this many rows, each with the N(0, 1) draws that meet it: a row of them for each row."""
        start = self.offset
        stop = start + height
        for corner in range(start - start % _TILE, stop, _TILE):
            first = max(start, corner)
            last = min(stop, corner + _TILE)
            stream = np.random.default_rng([self.seed, corner // _TILE])
            draws = stream.standard_normal((last - corner, self.size))[first - corner :]
            yield slice(first - start, last - start), draws
