"""The rows of eight members as the solver sees them: centred, weighted, and a block at a time."""

from sketchls._backends.cpu.kernels.jit import helper, subroutine
from sketchls._backends.cpu.kernels.members_lanes import any_lane, each, sqrt, where
from sketchls._backends.cpu.kernels.members_room import Room, Task
from sketchls._backends.cpu.kernels.members_rows import Reader, read_block
from sketchls._backends.cpu.kernels.members_triangles import pad, padded


@subroutine
def find_means(reader: Reader, task: Task, room: Room, m: int) -> None:
    """Split each column's weighted mean into a `shift` and the `rest`, for each of the two rows of a complex entry.

    The shift is the entry in the heaviest row. Subtracting the two in turn removes a large mean exactly, and makes a
    constant column zero.
    """
    block, shift, rest = room.block, room.shift, room.rest
    width = reader.n + reader.k
    parts = 1 + reader.doubled
    largest = total = each(0.0)
    for j in range(width):
        shift[j, 0] = shift[j, 1] = rest[j, 0] = rest[j, 1] = 0.0
    for top in range(0, m, task.block_rows):
        height = min(task.block_rows, m - top)
        read_block(reader, top, top + height, block)
        for i in range(0, height, parts):
            is_heavier = block[width, i] > largest
            if any_lane(is_heavier):
                largest = where(is_heavier, block[width, i], largest)
                for j in range(width):
                    for part in range(parts):
                        moved = where(is_heavier, block[j, i + part], shift[j, part])
                        rest[j, part] -= (moved - shift[j, part]) * total
                        shift[j, part] = moved
        for j in range(width):
            for part in range(parts):
                distances = each(0.0)
                for i in range(part, height, parts):
                    distances += block[width, i] * where(block[width, i] == 0, 0.0, block[j, i] - shift[j, part])
                rest[j, part] += distances
        for i in range(0, height, parts):
            total += block[width, i]
    for j in range(width):
        for part in range(parts):
            rest[j, part] = where(total == 0, 0.0, rest[j, part] / total)


@subroutine
def load_block(reader: Reader, task: Task, room: Room, top: int, m: int) -> int:
    """Put the block that starts at this row into the room, and return its height with the rows of zeros that pad it.

    Add to the `totals`: each column's magnitudes before weighting, then the weights, then how many are not zero.
    """
    block = room.block
    width = reader.n + reader.k
    height = min(task.block_rows, m - top)
    if not (task.has_intercept and m <= task.block_rows):  # Otherwise `find_means` has left it there.
        read_block(reader, top, top + height, block)
    total = present = each(0.0)
    for i in range(height):
        weights = block[width, i]
        total += weights
        present += where(weights == 0, 0.0, 1.0)
        if reader.is_weighted:
            block[width, i] = sqrt(weights)  # A negative weight shows as NaN.
    room.totals[width] += total
    room.totals[width + 1] += present

    for j in range(width):
        magnitudes = each(0.0)
        for i in range(height):
            entry = block[j, i]
            if task.has_intercept:
                entry = entry - room.shift[j, i & reader.doubled] - room.rest[j, i & reader.doubled]
            entry = where(block[width, i] == 0, 0.0, entry)
            magnitudes += abs(entry)
            block[j, i] = entry * block[width, i]
        room.totals[j] += magnitudes
    return pad(block, width, height)


@helper
def reload_block(reader: Reader, task: Task, room: Room, top: int, m: int) -> int:
    """Do the same in a later pass. A member of one block is still there."""
    return padded(m) if m <= task.block_rows else load_block(reader, task, room, top, m)
