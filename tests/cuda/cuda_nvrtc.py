"""Compiling the kernels as CuPy would, without a driver."""

import re
from functools import cache
from itertools import product

import pytest

from sketchls._backends.cuda import launch

FLOATS = [launch.C_TYPES[name] for name in ("float32", "float64", "complex64", "complex128")]
INDICES = [launch.C_TYPES[name] for name in ("int32", "int64")]
ADDED_BY_CUPY = ["-ftz=true", "--device-as-default-execution-space"]


def instances(code):
    """Every instance of every kernel template in the code."""
    kernels = re.findall(r"template <(.*)>\s+__global__ void (?:__launch_bounds__\(.*?\)\s+)?(\w+)", code)
    choices = {"class T": [FLOATS], "class T, class I": [FLOATS, INDICES]}
    assert len(kernels) == code.count("__global__")
    return [f"{name}<{', '.join(types)}>" for head, name in kernels for types in product(*choices[head])]


@cache
def compile_all(code, arch):
    """The PTX and the compiler's log."""
    cupy = pytest.importorskip("cupy", reason="needs CuPy installed, though no GPU")
    nvrtc = cupy.cuda.nvrtc
    try:
        nvrtc.getVersion()
    except (ImportError, RuntimeError):
        pytest.skip("needs NVRTC")
    options = [*cupy._core.core.assemble_cupy_compiler_options(()), *ADDED_BY_CUPY]
    program = nvrtc.createProgram(code, "kernels.cu", (), ())
    try:
        for instance in instances(code):
            nvrtc.addNameExpression(program, instance)
        nvrtc.compileProgram(program, [*options, f"-arch={arch}", "--ptxas-options=-v"])
        return nvrtc.getPTX(program).decode(), nvrtc.getProgramLog(program)
    except nvrtc.NVRTCError:
        pytest.fail(nvrtc.getProgramLog(program))
    finally:
        nvrtc.destroyProgram(program)


def assert_only_atomic_writes(code, kernel):
    """Every instance of the kernel adds to global memory atomically, and never stores to it."""
    for body in bodies(code, kernel):
        assert re.search(r"\b(atom|red)\.(global\.)?add\.f64", body)
        assert not re.search(r"\bst\.(?!shared|param)", body)


def bodies(code, kernel):
    """The PTX of each of a kernel's instances."""
    ptx, _ = compile_all(code, "sm_80")
    found = [body for body in ptx.split(".entry ") if body.startswith(f"_Z{len(kernel)}{kernel}I")]
    if not found:
        raise LookupError(kernel)
    return found
