"""The part of the CUDA back end that knows the device: its memory, its speeds, and copies and reductions on it."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, reduce
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np

from sketchls._backends.costs import Costs
from sketchls._backends.cuda import geometry, model, proof, trials
from sketchls._backends.cuda.card import Card
from sketchls._backends.cuda.precision import COMPLEX128, FLOAT64, KERNEL_TYPES, SINGLE_TYPES
from sketchls._backends.cuda.runtime import is_lack_of_memory, require_cupy
from sketchls._backends.portable import Backend, Rates
from sketchls._backends.sums import compensated_sum, sum_of_stack
from sketchls._common import Array, DType, Host, cached

_OTHER_LIBRARIES = (
    "PyTorch keeps freed memory until torch.cuda.empty_cache(). JAX takes 75% of the GPU's memory when it starts, "
    "unless XLA_PYTHON_CLIENT_PREALLOCATE=false is set before then."
)
_REDUCING_BLOCKS = 4  # on each multiprocessor: enough to keep the memory busy


class CudaDevice(Backend):
    is_accelerator = True
    block_elements = model.BLOCK_ELEMENTS
    least_elements = 2**22  # A card reads so many in the time of a few launches.
    block_rows = 2**22

    def __init__(self, device: Any) -> None:
        self.cupy = require_cupy()
        super().__init__(import_module("array_api_compat.cupy"), device)
        # The Array API gives scalar classes, which lack a dtype's attributes.
        self.real = FLOAT64
        self.complex = COMPLEX128

    # Memory

    @contextmanager
    def context(self) -> Iterator[None]:
        """Make the device current, and turn each way of running out of its memory into a MemoryError."""
        try:
            with self.device, super().context():
                yield
        except self.cupy.cuda.memory.OutOfMemoryError as error:
            raise self._memory_error(error) from error
        except RuntimeError as error:
            if is_lack_of_memory(error):
                raise self._memory_error(error) from error
            raise

    def _memory_error(self, cause: Exception) -> MemoryError:
        return MemoryError(
            f"GPU {self.device.id} has too little free memory for this problem. {str(cause).rstrip('.')}. Free "
            "other arrays on it, store A as float32, pass a smaller sketch=SparseSign(size), or solve on the CPU. "
            f"{_OTHER_LIBRARIES}"
        )

    def require_memory(self, need: float, what: str, remedy: str) -> None:
        super().require_memory(need, what, f"{remedy} {_OTHER_LIBRARIES}")

    def free_memory(self) -> int:
        pool = self.cupy.get_default_memory_pool()
        free = self.device.mem_info[0] + pool.free_bytes()
        limit = pool.get_limit()
        if limit:
            free = min(free, max(limit - pool.used_bytes(), 0))
        return int(free)

    def wait(self) -> None:
        self.device.synchronize()

    def to_host(self, x: Array) -> Host:
        host: Host = self.cupy.asnumpy(x)
        return host

    def pair_to_host(self, first: Array, second: Array) -> tuple[Host, Host]:
        both = self.to_host(self.cupy.concatenate([first.ravel(), second.ravel()]))
        first_on_host = both[: first.size].reshape(first.shape)
        second_on_host = both[first.size :].reshape(second.shape)
        if second.dtype.kind != "c":
            second_on_host = second_on_host.real  # A complex `first` has made it complex.
        return first_on_host, second_on_host

    # Speeds

    @property
    def rates(self) -> Rates:
        return model.rates(self.card)

    def modelled_costs(self, shape: tuple[int, int], dtype: DType, k: int, heights: tuple[int, int]) -> Costs:
        return model.Model(self.card, *shape, np.dtype(dtype)).costs(k, heights)

    def qr_seconds(self, m: int, n: int, dtype: DType) -> float:
        return model.Model(self.card, m, n, np.dtype(dtype)).householder(np.dtype(dtype)).elapsed

    def cholesky_seconds(self, n: int, dtype: DType) -> float:
        return model.Model(self.card, n, n, np.dtype(dtype)).cholesky().elapsed

    @cached
    def card(self) -> Card:
        return describe(self.cupy, self.device.id)[1]

    @cached
    def attributes(self) -> geometry.Attributes:
        return describe(self.cupy, self.device.id)[0]

    # Copies. CuPy's own kernels take subnormal numbers in single precision for zeros, and convert.cu does not.

    def cast(self, x: Array, dtype: DType) -> Array:
        dtype = np.dtype(dtype)
        if x.dtype == dtype:
            return x
        if not _needs_convert_kernel(x, dtype):
            return x.astype(dtype)
        matrix = x if x.ndim == 2 else x.reshape(-1, 1)
        return self.converted(matrix, dtype).reshape(x.shape)

    def block(self, A: Array, s: Array | None, rows: slice) -> Array:
        if A.dtype not in SINGLE_TYPES:
            return super().block(A, s, rows)
        return self.converted(A[rows], self.working(A.dtype), rows_of(s, rows))

    def converted(self, M: Array, dtype: DType, s: Array | None = None, order: str | None = None) -> Array:
        """Return diag(s)·M as a new array of this type. Its order is M's, unless another is given."""
        if order is None:
            order = "F" if geometry.is_column_major(M) else "C"
        copy = self.cupy.empty(M.shape, dtype, order)
        kernel = geometry.convert(M, copy)
        if proof.trusts(self.cupy, kernel, trials.convert, M.dtype, copy.dtype):
            kernel.launch(self.cupy, M, s, copy)
            return copy
        for rows in self.spans(*M.shape):  # Only the host can then keep the subnormal numbers.
            block = self.to_host(M[rows])
            if s is not None:
                block = self.to_host(s[rows])[:, None] * block
            copy[rows] = self.cupy.asarray(block.astype(dtype))
        return copy

    # Reductions. CuPy gives each column to one block, which leaves most of a GPU idle on a tall, thin array.

    def squares(self, M: Array) -> Array:
        """Return the squared norm of each column, in double precision."""
        if not _is_kernel_matrix(M):
            return super().squares(M)
        return self.reduce_columns(M, "Squares")

    def nonzero(self, x: Array) -> Array:
        return self.cupy.where(x == 0, 1, x)  # CuPy takes a number here, which saves a launch.

    def safe_norms(self, M: Array) -> Array:
        if not _is_kernel_matrix(M):
            return super().safe_norms(M)
        if M.dtype in SINGLE_TYPES:
            return self.norms(M)  # The square of any float32 is well within the range of a float64.
        peaks = self.reduce_columns(M, "Peak")
        if self.is_complex(M.dtype):  # Complex division takes a reciprocal, which overflows for a subnormal number.
            M = self.xp.abs(M)
        return peaks * self.norms(M / self.nonzero(peaks))

    def reduce_columns(self, M: Array, reduction: geometry.Reduction) -> Array:
        """Return one number for each column. If blocks share the columns, a second launch joins their results."""
        most_blocks = _REDUCING_BLOCKS * self.attributes["MultiProcessorCount"]
        totals = self._reduce_shares(M, reduction, most_blocks)
        if len(totals) == 1:
            return totals[0]
        joining: geometry.Reduction = "Peak" if reduction == "Peak" else "Sum"
        return self._reduce_shares(totals, joining, most_blocks=1)[0]

    def sum_of_rows(self, M: Array) -> Array:
        """Return the sum of M's rows, in double precision and in one launch. Its rounding does not grow with M."""
        return self._reduce_shares(M, "Sum", most_blocks=1)[0]

    def _reduce_shares(self, M: Array, reduction: geometry.Reduction, most_blocks: int) -> Array:
        """Return a row of results for each share of M's rows."""
        kernel = geometry.reduce_columns(M, reduction, most_blocks)
        result = geometry.reduced_type(M.dtype, reduction)
        if not proof.trusts(self.cupy, kernel, trials.reduce_columns, M.dtype, reduction):
            return self._reduce_portably(M, reduction, result)[None, :]
        totals = self.cupy.empty(kernel.shapes["totals"], result)
        kernel.launch(self.cupy, M, totals)
        return totals

    def _reduce_portably(self, M: Array, reduction: geometry.Reduction, result: DType) -> Array:
        """Return `reduce_columns` by CuPy's own kernels, a block of rows at a time."""
        xp = self.xp
        if not M.size:
            return self.zeros(M.shape[1:], result)
        blocks = (self.block(M, None, rows) for rows in self.spans(*M.shape))
        if reduction == "Peak":
            return reduce(xp.maximum, (xp.max(xp.abs(block), axis=0) for block in blocks))
        if reduction == "Squares":
            return reduce(xp.add, map(super().squares, blocks))
        return compensated_sum(sum_of_stack(xp, block) for block in blocks)


def rows_of(x: Array | None, rows: slice) -> Array | None:
    """Return some rows of an argument that may be absent."""
    return None if x is None else x[rows]


def _is_kernel_matrix(M: Array) -> bool:
    return M.ndim == 2 and M.dtype in KERNEL_TYPES


def _needs_convert_kernel(x: Array, dtype: DType) -> bool:
    """Return whether this cast could meet a subnormal float32, and is one that convert.cu can make."""
    types = {x.dtype, dtype}
    drops_imaginary_part = x.dtype.kind == "c" and dtype.kind != "c"
    return types <= KERNEL_TYPES and bool(types & SINGLE_TYPES) and not drops_imaginary_part


@cache
def describe(cupy: ModuleType, number: int) -> tuple[geometry.Attributes, Card]:
    """Return a device's attributes and its card. Some attributes are slow to read, so each device is asked once."""
    device = cupy.cuda.Device(number)
    attributes = dict(device.attributes)
    major, minor = divmod(int(device.compute_capability), 10)  # CuPy's attributes leave it out.
    attributes.update(ComputeCapabilityMajor=major, ComputeCapabilityMinor=minor)
    name = cupy.cuda.runtime.getDeviceProperties(number)["name"].decode()
    return attributes, Card.of(attributes, name)
