"""Record what a release promises: its pickles, its signatures and its sketches.

Run it with that release installed, and commit the folder that it fills:

    python tests/promises/record.py tests/promises/COMMIT
"""

import inspect
import json
import operator
import pickle
import sys
from functools import partial
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd

import sketchls
from sketchls import problems, stats
from sketchls.sklearn import SketchedLinearRegression, SketchedRidge, SketchedRidgeCV

MODULES = ["sketchls", "sketchls.plot", "sketchls.problems", "sketchls.sklearn", "sketchls.stats"]
HALF = 12  # Of the rows, which is how many a stream has seen when it is stored.


def public_callables():
    """Every public function and class by its dotted name, with the methods that the project defines."""
    for module in map(import_module, MODULES):
        for name in module.__all__:
            value = getattr(module, name)
            if name != "Factorization" and not (inspect.isclass(value) and issubclass(value, Warning)):
                yield f"{module.__name__}:{name}", value
            for attribute, method in inspect.getmembers(value, inspect.isfunction):
                if not attribute.startswith("_") and method.__module__.startswith("sketchls"):
                    yield f"{module.__name__}:{name}.{attribute}", method


def parameters(function):
    return [[p.name, p.kind.name, repr(p.default)] for p in inspect.signature(function).parameters.values()]


def stored_objects():
    A, b, *_ = problem = problems.random_problem(24, 3, cond=10, residual_norm=0.1)
    B, frame = np.column_stack([b, A[:, 0] + 1]), pd.DataFrame(A, columns=["u", "v", "w"])
    sketches = [sketchls.SparseSign(6), sketchls.SparseSign(7, 2), sketchls.Gaussian(5), sketchls.SRTT(5)]
    weights, clusters = np.linspace(1, 2, 24), np.arange(24) // 4
    return {
        "A": A,
        "B": B,
        "solutions": [sketchls.solve(A, b), sketchls.solve(A, B, method="spir", sketch=sketchls.SparseSign(18))],
        "sketches": [(sketch, rng, sketch.apply(np.eye(24), rng=rng)) for sketch in sketches for rng in (0, [3, 4])],
        "unsized sketches": [
            (sketch, sketch.apply(np.cos(np.arange(300.0)), rng=1))
            for sketch in (sketchls.SparseSign(), sketchls.Gaussian(), sketchls.SRTT())
        ],
        "problems": [problem, problems.kernel_regression(9, 2), problems.sparse_problem(9, 4)],
        "estimators": [SketchedLinearRegression().fit(frame, b), SketchedRidge(0.5, random_state=3).fit(A, B)],
        "weights": weights,
        "solutions with an intercept": [sketchls.solve(A, y, intercept=True, weights=weights) for y in (b, B)],
        "regressions": [
            (options, stats.regress(frame, b, **options))
            for options in ({}, {"errors": "HC3", "weights": weights}, {"clusters": clusters, "intercept": False})
        ],
        "ridge paths": [stats.ridge_path(A, y, [0.0, 0.1, 1.0], weights=weights) for y in (b, B)],
        "rows": sketchls.Rows(partial(operator.getitem, A), A.shape),
        "cross-validated estimators": [
            SketchedRidgeCV([0.01, 1.0]).fit(frame, b),
            SketchedRidgeCV([0.01, 1.0], cv=3).fit(A, B),
        ],
        "accumulators": [
            sketchls.Accumulator(intercept=intercept).add(*(part[:HALF] for part in whole))
            for whole, intercept in streams(A, B, weights)
        ],
        "empty accumulators": [sketchls.Accumulator(intercept=True), sketchls.Accumulator().add(A[:0], b[:0])],
        "estimators part-way": [
            SketchedLinearRegression().partial_fit(frame[:HALF], b[:HALF]),
            SketchedRidge(0.5).partial_fit(A[:HALF], B[:HALF], sample_weight=weights[:HALF]),
            SketchedRidge([0.1, 2.0]).partial_fit(A[:HALF], B[:HALF]),
        ],
        "estimators with a ridge for each target": [
            SketchedRidge([0.1, 2.0]).fit(A, B),
            SketchedRidgeCV([1e-4, 0.1, 2.0], alpha_per_target=True).fit(A, B),
        ],
    }


def streams(A, B, weights):
    """The arguments of `Accumulator.add` for all the rows, and whether there is an intercept."""
    frame, b = pd.DataFrame(A, columns=["u", "v", "w"]), B[:, 0]
    return [
        ((A, b), False),
        ((A, B, weights), True),
        ((frame, pd.DataFrame(B, columns=["north", "south"])), True),
        ((frame.astype({"v": np.float32}), b), True),
        ((A.astype(np.float32), b.astype(np.float32)), False),
        ((A * [1, 1j, 1], b), False),
    ]


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    (folder / "objects.pickle").write_bytes(pickle.dumps(stored_objects(), protocol=4))
    lines = (f"{json.dumps(name)}: {json.dumps(parameters(value))}" for name, value in public_callables())
    (folder / "signatures.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
