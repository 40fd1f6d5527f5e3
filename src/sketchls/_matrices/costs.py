"""The `Costs` of a dense matrix: from the back end's own model if it has one, and otherwise from its `Rates`."""

import math
from dataclasses import replace
from typing import Protocol

from sketchls._backends.costs import Costs
from sketchls._backends.portable import Backend, Rates
from sketchls._backends.running import batch_height, seed_height
from sketchls._common import DType

# What a row costs besides its entries. These were fitted to the times of narrow matrices.
_GRAM_EXTRA_COLUMNS = 16
_QR_EXTRA_COLUMNS = 50
_QR_BYTES_PER_ROW = 32
_SKETCH_BYTES_PER_ROW = 64

_QR_READS = 4  # Copying a block into LAPACK's layout, and sweeping its panels, take as long as this many reads.
_DIVIDING_GRAMS = 2.3  # A triangular solve and a Gram matrix, and now and then a new triangle.
_DIVIDING_READS = 2  # The rows are copied before they are divided.
_SKETCH_SHARE = 0.08  # A sketch of this share of A's memory is no burden.


class Outline(Protocol):
    """All that the costs of a dense `Matrix` depend on."""

    backend: Backend
    shape: tuple[int, int]
    dtype: DType


def dense_costs(A: Outline, k: int, rates: Rates | None = None) -> Costs:
    """Return the costs that every kind has, for a dense matrix of A's shape and type that is held on A's device."""
    if costs := _modelled(A, k):
        return replace(costs, single_gram=math.inf)
    m, n = A.shape
    rates = rates or A.backend.rates
    size = dense_bytes(A)
    products = _products(A)
    read = size / rates.read

    # The first right-hand side's arithmetic is hidden behind the reading, unless arithmetic is the slower.
    product = products / (rates.fused or rates.gram)
    gradient = max(read + 4 * product * (k - 1), 5 * product * k)

    gram = read + _gram_flops(A, k) / rates.gram

    # The running factor reflects the first rows, and divides the others by the triangle so far.
    qr_reading = _QR_READS * (size + _QR_BYTES_PER_ROW * m) / rates.read
    reflecting = qr_reading + 2 * products * (n + 2 * k + _QR_EXTRA_COLUMNS) / rates.qr
    dividing = _DIVIDING_GRAMS * gram + _DIVIDING_READS * read
    reflected_share = min(seed_height(A.backend, n, n + k) / max(m, 1), 1)
    return Costs(
        gradient=rates.latency + gradient,
        sketch=lambda nnz: nnz * (size + _SKETCH_BYTES_PER_ROW * m) / rates.sketch + read / 2,
        gram=gram,
        qr=reflected_share * reflecting + (1 - reflected_share) * dividing,
        sketch_bytes=_SKETCH_SHARE * size,
    )


def array_costs(A: Outline, k: int, rates: Rates) -> Costs:
    """Return `dense_costs`, with those of the passes that only an array in memory can make."""
    if costs := _modelled(A, k):
        return costs
    costs = dense_costs(A, k, rates)
    size = dense_bytes(A)
    if rates.single_gram:
        costs = replace(costs, single_gram=size / rates.read + _gram_flops(A, k) / rates.single_gram)
    if rates.parts:
        arithmetic = 8 * _products(A) / (rates.fused or rates.gram)  # Two vectors go through A and back.
        costs = replace(costs, parts=max(size / rates.parts, k * arithmetic) + (k - 1) * arithmetic)
    return costs


def _modelled(A: Outline, k: int) -> Costs | None:
    backend = A.backend
    n = A.shape[1]
    heights = seed_height(backend, n, n + k), batch_height(backend, n, n + k)
    costs = backend.modelled_costs(A.shape, A.dtype, k, heights)
    return costs and replace(costs, sketch_bytes=_SKETCH_SHARE * dense_bytes(A))


def dense_bytes(A: Outline) -> int:
    """Return the memory that A would take as a dense array."""
    return A.shape[0] * A.shape[1] * A.backend.itemsize(A.dtype)


def _products(A: Outline) -> int:
    """Return the number of real multiplications in A times a vector."""
    entries = A.shape[0] * A.shape[1]
    return 4 * entries if A.backend.is_complex(A.dtype) else entries


def _gram_flops(A: Outline, k: int) -> int:
    return _products(A) * (A.shape[1] + 2 * k + _GRAM_EXTRA_COLUMNS)
