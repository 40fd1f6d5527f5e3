"""What the parts of a GPU's report share: tables in Markdown, and a clock that waits for the device."""

import platform
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from sketchls import __version__
from sketchls._backends.cuda import CudaBackend, require_cupy

REPEATS = 3  # The first call may compile.


def introduce() -> CudaBackend:
    """Print what the current card and the libraries are, and return the card's back end."""
    backend = CudaBackend(require_cupy().cuda.Device())
    card = backend.card
    runtime = backend.cupy.cuda.runtime
    cuda = _cuda_version(runtime.runtimeGetVersion())
    driver = _cuda_version(runtime.driverGetVersion())
    print(
        f"- Card: {card.name}, sm_{backend.device.compute_capability}, {backend.device.mem_info[1] / 1e9:.0f} GB\n"
        f"- Peak rates: {card.bandwidth / 1e9:.0f} GB/s, {card.single / 1e12:.3g} TFlop/s in float32, "
        f"{card.double_products / 1e12:.3g} in float64\n"
        f"- sketchls {__version__}, CuPy {backend.cupy.__version__}, CUDA {cuda} (the driver supports {driver})\n"
        f"- Python {platform.python_version()}, NumPy {np.__version__}, SciPy {scipy.__version__}, "
        f"{platform.system()} {platform.machine()}",
        flush=True,
    )
    return backend


def _cuda_version(number: int) -> str:
    """Return "12.9" for 12090."""
    major, rest = divmod(number, 1000)
    return f"{major}.{rest // 10}"


def timed(backend: CudaBackend, function: Callable[[], Any]) -> tuple[Any, float]:
    """Return the function's result, and its best time in seconds."""
    times = []
    for _ in range(REPEATS):
        result = None  # Its memory serves the next call.
        backend.wait()
        start = time.perf_counter()
        result = function()
        backend.wait()
        times.append(time.perf_counter() - start)
    return result, min(times)


def milliseconds(seconds: float) -> str:
    return f"{1e3 * seconds:.3f}"


def header(title: str, *names: str) -> None:
    print(f"\n{title}\n")
    row(*names)
    row(*["---"] * len(names))


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)
