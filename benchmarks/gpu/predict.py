"""Predict the time of a solve on five cards, beside gels and the normal equations. No GPU is needed.

The host's share of each time is measured on this machine, and the card's is modelled: see timeline.py.
"""

import argparse
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from cards import CARDS
from timeline import Simulated, on_device

import sketchls
from sketchls._backends.cuda.model import Model
from sketchls._cli.report import header, row
from sketchls._matrices import PLAIN, Dense

CONDITIONS = {"float64": [1e1, 1e5, 1e10], "float32": [1e1, 1e4]}
REPLAYS = 5
FACTORS = ("float32 Gram matrix", "Gram matrix", "sketch", "QR", "running factor")
"""The names of the steps that tell one route from another."""


class Taller(Dense):
    def triangle(self, B):
        return self.backend.whole_triangle(B)


class Prediction(NamedTuple):
    seconds: float
    steps: dict
    """The seconds of the device's steps by name, and of the host's launching and waiting."""
    counts: dict

    @property
    def route(self):
        """The passes that made a factor, in order. All but the last were in vain, unless the last is a sketch's QR."""
        return [name for name in self.steps if name in FACTORS]

    @property
    def host_seconds(self):
        """The measured part."""
        return self.seconds - self.steps["launching"] - self.steps["waiting"]


@cache
def problem(n, cond, dtype):
    """Return Gaussian rows, with singular values spaced logarithmically; and a b that is half noise."""
    rng = np.random.default_rng(0)
    rotation = np.linalg.qr(rng.standard_normal((n, n)))[0]
    height = 10_000  # It divides every m below, and has enough rows for each column.
    A = rng.standard_normal((height, n)) @ (np.geomspace(1, 1 / cond, n)[:, None] * rotation)
    fit = A @ rng.standard_normal(n)
    b = fit + fit.std() * rng.standard_normal(height)
    return A.astype(dtype), b.astype(dtype)


def predict(card, m, n, cond, dtype, replays=REPLAYS):
    """Return the quickest of some replays. With none, only the route and the counts mean anything."""
    short, b = problem(n, cond, dtype)
    backend = Simulated(card, short, m)
    b = np.resize(b, m)
    timeline = backend.timeline

    def solve():
        timeline.start()
        solution = sketchls.solve(Taller(backend, backend.matrix, PLAIN), on_device(b))
        timeline.wait()
        assert solution.converged
        return Prediction(timeline.now, timeline.seconds, timeline.counts)

    recording = solve()
    return min((solve() for _ in range(replays)), key=lambda prediction: prediction.seconds, default=recording)


def milliseconds(seconds):
    return f"{1e3 * seconds:.1f}"


def details_of(prediction):
    """Return the cells that say where the time goes."""
    counts = prediction.counts
    device_steps = {name: t for name, t in prediction.steps.items() if name not in ("launching", "waiting")}
    largest = sorted(device_steps, key=device_steps.get, reverse=True)[:4]
    return [
        milliseconds(prediction.seconds),
        milliseconds(prediction.host_seconds),
        counts["launches"],
        counts["waits"],
        counts["gradients"],
        f"{(counts['bytes to the host'] + counts['bytes to the device']) / 1e3:.0f}",
        ", ".join(f"{name} {milliseconds(device_steps[name])}" for name in largest),
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[10**5, 10**6])
    parser.add_argument("--cols", type=int, nargs="+", default=[100, 1000])
    parser.add_argument("--cards", nargs="+", choices=CARDS, default=list(CARDS))
    parser.add_argument("--details", action="store_true", help="say where each time goes")
    args = parser.parse_args()

    summary = []
    details = []
    for dtype, conditions in CONDITIONS.items():
        for cond, n, m in product(conditions, args.cols, args.rows):
            case = [dtype, f"1e{np.log10(cond):.0f}", f"{m:,}×{n}"]
            cells = []
            for name in args.cards:
                ours = predict(CARDS[name], m, n, cond, dtype)
                peers = Model(CARDS[name], m, n, np.dtype(dtype))
                ratios = f"{ours.seconds / peers.gels():.2f}, {ours.seconds / peers.normal_equations():.1f}"
                cells.append(f"{milliseconds(ours.seconds)} ({ratios})")
                details.append([*case, name, *details_of(ours)])
            summary.append(case + cells)
        problem.cache_clear()

    title = "A model, not a measurement: milliseconds (our time over that of gels, and of the normal equations)"
    header(title, "Type", "κ", "Size", *args.cards)
    for cells in summary:
        row(*cells)
    if args.details:
        columns = ["ms", "Host's ms", "Launches", "Waits", "Gradients", "kB copied", "The device's longest steps, ms"]
        header("Where the time goes", "Type", "κ", "Size", "Card", *columns)
        for cells in details:
            row(*cells)


if __name__ == "__main__":
    main()
