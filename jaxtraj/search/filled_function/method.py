"""`FilledFunction`: algorithm NFFA."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtraj.backend.compiling import compiled, is_staged
from jaxtraj.backend.kernels import in_one_kernel
from jaxtraj.base.options import require_count, require_range
from jaxtraj.base.trees import Array
from jaxtraj.core.flat import FlatProblem
from jaxtraj.core.method import GlobalMethod, LocalMethod, require_local
from jaxtraj.core.runs import FlatRuns, Outcome
from jaxtraj.core.starts import WIDE, centre, spread
from jaxtraj.core.status import Status, StoppedBy
from jaxtraj.engine.control import repeat
from jaxtraj.engine.descend import descend
from jaxtraj.local.hooke_jeeves_direct import HookeJeevesDirect
from jaxtraj.local.interior_flow import InteriorFlow
from jaxtraj.search.filled_function.escape import SHAPES, Escape, filled_value
from jaxtraj.search.filled_function.walk import Walk
from jaxtraj.verdict.optimality import rounding

_FOR_A_BOX, _FOR_CONSTRAINTS = HookeJeevesDirect(), InteriorFlow()
_MOST_VARIABLES = 2000
_SPARE_STARTS = 256
_OPEN_REACH = 10  # How far the descents go through an open side, in multiples of max(1, |x*|).
_GOLDEN = (5**0.5 - 1) / 2  # Its multiples spread evenly.
_WORK_PER_CALL = 10**7  # About a tenth of a second, after which the clock is read.
_OFFSETS_PER_SIDE = 200  # The paper's δ = 0.1 on [−10, 10].
_OFFSETS_PER_UNIT = 10  # Local methods begin with a tenth of a unit, which is then the offset.


class FilledSearch(NamedTuple):
    """The search between two rounds."""

    chain: FlatRuns  # The minima so far, each lower than the last.
    reached: Array  # The evaluations of `f` up to each of them.
    minima: Array  # How many rows of `chain` are filled.
    steepness: Array  # q
    round: Array
    phase: Array  # Where the rounds' jitter starts in its cycle.
    starts: Array  # Where `local` runs next ...
    active: Array  # ... if anywhere.
    stats: dict[str, Array]
    due: Array  # Whether another round is to run.


class FilledFunction(GlobalMethod):
    """Escapes a local minimum by descending a function that has a peak there.

    Wang, Shang and Zhang (2010), algorithm NFFA. It suits non-smooth functions of up to a few dozen
    variables. The solution's `runs` are the chain of falling minima, and `stats["filled_evals"]` is the part
    of `fun_evals` that was taken for the filled function.

    Attributes:
        local: The method that minimises `f`. By default `HookeJeevesDirect`, or `InteriorFlow` with
            constraints.
        escape: The method that descends the filled function. The default is a compass search in strides of δ.
            The paper's is the same as `local`.
        shape: φ: "log" for `ln(1 + t)`, "ratio" for `t / (1 + t)`, or "exp" for `1 − exp(−t)`.
        offset: δ, how far from the minimum each descent starts. By default 1/200 of each side of the box,
            which is the paper's 0.1 on [−10, 10].
        margin: r, the least fall that counts.
        growth: q̂, what the steepness q is multiplied by after a round that finds nothing. It starts at 1.
        steepest: q_U. The search ends when q passes it.
        jitter: Each round after the first at a minimum scales δ by a random factor between 1/jitter and
            jitter, so that the descents do not step over the same basin each time. The paper's is 1.
        rounds: The most batches of descents.
        record: Whether to keep the chain as the trajectory, with the series `fun_evals`.
        combine: Whether to try the sum of a round's successful moves too. The paper does not.
    """

    local: LocalMethod | None = None
    escape: LocalMethod = Walk()
    shape: str = "log"
    offset: float | None = None
    margin: float = 1e-6
    growth: float = 10.0
    steepest: float = 1e8
    jitter: float = 3.0
    rounds: int = 256
    record: bool = False
    combine: bool = True

    def __check_init__(self) -> None:
        require_local("escape", self.escape)
        require_local("local", self.local, optional=True)
        require_count("rounds", self.rounds)
        if self.shape not in SHAPES:
            raise ValueError(f"`shape` must be log, ratio or exp, not {self.shape!r}.")
        if self.offset is not None:
            require_range(self, "offset", above=0)
        require_range(self, "margin", above=0)
        require_range(self, "growth", above=1)
        require_range(self, "steepest", "jitter", least=1)

    def check(self, problem: FlatProblem) -> None:
        """Refuse what the local method refuses, and a batch that cannot be held."""
        super().check(problem)
        self._local(problem).check(problem)
        if problem.size > _MOST_VARIABLES:
            raise ValueError(
                f"FilledFunction takes at most {_MOST_VARIABLES} variables, not {problem.size}: it descends "
                "in two directions for each. Use Auto, the default method."
            )

    def _local(self, problem: FlatProblem) -> LocalMethod:
        return self.local or (_FOR_CONSTRAINTS if problem.rows else _FOR_A_BOX)

    def search(self, problem: FlatProblem, key: Array) -> Outcome:
        """Minimise and fill by turns, until no steepness finds a lower point."""
        is_short = 100 * problem.size**2 * problem.functions.program.work() <= 4 * _WORK_PER_CALL
        search = _begin(self, problem, key)
        rounds = _some_rounds if is_short and not is_staged(search) else _round
        advance = functools.partial(rounds, self, problem)
        return _outcome(self, repeat(lambda search: search.due, advance, search))


def _round(method: FilledFunction, problem: FlatProblem, search: FilledSearch) -> FilledSearch:
    ends = descend(method._local(problem), problem, search.starts, active=search.active)
    search, filled, starts, active, frame = _fill(method, problem, search, ends)
    descents = descend(Escape(method.escape), filled, starts, active=active)
    return _next_starts(problem, search, descents, frame, method.combine)


@compiled
def _some_rounds(method: FilledFunction, problem: FlatProblem, search: FilledSearch) -> FilledSearch:
    """Several rounds in one call, for problems so small that the calls would cost more than the rounds."""
    limit = search.stats["fun_evals"] + 1 + _WORK_PER_CALL // (1 + problem.functions.program.work())

    def goes_on(search: FilledSearch) -> Array:
        return search.due & (search.stats["fun_evals"] < limit)

    round_ = functools.partial(_round, method, problem)
    return in_one_kernel(lambda search: repeat(goes_on, round_, search), search)


@compiled
def _begin(method: FilledFunction, problem: FlatProblem, key: Array) -> FilledSearch:
    def is_defined(x: Array) -> Array:
        fun, rows = problem.values(x)
        return jnp.isfinite(fun + rows.sum())

    # Where the start is NaN, the first of some scattered points that is not takes its place.
    spares = jnp.concatenate([centre(problem)[None], spread(problem, key, _SPARE_STARTS, 1)])
    skipped = jax.lax.while_loop(lambda i: (i < _SPARE_STARTS) & ~is_defined(spares[i]), lambda i: i + 1, 0)
    count = 2 * problem.size if problem.rows else 1
    starts, zero = jnp.broadcast_to(spares[skipped], (count, problem.size)), jnp.zeros((), int)
    like = jax.eval_shape(lambda starts: descend(method._local(problem), problem, starts), starts)
    stats: dict[str, Array] = dict.fromkeys([*like.counts, "steps", "filled_evals"], zero)
    stats["fun_evals"] = zero + skipped + 1
    return FilledSearch(
        like.blank(method.rounds), jnp.zeros(method.rounds, int), zero, jnp.ones((), problem.dtype), zero,
        jax.random.uniform(key, (), problem.dtype), starts, jnp.arange(count) == 0, stats, jnp.asarray(True),
    )  # fmt: skip


@compiled
def _fill(
    method: FilledFunction, problem: FlatProblem, search: FilledSearch, ends: FlatRuns
) -> tuple[FilledSearch, FlatProblem, Array, Array, tuple[Array, Array]]:
    """Take in the local runs, and set up the descents from the best minimum.

    It returns the search, the filled function as a problem in `z`, the descents' starts, which of them are
    active, and the `(origin, unit)` for which `x = origin + unit * z`.
    """
    search = _with_minimum(method, search, ends)
    best = search.chain.take(search.minima - 1)
    reach = jnp.maximum(abs(best.x), 1)
    rooms = (best.x - problem.lower, problem.upper - best.x)
    below, above = (jnp.where(room > WIDE * reach, _OPEN_REACH * reach, room) for room in rooms)
    draw = 2 * ((search.phase + _GOLDEN * search.round.astype(problem.dtype)) % 1) - 1
    offset = (below + above) / _OFFSETS_PER_SIDE if method.offset is None else method.offset
    offset *= jnp.where(search.steepness > 1, method.jitter**draw, 1)
    unit = jnp.where(below + above > 0, _OFFSETS_PER_UNIT * offset, 1)
    penalty = jnp.maximum(abs(best.fun), 1)
    if best.multipliers is not None:
        penalty = jnp.fmax(penalty, 2 * jnp.max(abs(best.multipliers), initial=0))

    def merit(x: Array) -> Array:
        fun, rows = problem.values(problem.clip(x))
        return fun + penalty * problem.excess(rows).sum()

    level, margin = merit(best.x) if problem.rows else best.fun, _margin(method, best.fun)

    def functions(z: Array) -> tuple[Array, Array]:
        rise = merit(best.x + unit * z) - level
        rise = jnp.where(rise < jnp.inf, rise, penalty)  # A descent may cross a region that is NaN.
        value = filled_value(rise, jnp.linalg.norm(unit * z), search.steepness, margin, method.shape)
        # The filled function is never negative, so any method that meets a lower point takes it.
        return jnp.where(rise < -margin, rise, value), jnp.zeros(0, z.dtype)

    filled = problem.with_functions(functions, lower=-below / unit, upper=above / unit, x0=None)
    axes = np.eye(problem.size, dtype=problem.dtype) / _OFFSETS_PER_UNIT
    active = search.due & (jnp.concatenate([above, below]) > 0)
    return search, filled, np.concatenate([axes, -axes]), active, (best.x, unit)


def _margin(method: FilledFunction, fun: Array) -> Array:
    return jnp.maximum(method.margin, rounding(fun.dtype) * abs(fun))


def _with_minimum(method: FilledFunction, search: FilledSearch, ends: FlatRuns) -> FilledSearch:
    """Step 5 if the best of the local runs is lower than the last minimum, else steps 6 and 7."""
    new, last = ends.take(ends.best()), search.chain.take(jnp.maximum(search.minima - 1, 0))
    lower = (new.fun < last.fun - _margin(method, last.fun)) | (new.status == Status.unbounded)
    # With constraints, a run that is cut short may gain a little from the feasibility tolerance.
    is_more_feasible = new.feasible | (new.violation < last.violation / 2)
    better = jnp.where(last.feasible, new.feasible & lower, is_more_feasible)
    better |= search.minima == 0
    steepness = jnp.where(better, 1, search.steepness * method.growth)
    stats = _counted(search.stats, ends)
    place = jnp.where(better, search.minima, method.rounds)
    hopeless = (new.status == Status.unbounded) | (new.status == Status.invalid) | ~jnp.isfinite(new.fun)
    hopeless &= better
    return search._replace(
        chain=jax.tree.map(lambda column, row: column.at[place].set(row, mode="drop"), search.chain, new),
        reached=jnp.asarray(search.reached).at[place].set(stats["fun_evals"], mode="drop"),
        minima=search.minima + better,
        steepness=steepness,
        round=search.round + 1,
        stats=stats,
        due=(steepness <= method.steepest * (1 + 1e-4)) & (search.round + 1 < method.rounds) & ~hopeless,
    )


@compiled
def _next_starts(
    problem: FlatProblem, search: FilledSearch, descents: FlatRuns, frame: tuple[Array, Array], combine: bool
) -> FilledSearch:
    """The lowest point that a descent met. With constraints every end is refined, since few are feasible."""
    origin, unit = frame
    starts, active = problem.clip(origin + unit * descents.x), descents.status != Status.not_run
    stats = _counted(search.stats, descents)
    stats["filled_evals"] += descents.counts["fun_evals"].sum()
    if not problem.rows:
        # The descents along different axes often gain independently, so their sum is tried too.
        falls = jnp.fmin(descents.fun, 0).reshape(2, -1)
        moves = (starts - origin).reshape(2, problem.size, -1)
        joint = jnp.where((falls[0] < falls[1])[:, None], moves[0], moves[1])
        joint = origin + jnp.where(falls.min(0)[:, None] < 0, joint, 0).sum(0)
        candidates = jnp.stack([problem.clip(joint), starts[jnp.argmin(falls)]])
        values = jax.vmap(problem.objective)(candidates)
        starts = jnp.where(combine & (values[0] < values[1]), candidates[:1], candidates[1:])
        active = (falls.min() < 0)[None]
        stats["fun_evals"] += 2 * combine
    return search._replace(starts=starts, active=active, stats=stats)


def _counted(stats: dict[str, Array], runs: FlatRuns) -> dict[str, Array]:
    counts = runs.counts | {"steps": runs.steps}
    return {name: total + counts[name].sum() if name in counts else total for name, total in stats.items()}


@compiled
def _outcome(method: FilledFunction, search: FilledSearch) -> Outcome:
    chain = search.chain
    in_chain = _counted(dict.fromkeys(search.stats, jnp.zeros((), int)), chain)
    stats = {name: total - in_chain[name] for name, total in search.stats.items()} | {"rounds": search.round}
    unfinished = (search.round >= method.rounds) & (search.steepness <= method.steepest)
    trajectory = None
    if method.record:
        row = jnp.minimum(jnp.arange(method.rounds), search.minima - 1)
        series = {"x": chain.x, "fun": chain.fun, "violation": chain.violation, "fun_evals": search.reached}
        trajectory = {name: column[row] for name, column in series.items()} | {"t": row.astype(chain.x.dtype)}
    return Outcome(chain, jnp.where(unfinished, StoppedBy.budget, StoppedBy.test), None, stats, trajectory)
