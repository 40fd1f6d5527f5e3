"""Pictures of a solve. They need Matplotlib, which the extra `plot` brings."""

import numpy as np

from sketchls._solution import Solution

try:
    from matplotlib.axes import Axes
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError(
        "sketchls.plot needs Matplotlib. Install the package matplotlib, or this project's extra 'plot'."
    ) from error

__all__ = ["convergence"]


def convergence(*solutions: Solution, ax: Axes | None = None) -> Axes:
    """Draw each solution's `history`: its estimated backward error against the iteration.

    Parameters
    ----------
    *solutions : Solution
        Each gives a line, named after its method. Of several right-hand sides, the worst at each iteration is
        drawn. An error of exactly zero has no place on a logarithmic axis, and is left out.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    if not solutions:
        raise TypeError("There is nothing to draw. Pass one or more results of sketchls.solve.")
    for position, solution in enumerate(solutions):
        if not isinstance(solution, Solution):
            raise TypeError(
                f"solutions[{position}] is of type {type(solution).__name__}. Pass each result of "
                "sketchls.solve as an argument of its own, and the axes as ax=."
            )
    if ax is None:
        from matplotlib import pyplot

        _, ax = pyplot.subplots(layout="constrained")
    ax.set(xlabel="iteration", ylabel="estimated backward error", yscale="log")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    for solution in solutions:
        worst = solution.history.reshape(len(solution.history), -1).max(axis=1, initial=0)
        label = solution.method + ("" if solution.converged else " (not converged)")
        ax.plot(np.where(worst > 0, worst, np.nan), marker=".", label=label)
    ax.legend()
    return ax
