"""The state of the simulated machine: two GPUs, and a record of what was asked of them."""

import weakref
from dataclasses import dataclass, field
from types import SimpleNamespace

import numpy as np
from cupy.cuda.memory import OutOfMemoryError


@dataclass
class Machine:
    current: int = 0
    capacity: int = 2**33
    pool_limit: int = 0
    synchronisations: int = 0
    largest_download: int = 0
    largest_allocation: int = 0
    launches: list[str] = field(default_factory=list)
    """Of the project's own kernels."""
    operations: list[str] = field(default_factory=list)
    """The calls of CuPy's array functions and of CUDA's libraries, each of which would be a launch or more."""
    buffers: dict[int, tuple[int, int]] = field(default_factory=dict)
    """The device and size of each live allocation."""

    def reset(self):
        """Start counting again. What is allocated stays so."""
        self.__init__(buffers=self.buffers)

    def uncounted(self, function):
        """Return the function, made to leave the counts as it found them."""

        def call(*args):
            before = dict(vars(self))
            self.launches, self.operations = list(self.launches), list(self.operations)
            try:
                return function(*args)
            finally:
                vars(self).update(before)

        return call

    @property
    def used(self):
        return sum(size for _, size in list(self.buffers.values()))

    def reserve(self, size):
        if size > self.capacity - self.used:
            raise OutOfMemoryError(size, self.used)
        self.largest_allocation = max(self.largest_allocation, size)

    def owner(self, array):
        """The device that holds an array's memory. Memory not seen before goes to the current one."""
        while isinstance(array.base, np.ndarray):
            array = array.base
        if id(array) not in self.buffers:
            self.reserve(array.nbytes)
            self.buffers[id(array)] = self.current, array.nbytes
            weakref.finalize(array, self.buffers.pop, id(array))
        return self.buffers[id(array)][0]

    def pool(self):
        """A pool that keeps nothing that has been freed."""
        return SimpleNamespace(
            free_bytes=lambda: 0,
            free_all_blocks=lambda: None,
            used_bytes=lambda: self.used,
            total_bytes=lambda: self.used,
            get_limit=lambda: self.pool_limit,
        )


GPU = Machine()


class Device:
    """`cupy.cuda.Device`. It has two multiprocessors, so that small problems make the blocks loop."""

    __hash__ = None

    def __init__(self, device=None):
        self.id = GPU.current if device is None else int(device)
        self._previous = []

    def __int__(self):
        return self.id

    def __eq__(self, other):
        return isinstance(other, Device) and other.id == self.id

    def __repr__(self):
        return f"<CUDA Device {self.id}>"

    def __enter__(self):
        self._previous.append(GPU.current)
        GPU.current = self.id
        return self

    def __exit__(self, *error):
        GPU.current = self._previous.pop()

    def synchronize(self):
        GPU.synchronisations += 1

    compute_capability = "75"

    @property
    def mem_info(self):
        return GPU.capacity - GPU.used, GPU.capacity

    @property
    def attributes(self):
        return {
            "MultiProcessorCount": 2,
            "MaxSharedMemoryPerMultiprocessor": 100 << 10,
            "ReservedSharedMemoryPerBlock": 1024,
        }
