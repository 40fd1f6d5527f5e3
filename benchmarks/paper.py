"""The speed results of Epperly's paper, at its own sizes, with its figures beside ours.

python benchmarks/paper.py                                  # everything that fits in memory, then the table
python benchmarks/paper.py --problem kernel --solver auto   # one time
python benchmarks/paper.py --table                          # only the table

The paper's peer is MATLAB's backslash. That is LAPACK's pivoted QR for a dense A, here SciPy's `gelsy`, and
SuiteSparseQR for a sparse one, here through the package `sparseqr`. Each needs memory for a dense copy of A.
The kernel problem's points are generated, unless --susy names a copy of the paper's data.

Times are kept in .paper_cache/, so one run can add to another. Delete that folder to start afresh.
"""

import argparse
import json
import sys
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.linalg
from measure import best_time, machine, table

import sketchls
from sketchls.problems import kernel_regression, sparse_problem

PEER = "qr"
METHODS = {
    "basic": "iterative_sketching",
    "damping": "iterative_sketching_damping",
    "momentum": "iterative_sketching_momentum",
    "auto": "auto",
}
REPEATS = 3
LONG = 20  # A call that takes more seconds is not repeated. Compilation is a small share of it.


def kernel(m, n, susy):
    if susy is None:
        return kernel_regression(m, n)[:2]
    data = np.loadtxt(susy, delimiter=",", max_rows=m)  # a label, then the features
    return kernel_regression(m, n, points=data[:, 1:], targets=data[:, 0])[:2]


def sparse(m, n, _susy):
    return sparse_problem(m, n)


def pivoted_qr(A, b):
    return scipy.linalg.lstsq(A, b, lapack_driver="gelsy", check_finite=False)[0]


def sparse_qr(A, b):
    import sparseqr

    return sparseqr.solve(A.tocoo(), b)


class Experiment(NamedTuple):
    make: Callable
    rows: int
    peer: Callable
    peer_name: str
    dense_copies: int
    """How many dense arrays of A's size are held while the peer runs."""
    sketch_rows_per_column: int | None
    """None leaves the size to the method, which takes it from the paper's formula."""
    published: dict[str, int]
    """The paper's speed-ups at 1,000 columns. That of damping is 1.8 times the basic method's."""


EXPERIMENTS = {
    "kernel": Experiment(
        kernel, 1_000_000, pivoted_qr, "pivoted QR", 2, None, {"basic": 10, "damping": 18, "momentum": 21}
    ),
    "sparse": Experiment(sparse, 3_000_000, sparse_qr, "SuiteSparseQR", 1, 30, {"basic": 36}),
}


def solver_named(name, experiment, n):
    if name == PEER:
        return experiment.peer
    sketch = None
    if experiment.sketch_rows_per_column and name != "auto":
        sketch = sketchls.SparseSign(experiment.sketch_rows_per_column * n, 8)
    return lambda A, b: sketchls.solve(A, b, method=METHODS[name], sketch=sketch).x


def obstacle(experiment, m, n, gigabytes):
    """Return why the peer cannot run, if it cannot."""
    needed = experiment.dense_copies * 8 * m * n / 1e9
    if needed > gigabytes:
        return f"it needs {needed:.0f} GB. Pass fewer --rows, or more --gigabytes"
    if experiment.peer is sparse_qr and not find_spec("sparseqr"):
        return "it needs SuiteSparse, and then `pip install sparseqr`"
    return None


def timed(solver, A, b):
    """Return x and the best time."""
    answers = []

    def call():
        answers.append(solver(A, b))

    seconds = best_time(call, 1)
    if seconds < LONG:
        seconds = min(seconds, best_time(call, REPEATS - 1))
    return {"seconds": seconds, "x": answers[0].tolist()}


def run(problem, options, results):
    experiment = EXPERIMENTS[problem]
    m, n = options.rows or experiment.rows, options.cols
    A, b = experiment.make(m, n, options.susy)
    label = "SUSY kernel" if options.susy and problem == "kernel" else problem
    record = results.setdefault(f"{label}, {m:,}×{n:,}", {"problem": problem})
    for name in options.solver:
        if name == PEER and (reason := obstacle(experiment, m, n, options.gigabytes)):
            print(f"{experiment.peer_name} is left out: {reason}.", file=sys.stderr)
            continue
        record[name] = timed(solver_named(name, experiment, n), A, b)
        options.results.write_text(json.dumps(results))
        print(f"{problem}, {name}: {record[name]['seconds']:.3g} s", file=sys.stderr, flush=True)


def rows_of(title, record):
    experiment = EXPERIMENTS[record["problem"]]
    peer = record.get(PEER)
    if peer:
        yield [title, experiment.peer_name, f"{peer['seconds']:.3g}", 1, 1, ""]
    for name, method in METHODS.items():
        if name not in record:
            continue
        ours = record[name]
        speed_up = difference = ""
        if peer:
            speed_up = f"{peer['seconds'] / ours['seconds']:,.1f}"
            difference = f"{np.linalg.norm(np.subtract(ours['x'], peer['x'])) / np.linalg.norm(peer['x']):.0e}"
        yield [title, f"`{method}`", f"{ours['seconds']:.3g}", speed_up, experiment.published.get(name, ""), difference]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--problem", nargs="+", choices=EXPERIMENTS, default=list(EXPERIMENTS))
    parser.add_argument("--solver", nargs="+", choices=[*METHODS, PEER], default=[*METHODS, PEER])
    parser.add_argument("--rows", type=int, help="by default the paper's: 1,000,000 and 3,000,000")
    parser.add_argument("--cols", type=int, default=1000)
    parser.add_argument("--gigabytes", type=float, default=20, help="a peer that needs more is left out")
    parser.add_argument("--susy", type=Path, help="SUSY.csv or SUSY.csv.gz")
    parser.add_argument("--results", type=Path, default=Path(".paper_cache/times.json"))
    parser.add_argument("--table", action="store_true", help="time nothing")
    options = parser.parse_args()

    options.results.parent.mkdir(parents=True, exist_ok=True)
    results = json.loads(options.results.read_text()) if options.results.exists() else {}
    for problem in [] if options.table else options.problem:
        run(problem, options, results)
    print(machine())
    table(
        ["Problem", "Solver", "Seconds", "Times as fast", "In the paper", "x differs from QR's by"],
        [row for title, record in results.items() for row in rows_of(title, record)],
    )


if __name__ == "__main__":
    main()
