"""Compiling the kernels as CuPy would, without a driver."""

import re
from functools import cache
from itertools import product

import numpy as np
import pytest

from sketchls._backends.cuda import geometry, launch, members
from sketchls._backends.cuda.precision import in_double
from sketchls._backends.cuda.tiling import tiling

FLOATS = F, D, C, Z = [np.dtype(letter) for letter in "fdFD"]
INDICES = [np.dtype("int32"), np.dtype("int64")]
TILINGS = [
    (F, F, 100, 1, False),
    (F, D, 1000, 2, True),
    (D, D, 100, 2, True),
    (D, D, 2048, 1, False),
    (C, C, 1000, 1, True),
    (Z, Z, 5, 1, False),
    (Z, Z, 300, 1, False),
]
ONE_MULTIPROCESSOR = {"MultiProcessorCount": 1}
SETTINGS = {
    "gradient.cu": [dict(tiling(*case).settings(compensated=True)) for case in TILINGS],
    "product.cu": [
        dict(geometry.adjoint_product(np.empty((9, 9), dtype), k, ONE_MULTIPROCESSOR, compensated=fresh).settings)
        for dtype, k, fresh in [(F, 9, False), (F, 99, False), (F, 99, True), (D, 99, True), (Z, 99, True)]
    ],
    "columns.cu": [
        {"Entry": entry, "Result": result, "Reduction": f"{reduction}<Entry>"}
        for entry, result, reduction in [(F, D, "Sum"), (Z, Z, "Sum"), (F, D, "Squares"), (C, D, "Peak")]
    ],
    "members.cu": [dict(members.settings(*case)) for case in [(F, F, np.dtype(bool), F, F, 8), (C, F, D, C, Z, 32)]],
    "mirror.cu": [{"Entry": F}, {"Entry": D}],
    "convert.cu": [{"Entry": entry, "Result": result} for entry, result in [(F, D), (D, F), (F, C), (C, Z), (Z, C)]],
    "division.cu": [
        {"Entry": entry, "Target": target, "Wide": wide, "HEAVY_LEVERAGE": 1.0}
        for entry, target, wide in [(F, F, D), (D, F, D), (F, Z, Z), (C, D, Z)]
    ],
    "sparse_sign.cu": [{"Entry": entry, "Wide": in_double(entry)} for entry in FLOATS],
    "csr.cu": [
        {"Entry": entry, "Wide": in_double(entry), "Position": index} for entry, index in product([F, Z], INDICES)
    ],
}
"""The settings to try, for each file."""
ADDED_BY_CUPY = ["-ftz=true", "--device-as-default-execution-space"]


def compiled(file, arch="sm_80"):
    """Return the PTX and the compiler's log, for each of the file's settings."""
    return [_compile(launch.program(file, tuple(settings.items())), arch) for settings in SETTINGS[file]]


@cache
def _compile(code, arch):
    cupy = pytest.importorskip("cupy", reason="needs CuPy installed, though no GPU")
    nvrtc = cupy.cuda.nvrtc
    try:
        nvrtc.getVersion()
    except (ImportError, RuntimeError):
        pytest.skip("needs NVRTC")
    options = [*cupy._core.core.assemble_cupy_compiler_options(launch.OPTIONS), *ADDED_BY_CUPY]
    program = nvrtc.createProgram(code, "kernels.cu", (), ())
    try:
        nvrtc.compileProgram(program, [*options, f"-arch={arch}", "--ptxas-options=-v"])
        return nvrtc.getPTX(program).decode(), nvrtc.getProgramLog(program)
    except nvrtc.NVRTCError:
        pytest.fail(nvrtc.getProgramLog(program))
    finally:
        nvrtc.destroyProgram(program)


def bodies(file, kernel):
    """Return the PTX of a kernel, for each of its file's settings."""
    return [ptx.split(f".entry {kernel}(")[1].split(".entry ")[0] for ptx, _ in compiled(file)]


def assert_only_atomic_writes(file, kernel):
    """The kernel adds to global memory atomically, and never stores to it."""
    for body in bodies(file, kernel):
        assert re.search(r"\b(atom|red)\.(global\.)?add\.f64", body)
        assert not re.search(r"\bst\.(?!shared|param)", body)
