"""The few facts about the weights that the factor does not keep."""

import math
from dataclasses import dataclass, replace

from sketchls._backends import Backend
from sketchls._common import Array

_MOST_WAITING = 64


@dataclass(frozen=True)
class WeightTally:
    """Weights are known by their square roots, which are the scales of the rows."""

    present: int = 0
    """How many rows have a positive weight."""
    heaviest: float = 0.0
    """The largest scale."""
    others: float = 0.0
    """The norm of all the other scales."""
    waiting: tuple[Array, ...] = ()
    """Scales that are not counted yet. Counting many at once saves a GPU several launches and a wait for each block."""

    def with_rows(self, backend: Backend, count: int, scale: Array | None) -> "WeightTally":
        """Return the tally with `count` more rows. It keeps `scale`, which must not change."""
        if scale is None:
            return self.merge(WeightTally(count, 1.0, math.sqrt(count - 1)))
        tally = replace(self, waiting=(*self.waiting, scale))
        entries = sum(part.shape[0] for part in tally.waiting)
        if len(tally.waiting) >= _MOST_WAITING or entries >= backend.block_elements // 4:
            return tally.counted(backend)
        return tally

    def counted(self, backend: Backend) -> "WeightTally":
        """Return the tally with nothing waiting."""
        if not self.waiting:
            return self
        xp = backend.xp
        scales = xp.concat(self.waiting)
        heaviest = xp.max(scales, keepdims=True)
        is_heaviest = scales == heaviest
        lighter = backend.safe_norms(xp.where(is_heaviest, xp.zeros_like(scales), scales)[:, None])
        ties, present = (xp.astype(xp.count_nonzero(x, keepdims=True), backend.real) for x in (is_heaviest, scales))
        heaviest, lighter, ties, present = backend.fetch(heaviest, lighter, ties, present)[:, 0].tolist()
        others = math.hypot(lighter, heaviest * math.sqrt(ties - 1))
        return replace(self, waiting=()).merge(WeightTally(int(present), heaviest, others))

    def merge(self, other: "WeightTally") -> "WeightTally":
        """Return the tally of the rows of both. The other must have nothing waiting."""
        lighter, heaviest = sorted([self.heaviest, other.heaviest])
        others = math.hypot(self.others, other.others, lighter)
        return WeightTally(self.present + other.present, heaviest, others, self.waiting)
