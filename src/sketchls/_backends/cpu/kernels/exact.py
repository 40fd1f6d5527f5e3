"""The kernels of the gradient with next to no rounding error. `fused` has the plan of a pass.

A sum starts at a bias that is far above its terms. Then the difference between one partial sum and the next is exact,
and a fused multiply-add gives the part of the product that the sum has left out. Those parts have a sum of their own.
That is four operations for each term, where double-double arithmetic takes ten.

The bias need only be right within some powers of ten. Where it is too small, each term is still rounded just once.
Where it is far too large, the second sum is an ordinary one.
"""

from typing import Any, NamedTuple

from sketchls._backends.cpu.kernels.control import begin_flushing, claim, write_mode
from sketchls._backends.cpu.kernels.fused import (
    BAND,
    CHAIN,
    TILE,
    Pass,
    Scratch,
    add_number,
    add_vector,
    fetch_columns,
    fetch_first_half,
    fetch_second_half,
    finish_chunk,
    finish_residuals,
    four_registers,
    four_starts,
    load_band,
    scratch_in,
)
from sketchls._backends.cpu.kernels.jit import helper, kernel
from sketchls._backends.cpu.kernels.simd import (
    WIDTH,
    cancelling_fma,
    fma,
    load,
    offset,
    pointer,
    splat,
    store,
    total,
)
from sketchls._common import Host


class Biases(NamedTuple):
    """Where the sums start."""

    rows: Host
    """For each vector, that of a row's product with it."""
    columns: Host
    """In X's shape, that of each entry of the gradient."""


@helper
def _add_product(pair: Any, entries: Any, factor: Any) -> Any:
    """Return a biased sum and what it has left out, with entries·factor added."""
    before, lost = pair
    after = fma(entries, factor, before)
    return after, lost + cancelling_fma(entries, factor, before - after)


@helper
def _add_four_products(pairs: Any, entries: Any, factor: Any) -> Any:
    return (
        _add_product(pairs[0], entries[0], factor),
        _add_product(pairs[1], entries[1], factor),
        _add_product(pairs[2], entries[2], factor),
        _add_product(pairs[3], entries[3], factor),
    )


@helper
def _totals(pair: Any, bias: float) -> tuple[float, float]:
    """Return the totals of a pair's lanes, without the bias. The first is exact, since its terms lie on a grid."""
    return total(pair[0] - splat(bias, WIDTH)), total(pair[1])


@helper
def _start(bias: float) -> Any:
    """Return the pair of an empty sum."""
    return splat(bias, WIDTH), splat(0.0, WIDTH)


# A row-major A


@helper
def _multiply_rows(work: Pass, bias: float, top: int, stop: int, vector: int, terms: Any) -> None:
    """Write the products of some rows with the vector to `terms`, and their small second parts from TILE on."""
    A = work.A
    a = pointer(A.origin)
    x = offset(pointer(work.X), vector * work.X.shape[1])
    for i in range(0, stop - top, 4):
        starts = four_starts(top + i, stop, A.down)
        pairs = (_start(bias), _start(bias), _start(bias), _start(bias))
        for j in range(0, A.n, WIDTH):
            pairs = _add_four_products(pairs, four_registers(a, starts, j, A.n - j), load(x, j, WIDTH))
            fetch_first_half(work, top, i, j)
        for row in range(4):
            terms[i + row], terms[TILE + i + row] = _totals(pairs[row], bias)


@helper
def _combine_rows(work: Pass, scratch: Scratch, biases: Biases, top: int, stop: int, vector: int) -> None:
    """Add some rows to the vector's gradient, with the coefficients in `terms`."""
    A = work.A
    a = pointer(A.origin)
    for j in range(0, A.n, BAND):
        at = vector * work.X.shape[1] + j
        pair = (load(pointer(biases.columns), at, BAND), splat(0.0, BAND))
        for i in range(stop - top):
            pair = _add_product(pair, load_band(a, (top + i) * A.down + j, A.n - j), scratch.terms[i])
            fetch_second_half(work, top, i, j)
        add_vector(scratch, at, pair[0] - load(pointer(biases.columns), at, BAND))
        store(scratch.lost, at, load(scratch.lost, at, BAND) + pair[1])


@kernel
def by_rows(counter: Host, most: int, work: Pass, memory: Host, biases: Biases) -> None:
    """Claim up to `most` chunks of a row-major A, and fill in their results."""
    scratch = scratch_in(memory, work.X)
    mode = begin_flushing(work.flush)
    for _ in range(most):
        chunk = claim(counter)
        if chunk >= len(work.results):
            break
        end = min((chunk + 1) * work.height, work.A.m)
        for top in range(chunk * work.height, end, CHAIN):
            stop = min(top + CHAIN, end)
            for vector in range(len(work.X)):
                _multiply_rows(work, biases.rows[vector], top, stop, vector, scratch.terms)
                finish_residuals(work, scratch, top, stop - top, vector, 0, True)
                _combine_rows(work, scratch, biases, top, stop, vector)
        finish_chunk(work, scratch, chunk)
    write_mode(mode)


# A column-major A


@helper
def _combine_columns(work: Pass, bias: float, top: int, count: int, vector: int, terms: Any) -> None:
    """Write the products of some rows with the vector to `terms`, and their small second parts from TILE on."""
    A = work.A
    a = pointer(A.origin)
    x = offset(pointer(work.X), vector * work.X.shape[1])
    for i in range(0, count, WIDTH):
        store(terms, i, splat(bias, WIDTH))
        store(terms, TILE + i, splat(0.0, WIDTH))
    for j in range(0, A.n, 4):
        starts = four_starts(j, A.n, A.across)
        factors = (x[j], x[j + 1], x[j + 2], x[j + 3])  # X's padding gives a zero to any column that is repeated.
        for i in range(0, count, WIDTH):
            columns = four_registers(a, starts, top + i, count - i)
            pair = (load(terms, i, WIDTH), load(terms, TILE + i, WIDTH))
            pair = _add_product(pair, columns[0], factors[0])
            pair = _add_product(pair, columns[1], factors[1])
            pair = _add_product(pair, columns[2], factors[2])
            pair = _add_product(pair, columns[3], factors[3])
            store(terms, i, pair[0])
            store(terms, TILE + i, pair[1])
            fetch_columns(a, A, top + i, j)
    for i in range(0, count, WIDTH):
        store(terms, i, load(terms, i, WIDTH) - splat(bias, WIDTH))


@helper
def _multiply_columns(work: Pass, scratch: Scratch, biases: Biases, top: int, count: int, vector: int) -> None:
    """Add the product of a piece of each column with the coefficients in `terms` to the vector's gradient."""
    A = work.A
    a = pointer(A.origin)
    for j in range(0, A.n, 4):
        at = vector * work.X.shape[1] + j
        bias = offset(pointer(biases.columns), at)
        starts = four_starts(j, A.n, A.across)
        pairs = (_start(bias[0]), _start(bias[1]), _start(bias[2]), _start(bias[3]))
        for i in range(0, count, WIDTH):
            columns = four_registers(a, starts, top + i, count - i)
            pairs = _add_four_products(pairs, columns, load(scratch.terms, i, WIDTH))
        for column in range(4):  # Those of repeated columns land in the padding.
            high, low = _totals(pairs[column], bias[column])
            add_number(scratch, at + column, high)
            scratch.lost[at + column] += low


@kernel
def by_columns(counter: Host, most: int, work: Pass, memory: Host, biases: Biases) -> None:
    """Claim up to `most` chunks of a column-major A, and fill in their results."""
    scratch = scratch_in(memory, work.X)
    mode = begin_flushing(work.flush)
    for _ in range(most):
        chunk = claim(counter)
        if chunk >= len(work.results):
            break
        end = min((chunk + 1) * work.height, work.A.m)
        for top in range(chunk * work.height, end, TILE):
            count = min(TILE, end - top)
            for vector in range(len(work.X)):
                _combine_columns(work, biases.rows[vector], top, count, vector, scratch.terms)
                finish_residuals(work, scratch, top, count, vector, 0, True)
                _multiply_columns(work, scratch, biases, top, count, vector)
        finish_chunk(work, scratch, chunk)
    write_mode(mode)
