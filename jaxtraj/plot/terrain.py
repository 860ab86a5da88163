"""A problem over one or two of its variables."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from matplotlib import colors, ticker
from matplotlib.axes import Axes

from jaxtraj.backend.compiling import compiled
from jaxtraj.base.trees import Array, PyTree, Scalar
from jaxtraj.core.flat import FlatProblem
from jaxtraj.core.problem import Problem
from jaxtraj.core.solution import Solution
from jaxtraj.core.starts import centre
from jaxtraj.core.status import Status
from jaxtraj.plot.progress import BEST, LINE

_GRID_POINTS = 241
_PATH = "#e07b00"
_INFEASIBLE = (0.76, 0.75, 0.74, 0.78)
_WIDE = 1e3  # A box this many times wider than the points' surroundings would hide them.


class View(NamedTuple):
    """The places in the flat `x` of the drawn variables, their grids, and the point that fixes the rest."""

    problem: Problem
    places: list[int]
    grids: list[np.ndarray]
    through: np.ndarray

    @classmethod
    def of(
        cls,
        problem: Problem,
        solution: Solution | None,
        variables: Sequence[int | str] | None,
        window: Sequence[tuple[float, float]] | None,
    ) -> "View":
        """The view that the arguments of `landscape` ask for."""
        flat, layout = problem.flatten(), problem.shapes.x
        if solution is not None and solution.shapes.x != layout:
            raise ValueError("`solution` belongs to another problem: its `x` has another shape.")
        through = np.asarray(_centre(flat) if solution is None else layout.flatten(solution.x, flat.dtype))
        points = [through[None]] + ([] if flat.x0 is None else [np.asarray(flat.x0)[None]])
        if solution is not None:
            points.append(_flat(solution, solution.minima.x)[: len(solution.minima)])
        places, seen = _places(problem, flat, variables), np.concatenate(points)
        if window is None:
            window = [_range(flat.lower[i], flat.upper[i], seen[:, i]) for i in places]
        ranges = np.atleast_2d(np.asarray(window, float))
        if ranges.shape != (len(places), 2) or not np.all(
            np.isfinite(ranges) & (ranges[:, :1] < ranges[:, 1:])
        ):
            raise ValueError(f"`window` must be {len(places)} finite (low, high) range(s), not {window!r}.")
        return cls(problem, places, [np.linspace(low, high, _GRID_POINTS) for low, high in ranges], through)


_centre = compiled(centre)


def _places(problem: Problem, flat: FlatProblem, variables: Sequence[int | str] | None) -> list[int]:
    if variables is None:
        return np.flatnonzero(np.asarray(flat.lower) < np.asarray(flat.upper))[:2].tolist() or [0]
    known = {key: place for place, name in enumerate(problem.names) for key in (place, name)}
    places = [known.get(variable, -1) for variable in variables]
    if -1 in places or len(places) not in (1, 2) or len(set(places)) != len(places):
        raise ValueError(
            f"`variables` must be one or two of `problem.names`, or their places, not {variables!r}."
        )
    return places


def _range(lower: Scalar, upper: Scalar, points: np.ndarray) -> tuple[float, float]:
    lower, upper = float(lower), float(upper)
    points = np.clip(np.nan_to_num(points.astype(float), posinf=0, neginf=0), lower, upper)
    margin = max(np.ptp(points), np.abs(points).max(), 1) / 2
    if lower == upper:
        return lower - margin, upper + margin
    if upper - lower <= _WIDE * margin:
        return lower, upper
    return max(points.min() - margin, lower), min(points.max() + margin, upper)


def _flat(solution: Solution, points: PyTree, axes: int = 1) -> np.ndarray:
    """Points shaped like `x` after `axes` leading axes, as flat vectors."""
    leading = np.shape(solution.shapes.x.structure.flatten_up_to(points)[0])[:axes]
    return np.asarray(solution.shapes.x.flatten(points, float, leading))


@compiled
def _evaluate_grid(
    problem: FlatProblem, through: Array, places: Array, coordinates: Array
) -> tuple[Array, Array]:
    line = jax.vmap(lambda point: problem.values(jnp.asarray(through).at[places].set(point)))
    return lax.map(line, coordinates.reshape(-1, _GRID_POINTS, len(places)))


def draw(ax: Axes, view: View, solution: Solution | None, paths: int) -> None:
    """Draw the problem, and then the search."""
    flat, mesh = view.problem.flatten(), np.meshgrid(*view.grids)
    coordinates = np.stack([axis.ravel() for axis in mesh], axis=1).astype(flat.dtype)
    fun, rows = map(np.asarray, _evaluate_grid(flat, view.through, np.array(view.places), coordinates))
    fun = np.ma.masked_invalid(-fun if view.problem.maximize else fun).reshape(mesh[0].shape)
    rows = np.moveaxis(rows, -1, 0).reshape(flat.rows, *mesh[0].shape)
    sides = [(flat.lower[i] - axis, axis - flat.upper[i]) for i, axis in zip(view.places, mesh)]
    # Rows that always hold are left out: one that is active and constant in the slice would fray the border.
    tolerance = float(flat.tolerances.feasibility)
    broken = [row for row in (*rows[: flat.inequalities], *sum(sides, ())) if not np.all(row <= tolerance)]
    excess = np.max(broken or [np.zeros(fun.shape)], axis=0) - tolerance
    equalities = [row for row in np.ma.masked_invalid(rows[flat.inequalities :]) if _changes_sign(row)]
    is_curve = len(view.places) == 1
    (_draw_curve if is_curve else _draw_map)(ax, view, fun, np.nan_to_num(excess, nan=1.0), equalities)
    if np.any(excess > 0):
        ax.fill([], [], color=_INFEASIBLE, linewidth=0, label="infeasible")
    if equalities:
        ax.plot([], [], "k--", linewidth=1.2, label="equality")
    limits = {"xlim": tuple(view.grids[0][[0, -1]]), "ylim": ax.get_ylim()}
    if solution is not None:
        _draw_search(ax, view, solution, paths)
    ax.set(**limits)
    names = [view.problem.names[place] for place in view.places] + ["fun"]
    ax.set_xlabel(names[0], parse_math=False)
    ax.set_ylabel(names[1], parse_math=False)
    if flat.size > len(view.places):
        point = "the start" if solution is None else "the solution"
        title = f"A slice through {point}, in {len(view.places)} of {flat.size} variables"
        ax.set_title(title, fontsize="medium")
    if count := len(ax.get_legend_handles_labels()[0]):
        columns, below = (count + 1) // 2, (0.5, -0.11)
        ax.legend(loc="upper center", bbox_to_anchor=below, ncols=columns, frameon=False, fontsize="small")


def _changes_sign(row: np.ma.MaskedArray) -> bool:
    return bool(row.count() and row.min() < 0 < row.max())


def _draw_curve(
    ax: Axes, view: View, fun: np.ma.MaskedArray, excess: np.ndarray, equalities: list[np.ma.MaskedArray]
) -> None:
    (grid,) = view.grids
    ax.plot(grid, fun, color=LINE)
    ax.fill_between(
        grid, 0, 1, excess > 0, color=_INFEASIBLE, linewidth=0, transform=ax.get_xaxis_transform()
    )  # pyright: ignore
    for row in equalities:
        for place in np.flatnonzero(np.diff(row.filled(np.nan) > 0)):
            ax.axvline(grid[place : place + 2].mean(), color="k", linestyle="--", linewidth=1.2)


def _draw_map(
    ax: Axes, view: View, fun: np.ma.MaskedArray, excess: np.ndarray, equalities: list[np.ma.MaskedArray]
) -> None:
    # Levels at quantiles, closer together at the better end: even ones would show only the steepest wall.
    quantiles = np.linspace(0, 1, 19) ** 1.5
    quantiles = 1 - quantiles if view.problem.maximize else quantiles
    levels = np.unique(np.quantile(fun.compressed(), quantiles)) if fun.count() else np.zeros(0)
    if len(levels) > 1:
        palette = "GnBu" if view.problem.maximize else "GnBu_r"
        filled = ax.contourf(*view.grids, fun, levels, cmap=palette, norm=colors.BoundaryNorm(levels, 256))
        labels = ticker.FuncFormatter(lambda level, _: _level_label(level, levels))
        ax.figure.colorbar(filled, ax=ax, label="fun", format=labels)
    if excess.max() > 0:
        ax.contourf(*view.grids, excess, [0, np.inf], colors=[_INFEASIBLE])
    if excess.min() < 0 < excess.max():
        ax.contour(*view.grids, excess, [0], colors="k", linewidths=1)
    for row in equalities:
        ax.contour(*view.grids, row, [0], colors="k", linewidths=1.2, linestyles="--")
    ax.set_ylim(*view.grids[1][[0, -1]])


def _level_label(level: float, levels: np.ndarray) -> str:
    """As many digits as tell a level from its neighbour."""
    gap = np.sort(np.abs(levels - level))[1]
    return f"{round(float(level), 1 - int(np.floor(np.log10(gap)))) + 0.0:.12g}"


def _draw_search(ax: Axes, view: View, solution: Solution, paths: int) -> None:
    def placed(x: PyTree, fun: Array, axes: int = 1) -> tuple[np.ndarray, np.ndarray]:
        columns = [*np.moveaxis(_flat(solution, x, axes)[..., view.places], -1, 0), np.asarray(fun)]
        return columns[0], columns[1]

    if (recorded := solution.runs.trajectory) is not None:
        ran = np.flatnonzero(np.asarray(solution.runs.status) != Status.not_run)[:paths]
        across, up = (axis[ran].T for axis in placed(recorded.x, recorded.fun, 2))
        ax.plot(across, up, color=_PATH, linewidth=0.9, alpha=0.85)
        ax.plot(across[0], up[0], ".", color=_PATH, markersize=5, label="starts and trajectories")
    if (own := solution.trajectory) is not None:
        ax.plot(*placed(own.x, own.fun), color=BEST, linewidth=1.3, label="the solution's trajectory")
    if count := len(solution.minima):
        across, up = (axis[:count] for axis in placed(solution.minima.x, solution.minima.fun))
        label = "maxima" if view.problem.maximize else "minima"
        ax.plot(across, up, "o", color="white", markeredgecolor="k", markersize=6, zorder=4, label=label)
    label = f"best: {float(solution.fun):.7g}" + ("" if solution.success else f" ({solution.status})")
    across, up = placed(solution.x, solution.fun, 0)
    inside = all(grid[0] <= view.through[place] <= grid[-1] for place, grid in zip(view.places, view.grids))
    style = {"color": BEST, "markeredgecolor": "k", "markersize": 15, "zorder": 5}
    ax.plot(across, up, "*", clip_on=not inside, label=label, **style)
