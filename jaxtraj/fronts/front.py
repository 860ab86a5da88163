"""`pareto`, and the `Front` that it returns."""

from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np

from jaxtraj.base.options import require_count
from jaxtraj.base.trees import Array, PyTree
from jaxtraj.core.status import StoppedBy
from jaxtraj.engine.control import watching
from jaxtraj.engine.handover import evaluating
from jaxtraj.engine.solve import as_key
from jaxtraj.fronts import multiple_trajectory
from jaxtraj.fronts.objectives import Objectives
from jaxtraj.fronts.reference_points import ReferencePoints
from jaxtraj.search.multiple_trajectory import MultipleTrajectorySearch

_MOST_POINTS = 2000  # Spreading them takes the square of this.


class Front(eqx.Module):
    """Feasible points of which none dominates another, in the order of the first objective.

    Attributes:
        x: Like `x0`, with one more leading axis. Rows from `count` on are padding: NaN, as in the next two.
        fun: A row of objectives for each point.
        violation: Each point's largest violation of a constraint, in the user's units.
        count: The real rows. With 0, no feasible point was found at which the functions are finite.
        stats: `steps`, `fun_evals`, `grad_evals`, `rounds`, `compiled`, and the `solves` that `converged`.
        cut_short: The time limit or Ctrl-C, as a `StoppedBy`, if one of them ended the search.
        names: The name of each column of `fun`. A dict's objectives come in the sorted order of its keys.
    """

    x: PyTree
    fun: Array
    violation: Array
    count: Array
    stats: dict[str, Array]
    cut_short: StoppedBy | None = eqx.field(static=True, default=None)
    names: tuple[str, ...] = eqx.field(static=True, default=())

    def __len__(self) -> int:
        return int(self.count)

    def __repr__(self) -> str:
        fun = np.asarray(self.fun)[: len(self)]
        lines = [
            f"A front of {len(fun)} points" if len(fun) else "No feasible point with finite values was found"
        ]
        lines[0] += "." if self.cut_short is None else f" (stopped by {self.cut_short})."
        lines += [f"  {n} from {f.min():.6g} to {f.max():.6g}" for n, f in zip(self.names, fun.T) if len(f)]
        return "\n".join(lines)


def pareto(
    fun: Callable[..., PyTree],
    x0: PyTree = None,
    *,
    args: PyTree = (),
    lower: PyTree = None,
    upper: PyTree = None,
    ineq: Callable[..., PyTree] | None = None,
    eq: Callable[..., PyTree] | None = None,
    points: int = 100,
    method: ReferencePoints | MultipleTrajectorySearch = ReferencePoints(),
    key: Array | None = None,
    time_limit: float | None = None,
    progress: bool = False,
) -> Front:
    """Find the trade-offs among the objectives that `fun` returns, which are all minimised.

    `points` is how many to spread over the front. The other arguments are those of `minimize`. It runs
    outside `jit`, `vmap` and `grad`.

    Raises:
        ValueError: If `fun` returns fewer than two objectives, the method cannot take the problem, or an
            option is wrong.
    """
    require_count("points", points)
    if points > _MOST_POINTS:
        raise ValueError(f"`points` must be at most {_MOST_POINTS}, not {points}.")
    if not isinstance(method, ReferencePoints | MultipleTrajectorySearch):
        raise TypeError(
            f"`method` must be `ReferencePoints()` or `MultipleTrajectorySearch()`, not {method!r}."
        )
    with watching(time_limit, progress) as watch, np.errstate(all="ignore"):
        objectives = Objectives(fun, x0, dict(ineq=ineq, eq=eq), args=args, lower=lower, upper=upper)
        with evaluating(objectives.rows), evaluating(objectives.constraints):
            if isinstance(method, MultipleTrajectorySearch):
                found = multiple_trajectory.search(method, objectives, int(points), as_key(key))
            else:
                found = method.search(objectives, int(points), as_key(key))
    found = found.take(found.excess == 0)
    found = found.take(np.lexsort(found.fun.T[::-1]))

    def padded(column: np.ndarray) -> np.ndarray:
        padding = np.full((points - len(column), *column.shape[1:]), np.nan)
        return np.concatenate([column, padding]).astype(objectives.rows.dtype)

    columns = objectives.layout.unflatten(padded(found.x)), padded(found.fun), padded(found.violation)
    stats = {name: np.asarray(count) for name, count in objectives.stats.items()}
    stats["compiled"] = np.asarray(watch.compiled or isinstance(method, MultipleTrajectorySearch))
    x, *rest = jax.device_put((*columns, np.int32(len(found.x)), stats))
    return Front(objectives.layout.whole(x), *rest, cut_short=watch.cut_short, names=objectives.names)
