"""Measure a card: its check, the tests, the kernels under a sanitizer, a race, and a sweep of each step.

    python benchmarks/gpu/measure_card.py                 # every stage
    python benchmarks/gpu/measure_card.py race sweep      # only these

It runs the sketchls of this source tree, and needs no network. Each stage is a process of its own, which is stopped
before ten minutes are up, and leaves its log in a folder. A stage that fails does not stop the next.
"""

import argparse
import os
import shutil
import signal
import subprocess
import sys
import time
from importlib.util import find_spec
from pathlib import Path

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]
STAGES = ["check", "tests", "sanitizer", "race", "sweep"]
SECONDS = 570
SHAPES = ["100000x100", "100000x1000", "1000000x100", "1000000x1000", "10000000x100"]
SANITIZERS = ["memcheck", "racecheck", "synccheck"]
MOST_WORKERS = 8  # The tests spend their time compiling, and each worker holds a context on the card.


class Unavailable(Exception):
    """A stage needs a program that this machine lacks."""


def commands(stage, options):
    """Return the command lines of a stage."""
    python = sys.executable
    rows, columns = options.shapes[0].split("x")
    if stage == "check":
        return [[python, "-m", "sketchls", "--device", "cuda", "--rows", rows, "--cols", columns]]
    if stage == "tests":
        if find_spec("pytest") is None:
            raise Unavailable('needs pytest: run `pip install ".[test]"`')
        workers = ["-n", str(min(os.cpu_count(), MOST_WORKERS))] if find_spec("xdist") else []
        # A test file that lacks its library is reported, and the others still run.
        choice = ["-m", "gpu", "-k", options.tests, "--continue-on-collection-errors"]
        return [[python, "-m", "pytest", "-v", "--durations=10", *workers, *choice]]
    if stage == "sanitizer":
        program = [find_sanitizer(), "--error-exitcode=1"]
        return [[*program, f"--tool={tool}", python, HERE / "stages.py", stage, "3001x70"] for tool in SANITIZERS]
    return [[python, HERE / "stages.py", stage, *options.shapes]]


def find_sanitizer():
    """Return its path, whether it came with CUDA or in a wheel."""
    folders = [Path(os.environ.get("CUDA_PATH", "/usr/local/cuda"), "bin")]
    folders += [folder for entry in sys.path for folder in Path(entry).glob("nvidia/*/bin")]
    path = os.pathsep.join([os.environ.get("PATH", ""), *map(str, folders)])
    if found := shutil.which("compute-sanitizer", path=path):
        return found
    raise Unavailable("needs compute-sanitizer: run `pip install nvidia-cuda-sanitizer-api`")


def run(stage, options, log):
    """Run a stage, and return how it ended."""
    environment = dict(os.environ, PYTHONUNBUFFERED="1", XLA_PYTHON_CLIENT_PREALLOCATE="false")
    environment["PYTHONPATH"] = os.pathsep.join(filter(None, [str(ROOT / "src"), os.environ.get("PYTHONPATH")]))
    if stage == "sanitizer":
        environment["SKETCHLS_LINEINFO"] = "1"
    deadline = time.monotonic() + options.seconds
    outcome = "ok"
    for command in commands(stage, options):
        print("$", *command, file=log, flush=True)
        process = subprocess.Popen(command, cwd=ROOT, env=environment, stdout=log, stderr=log, start_new_session=True)
        try:
            if process.wait(deadline - time.monotonic()):
                outcome = "FAILED"
        except subprocess.TimeoutExpired:
            return "FAILED: out of time"
        finally:
            stop(process)
    return outcome


def stop(process):
    """End a process that is still running, with its workers, which would otherwise keep the card busy."""
    if process.poll() is None:
        os.killpg(process.pid, signal.SIGKILL) if hasattr(os, "killpg") else process.kill()
        process.wait()


def shape(text):
    rows, _, columns = text.partition("x")
    if not 1 <= int(columns) <= int(rows):
        raise ValueError(text)
    return text


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("stages", nargs="*", metavar="stage", help=f"any of: {', '.join(STAGES)}")
    parser.add_argument("--out", type=Path, default=Path("gpu-logs"), help="the folder of logs (default: %(default)s)")
    parser.add_argument("--shapes", type=shape, nargs="+", default=SHAPES, metavar="MxN", help="the first is checked")
    parser.add_argument("--tests", default="", metavar="EXPRESSION", help="choose among the tests, as pytest -k does")
    parser.add_argument("--seconds", type=float, default=SECONDS, help="for each stage (default: %(default)s)")
    options = parser.parse_args(arguments)
    if unknown := set(options.stages) - set(STAGES):
        parser.error(f"there is no stage called {min(unknown)}. Choose from: {', '.join(STAGES)}.")

    options.out.mkdir(parents=True, exist_ok=True)
    outcomes = []
    for stage in options.stages or STAGES:
        path = options.out / f"{stage}.log"
        start = time.monotonic()
        with path.open("w", encoding="utf-8") as log:
            try:
                outcomes.append(run(stage, options, log))
            except Unavailable as lack:
                outcomes.append(f"NOT RUN: it {lack}")
            summary = f"{stage}: {outcomes[-1]} ({time.monotonic() - start:.0f} s)"
            print(f"\n{summary}", file=log)
        print(f"{summary}. See {path}", flush=True)
    return int(any(outcome != "ok" for outcome in outcomes))


if __name__ == "__main__":
    sys.exit(main())
