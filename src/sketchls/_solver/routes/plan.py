"""What is known about a problem before its first pass: all that the routes need to put a price on themselves.

Nothing here reads a clock, so a problem always takes the same route on the same machine.
"""

import math
from dataclasses import dataclass

from sketchls._common import cached
from sketchls._matrices import Costs, Matrix, unhosted
from sketchls._matrices.penalty import Penalty
from sketchls._sketches import NNZ, Distribution
from sketchls._solver.routes.preview import Preview

_DIGITS_TO_GAIN = 0.85  # The share of the digits that the iterations must gain. The start gives the rest.
_ILL_CONDITIONED_SHARE = 0.6  # Of the passes. Beyond κ = 1e7, the data determine only half of the digits of x.
_PREVIEW_ROWS_PER_COLUMN = 32  # With fewer rows, a sample that has full rank is too large a share of A.
_PREVIEW_ENTRIES = 2**18  # With fewer entries, the sample's fixed cost is too large a share of the solve.
_PREVIEW_ITERATIONS = 12  # A Gram matrix that takes less than this many small iterations is simply tried.
_GPU_PREVIEW_ITERATIONS = 5  # A GPU keeps the sample, which then costs only launches: at least so many iterations.
_TRIANGULAR_RATE = 1e10 / 12  # Entries of R for each second, in the few triangular solves of an iteration.


@dataclass(frozen=True)
class SketchWishes:
    """What a method needs of a sketch."""

    nnz: int = NNZ
    """In a column of a sparse sketch. Fewer leave outlying singular values, which only conjugate gradients bear."""
    refines: bool = False
    """Whether the method recovers the accuracy that is lost by factoring a sketch through its Gram matrix."""
    tuned_size: bool = True
    """Whether the cost model sizes the sketch. If not, it has `default_size`."""
    paper_size: tuple[float, int] | None = None
    """The constant a and the least multiple of n, if the paper has a formula for the sketch's size."""


class Plan:
    def __init__(
        self,
        A: Matrix,
        k: int,
        penalty: Penalty | None,
        u: float,
        wishes: SketchWishes,
        sketch: Distribution | None,
        seed: int,
        *,
        thrifty: bool,
    ) -> None:
        """There are k right-hand sides. If `thrifty`, the routes that trade a factor for iterations are ruled out."""
        self.A = unhosted(A)
        self.backend = self.A.backend
        self.u = u
        self.wishes = wishes
        self.sketch = sketch
        self.seed = seed
        self.thrifty = thrifty
        self._k = k
        self.penalty = penalty
        self._given = A
        self._is_hosted = self.A is not A

    @cached
    def costs(self) -> Costs:
        return self.A.costs(self._k)

    @cached
    def preview(self) -> Preview | None:
        """A sample of the rows, if a route that failed would waste far more than the sample costs."""
        m, n = self.A.shape
        if not self.A.storage.fair_sample:
            return None
        if m < _PREVIEW_ROWS_PER_COLUMN * n or m * n <= _PREVIEW_ENTRIES:
            return None
        return Preview(self._given, self.penalty) if self._gram_is_dear() else None

    def _gram_is_dear(self) -> bool:
        latency = self.backend.rates.latency
        if self.backend.is_accelerator:  # The first to be tried may be many times quicker than the other.
            return min(self.costs.gram, self.costs.single_gram) > _GPU_PREVIEW_ITERATIONS * latency
        return self.costs.gram > _PREVIEW_ITERATIONS * latency

    @property
    def gram_may_serve(self) -> bool:
        """Whether A may be well enough conditioned for a Gram matrix, be it A's own or a sketch's."""
        return self.preview is None or self.preview.suits_gram

    @property
    def share_of_passes(self) -> float:
        """How many of the usual passes a sketch is likely to need. Asking may take a `preview`."""
        return 1.0 if self.gram_may_serve else _ILL_CONDITIONED_SHARE

    def passes_at(self, rate: float) -> float:
        """Return about how many steps the iterations take, if each multiplies the error by `rate`."""
        return _DIGITS_TO_GAIN * math.log(self.u) / math.log(rate)

    @property
    def pass_seconds(self) -> float:
        """The time of an iteration. Beside a GPU's pass, the host's triangular solves are not negligible."""
        if self._is_hosted:
            return self.costs.gradient + self.triangular_seconds
        return self.costs.gradient

    @property
    def triangular_seconds(self) -> float:
        return self.A.shape[1] ** 2 / _TRIANGULAR_RATE

    @property
    def cholesky_seconds(self) -> float:
        """The time of the n×n work that any factor needs."""
        n = self.A.shape[1]
        if self._is_hosted:
            return n**3 / self.backend.rates.host
        return self.backend.cholesky_seconds(n, self.A.working)

    def require_memory(self, sketch_rows: int = 0, workspace_rows: int = 0) -> None:
        """Raise `MemoryError` at once, if there is no room for a dense factor and these further rows."""
        n = self.A.shape[1]
        factor_rows = 4 * n  # The summary, the factor, and the two matrices of a certificate.
        what = f"The dense {n:,}×{n:,} factor"
        if sketch_rows:
            what += f", with its sketch of {sketch_rows:,} rows,"
        self.backend.require_memory(
            (sketch_rows + workspace_rows + factor_rows) * n * self.backend.itemsize(self.A.working),
            what,
            "Use fewer columns or a smaller sketch, or a solver that needs no factor, such as "
            "scipy.sparse.linalg.lsmr.",
        )
