"""`python -m sketchls --device cuda`, and benchmarks/gpu/measure_card.py, which runs it and more."""

import os
import re
import subprocess
import sys
from dataclasses import replace
from fractions import Fraction
from operator import methodcaller

import numpy as np
import pytest
from cuda_passes import mutated

from sketchls.__main__ import main
from sketchls._backends.cuda import CudaBackend, proof
from sketchls._backends.cuda.model import Model
from sketchls._cli.gpu_steps import implied
from sketchls._cli.known import exact_problem

pytestmark = pytest.mark.slow

COMMAND = ["--device", "cuda", "--rows", "3000", "--cols", "10"]


def rows(report, name):
    """Return the other cells of each row of the report that has this name."""
    found = [row.split(" | ") for row in re.findall(rf"^\| {name} \| (.*) \|$", report, re.MULTILINE)]
    assert found, name
    return found


def failed_report(capsys):
    with pytest.raises(SystemExit, match="1"):
        main(COMMAND)
    report = capsys.readouterr().out
    assert report.endswith("\nFAILED.\n")
    return report


def test_the_report(cupy, capsys):
    main(COMMAND)
    report = capsys.readouterr().out
    assert f"Card: {CudaBackend(cupy.cuda.Device()).card.name}" in report
    assert f"CuPy {cupy.__version__}" in report
    assert rows(report, "condition number 1e10, by scatter sketch and cuSOLVER's QR")[0][1] == "ok"
    assert rows(report, "sparse_sign.cu")[0][1] == "ok"
    for solver in (
        r"sketchls \(\w+\)",
        r"sketchls, by scatter sketch and cuSOLVER's QR of \S+ rows",
        "cupyx.lapack.gels",
    ):
        digits = [float(cells[2]) for cells in rows(report, solver)]
        assert np.all(np.array(digits) > [14, 6, 5])  # at κ = 10, at κ = 1e10, and in float32
    assert all(4 < float(cells[3]) <= float(cells[2]) for cells in rows(report, r"sketchls \(\w+\)"))  # the estimate
    assert rows(report, "normal equations")[1][2] in ("0.0", "")  # They give no digit, or an error.
    assert all(float(cells[0]) > 0 for cells in rows(report, "the sketch alone, by cuSPARSE with S at hand"))
    for step, constant in [("scatter sketch", "atomics"), ("cuSOLVER's QR of the sketch", "qr_column")]:
        for measured, modelled, speed, name, _, _ in rows(report, step):
            assert min(float(measured), float(modelled), float(speed)) > 0
            assert name == constant
    assert "FAILED" not in report
    assert report.endswith("All checks passed.\n")


def test_a_card_that_gives_wrong_answers_fails(stand_in, monkeypatch, capsys):
    """This fault leaves the solver's own certificate content."""
    right = CudaBackend.gradient
    monkeypatch.setattr(CudaBackend, "gradient", lambda self, A, s, X, B: right(self, A, s, 1.001 * X, B))
    assert rows(failed_report(capsys), "float64, by the Gram matrix")[0][1].startswith("FAILED")


def test_a_kernel_that_fails_its_proof_fails_the_check(stand_in, capsys):
    """Even if that was found earlier, so that the solver now does without it in silence."""
    proof.flaws["sparse_sign.cu", 0] = "It was wrong."
    report = failed_report(capsys)
    assert report.count("FAILED:") == 1
    assert rows(report, "sparse_sign.cu")[0][1] == "FAILED: It was wrong."


def test_a_scatter_that_the_solver_hides_fails_the_check(stand_in, capsys):
    """This one is wrong only beyond the size of its trial, and x is still right, since a QR of A follows."""
    with mutated("sparse_sign.cu", "if (lane < tile.cols)", "if (lane < tile.cols - (A.rows > 100))", proofs=True):
        report = failed_report(capsys)
    assert rows(report, "sparse_sign.cu")[0][1] == "ok"
    assert rows(report, "complex128")[0][1] == "FAILED: it fell back to 'direct', on 3,000 rows"
    assert rows(report, "sketch, float64, row-major")[0][1].startswith("FAILED")


@pytest.mark.parametrize(
    ("file", "old", "new", "name"),
    [
        ("sparse_sign.cu", "i < tile.rows;", "i < tile.rows - (top == 2976);", "sketch, float32, column-major"),
        ("product.cu", "top < A.rows;", "top < least(A.rows, 2992LL);", "Gram matrix in float32"),
        ("division.cu", "leverage <= HEAVY_LEVERAGE", "leverage <= HEAVY_LEVERAGE && i != 2999", "division of rows"),
        ("csr.cu", "A.for_whole_row(", "if (A.row() != 2999) A.for_whole_row(", "sparse Gram matrix"),
    ],
)
def test_a_kernel_that_loses_a_late_row_fails_the_check(stand_in, capsys, file, old, new, name):
    with mutated(file, old, new, proofs=True):
        assert rows(failed_report(capsys), name)[0][1] == "FAILED: that is more than rounding"


def test_a_peer_that_fails_does_not_end_the_race(stand_in, monkeypatch, capsys):
    from standin.libraries import cusolver

    from sketchls._cli.gpu_race import race

    def fail(*args):
        raise RuntimeError("CUSOLVER_STATUS_INVALID_VALUE")

    monkeypatch.setattr(cusolver, "dormqr", fail)
    assert race(CudaBackend(stand_in.cuda.Device()), 600, 5, np.dtype(float), 10)
    report = capsys.readouterr().out
    assert rows(report, "cupyx.lapack.gels")[0][0] == "RuntimeError"
    assert float(rows(report, "normal equations")[0][2]) > 12


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_problem_made_on_the_device_has_an_exact_x(cupy, dtype):
    A, b, x = exact_problem(101, 31, 10, 1, np.dtype(dtype), cupy)
    assert A.dtype == b.dtype == dtype
    A, b, x = (np.vectorize(Fraction, otypes=[object])(M.astype(float)) for M in (A.get(), b.get(), x))
    assert np.any(b - A @ x)
    assert not np.any(A.T @ (b - A @ x))


@pytest.mark.parametrize(
    ("work", "constants", "value"),
    [
        (methodcaller("gradient", 1, np.dtype(float)), ("arithmetic", "streaming"), 0.6),
        (methodcaller("sketch", 4), ("atomics",), 0.2),
        (methodcaller("running_factor", 1, 40_000, 300_000), ("dividing",), 0.1),
        (methodcaller("householder", np.dtype(float)), ("qr_column",), 3e-6),
    ],
)
def test_a_time_implies_the_constant_that_gives_it(benchmarks, work, constants, value):
    model = Model(benchmarks("cards").CARDS["H100"], 10**6, 100, np.dtype(float))
    seconds = work(replace(model, assumed=replace(model.assumed, **{constants[-1]: value}))).seconds
    assert implied(model, work, constants, seconds) == (constants[-1], pytest.approx(value))
    assert implied(model, work, constants, 1e-12)[1] is None


def test_a_stage_that_fails_or_overruns_does_not_stop_the_next(benchmarks, monkeypatch, tmp_path, capsys):
    script = benchmarks("measure_card")
    programs = {"check": "print('a flaw'); exit(1)", "tests": "import time; time.sleep(600)", "race": "print(42)"}

    def commands(stage, options):
        if stage not in programs:
            raise script.Unavailable("needs a program")
        options.seconds = 0.1 if stage == "check" else 600  # This sets the limit of the stage that follows.
        return [[sys.executable, "-c", programs[stage]]]

    monkeypatch.setattr(script, "commands", commands)
    assert script.main(["check", "tests", "sanitizer", "--out", str(tmp_path)]) == 1
    outcomes = re.findall(r": (.*) \(", capsys.readouterr().out)
    assert outcomes == ["FAILED", "FAILED: out of time", "NOT RUN: it needs a program"]
    assert "\na flaw\n" in (tmp_path / "check.log").read_text()
    assert script.main(["race", "--out", str(tmp_path)]) == 0


def test_every_stage_on_hardware(hardware, benchmarks, tmp_path):
    """The sanitizer's place is taken by a script that only starts its program, since a simulated driver has none."""
    stand_in = tmp_path / "compute-sanitizer"
    stand_in.write_text('#!/bin/sh\n[ "$2" = --tool=memcheck ] || exit 0\nshift 2\nSKETCHLS_LINEINFO= exec "$@"\n')
    stand_in.chmod(0o755)
    environment = os.environ | {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"}
    stages = ["sanitizer", "race", "sweep"]  # The check is tested above, and the tests would run this one again.
    command = [sys.executable, benchmarks("measure_card").__file__, *stages, "--shapes", "700x6", "--out", tmp_path]
    run = subprocess.run(command, env=environment, text=True, capture_output=True)
    logs = {stage: (tmp_path / f"{stage}.log").read_text() for stage in stages}
    assert run.returncode == 0, logs
    assert rows(logs["sanitizer"], "division.cu")[0][1] == "ok"
    assert len(rows(logs["race"], "cupyx.lapack.gels")) == 3
    assert len(rows(logs["race"], "sketchls")) == 2  # the stacks
    assert len(rows(logs["sweep"], "gradient")) == 2
    assert len(rows(logs["sweep"], "syrk")) == 1
