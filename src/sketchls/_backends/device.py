"""The first layer of a back end: where its arrays live, their types, and how work and data get there."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from array_api_compat import to_device

from sketchls._common import Array, DType, Host

T = TypeVar("T")

_TRIFLE = 2**26  # Asking how much memory is free takes longer than filling fewer bytes than this.


@dataclass(frozen=True)
class Rates:
    """Nominal speeds of a kind of device.

    They come from its specifications and never from a clock, so that a problem always takes one route on one machine.
    """

    read: float
    """Bytes of A per second in a fused pass."""
    sketch: float
    """Bytes of A per second, for each nonzero in a column of a sparse sign sketch."""
    gram: float
    """Flops per second in a Gram matrix, counted as mn²."""
    qr: float
    """Flops per second in a Householder QR, counted as 2mn²."""
    latency: float
    """Seconds that an iteration takes however small A is."""
    parts: float = 0.0
    """As `read`, when a pass takes every eleventh row at a time; zero where that is hopeless."""
    single_gram: float = 0.0
    """As `gram`, in single precision; zero where that gains nothing."""
    fused: float = 0.0
    """Flops per second in a fused pass, counted as 5mn; zero where that is `gram`."""
    host: float = 0.0
    """Flops per second in the n×n algebra of a `Hosted` matrix, counted as n³."""


class Device:
    """One device of an Array API library `xp`."""

    is_accelerator = False
    """Whether the device is a GPU, for which each launch and each copy to the host is dear."""

    def __init__(self, xp: Any, device: Any) -> None:
        self.xp = xp
        self.device = device
        types = xp.__array_namespace_info__().dtypes(device=device, kind="real floating")
        has_double = "float64" in types
        # The working precision is double wherever the device has it, whatever the data's precision.
        self.real = xp.float64 if has_double else xp.float32
        self.complex = xp.complex128 if has_double else xp.complex64

    @property
    def rates(self) -> Rates:
        """Return the speeds from which routes are planned. For a library that we do not know, they are modest."""
        return Rates(read=3e9, sketch=1e9, gram=3e10, qr=1e10, latency=1e-3)

    # Running work

    def context(self) -> AbstractContextManager[Any]:
        """Return the context of a whole solve. Overflow and NaN are detected and reported, so they need not warn."""
        return np.errstate(all="ignore")

    def callers_context(self) -> AbstractContextManager[Any]:
        """Return the context for a call to the caller's own code from within `context`."""
        return nullcontext()

    def map(self, function: Callable[[slice], T], spans: list[slice]) -> Iterator[T]:
        """Yield `function` of each span of rows, in order. A few may be worked on at once, if the device gains so."""
        return map(function, spans)

    def wait(self) -> None:
        """Return once the device has done all that it was given, by any library, thread or stream."""

    def free_memory(self) -> int | None:
        """Return the bytes that can still be allocated, if that is known."""
        return None

    def require_memory(self, need: float, what: str, remedy: str) -> None:
        """Fail at once, rather than half way through, if `need` bytes are not to be had."""
        if need <= _TRIFLE:
            return
        free = self.free_memory()
        if free is not None and need > free:
            raise MemoryError(f"{what} needs {need / 1e9:,.1f} GB, but {free / 1e9:,.1f} GB are free. {remedy}")

    # Types

    def is_complex(self, dtype: DType) -> bool:
        return bool(self.xp.isdtype(dtype, "complex floating"))

    def working(self, *dtypes: DType) -> DType:
        """Return the type in which data of these types is combined."""
        return self.complex if any(map(self.is_complex, dtypes)) else self.real

    def floating(self, dtype: DType) -> DType:
        """Return the type in which data of this type is solved: itself, single for half, double for integers."""
        if not self.xp.isdtype(dtype, ("real floating", "complex floating")):
            return self.real
        return self.xp.result_type(dtype, self.xp.float32)

    def itemsize(self, dtype: DType) -> int:
        """Return the bytes in an entry of a floating type."""
        parts = 2 if self.is_complex(dtype) else 1
        return parts * int(self.xp.finfo(dtype).bits) // 8

    def roundoff(self, dtype: DType) -> float:
        """Return the unit roundoff u."""
        return float(self.xp.finfo(dtype).eps) / 2

    # Moving arrays

    def from_host(self, x: Host) -> Array:
        """Return x on the device. Floating values arrive in working precision."""
        dtype = {"f": self.real, "c": self.complex}.get(x.dtype.kind)
        return self.xp.asarray(x, dtype=dtype, device=self.device)

    def to_host(self, x: Array) -> Host:
        """Return x in main memory. This waits for the device."""
        try:
            return np.from_dlpack(x)
        except (BufferError, RuntimeError, TypeError, ValueError):
            return np.asarray(to_device(x, "cpu"))

    def pair_to_host(self, first: Array, second: Array) -> tuple[Host, Host]:
        """Return two arrays of working precision in main memory, with one wait if the device allows."""
        return self.to_host(first), self.to_host(second)

    def fetch(self, *rows: Array) -> Host:
        """Return several real arrays of one shape as a stack of doubles in main memory, with one transfer."""
        return self.to_host(self.xp.stack(rows)).astype(float, copy=False)

    def all_finite(self, x: Array) -> bool:
        return bool(self.to_host(self.xp.all(self.xp.isfinite(x))))
