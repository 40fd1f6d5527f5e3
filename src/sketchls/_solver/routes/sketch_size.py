"""How many rows a sketch should have. A taller one takes longer to factor, and saves passes."""

import math

from sketchls._sketches import default_size
from sketchls._solver.routes.plan import Plan

_LEAST_MULTIPLE = 4  # Of n. Below this the distortion passes ½, and the iterations slow down sharply.
_LEAST_ROWS = 128  # With fewer, the distortion scatters widely about its mean.
_CANDIDATES = 13  # Sizes to try. The time is flat near its minimum, so these few come within a percent of it.
_ALWAYS_AFFORDABLE = 2**23  # Bytes that are no burden beside any A.
_PAPER_BUDGET = 2.5  # The paper's sizes are large, and may take this many times the usual memory,
_PAPER_BYTES = 2**28  # or else this much.
_UNCHECKED_BYTES = 2**26  # For less than this, it is not worth asking how much memory is free.
_SHARE_OF_FREE_MEMORY = 0.25
_QR_CHANCE = 0.25  # How often a sketch proves too ill conditioned for its Gram matrix.
_SKETCH_SWEEPS = 4  # A sketch is zeroed, summed, copied and read.


def sketch_size(plan: Plan) -> int:
    """Return the size that the caller gave, or that the method's paper gives, or else the quickest."""
    sketch = plan.sketch
    if sketch is not None and sketch.size is not None:
        return sketch.size
    if plan.wishes.paper_size is not None:
        return _paper_size(plan, *plan.wishes.paper_size)
    is_sparse = sketch is None or hasattr(sketch, "nnz")
    if plan.wishes.tuned_size and is_sparse:
        return _quickest_size(plan)
    return default_size(plan.A.shape[1])


def passes_with(plan: Plan, size: int) -> float:
    """Return about how many passes follow a sketch of this size. Each gains a factor of √(n/d)."""
    n = plan.A.shape[1]
    fresh_residuals = 2
    return fresh_residuals + plan.passes_at(math.sqrt(n / max(size, 2 * n)))


def seconds_with(plan: Plan, size: int) -> float:
    """Return the nominal time of a whole solve with a sketch of this size."""
    sketching = plan.costs.sketch(plan.wishes.nnz)
    passes = plan.share_of_passes * passes_with(plan, size)
    return sketching + factor_seconds(plan, size) + passes * plan.pass_seconds


def factor_seconds(plan: Plan, size: int) -> float:
    """Return the nominal time to factor a sketch of this size."""
    backend = plan.backend
    rates = backend.rates
    n = plan.A.shape[1]
    seconds = backend.qr_seconds(size, n, plan.A.working)
    if may_use_cholesky(plan):
        gram_flops = size * n * n * (4 if backend.is_complex(plan.A.dtype) else 1)
        seconds = gram_flops / rates.gram + _QR_CHANCE * seconds
    sweeps = _SKETCH_SWEEPS * size * n * backend.itemsize(plan.A.working) / rates.read
    return seconds + sweeps + plan.cholesky_seconds


def may_use_cholesky(plan: Plan) -> bool:
    """Return whether the method and the device allow a sketch to be factored through its Gram matrix."""
    return plan.wishes.refines and plan.backend.sketch_by_cholesky


def _quickest_size(plan: Plan) -> int:
    m, n = plan.A.shape
    least = max(_LEAST_MULTIPLE * n, _LEAST_ROWS)
    most = min(m // 2, _rows_within(plan, max(plan.costs.sketch_bytes, _ALWAYS_AFFORDABLE)))
    growth = max(most / least, 1)
    sizes: list[int] = [round(least * growth ** (step / (_CANDIDATES - 1))) for step in range(_CANDIDATES)]
    per_pass = plan.pass_seconds
    return min(sizes, key=lambda size: factor_seconds(plan, size) + passes_with(plan, size) * per_pass)


def _paper_size(plan: Plan, a: float, least_multiple: int) -> int:
    """Return the paper's balance of the factorization against the passes, counting the entries that A stores."""
    from scipy.special import lambertw

    n = plan.A.shape[1]
    size = a * n * math.exp(lambertw(4 * plan.A.stored / (a * n**3) * math.log(1 / plan.u)).real)
    room = _rows_within(plan, max(_PAPER_BUDGET * plan.costs.sketch_bytes, _PAPER_BYTES))
    return max(min(math.ceil(size), room), least_multiple * n)


def _rows_within(plan: Plan, budget: float) -> int:
    """Return how many rows of a sketch fit in this many bytes, in a share of the free memory, and in the cache."""
    backend = plan.backend
    if budget > _UNCHECKED_BYTES and (free := backend.free_memory()) is not None:
        budget = min(budget, _SHARE_OF_FREE_MEMORY * free)
    rows = budget / (plan.A.shape[1] * backend.itemsize(plan.A.working))
    return int(min(rows, plan.costs.cached_sketch_rows))
