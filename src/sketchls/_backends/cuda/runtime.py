"""Finding out whether CUDA can be used, and saying what to do if not."""

from importlib import import_module
from types import ModuleType

_INSTALL = 'Run `pip install "sketchls[cuda13]"`, or "sketchls[cuda12]" if `nvidia-smi` reports CUDA 12.'


def require_cupy() -> ModuleType:
    """CuPy, once it is known to have a device and its linear algebra libraries."""
    try:
        cupy = import_module("cupy")
    except ImportError as error:
        raise ImportError(f"Solving on a GPU needs CuPy, which cannot be imported. {_INSTALL}") from error
    try:
        cupy.cuda.runtime.getDeviceCount()  # An error, not zero, when there is no device.
    except RuntimeError as error:
        raise RuntimeError(
            f"CuPy found no usable GPU ({error}). Check that `nvidia-smi` lists one, that "
            "CUDA_VISIBLE_DEVICES does not hide it, and that the NVIDIA driver is as new as CuPy's CUDA; "
            "or solve on the CPU."
        ) from error
    try:
        import_module("cupy.cublas")
        import_module("cupyx.scipy.linalg")
    except ImportError as error:
        raise ImportError(f"CuPy is installed, but cannot load CUDA's libraries. {_INSTALL}") from error
    return cupy
