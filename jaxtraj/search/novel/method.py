"""`Novel`: its rounds, and the range that each one searches."""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxtraj.backend.compiling import compiled, is_staged
from jaxtraj.base.options import in_precision
from jaxtraj.base.trees import Array, is_traced
from jaxtraj.core import arguments
from jaxtraj.core.flat import FlatProblem
from jaxtraj.core.problem import Problem
from jaxtraj.core.runs import FlatRuns, Outcome, value_margin
from jaxtraj.core.starts import WIDE
from jaxtraj.engine.descend import descend
from jaxtraj.local.lagrangian_flow import LagrangianFlow
from jaxtraj.local.lagrangian_flow.integrator import step_cost
from jaxtraj.search.novel import trace
from jaxtraj.search.novel.options import NovelOptions
from jaxtraj.search.novel.trace import Tour, TraceRegion
from jaxtraj.search.trajectories.progress import RoundsState, run_rounds
from jaxtraj.search.trajectories.unrefined import Unrefined

_FLOW_OPTIONS = ("weight", "inequality", "adaptive", "adaptation")
_GROWTH = 4  # Of the search range, from round to round.
_LARGEST_BYTES = 2**32


class Novel(NovelOptions):
    """Leads a Lagrangian trajectory over the box by an aperiodic trace, and refines its lowest points.

    Wah and Wang (1999), section 4.2: `dx/dt = −μ_g ∇L − μ_t (x − T(t))`, while the multipliers ascend. Each
    later stage has the one before as its trace, and so sinks deeper. It also takes unconstrained problems.

    `stats["trace_grad_evals"]` counts the gradients that the trace took.

    Attributes:
        local: Refines the chosen points. With None, they are reported as they are.
        starts: How many points each stage gives: the one of least Lagrangian value in each part of its path.
        search_range: How far the trace goes on a side with no bound, from `x0` or else from 0. It is a scalar
            or like `x`. By default it starts at the size of that point, or 1, and grows 4 times a round for
            as long as the result improves.
        solver: A diffrax solver, or "finite_difference": Euler's steps, at one gradient a sample.
        stages: The trajectories in the cascade.
        samples: The points on a path for each start that is chosen from it.
        time_step: The time between samples.
        descent: `μ_g`, the weight of the Lagrangian's gradient.
        pull: `μ_t`, the weight of the trace.
        threshold: A variable is rescaled where its gradient could hold it further from the trace than this
            fraction of its half-width.
        weight: `w`, the first weight of the objective. This, `inequality`, `adaptive` and `adaptation` are as
            for `LagrangianFlow`. By default they are those of `local` if it is one, or else its defaults.
        inequality: "slack" or "maxq".
        rounds: The most search ranges to try.
        record: Whether to keep the path: `x` of the last stage, and `trace`, `stages`, `lagrangian` and
            `weight`.
        adaptive: Whether each stage's weight adapts. A sample counts as an iteration.
        adaptation: The rules for that.
    """

    def flattened(self, problem: Problem) -> Self:
        """The method with its flow's options, `search_range` as a vector, and one round if no range grows."""
        local = None if self.local is None else self.local.flattened(problem)
        flow = local if isinstance(local, LagrangianFlow) else LagrangianFlow()
        settled = {name: getattr(flow, name) for name in _FLOW_OPTIONS if getattr(self, name) is None}
        if self.search_range is None:
            flat = problem.flatten()
            is_unknown = is_traced((flat.lower, flat.upper))
            may_grow = is_unknown or np.any(flat.upper / 2 - flat.lower / 2 > WIDE / 2)
            return dataclasses.replace(self, local=local, rounds=self.rounds if may_grow else 1, **settled)
        layout = problem.shapes.x
        like = layout.unflatten(np.empty(layout.size, bool))
        ranges = arguments.broadcast_like(self.search_range, like, "search_range", np.nan, problem.dtype)
        ranges = layout.flatten(ranges, problem.dtype)
        if not is_traced(ranges) and not np.all((ranges > 0) & np.isfinite(ranges)):
            raise ValueError(f"`search_range` must be positive and finite, not {self.search_range!r}.")
        return dataclasses.replace(self, local=local, search_range=ranges, rounds=1, **settled)

    def check(self, problem: FlatProblem) -> None:
        """Also refuse what the local method refuses, and what cannot fit."""
        super().check(problem)
        (self.local or Unrefined()).check(problem)
        state, most = problem.size + problem.rows, _LARGEST_BYTES // (self.stages * problem.dtype.itemsize)
        if not isinstance(self.solver, str) and step_cost(self.solver).jacobians and 16 * state**2 > most:
            raise ValueError(
                f"Novel's implicit `solver` cannot hold its matrices for {problem.size} variables. Use "
                '`solver="finite_difference"`, which needs only gradients.'
            )
        if (self.starts * (self.rounds + 2 * self.record * self.samples) + self.samples) * (state + 6) > most:
            raise ValueError("Novel would keep more than 4 GB. Lower `starts`, `rounds` or `samples`.")

    def search(self, problem: FlatProblem, key: Array) -> Outcome:
        """Follow the trace and refine its points, once for each search range."""
        # Each compiled piece gets only the options that it reads, so the others may change for free.
        options = in_precision(dataclasses.replace(self, local=None), problem.dtype)
        for_trace = dataclasses.replace(options, search_range=None, rounds=1)

        def round_(state: RoundsState) -> RoundsState:
            region = _region(options.search_range, problem, key, state.number)
            tour = trace.explore(for_trace, problem, region, state.due)
            starts, active = _chosen(problem, tour, state.number, state.due)
            runs = descend(self.local or Unrefined(), problem, starts, active=active)
            return _end_round(options, problem, state, tour, runs)

        if self.rounds == 1:
            return round_(RoundsState()).outcome()
        return run_rounds(round_, RoundsState(), is_staged(problem, key, self)).outcome()


def _open_sides(problem: FlatProblem) -> tuple[Array, Array, Array]:
    """The point that search ranges are measured from, and whether each variable is open below and above."""
    anchor = problem.clip(jnp.zeros_like(problem.lower) if problem.x0 is None else problem.x0)
    far = WIDE * jnp.maximum(jnp.abs(anchor), 1)
    return anchor, anchor - problem.lower > far, problem.upper - anchor > far


@compiled
def _region(reach: Array | None, problem: FlatProblem, key: Array, number: Array) -> TraceRegion:
    anchor, below, above = _open_sides(problem)
    if reach is None:
        reach = jnp.maximum(jnp.abs(anchor), 1) * _GROWTH ** number.astype(problem.dtype)
    lower = problem.clip(jnp.where(below, anchor - reach, problem.lower))
    upper = problem.clip(jnp.where(above, anchor + reach, problem.upper))
    phase = jax.random.uniform(jax.random.fold_in(key, number), dtype=problem.dtype)
    return TraceRegion(lower / 2 + upper / 2, upper / 2 - lower / 2, phase)


@compiled
def _chosen(problem: FlatProblem, tour: Tour, number: Array, due: Array) -> tuple[Array, Array]:
    """The starts, stage by stage, of which the first is `x0`; and which the trace had time to reach."""
    starts = jnp.concatenate(list(tour.starts.swapaxes(0, 1)))
    if problem.x0 is not None:
        starts = starts.at[0].set(jnp.where(number == 0, problem.x0, starts[0]))
    return starts, due & (jnp.arange(len(starts)) % len(tour.starts) < tour.segments)


@compiled
def _end_round(
    method: Novel, problem: FlatProblem, state: RoundsState, tour: Tour, new: FlatRuns
) -> RoundsState:
    before = new.blank(1) if state.runs is None else state.runs
    state = state.with_round(method.rounds, new, trace.counts(method, tour), tour.path)
    old, best = (runs.take(runs.best()) for runs in (before, state.runs))
    improved = ~old.feasible | (best.fun < old.fun - value_margin(old.fun))
    _, below, above = _open_sides(problem)
    can_grow = jnp.any(below | above) & (method.search_range is None)
    return state.decided(~improved | new.hopeless(), can_grow & (state.number < method.rounds))
