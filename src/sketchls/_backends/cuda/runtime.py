"""Finding out whether CUDA can be used, and saying what to do if not."""

import re
from collections.abc import Callable
from importlib import import_module, metadata
from types import ModuleType

OLDEST_CUPY = "14.0.1"

_CHOOSE = (
    'Run `pip install "sketchls[cuda12]"`. "sketchls[cuda13]" serves too if `nvidia-smi` reports CUDA 13 and '
    "the GPU's compute capability is 7.5 or more, which that of a P100 or a V100 is not. Never install both."
)
_LIBRARIES: dict[str, Callable[[ModuleType], object]] = {
    "compiler, NVRTC": lambda cupy: cupy.cuda.nvrtc.getVersion(),
    "library cuBLAS": lambda cupy: import_module("cupy.cublas"),
    "library cuSOLVER": lambda cupy: cupy.cuda.cusolver,
    "libraries for linear algebra": lambda cupy: import_module("cupyx.scipy.linalg"),
}
"""What makes CuPy load each of them. Left alone, it would fail only in the middle of a solve."""
_NO_MEMORY = ("STATUS_ALLOC_FAILED", "cudaErrorMemoryAllocation", "CUDA_ERROR_OUT_OF_MEMORY")


def require_cupy() -> ModuleType:
    """Return CuPy, once it is known to have a device and the libraries that every solve needs."""
    try:
        cupy = import_module("cupy")
    except ImportError as error:
        raise ImportError(f"Solving on a GPU needs CuPy, which cannot be imported. {install_advice()}") from error
    if _release(cupy.__version__) < _release(OLDEST_CUPY):
        raise ImportError(f"Solving on a GPU needs CuPy {OLDEST_CUPY}, not {cupy.__version__}. {install_advice()}")
    try:
        cupy.cuda.runtime.getDeviceCount()  # An error, not zero, when there is no device.
    except RuntimeError as error:
        raise RuntimeError(
            f"CuPy found no usable GPU ({error}). Check that `nvidia-smi` lists one, that "
            "CUDA_VISIBLE_DEVICES does not hide it, and that the NVIDIA driver is as new as CuPy's CUDA; "
            "or solve on the CPU."
        ) from error
    for library, load in _LIBRARIES.items():
        try:
            load(cupy)
        except (ImportError, RuntimeError) as error:
            raise ImportError(f"CuPy is installed, but cannot load CUDA's {library}. {install_advice()}") from error
    return cupy


def is_lack_of_memory(error: RuntimeError) -> bool:
    """Return whether CUDA or one of its libraries could not allocate for itself, outside CuPy's pool."""
    return any(status in str(error) for status in _NO_MEMORY)


def install_advice() -> str:
    """Return how to get one working CuPy. Its packages share a directory, so a second one would break both."""
    match _cupy_packages():
        case []:
            return _CHOOSE
        case ["cupy-cuda12x" | "cupy-cuda13x" as name]:
            return f'Run `pip install "{name}[ctk]>={OLDEST_CUPY}"`, which completes the CuPy that you have.'
        case ["cupy"]:
            return "Repair or update your CuPy with the tool that installed it, such as conda. Do not add another."
        case names:
            return f"Remove every CuPy first, with `pip uninstall {' '.join(names)}`. {_CHOOSE}"


def _cupy_packages() -> list[str]:
    """Return the names of the installed distributions that provide CuPy."""
    names = {(package.name or "").lower().replace("_", "-") for package in metadata.distributions()}
    return sorted(name for name in names if re.fullmatch(r"cupy(-cuda\w+|-rocm.*)?", name))


def _release(version: str) -> list[int]:
    """Return the major, minor and patch numbers."""
    return [int(number) for number in re.findall(r"\d+", version)[:3]]
