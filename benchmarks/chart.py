"""The picture in docs/performance.md."""

import numpy as np
from matplotlib.figure import Figure

BARS = {"auto": "#1f6fb2", "spir": "#7fb5e0", "normal equations": "#e39b3b", "geqrt": "#8c8c8c", "gelsy": "#c9c9c9"}


def draw(times, baseline, path):
    """`times` maps each problem to each solver's seconds."""
    figure = Figure(figsize=(9, 3.8), dpi=110, layout="constrained")
    axes = figure.subplots()
    solvers = [name for name in BARS if all(name in row for row in times.values())]
    for place, name in enumerate(solvers):
        speedups = [row[baseline] / row[name] for row in times.values()]
        label = {"auto": "sketchls", "spir": "sketchls, spir", "normal equations": "normal equations (unstable)"}
        positions = np.arange(len(times)) + (place - (len(solvers) - 1) / 2) * 0.17
        bars = axes.bar(positions, speedups, 0.16, color=BARS[name], label=label.get(name, f"LAPACK {name}"))
        axes.bar_label(bars, fmt="%.1f", fontsize=7)
    axes.axhline(1, color="black", linewidth=0.7, linestyle=":")
    axes.set_xticks(range(len(times)), [title.replace(" ", "\n", 1) for title in times])
    axes.set_ylabel(f"times as fast as {baseline}")
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=len(solvers), frameon=False, fontsize=9)
    figure.savefig(path)
