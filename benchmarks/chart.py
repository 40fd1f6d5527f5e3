"""The manual's pictures: speed beside accuracy, and speed by shape."""

from itertools import product

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

BARS = {
    "auto": ("sketchls", "#1f6fb2"),
    "normal equations": ("normal equations", "#e39b3b"),
    "torch gels": ("torch.linalg.lstsq", "#8c8c8c"),
    "numpy.linalg.lstsq": ("numpy.linalg.lstsq", "#c9c9c9"),
}
LABELS = {"fmt": "%.1f", "fontsize": 8, "padding": 2}
FEW_ENTRIES = 10_000
DIGITS = 16  # Double precision holds no more.


def draw(results, baseline, path):
    """`results` maps each problem to each solver's seconds and relative error in x."""
    figure = Figure(figsize=(9, 4.6), dpi=110, layout="constrained")
    speed, accuracy = figure.subplots(1, 2, sharey=True)
    solvers = [name for name in BARS if all(name in row for row in results.values())]
    for place, name in enumerate(solvers):
        label, colour = BARS[name]
        positions = np.arange(len(results)) + (place - (len(solvers) - 1) / 2) * 0.21
        speedups = [row[baseline].seconds / row[name].seconds for row in results.values()]
        digits = [np.clip(-np.log10(row[name].error), 0, DIGITS) for row in results.values()]
        speed.bar_label(speed.barh(positions, speedups, 0.2, label=label, color=colour), **LABELS)
        accuracy.bar_label(accuracy.barh(positions, digits, 0.2, color=colour), **LABELS)
    speed.set_yticks(range(len(results)), [title.replace(" ", "\n", 1) for title in results])
    speed.invert_yaxis()
    speed.set_title("Times as fast as NumPy")
    accuracy.set_title("Correct digits in x")
    for axes in (speed, accuracy):
        axes.spines[["top", "right", "bottom"]].set_visible(False)
        axes.set_xticks([])
        axes.margins(x=0.08)
    figure.legend(loc="outside lower center", ncols=len(solvers), frameon=False)
    figure.savefig(path)


def draw_shapes(results, path):
    """Draw our time over NumPy's for each shape, in a panel for each condition number and count of targets."""
    conds, targets, columns = (sorted({result[key] for result in results}) for key in ("cond", "k", "n"))
    rows_for = {k: sorted({result["m"] for result in results if result["k"] == k}) for k in targets}
    heights = [len(rows) for rows in rows_for.values()]
    figure = Figure(figsize=(10, 7.6), dpi=100, layout="constrained")
    panels = figure.subplots(len(targets), len(conds), sharex=True, sharey="row", squeeze=False, height_ratios=heights)
    for (k, cond), axes in zip(product(targets, conds), panels.flat, strict=True):
        rows = rows_for[k]
        ratios = np.full((len(rows), len(columns)), np.nan)
        for result in results:
            if (result["k"], result["cond"]) == (k, cond):
                i, j = rows.index(result["m"]), columns.index(result["n"])
                ratios[i, j] = ratio = result["ours"] / result["numpy"]
                colour = "white" if abs(np.log10(ratio)) > 0.65 else "black"
                text = f"{ratio:.2f}" if ratio < 0.095 else f"{ratio:.1f}"
                axes.text(j, i, text, ha="center", va="center", fontsize=8, color=colour)
        image = axes.imshow(ratios, cmap="RdBu_r", norm=LogNorm(0.1, 10), aspect="auto")
        _outline_small(axes, rows, columns)
        axes.set_title(f"κ = {cond:.0e}".replace("e+0", "e").replace("1e1", "10") + f", {k:,} target" + "s" * (k > 1))
        axes.set_xticks(range(len(columns)), [f"{n:,}" for n in columns], fontsize=8, rotation=45)
        axes.set_yticks(range(len(rows)), [f"{m:,}" for m in rows], fontsize=8)
        axes.spines[:].set_visible(False)
        axes.tick_params(length=0)
    figure.supxlabel("Columns")
    figure.supylabel("Rows")
    bar = figure.colorbar(image, ax=panels, shrink=0.5, label="Our time over NumPy's")
    bar.set_ticks([0.1, 0.3, 1, 3, 10], labels=["0.1", "0.3", "1", "3", "10"])
    figure.savefig(path)


def _outline_small(axes, rows, columns):
    """Draw the staircase above which a matrix has few entries."""
    counts = [sum(m * n < FEW_ENTRIES for n in columns) for m in rows]
    steps = [(count - 0.5, i + side) for i, count in enumerate(counts) if count for side in (-0.5, 0.5)]
    if steps:
        axes.plot(*zip(*steps, (-0.5, steps[-1][1]), strict=True), color="black", linewidth=1.2)
