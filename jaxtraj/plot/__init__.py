"""Pictures of a problem and of its search. Each function returns a matplotlib `Figure`."""

try:
    from matplotlib import pyplot
except ImportError as error:
    raise ImportError(
        "Plots need matplotlib: install jaxtraj's extra `plot`, or `pip install matplotlib`."
    ) from error

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxtraj.base.trees import is_traced
from jaxtraj.core.problem import Problem
from jaxtraj.core.solution import Solution
from jaxtraj.fronts import Front
from jaxtraj.plot import bounds, progress, terrain

__all__ = ["convergence", "front", "landscape", "minima", "overview", "proof"]


def landscape(
    problem: Problem,
    solution: Solution | None = None,
    *,
    variables: Sequence[int | str] | None = None,
    window: Sequence[tuple[float, float]] | None = None,
    paths: int = 24,
    ax: Axes | None = None,
) -> Figure:
    """The objective and the feasible region, with the recorded trajectories, the minima and the best point.

    Above two variables it is a slice through the solution, onto which the paths and minima are projected.

    Args:
        problem: What to draw.
        solution: Its solution. Without one, a slice goes through `x0` or the middle of the box.
        variables: One or two, by name or by place in `x`. By default the first two not fixed.
        window: A `(low, high)` range for each. By default the box, or the points' surroundings where that is
            open or very wide.
        paths: The most trajectories of single runs to draw.
        ax: Axes to draw on, in place of a new figure.
    """
    if solution is not None:
        _require_one(solution)
    view = terrain.View.of(problem, solution, variables, window)
    ax = ax or pyplot.figure(figsize=(7.6, 5.4), layout="constrained").add_subplot()
    terrain.draw(ax, view, solution, paths)
    return _figure_of(ax)


def convergence(solution: Solution) -> Figure:
    """The value, the violation and the method's own series, such as its weight, along the trajectory.

    Where none was recorded, it shows the best value and violation so far, run by run.
    """
    _require_one(solution)
    label, times, series = progress.series_of(solution)
    figure = pyplot.figure(figsize=(6.4, 0.8 + 1.6 * len(series)), layout="constrained")
    progress.draw_series(figure.subplots(len(series), sharex=True), label, times, series)
    return figure


def proof(solution: Solution) -> Figure:
    """The best value and the bound over time, and their gap, for a solution from `certify`."""
    _require_one(solution)
    if "history" not in solution.stats:
        raise ValueError("This solution has no history of a proof: get one from `certify`.")
    figure, axes = pyplot.subplots(2, sharex=True, figsize=(7, 5), layout="constrained")
    bounds.draw(axes, np.asarray(solution.stats["history"], float))
    return figure


def minima(solution: Solution, *, ax: Axes | None = None) -> Figure:
    """The spread of the minima: the value of each, and how many runs ended there."""
    _require_one(solution)
    ax = ax or pyplot.figure(figsize=(6.4, 3.6), layout="constrained").add_subplot()
    progress.draw_minima(ax, solution)
    return _figure_of(ax)


def overview(problem: Problem, solution: Solution) -> Figure:
    """The three pictures side by side, as `jaxtraj solve --plot` saves them."""
    _require_one(solution)
    label, times, series = progress.series_of(solution)
    figure = pyplot.figure(figsize=(12.5, 6.2), layout="constrained")
    grid = figure.add_gridspec(2, 2, width_ratios=(4, 3), height_ratios=(2, 1))
    left, upper, lower = (figure.add_subfigure(cell) for cell in (grid[:, 0], grid[0, 1], grid[1, 1]))
    landscape(problem, solution, ax=left.add_subplot())
    shown = dict(list(series.items())[:3])
    progress.draw_series(upper.subplots(len(shown), sharex=True), label, times, shown)
    minima(solution, ax=lower.add_subplot())
    return figure


def front(front: Front, *, names: Sequence[str] | None = None, ax: Axes | None = None) -> Figure:
    """A front's points: in the plane for two objectives, in space for three, and as a line each for more.

    `names` labels the objectives. Three are also drawn as lines on an `ax` that is not 3-D.
    """
    if not isinstance(front, Front):
        raise TypeError(f"`front` must be a Front, from `pareto`, not a {type(front).__name__}.")
    fun = np.asarray(front.fun)[: len(front)]
    count = fun.shape[1]
    names = front.names if names is None else names
    if len(names) != count:
        raise ValueError(f"`names` has {len(names)} entries, but {count} are needed.")
    projection = "3d" if count == 3 else None
    ax = ax or pyplot.figure(figsize=(6.4, 4.8), layout="constrained").add_subplot(projection=projection)
    if count == (3 if ax.name == "3d" else 2):
        ax.plot(*fun.T, "o", markersize=3.5)
        ax.set(**dict(zip(("xlabel", "ylabel", "zlabel"), names)))
    elif len(fun):
        fractions = (fun - fun.min(axis=0)) / np.maximum(np.ptp(fun, axis=0), 1e-30)
        ax.plot(fractions.T, color="tab:blue", alpha=0.4, linewidth=1)
        tick_labels = [f"{name}\n{f.min():.3g} to {f.max():.3g}" for name, f in zip(names, fun.T)]
        ax.set_xticks(range(count), tick_labels)
        ax.set_ylabel("share of the range")
    ax.set_title(f"{len(fun)} points")
    return _figure_of(ax)


def _require_one(solution: Solution) -> None:
    if not isinstance(solution, Solution):
        raise TypeError(f"`solution` must be a Solution, not a {type(solution).__name__}.")
    if is_traced(solution) or np.ndim(solution.fun):
        raise ValueError(
            "`solution` must be one solution, outside `jit`. "
            "Take one from a batch with `jax.tree.map(lambda leaf: leaf[0], batch)`."
        )


def _figure_of(ax: Axes) -> Figure:
    assert ax.figure is not None
    return ax.figure.figure  # The axes may lie in a subfigure.
