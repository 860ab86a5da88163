"""The discrete Lagrangian method, for integer variables."""

import functools
import itertools
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxtraj.base.options import as_data, as_switch, in_precision, require_count, require_range
from jaxtraj.base.trees import Array, choose
from jaxtraj.core.flat import FlatProblem
from jaxtraj.core.method import LocalMethod
from jaxtraj.core.status import RUNNING, Status
from jaxtraj.local.lagrangian_terms import terms
from jaxtraj.local.weight_adaptation import (
    Incumbent,
    WeightAdaptation,
    WeightState,
    has_diverged,
    is_oscillating,
    require_adaptation,
)
from jaxtraj.verdict.judge import is_feasible
from jaxtraj.verdict.optimality import first_status

_LARGEST_BATCH = 2**27  # The most numbers that the neighbours of one point may hold.
# Windows with no fall in the violation, after which it gives up. That is enough for rule 2 of
# `WeightAdaptation` to make the objective negligible.
_WINDOWS_OF_PATIENCE = 100


@functools.lru_cache(maxsize=32)
def _moves(integers: tuple[int, ...], strides: int, pairs: bool) -> tuple[np.ndarray, np.ndarray]:
    """Two variables and their two changes for each move, shortest first. The first move is to stay."""
    moves = [(0, 0, 0, 0)]
    moves += [(i, i, sign * 2**power, 0) for power in range(strides) for i in integers for sign in (-1, 1)]
    if pairs:
        signs = list(itertools.product((-1, 1), repeat=2))
        moves += [(i, j, *both) for i, j in itertools.combinations(integers, 2) for both in signs]
    table = np.array(moves)
    return table[:, :2], table[:, 2:]


def neighbours(problem: FlatProblem, x: Array, strides: int = 1, pairs: bool = False) -> Array:
    """`x` and then its neighbours, one a row, clipped to the bounds. Continuous variables stay as they are.

    One integer variable moves by ±1, ±2, ±4 and so on, in `strides` sizes. With `pairs`, so do two by ±1.
    """
    variables, changes = _moves(problem.integers, strides, pairs)
    moved = variables[:, :, None] == jnp.arange(problem.size)
    return problem.clip(x + jnp.sum(moved * changes[:, :, None].astype(x.dtype), axis=1))


class DiscreteLagrangianState(NamedTuple):
    """One lane of `DiscreteLagrangian`."""

    x: Array
    multipliers: Array
    start: Array
    weighting: WeightState
    best: Incumbent
    steps: Array
    improved_at: Array  # The step at which the least violation last fell.
    status: Array


class DiscreteLagrangian(LocalMethod[DiscreteLagrangianState]):
    """Moves to the neighbour of least Lagrangian value, while the multipliers of violated constraints grow.

    Wah, Wang, Shang and Wu (1997), equation (8). Every variable must be an integer. It converges at a
    saddle point, which is feasible and has no lower feasible neighbour. It never leaves the bounds.

    Attributes:
        weight: `w`, the first weight of the objective.
        adaptive: Whether the weight adapts.
        adaptation: The rules by which it does.
        equality_rate: `c1`, how fast the multipliers of equalities change.
        inequality_rate: `c2`, likewise for inequalities. At most 1.
        strides: One variable moves by ±1, ±2, ±4 and so on, in this many sizes. More suit a wide range.
        pairs: Whether two variables may also move by ±1 at once, which can keep an equality. For `n`
            variables this adds about `2n²` neighbours.
    """

    weight: float | Array = eqx.field(default=1.0, converter=as_data)
    adaptive: bool | Array = eqx.field(default=True, converter=as_switch)
    adaptation: WeightAdaptation = WeightAdaptation(
        window=32, stretch=0, raise_by=1.25, fast_gain=1e-3, least_gain=1e-4, least_fall=1e-3, oscillations=0
    )
    equality_rate: float | Array = eqx.field(default=0.5, converter=as_data)
    inequality_rate: float | Array = eqx.field(default=0.2, converter=as_data)
    strides: int = eqx.field(default=1, static=True)
    pairs: bool = eqx.field(default=False, static=True)
    max_steps: int = eqx.field(default=10_000, kw_only=True)

    takes_integers: ClassVar[bool] = True

    def __check_init__(self) -> None:
        require_range(self, "weight", "equality_rate", above=0)
        require_range(self, "inequality_rate", above=0, most=1)
        require_adaptation(self.adaptation)
        require_count("strides", self.strides)
        require_range(self, "strides", most=50)

    def check(self, problem: FlatProblem) -> None:
        """Also refuse continuous variables, and neighbours that cannot fit."""
        super().check(problem)
        if len(problem.integers) < problem.size:
            raise ValueError(
                "DiscreteLagrangian needs every variable to be `integer`. For continuous variables use "
                "LagrangianFlow, and for a mixture use Auto."
            )
        if self._neighbours(problem) * (problem.size + problem.rows) > _LARGEST_BATCH:
            raise ValueError(
                f"DiscreteLagrangian cannot hold {self._neighbours(problem)} neighbours of {problem.size} "
                "variables. Lower `strides`, turn `pairs` off, or use Auto."
            )

    def _neighbours(self, problem: FlatProblem) -> int:
        count = len(problem.integers)
        return 1 + 2 * count * self.strides + 2 * count * (count - 1) * self.pairs

    def suited_to(self, problem: FlatProblem) -> LocalMethod:
        """The options in the problem's precision."""
        return in_precision(self, problem.dtype)

    def lanes(self, problem: FlatProblem) -> int:
        """Each lane is already a batch of neighbours."""
        work = self._neighbours(problem) * (problem.functions.program.work() + problem.size)
        return int(np.clip(2**19 // work, 1, 64))

    def init(self, problem: FlatProblem, x: Array) -> DiscreteLagrangianState:
        """Round the start. The multipliers start at zero."""
        x, none = jnp.where(problem.is_integer, jnp.round(x), x), jnp.zeros((), jnp.int32)
        weighting = self.adaptation.begin(jnp.asarray(self.weight, x.dtype))
        best = Incumbent.before(x).or_better(Incumbent.at(problem, x), 0)
        multipliers = jnp.zeros(problem.rows, x.dtype)
        return DiscreteLagrangianState(x, multipliers, x, weighting, best, none, none, none + RUNNING)

    def step(self, problem: FlatProblem, state: DiscreteLagrangianState) -> DiscreteLagrangianState:
        """Equation (8), with all the neighbours evaluated as one batch."""
        points = neighbours(problem, state.x, self.strides, self.pairs)
        funs, rows = jax.vmap(problem.values)(points)
        violations = jnp.max(problem.excess(rows.T), axis=0, initial=0)
        penalties = jax.vmap(lambda row: terms("slack", ~problem.is_inequality, row, state.multipliers))(rows)
        # Differences from the point itself, so that a small weight is not lost beside large multipliers.
        here = jnp.nan_to_num(jnp.stack([funs[0], penalties[0]]), posinf=0.0, neginf=0.0)
        values = state.weighting.weight * (funs - here[0]) + (penalties - here[1])
        values = jnp.where(jnp.isfinite(values + violations), values, np.inf)
        lowest, tolerance = jnp.argmin(values), problem.tolerances.feasibility

        multipliers, at_rest = self._ascend(problem, state.multipliers, jnp.nan_to_num(rows[0]))
        has_lower = jnp.any((violations <= tolerance) & (funs < funs[0]) & jnp.isfinite(values))
        is_saddle = (lowest == 0) & at_rest & ~has_lower & is_feasible(problem, state.x, rows[0])
        reached = Incumbent(points[lowest], funs[lowest], violations[lowest])
        moved = state._replace(
            x=reached.x,
            multipliers=multipliers,
            weighting=self.adaptation.observe(state.weighting, 1, *reached[1:], tolerance, self.adaptive),
            best=state.best.or_better(reached, tolerance),
            steps=state.steps + 1,
            improved_at=jnp.where(reached.violation < state.best.violation, state.steps, state.improved_at),
        )
        diverged = has_diverged(reached.violation) & (reached.violation > violations[0])
        restarts = diverged & self.adaptive & self.adaptation.can_cut(state.weighting)
        endings = {
            Status.nonfinite: jnp.isinf(values[lowest]),
            Status.converged: is_saddle,
            Status.diverged: diverged & ~restarts,
            Status.infeasible: self._has_given_up(moved, tolerance),
            Status.oscillating: (moved.steps >= self.max_steps) & is_oscillating(moved.weighting),
        }
        again = moved._replace(
            x=state.start,
            multipliers=jnp.zeros_like(multipliers),
            weighting=self.adaptation.restarted(state.weighting),
        )
        return choose(restarts, again, moved)._replace(status=first_status(endings))

    def _ascend(self, problem: FlatProblem, multipliers: Array, rows: Array) -> tuple[Array, Array]:
        """The next multipliers, and whether those of the inactive inequalities have decayed to zero."""
        is_inequality = problem.is_inequality
        direction = jnp.where(is_inequality, jnp.maximum(rows, -multipliers), rows)
        rate = jnp.where(is_inequality, self.inequality_rate, self.equality_rate)
        at_rest = jnp.all(~is_inequality | (direction >= -problem.tolerances.feasibility))
        return multipliers + rate * direction, at_rest

    def _has_given_up(self, state: DiscreteLagrangianState, tolerance: float | Array) -> Array:
        waited = state.steps - state.improved_at > _WINDOWS_OF_PATIENCE * self.adaptation.window
        return self.adaptive & waited & (state.best.violation > tolerance)

    def result(self, problem: FlatProblem, state: DiscreteLagrangianState) -> tuple[Array, Array]:
        """The saddle point, or else the best point passed. Whole numbers have no true multipliers."""
        x = jnp.where(state.status == Status.converged, state.x, state.best.x)
        return x, jnp.zeros_like(state.multipliers)

    def series(self, problem: FlatProblem, state: DiscreteLagrangianState) -> dict[str, Array]:
        """The paper's multipliers `μ` and `λ`, and the weight."""
        return {"multipliers": state.multipliers, "weight": state.weighting.weight}

    def counts(self, problem: FlatProblem, state: DiscreteLagrangianState, steps: Array) -> dict[str, Array]:
        """Each step evaluates the point and its neighbours, and no derivative."""
        evaluations = {"fun_evals": 1 + steps * self._neighbours(problem), "grad_evals": 0 * steps}
        return evaluations | state.weighting.counts()
