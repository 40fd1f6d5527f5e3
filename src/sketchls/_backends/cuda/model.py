"""How long a card should take over each step of a solve, and over the usual solvers. The plan is made from this.

A step is counted in bytes, flops and launches, and those are priced from the card's data sheet. The `Assumptions`, and
those about the host, have not been measured on any card. `python -m sketchls --device cuda` prints what a card implies.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from sketchls._backends.costs import Costs
from sketchls._backends.cuda.card import Card
from sketchls._backends.cuda.precision import SINGLE_TYPES, in_double, in_single
from sketchls._backends.cuda.tiling import WARP
from sketchls._backends.device import Rates
from sketchls._common import DType

# The sizes by which the back end divides its work.
BLOCK_ELEMENTS = 2**24
"""The most entries that it copies at once. That takes long enough to hide the launches of a block."""
HOSTED_COLUMNS = 256
"""Up to this many columns, the host does the n×n work in less time than it would take to launch it."""
FUSED_COLUMNS = 8
"""The most right-hand sides for gradient.cu. More are better served by matrix products."""

# What is assumed of the host
LAUNCH = 20e-6
"""Its seconds to queue a kernel, a call of a library or a copy from Python."""
WAIT = 30e-6
"""The seconds from the device's finishing to the host's going on."""
BUS = 1e10
"""Bytes per second between the host and the device."""
HOST_RATE = 6e10
"""Flops per second in the host's n×n algebra, counted as n³. The plan must not read a clock."""

# Counted in gradient.cu by benchmarks/gpu/instructions.py, for each entry of A and each right-hand side
_FLOAT64_INSTRUCTIONS_FOR_DOUBLE = 2.6
_FLOAT64_INSTRUCTIONS_IF_FRESH = 5.6
_FLOAT64_INSTRUCTIONS_FOR_SINGLE = 0.45

# Counted in `_matrices/running`, on rows that are all alike
_PIECE_LAUNCHES = 11
_SETTLING_LAUNCHES = 42
_SETTLING_WAITS = 4
_ROWS_GROWTH = 3  # The rows have grown so many times over when they are settled into the triangle again.

_PIECE_SWEEPS = 6  # over the quotients: the packing, two for the solve, one for E, the sieve, and one for YᴴE
_SKETCH_SHARE_OF_CACHE = 0.75  # The rows of A pass through it too.
_QR_PANEL = 32  # the columns that Householder QR takes at a time
_COMPENSATED_OPERATIONS = 4  # in place of one multiply-add
_PATCH = 64  # the side of the part of the result that a block of product.cu takes
_HOSTED_ITERATION_LAUNCHES = 4  # an upload, a sweep over A, the sum of its shares, and a download
_DEVICE_ITERATION_LAUNCHES = 60  # Each small step of conjugate gradients is then a launch too.


@dataclass(frozen=True)
class Assumptions:
    """How near any card comes to its data sheet."""

    streaming: float = 0.85
    """The share of the peak bandwidth that a kernel reaches."""
    atomics: float = 0.5
    """The share of the peak bandwidth at which atomic additions go, while their targets stay in the cache."""
    arithmetic: float = 0.75
    """The share of a peak rate of arithmetic that cuBLAS's products reach, or a kernel that is bound by float64."""
    own_products: float = 0.4
    """The same for product.cu, which uses no tensor cores."""
    dividing: float = 0.4
    """The same for a triangular solve with many right-hand sides."""
    qr_column: float = 10e-6
    """Seconds. A column of QR needs two reductions over the whole card, one after the other. One of LU needs one."""
    cholesky_column: float = 1e-6
    solve_column: float = 0.25e-6
    """These two need no reduction over the card, but each block of columns waits for the one before."""


ASSUMED = Assumptions()


class Work(NamedTuple):
    """What a step asks of the device and of the host."""

    seconds: float
    """The device's."""
    launches: int

    @property
    def elapsed(self) -> float:
        """Return the step's time. The host queues the launches while the device works, so the slower one decides."""
        return max(self.seconds, self.launches * LAUNCH)

    def then(self, other: "Work") -> "Work":
        """Return this work followed by the other."""
        return Work(self.seconds + other.seconds, self.launches + other.launches)


def rates(card: Card) -> Rates:
    """Return what the plan needs to know of a card, where A is sparse or an operator."""
    read = ASSUMED.streaming * card.bandwidth
    products = ASSUMED.arithmetic * card.double_products
    return Rates(
        read=read,
        sketch=ASSUMED.atomics * card.bandwidth,
        gram=products,
        qr=1 / (1 / products + 1 / read),  # A panel's traffic is about a byte for each flop.
        latency=_HOSTED_ITERATION_LAUNCHES * LAUNCH + WAIT,
        fused=ASSUMED.arithmetic * card.double,
        host=HOST_RATE,
    )


@dataclass(frozen=True)
class Model:
    """A dense m×n matrix on a card."""

    card: Card
    m: int
    n: int
    dtype: DType
    assumed: Assumptions = ASSUMED

    def costs(self, k: int, heights: tuple[int, int]) -> Costs:
        """Return the prices by which a route is chosen. See `Backend.modelled_costs`."""
        launches = _HOSTED_ITERATION_LAUNCHES if self.n <= HOSTED_COLUMNS else _DEVICE_ITERATION_LAUNCHES
        has_slow_double = self.card.single > 2 * self.card.double_products
        strip_bytes = max(min(self.n, WARP), 1) * self._double.itemsize  # of a row: see sparse_sign.cu
        return Costs(
            gradient=self.gradient(k, self.dtype, is_fresh=False).elapsed + launches * LAUNCH + WAIT,
            sketch=lambda nnz: self.sketch(nnz).elapsed,
            gram=self.gram(k).elapsed,
            qr=self.running_factor(k, *heights).elapsed,
            sketch_bytes=math.inf,
            single_gram=self.single_gram().elapsed if has_slow_double else math.inf,
            cached_sketch_rows=_SKETCH_SHARE_OF_CACHE * self.card.cache / strip_bytes,
        )

    # The passes

    def copy(self) -> Work:
        """Return the work of a plain copy, by which a card's bandwidth is measured."""
        return Work(self._streaming(2 * self._bytes), launches=1)

    def gradient(self, k: int, term: DType, *, is_fresh: bool = True) -> Work:
        """Return the work of a gradient for k right-hand sides, in the type `term`. A fresh one has a B."""
        arithmetic = self._gradient_arithmetic(k, term, is_fresh=is_fresh)
        residual_bytes = self.m * k * self._double.itemsize
        if k <= FUSED_COLUMNS:
            return Work(max(self._streaming(self._bytes + residual_bytes), arithmetic), launches=2)
        # A block's residual goes through memory about eight times, and its steps take some twenty launches.
        blocks = math.ceil(self.m * max(self.n, k) / BLOCK_ELEMENTS)
        products = max(self._streaming(2 * self._bytes), arithmetic)
        return Work(products + self._streaming(8 * residual_bytes), launches=20 * blocks)

    def gram(self, k: int = 1) -> Work:
        """Return the work of AᴴA and AᴴB in double precision. A matrix of that type is not copied."""
        if k <= FUSED_COLUMNS:
            beside = self.gradient(k, self._double)
        else:
            beside = Work(max(self.product_seconds(2 * self.m * self.n * k, self._double), self._sweep), launches=2)
        work = self.half_gram().then(beside)
        if self.dtype == self._double:
            return work
        return work.then(self._converting(self._double, launches_for_a_block=3))

    def half_gram(self) -> Work:
        """Return the work of AᴴA alone, for an A in double precision."""
        by_syrk = self.dtype.kind == "f" and self.card.is_filled_by_syrk(self.n)
        arithmetic = self.product_seconds((1 if by_syrk else 2) * self.m * self.n**2, self._double)
        return Work(max(arithmetic, self._sweep), launches=2)

    def single_gram(self) -> Work:
        """Return the work of the same in single precision."""
        single = in_single(self.dtype)
        padded = math.ceil(self.n / _PATCH) * _PATCH
        gram_entries = padded * (padded + _PATCH) / 2 if self.dtype.kind == "f" else padded**2
        flops = 2 * self.m * (gram_entries + padded * _PATCH / 4) * self._multiplications  # b has a narrow patch.
        reading = self._streaming(self.m * self.n * single.itemsize)
        work = Work(max(flops / (self.assumed.own_products * self.card.single), reading) + reading, launches=6)
        if self.dtype == single:
            return work
        return work.then(self._converting(single, launches_for_a_block=8))

    def sketch(self, nnz: int) -> Work:
        """Return the work of a sparse sign sketch with so many nonzeros in a column."""
        scattered_bytes = nnz * self.m * self.n * self._double.itemsize
        return Work(
            self._streaming(self._bytes) + scattered_bytes / (self.assumed.atomics * self.card.bandwidth), launches=2
        )

    def householder(self, dtype: DType) -> Work:
        """Return the work of LAPACK's QR in this type, with the column-major copy that it needs."""
        panel = min(_QR_PANEL, self.n)
        panel_is_cached = self.m * panel * dtype.itemsize <= self.card.cache
        # A reflection reads the rest of its panel twice and writes it. On average that is half of the panel.
        sweeps = 2 if panel_is_cached else 1.5 * panel
        copying = 4  # a read and a write, each at half speed since they transpose
        traffic = (sweeps + copying) * self.m * self.n * dtype.itemsize
        arithmetic = self.product_seconds(2 * max(self.m - self.n / 3, 0) * self.n**2, dtype)
        return Work(self._streaming(traffic) + arithmetic + self.n * self.assumed.qr_column, launches=5)

    def running_factor(self, k: int, reflected: int, most_divided: int) -> Work:
        """Return the work of `"direct"`: a QR of the first rows, and the division of the others, a piece at a time."""
        rows = min(reflected, self.m)
        total = replace(self, m=rows, n=self.n + k).householder(self._double)
        settling = self.cholesky().seconds + self.product_seconds(self.n**3, self._double)
        while rows < self.m:
            added = min(_ROWS_GROWTH * rows, self.m) - rows
            pieces = math.ceil(added / min(rows, most_divided))
            piece = replace(self, m=math.ceil(added / pieces))._division(k)
            # Each step ends in a wait, so none hides the launches of the next.
            total = total.then(Work(pieces * (piece.elapsed + WAIT), pieces * piece.launches))
            total = total.then(
                Work(settling + _SETTLING_LAUNCHES * LAUNCH + _SETTLING_WAITS * WAIT, _SETTLING_LAUNCHES)
            )
            rows += added
        return total

    def _division(self, k: int) -> Work:
        """Return the work of `DivisionPass.divide`."""
        flops = self.m * self.n**2 * self._multiplications
        solving = flops / (self.assumed.dividing * self.card.double_products) + self.n * self.assumed.solve_column
        products = self.half_gram().seconds + self.product_seconds(4 * self.m * self.n * k, self._double)
        moving = self._streaming(self._bytes) + _PIECE_SWEEPS * self._sweep
        return Work(solving + products + moving, _PIECE_LAUNCHES)

    # The n×n work

    def cholesky(self) -> Work:
        """Return the work of factoring an n×n matrix in double precision."""
        return Work(
            self.product_seconds(self.n**3 / 3, self._double) + self.n * self.assumed.cholesky_column, launches=3
        )

    def solve_triangular(self, k: int) -> Work:
        """Return the work of a solve with that factor."""
        reading = self._streaming(self.n**2 / 2 * self._double.itemsize)
        arithmetic = self.product_seconds(self.n**2 * k, self._double)
        return Work(max(reading, arithmetic) + self.n * self.assumed.solve_column, launches=2)

    # The peers, which work in A's precision

    def gels(self) -> float:
        """Return the seconds of a solve by Householder QR."""
        return self.householder(self.dtype).elapsed + WAIT

    def normal_equations(self) -> float:
        """Return the seconds of `solve(A.T @ A, A.T @ b)`, which squares the condition number."""
        reading = self._streaming(self._bytes)
        gram = max(reading, self.product_seconds(2 * self.m * self.n**2, self.dtype))
        lu = self.product_seconds(2 * self.n**3 / 3, self.dtype) + self.n * self.assumed.qr_column / 2
        return Work(gram + reading + lu, launches=6).elapsed + WAIT

    # Prices

    def product_seconds(self, flops: float, dtype: DType) -> float:
        """Return the time of so many flops in cuBLAS. For a complex matrix, count them as if it were real."""
        peak = self.card.single if dtype in SINGLE_TYPES else self.card.double_products
        return flops * self._multiplications / (self.assumed.arithmetic * peak)

    def _gradient_arithmetic(self, k: int, term: DType, *, is_fresh: bool) -> float:
        """Return the seconds that a gradient's arithmetic takes."""
        is_single = term in SINGLE_TYPES
        flops = 2 * self.m * self.n * k  # of one product with A
        if k > FUSED_COLUMNS:
            peak = self.card.single if is_single else self.card.double
            rate = (
                self.assumed.arithmetic * peak / _COMPENSATED_OPERATIONS
                if is_fresh
                else self.assumed.own_products * peak
            )
            return self.product_seconds(flops, term) + flops * self._multiplications / rate
        if is_single:
            instructions = _FLOAT64_INSTRUCTIONS_FOR_SINGLE
        elif is_fresh:
            instructions = _FLOAT64_INSTRUCTIONS_IF_FRESH
        else:
            instructions = _FLOAT64_INSTRUCTIONS_FOR_DOUBLE
        if term != self.dtype:
            instructions += 1 / k  # the conversion of the entry
        return instructions * flops * self._multiplications / (self.assumed.arithmetic * self.card.double)

    def _converting(self, dtype: DType, launches_for_a_block: int) -> Work:
        """Return the further work of a Gram matrix whose blocks are each converted first, and added to a total."""
        blocks = math.ceil(self.m / max(BLOCK_ELEMENTS // self.n, self.n))
        converting = self._bytes + self.m * self.n * dtype.itemsize
        adding = 3 * (blocks - 1) * self.n**2 * self._double.itemsize
        return Work(self._streaming(converting + adding), launches=1 + launches_for_a_block * (blocks - 1))

    def _streaming(self, size: float) -> float:
        """Return the seconds to read or write so many bytes."""
        return size / (self.assumed.streaming * self.card.bandwidth)

    @property
    def _sweep(self) -> float:
        """Return the seconds to read or write an array of A's shape in double precision."""
        return self._streaming(self.m * self.n * self._double.itemsize)

    @property
    def _bytes(self) -> int:
        return int(self.m * self.n * self.dtype.itemsize)

    @property
    def _multiplications(self) -> int:
        """Return how many real multiplications make one of A's."""
        return 4 if self.dtype.kind == "c" else 1

    @property
    def _double(self) -> DType:
        return in_double(self.dtype)
