"""How a search went: its series over time, and the spread of its minima."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxtraj.core.solution import Solution
from jaxtraj.core.status import Status

LINE = "#1f5f8b"
BEST = "#d1342f"


def series_of(solution: Solution) -> tuple[str, np.ndarray, dict[str, np.ndarray]]:
    """The name of the time axis, the times, and each series that has one number for each time."""
    if solution.trajectory is None:
        return _best_so_far(solution)
    recorded = solution.trajectory.series
    in_order = dict.fromkeys(("fun", "violation", "weight", *recorded))
    names = [name for name in in_order if name not in ("t", "x")]
    series = {n: np.asarray(recorded[n], float) for n in names if getattr(recorded.get(n), "ndim", 0) == 1}
    times = np.asarray(recorded["t"], float)
    return "step" if np.array_equal(times, times.round()) else "time", times, series


def _best_so_far(solution: Solution) -> tuple[str, np.ndarray, dict[str, np.ndarray]]:
    status = np.asarray(solution.runs.status)
    ran = status != Status.not_run
    values = np.where(status == Status.converged, solution.runs.fun, np.nan)[ran]
    series = {
        "best fun": (np.fmax if _is_maximum(solution) else np.fmin).accumulate(values),
        "least violation": np.fmin.accumulate(np.asarray(solution.runs.violation)[ran]),
    }
    return "run", np.arange(1, ran.sum() + 1), series


def _is_maximum(solution: Solution) -> bool:
    return float(solution.bound) > float(solution.fun)


def draw_series(axes: Sequence[Axes], label: str, times: np.ndarray, series: dict[str, np.ndarray]) -> None:
    """One series on each of the axes."""
    for ax, (name, values) in zip(axes, series.items()):
        values = np.where(np.isfinite(values), values, np.nan)
        style = "steps-post" if label == "run" else "default"
        ax.plot(times, values, color=LINE, marker="." if len(times) <= 60 else "", drawstyle=style)
        _choose_scale(ax, values[np.isfinite(values)], "fun" in name)
        ax.set_ylabel(name)
        ax.grid(alpha=0.25)
    axes[-1].set_xlabel(label)
    if label == "run" and len(times) > 60:
        axes[-1].set_xscale("log")  # Most of the gain comes in the first few runs.
    elif label != "time":
        axes[-1].xaxis.set_major_locator(MaxNLocator(integer=True))


def _choose_scale(ax: Axes, values: np.ndarray, is_objective: bool) -> None:
    """Logarithmic where the values span decades, with room for zero if they reach it."""
    sizes = np.abs(values[values != 0])
    if not sizes.size or sizes.max() < 1e3 * sizes.min() or (is_objective and values.min() < 0):
        return
    if values.min() > 0:
        ax.set_yscale("log")
    else:
        smallest = 10 ** np.floor(np.log10(max(sizes.min(), 1e-16 * sizes.max())))
        ax.set_yscale("symlog", linthresh=smallest, linscale=np.log10(sizes.max() / smallest) / 6)
        ax.yaxis.get_major_locator().set_params(numticks=4)  # pyright: ignore[reportCallIssue]
        ax.set_ylim(-smallest / 3 if values.min() == 0 else None, 5 * sizes.max())


def draw_minima(ax: Axes, solution: Solution) -> None:
    """A stem at the value of each minimum, as tall as its count of runs."""
    count = len(solution.minima)
    values, hits = np.asarray(solution.minima.fun)[:count], np.asarray(solution.minima.hits)[:count]
    colours = [BEST] + [LINE] * (count - 1) if count else []
    ax.vlines(values, 0, hits, colors=colours)
    ax.scatter(values, hits, c=colours, s=24, zorder=3)
    ran = np.sum(np.asarray(solution.runs.status) != Status.not_run)
    kind = ("maxim" if _is_maximum(solution) else "minim") + ("um" if count == 1 else "a")
    found = f"{count} distinct {kind}, reached by {hits.sum()} of {ran} runs"
    ax.set_title(found if count else "No run converged", fontsize="medium")
    ax.set(xlabel="fun", ylabel="runs", ylim=(0, 1.12 * hits.max(initial=1)))
    ax.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    ax.grid(alpha=0.25)
