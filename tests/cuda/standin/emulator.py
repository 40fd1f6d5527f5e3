"""`cupy.RawModule` for the host: the same source, compiled by g++ and run thread by thread."""

import atexit
import ctypes
import re
import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
from cupy.cuda.compiler import CompileException
from standin.device import GPU

HERE = Path(__file__).parent
SANITIZE = hasattr(ctypes.CDLL(None), "__asan_init")
"""Kernels are instrumented in any process that has AddressSanitizer loaded."""


class LaunchError(Exception):
    """A launch that a GPU would refuse, or whose result would be undefined."""


class _Launch(ctypes.Structure):
    _fields_ = (
        ("grid", ctypes.c_uint * 2),
        ("block", ctypes.c_uint * 2),
        *((name, ctypes.c_ulong) for name in ("shared_bytes", "seed", "count")),
        ("arguments", ctypes.POINTER(ctypes.c_void_p)),
        ("sizes", ctypes.POINTER(ctypes.c_ulong)),
    )


class RawModule:
    def __init__(self, *, code, options):
        assert "--std=c++17" in options
        self.code = code
        self.device = GPU.current

    def get_function(self, name):
        entry = getattr(_build(self.code), f"launch_{name}")
        entry.restype = ctypes.c_char_p

        def kernel(grid, block, args, *, shared_mem=0):
            assert GPU.current == self.device, "a kernel loaded on one device was launched on another"
            # CuPy passes these by value. It would take a device array too, but no kernel has a bare pointer.
            assert all(isinstance(arg, np.ndarray | np.generic) and arg.size == 1 for arg in args)
            values = [np.array(arg) for arg in args]
            GPU.launches.append(name)
            launch = _Launch(
                (*grid, 1)[:2],
                (*block, 1)[:2],
                shared_mem,
                len(GPU.launches),
                len(values),
                (ctypes.c_void_p * len(values))(*(value.ctypes.data for value in values)),
                (ctypes.c_ulong * len(values))(*(value.nbytes for value in values)),
            )
            if error := entry(ctypes.byref(launch)):
                raise LaunchError(error.decode())

        return kernel


def kernel_names(code):
    return re.findall(r"__global__ void (?:__launch_bounds__\(.*?\)\s+)?(\w+)", code)


@cache
def _build(code):
    """Return a library of every kernel in the code."""
    entries = "".join(
        f'extern "C" auto launch_{name}(Launch* launch) {{ return emulate<{name}>(*launch); }}\n'
        for name in kernel_names(code)
    )
    library = Path(tempfile.mkdtemp(dir=_scheduler().parent)) / "kernels.so"
    # The sanitizer cannot follow a switch between stacks.
    checks = ["-fsanitize=address,undefined", "-fno-sanitize-recover", "--param=asan-stack=0"] * SANITIZE
    _gxx(
        *checks,
        "-shared",
        "-o",
        library,
        _scheduler(),
        "-xc++",
        "-",
        stdin=f'#include "cuda.h"\n{code}{entries}',
    )
    return ctypes.PyDLL(library)  # Holding the GIL, since the scheduler's state is global.


@cache
def _scheduler():
    directory = Path(tempfile.mkdtemp(prefix="sketchls-kernels-"))
    atexit.register(shutil.rmtree, directory)
    _gxx("-O2", "-c", "-o", directory / "scheduler.o", HERE / "scheduler.cpp")
    return directory / "scheduler.o"


def _gxx(*args, stdin=None):
    flags = ["-std=c++17", "-O1", "-fPIC", "-fno-strict-aliasing", "-fcf-protection=none", f"-I{HERE}"]
    command = ["env", "-u", "LD_PRELOAD", "g++", *flags, *args]
    result = subprocess.run(command, input=stdin, text=True, capture_output=True)
    if result.returncode:
        raise CompileException(result.stderr, stdin, "kernels.cu", flags)
