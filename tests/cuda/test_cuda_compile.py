"""What NVRTC makes of the kernels."""

import inspect
import re
from importlib.resources import files

import pytest
from cuda_nvrtc import ADDED_BY_CUPY, assert_only_atomic_writes, bodies, compiled

from sketchls._backends.cuda.tiling import THREADS

FILES = sorted(file.name for file in files("sketchls._backends.cuda").iterdir() if file.name.endswith(".cu"))
REGISTERS = 2**16  # of a multiprocessor


@pytest.mark.parametrize("arch", ["sm_75", "sm_80", "sm_90", "sm_100", "sm_120"])
@pytest.mark.parametrize("file", FILES)
def test_the_kernels_compile_and_fit_in_registers(file, arch):
    for _, log in compiled(file, arch):
        assert "warning" not in log
        frames = re.findall(r"(\d+) bytes stack frame, (\d+) bytes spill stores, (\d+) bytes spill loads", log)
        spilled = max(int(size) for frame in frames for size in frame)
        registers = max(int(count) for count in re.findall(r"Used (\d+) registers", log))
        if file == "gradient.cu":
            # Its compensated sums fill the 128 registers that its launch bounds allow. The newer architectures need a
            # few more, which costs a few cached loads in a loop of 350 instructions.
            assert spilled <= (0 if arch in ("sm_75", "sm_80") else 32)
        elif file == "members.cu":  # Its blocks are small, and their shared memory limits how many run at once.
            assert spilled == 0
        else:
            assert spilled == 0
            resident_blocks = 2 if file == "product.cu" else 3
            assert resident_blocks * THREADS * registers <= REGISTERS


@pytest.mark.parametrize(
    ("dtype", "order", "n"), [("float32", "F", 100), ("float32", "C", 1000), ("float64", "C", 100)]
)
def test_the_gradient_runs_few_instructions(benchmarks, dtype, order, n):
    """benchmarks/gpu/instructions.py counts every case."""
    compiled("mirror.cu")  # Skips without NVRTC.
    script = benchmarks("instructions")
    if script.find_nvdisasm() is None:
        pytest.skip("needs nvdisasm")
    count = script.count("sm_75", dtype, order, n)
    compensation = 3 if dtype == "float32" else 0
    assert 3 <= count.instructions - compensation <= 15  # A load and two multiply-adds are the least possible.
    assert count.spilled == 0
    assert count.in_flight >= 16
    if dtype == "float32":
        assert count.doubles <= 0.7  # A T4 runs about 1.4 in the time that it reads an entry.


def test_the_options_are_cupys():
    cupy = pytest.importorskip("cupy", reason="needs CuPy installed, though no GPU")
    compiler = inspect.getsource(cupy.cuda.compiler)
    assert all(f"options += ('{option}',)" in compiler for option in ADDED_BY_CUPY)


@pytest.mark.parametrize("kernel", ["sparse_sign", "csr_sparse_sign", "csr_block", "csr_adjoint", "csr_gram"])
def test_scatters_are_atomic(kernel):
    assert_only_atomic_writes("csr.cu" if kernel.startswith("csr") else "sparse_sign.cu", kernel)


@pytest.mark.parametrize(("file", "kernel"), [("gradient.cu", "gradient"), ("product.cu", "adjoint_product")])
def test_the_gradient_has_no_atomics(file, kernel):
    for body in bodies(file, kernel):
        assert not re.search(r"\b(atom|red)\.", body)


@pytest.mark.parametrize("file", ["gradient.cu", "columns.cu", "convert.cu", "sparse_sign.cu", "csr.cu"])
def test_no_conversion_flushes_a_subnormal_number(file):
    for ptx, _ in compiled(file):
        assert not re.search(r"\bcvt\S*\.ftz", ptx)
