"""The picture in docs/many.md: a trend for each pixel of a made-up image cube with clouds.

python benchmarks/slope_map.py docs/images/slopes.png
"""

import sys

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter

import sketchls

MONTHS, HEIGHT, WIDTH = 120, 300, 400
LARGEST_TREND = 0.3


def smooth(rng, shape, width):
    """Return noise of unit variance that varies over so many pixels."""
    field = gaussian_filter(rng.standard_normal(shape), width, axes=(-2, -1), mode="wrap")
    return field / field.std()


def cube_and_trends(rng, years):
    """Return monthly images, with NaN under the clouds, and the trend that each pixel was given."""
    trends = LARGEST_TREND / 2.5 * smooth(rng, (HEIGHT, WIDTH), 22)
    t = years[:, None, None] - years.mean()
    seasons = (4 + smooth(rng, (HEIGHT, WIDTH), 40)) * np.sin(2 * np.pi * t)
    cube = 15 + 2 * smooth(rng, (HEIGHT, WIDTH), 12) + trends * t + seasons
    cube += 0.3 * rng.standard_normal(cube.shape)
    cube[smooth(rng, cube.shape, 9) > 0.3 + 0.4 * smooth(rng, (HEIGHT, WIDTH), 50)] = np.nan
    return cube, trends


def main(path):
    years = 2015 + np.arange(MONTHS) / 12
    cube, trends = cube_and_trends(np.random.default_rng(1), years)
    A = np.column_stack([years, np.sin(2 * np.pi * years), np.cos(2 * np.pi * years)])
    B = cube.reshape(MONTHS, -1)
    slopes = sketchls.solve(A, B, weights=np.isfinite(B), intercept=True).x[0].reshape(HEIGHT, WIDTH)
    print(f"{np.isnan(cube).mean():.0%} is missing. The slopes are off by {np.std(slopes - trends):.3f} a year.")

    figure = Figure(figsize=(9, 3.1), dpi=100, layout="constrained")
    left, right = figure.subplots(1, 2)
    figure.colorbar(left.imshow(cube[7], cmap=colormaps["viridis"].with_extremes(bad="0.92")), label="°C")
    figure.colorbar(right.imshow(slopes, cmap="RdBu_r", vmin=-LARGEST_TREND, vmax=LARGEST_TREND), label="°C a year")
    left.set_title(f"One of {MONTHS} images, with its gaps")
    right.set_title(f"{slopes.size:,} slopes from one call")
    for axes in left, right:
        axes.set_axis_off()
    figure.savefig(path)


if __name__ == "__main__":
    main(sys.argv[1])
