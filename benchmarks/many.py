"""Many small fits in one call, beside the stacked normal equations that people write in NumPy.

The columns are not centred: each has a mean of 30 times its spread. A solver's digits are those of its worst fit, among
a sample of 50 that are solved again with corrections in extended precision.

    python benchmarks/many.py [the numbers of some rows]
"""

import sys
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from measure import in_turns, machine, peak_memory, table

import sketchls

SAMPLE = 50


class Work(NamedTuple):
    inputs: tuple
    ours: Callable
    normal_equations: Callable
    """Each solver returns a row for each fit."""
    member: Callable
    """Returns the A and b of one fit."""


def uncentred(rng, shape, dtype=float):
    A = rng.standard_normal(shape, dtype)
    A += 30
    return A


def stack(rng, shape, dtype=float):
    A = uncentred(rng, shape, dtype)
    b = A @ rng.standard_normal(shape[2], dtype) + rng.standard_normal(shape[:2], dtype)
    return Work(
        (A, b),
        lambda: sketchls.solve(A, b).x,
        lambda: np.linalg.solve(A.mT @ A, A.mT @ b[:, :, None])[:, :, 0],
        lambda p: (A[p], b[p]),
    )


def gaps(rng, m, n, k):
    A = uncentred(rng, (m, n))
    B = A @ rng.standard_normal((n, k)) + rng.standard_normal((m, k))
    W = (rng.random((m, k)) > 0.2).astype(float)

    def normal_equations():
        pairs = (A[:, :, None] * A[:, None, :]).reshape(m, n * n)
        return np.linalg.solve((W.T @ pairs).reshape(k, n, n), ((W * B).T @ A)[:, :, None])[:, :, 0]

    return Work(
        (A, B, W),
        lambda: sketchls.solve(A, B, weights=W).x.T,
        normal_equations,
        lambda p: (A[W[:, p] > 0], B[W[:, p] > 0, p]),
    )


def groups(rng, m, n, count):
    A = uncentred(rng, (m, n))
    b = A @ rng.standard_normal(n) + rng.standard_normal(m)
    labels = rng.integers(count, size=m)

    def normal_equations():
        G = np.empty((count, n, n))
        h = np.empty((count, n, 1))
        for i in range(n):
            h[:, i, 0] = np.bincount(labels, A[:, i] * b)
            for j in range(i + 1):
                G[:, i, j] = G[:, j, i] = np.bincount(labels, A[:, i] * A[:, j])
        return np.linalg.solve(G, h)[:, :, 0]

    return Work(
        (A, b, labels),
        lambda: sketchls.solve(A, b, by=labels).x,
        normal_equations,
        lambda p: (A[labels == p], b[labels == p]),
    )


ROWS = {
    "500,000×12×3": partial(stack, shape=(500_000, 12, 3)),
    "100,000×64×7": partial(stack, shape=(100_000, 64, 7)),
    "100,000×64×7 in float32": partial(stack, shape=(100_000, 64, 7), dtype=np.float32),
    "2,000×1,000×30": partial(stack, shape=(2000, 1000, 30)),
    "120×6 with 200,000 targets, each with its own gaps": partial(gaps, m=120, n=6, k=200_000),
    "3e6×6 in 30,000 unsorted groups": partial(groups, m=3_000_000, n=6, count=30_000),
}


def true_solution(A, b):
    """Return x to more digits than a double has. Each step solves for the error in the normal equations."""
    R = np.linalg.qr(A.astype(float), mode="r")
    A = A.astype(np.longdouble)
    x = np.zeros(A.shape[1], np.longdouble)
    for _ in range(4):
        x += np.linalg.solve(R, np.linalg.solve(R.T, ((b - A @ x) @ A).astype(float)))
    return x


def digits(X, true):
    errors = np.linalg.norm(X[:SAMPLE] - true, axis=1) / np.linalg.norm(true, axis=1)
    return f"{-np.log10(errors.max()):.1f}"


def row(name):
    work = ROWS[name](np.random.default_rng(0))
    members = [work.member(p) for p in range(SAMPLE)]
    true = np.array([true_solution(A, b) for A, b in members])
    answers = work.ours(), work.normal_equations(), np.array([np.linalg.lstsq(A, b)[0] for A, b in members])
    ours, theirs = in_turns(work.ours, work.normal_equations)
    memory = peak_memory(work.ours) / sum(array.nbytes for array in work.inputs)
    return name, f"{ours:.3f}", f"{ours / theirs:.2f}", *(digits(X, true) for X in answers), f"{memory:.2f}"


if __name__ == "__main__":
    print(machine(), end="\n\n")
    names = [list(ROWS)[int(number) - 1] for number in sys.argv[1:]] or ROWS
    header = "Work", "Seconds", "Over the normal equations", "Our digits", "Theirs", "lstsq's", "Memory over the inputs"
    table(header, map(row, names))
