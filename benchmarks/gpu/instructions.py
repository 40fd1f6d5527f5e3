"""Count the machine instructions that the fused gradient runs for each entry of A. No GPU is needed.

    pip install nvidia-cuda-nvdisasm
    python benchmarks/gpu/instructions.py

NVRTC compiles the instance that the back end would launch, with CuPy's options. The count is every instruction in
the loop over tiles, as if no branch skipped any, times the block's threads, over the entries of A in a tile. Threads
and registers that only pad the tile therefore count against it. The last four columns give the worst architecture.
"""

import argparse
import re
import shutil
import subprocess
import sys
import tempfile
from itertools import product
from pathlib import Path
from typing import NamedTuple

import cupy
import numpy as np

from sketchls._backends.cuda import launch
from sketchls._backends.cuda.tiling import ceil_div, tiling
from sketchls._cli.report import header, row

ARCHITECTURES = ("sm_75", "sm_80", "sm_89")
"""Those of the T4, the A100, and the L4 and RTX 4090."""
ADDED_BY_CUPY = ("-ftz=true", "--device-as-default-execution-space")


class Count(NamedTuple):
    instructions: float
    """For each entry of A."""
    doubles: float
    """Those of them that run at the float64 rate, conversions included."""
    registers: int
    spilled: int
    """Bytes of spills and of stack."""
    in_flight: int
    """The most global loads that a thread issues before it uses any of them."""


def find_nvdisasm() -> str | None:
    """Return the program's path, whether it came with CUDA or in a wheel."""
    wheels = (str(path) for entry in sys.path for path in Path(entry).glob("nvidia/*/bin/nvdisasm"))
    return shutil.which("nvdisasm") or next(wheels, None)


def compile_kernel(code: str, arch: str) -> tuple[bytes, str]:
    """Return the machine code, and the compiler's log."""
    nvrtc = cupy.cuda.nvrtc
    options = [*cupy._core.core.assemble_cupy_compiler_options(launch.OPTIONS), *ADDED_BY_CUPY]
    program = nvrtc.createProgram(code, "gradient.cu", (), ())
    try:
        nvrtc.compileProgram(program, [*options, f"-arch={arch}", "--ptxas-options=-v"])
        return nvrtc.getCUBIN(program), nvrtc.getProgramLog(program)
    except nvrtc.NVRTCError as error:
        raise RuntimeError(nvrtc.getProgramLog(program)) from error
    finally:
        nvrtc.destroyProgram(program)


def disassemble(cubin: bytes) -> str:
    with tempfile.TemporaryDirectory() as directory:
        path = Path(directory, "kernel.cubin")
        path.write_bytes(cubin + b"\0")  # CuPy drops the last byte, as if it ended a string.
        return subprocess.check_output([find_nvdisasm(), "--print-code", path], text=True)


def instructions_and_loops(listing: str) -> tuple[list[str], list[range]]:
    """Return the instructions without their predicates, and the positions that each backward jump repeats."""
    code = []
    loops = []
    labels = {}
    for label, instruction in re.findall(r"^(\.L\w+):|^\s+/\*\w+\*/\s+(.*?) *;", listing, re.MULTILINE):
        if label:
            labels[label] = len(code)
            continue
        code.append(re.sub(r"^@\S+ ", "", instruction))
        jump = re.search(r"BRA.*\((\.L\w+)\)", instruction)
        if jump and jump[1] in labels:
            loops.append(range(labels[jump[1]], len(code)))
    return code, loops


def main_loop(listing: str) -> list[str]:
    """Return the instructions of the one loop that holds a barrier. It must hold no other loop, and no call."""
    code, loops = instructions_and_loops(listing)
    (loop,) = (loop for loop in loops if any(code[i].startswith("BAR") for i in loop))
    has_call = any(code[i].startswith("CALL") for i in loop[:-2])  # The jump out of a loop may be written as one.
    has_inner_loop = any(other != loop and other.start in loop for other in loops)
    if has_call or has_inner_loop:
        raise ValueError("the loop over tiles is not straight-line code, so its length is not its cost")
    return code[loop.start : loop.stop]


def loads_in_flight(loop: list[str]) -> int:
    """Return the most global loads that are issued before one of their results is used."""
    pending = set()
    most = 0
    for instruction in loop:
        registers = re.findall(r"\bR\d+", instruction)
        if instruction.startswith("LDG"):
            pending.add(registers[0])
            most = max(most, len(pending))
        elif pending.intersection(registers[1:]):
            pending.clear()
    return most


def count(arch: str, dtype: str, order: str, n: int, k: int = 1, fresh: bool = False) -> Count:
    """Return the count for a matrix whose entries are multiplied in its own type."""
    tile = tiling(np.dtype(dtype), np.dtype(dtype), n, k, order == "F")
    compensated = fresh or dtype in ("float32", "complex64")
    cubin, log = compile_kernel(launch.program("gradient.cu", tile.settings(compensated)), arch)
    loop = main_loop(disassemble(cubin))
    runs_per_entry = tile.threads * ceil_div(k, tile.rhs) / (tile.height * n)
    doubles = sum(bool(re.match(r"D(FMA|ADD|MUL|SETP)|F2F\S*F64", instruction)) for instruction in loop)
    return Count(
        instructions=len(loop) * runs_per_entry,
        doubles=doubles * runs_per_entry,
        registers=int(re.search(r"Used (\d+) registers", log)[1]),
        spilled=sum(map(int, re.findall(r"(\d+) bytes (?:stack frame|spill stores)", log))),
        in_flight=loads_in_flight(loop),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--cols", type=int, nargs="+", default=[100, 1000])
    parser.add_argument("--rhs", type=int, default=1, help="the number of right-hand sides")
    parser.add_argument("--dtypes", nargs="+", default=["float32", "float64"])
    parser.add_argument("--fresh", action="store_true", help="count a pass that forms a fresh residual")
    args = parser.parse_args()
    if find_nvdisasm() is None:
        parser.error("nvdisasm is missing. Run `pip install nvidia-cuda-nvdisasm`.")

    title = "NVRTC {}.{}".format(*cupy.cuda.nvrtc.getVersion())
    header(title, "Type", "Order", "Columns", *ARCHITECTURES, "In float64", "Registers", "Spilled", "Loads in flight")
    for dtype, order, n in product(args.dtypes, "CF", args.cols):
        counts = [count(arch, dtype, order, n, args.rhs, args.fresh) for arch in ARCHITECTURES]
        instructions, doubles, registers, spilled, in_flight = zip(*counts, strict=True)
        for_each = [f"{number:.2f}" for number in instructions]
        worst = [f"{max(doubles):.1f}", max(registers), max(spilled), min(in_flight)]
        row(dtype, order, n, *for_each, *worst)


if __name__ == "__main__":
    main()
