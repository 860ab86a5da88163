"""`InteriorFlow` on functions with kinks: they are smoothed, less and less as the barrier falls."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtraj.base.trees import Array, choose
from jaxtraj.core.batch import Batch
from jaxtraj.core.flat import FlatProblem
from jaxtraj.core.method import LocalMethod, WrappingMethod
from jaxtraj.core.status import RUNNING, Status
from jaxtraj.local.interior_flow.models import QuadraticModel, Values
from jaxtraj.local.interior_flow.smoothed_model import SmoothedModel, Smoothing
from jaxtraj.local.interior_flow.state import Iterate
from jaxtraj.nonsmooth import surrogate
from jaxtraj.nonsmooth.avoiding import has_kinks
from jaxtraj.nonsmooth.stationarity import confirmed
from jaxtraj.nonsmooth.surrogate import Gauge
from jaxtraj.symbolic.kinks.sites import survey

_FIRST_LEVEL = 0.25  # The first `Smoothing.level`, as a fraction of the first μ.
_PATIENCE = 12  # Steps after which the smoothing narrows without waiting for the barrier.


def for_kinks(method: LocalMethod, problem: FlatProblem) -> LocalMethod:
    """The method that runs in place of `method` on this problem."""
    if not has_kinks(problem):
        return method
    return SmoothedFlow(method, max_steps=method.max_steps, record=method.record)


class SmoothedState(NamedTuple):
    """`InteriorFlow`'s state, and the smoothing that it works under."""

    flow: Iterate
    smoothing: Smoothing
    waited: Array  # Steps at this level of smoothing.
    trials: Array  # Evaluations made in backtracking.
    samples: Array  # Gradients taken by the sampled test, `stationarity.confirmed`.

    @property
    def x(self) -> Array:
        """The point."""
        return self.flow.x


class SmoothedFlow(WrappingMethod[SmoothedState]):
    """Takes the steps of `local` on a smoothed problem, and lets it converge only on the user's own."""

    local: Any  # An `InteriorFlow`, whose module imports this one.

    def unsmoothed(self) -> LocalMethod:
        """`local` itself."""
        return self.local

    def lanes(self, problem: FlatProblem) -> int:
        """As many as `local` takes, but fewer where the kinks are many."""
        work = problem.size * problem.functions.program.work()
        return min(self.local.lanes(problem), max(1, 2**19 // work))

    def init_lanes(self, batch: Batch, x: Array) -> SmoothedState:
        """The first step measures the kinks, and sets their weights."""

        def blank(_: LocalMethod, problem: FlatProblem, x: Array) -> tuple[list[Gauge], list[Array]]:
            def kinks(x: Array) -> tuple[list[Gauge], list[Array]]:
                gauges = surrogate.gauges(problem, x)
                return gauges, [site.offsets for site in surrogate.smoothed(problem, x, gauges, 1)[1]]

            shapes = jax.eval_shape(kinks, x)
            return jax.tree.map(lambda leaf: jnp.full(leaf.shape, np.nan, leaf.dtype), shapes)

        gauges, weights = batch.map(blank, x)
        flow, count = self.local.init_lanes(batch, x), batch.xp.zeros(x.shape[-1], np.int32)
        smoothing = Smoothing(_FIRST_LEVEL * flow.barrier, gauges, weights)
        return SmoothedState(flow, smoothing, count, count, count)

    def step_lanes(self, batch: Batch, state: SmoothedState) -> SmoothedState:
        """A step of every lane, and the sampled test for any that stops where the weights prove nothing."""
        found, running = survey(batch.problem.functions.program), state.flow.status == RUNNING
        if found.has_sites:
            state, doubtful = self._smoothed_step(batch, state)
        else:
            state, doubtful = state._replace(flow=self.local.step_lanes(batch, state.flow)), running
        status = state.flow.status
        stopped = running & ((status == Status.stalled) | (status == Status.converged))
        due = stopped & (doubtful | found.has_switches)
        if batch.xp is np and not due.any():
            return state
        y = state.flow.multipliers
        status, samples = batch.map(lambda _, *lane: confirmed(*lane), state.x, y, status, due)
        return state._replace(flow=state.flow._replace(status=status), samples=state.samples + samples)

    def _smoothed_step(self, batch: Batch, state: SmoothedState) -> tuple[SmoothedState, Array]:
        xp, models = batch.xp, []

        def model_at(x: Array, y: Array, free: Array) -> tuple[QuadraticModel, Values]:
            def build(view: Batch) -> QuadraticModel:
                return self.local.model(view, x, y, free, taped=False)[0]

            models.append(SmoothedModel(batch, build, x, y, state.smoothing))
            return models[0], models[0].values

        flow = self.local.step_lanes(batch, state.flow, model_at)
        kinks, level = models[0].measures, state.smoothing.level
        tol = batch.limits().tolerances.optimality
        # The smoothing narrows once μ has caught up with it, or after a long wait.
        caught_up = flow.barrier <= xp.where(kinks.closed, level, xp.maximum(level, 100 * tol))
        narrows = kinks.centred & (caught_up | (state.waited >= _PATIENCE) & ~kinks.closed)
        # The smoothing may be why the flow gave up: no smoothed `|x|` is below its own width.
        gave_up = (flow.status == Status.infeasible) | (flow.status == Status.stalled)
        retry = gave_up & ~kinks.closed & (level > tol)
        flow = choose(retry, self.local.init_lanes(batch, flow.x), flow)
        new_level = xp.where(retry, level / 1000, xp.where(narrows, level / 10, level))
        new_level = xp.maximum(new_level, np.finfo(level.dtype).eps)
        remeasure = (new_level < level) | ~xp.isfinite(kinks.merit)
        gauges = [gauge._replace(scale=xp.where(remeasure, np.nan, gauge.scale)) for gauge in kinks.gauges]
        # With a concave kink at the point, the chain rule gives more than the generalized gradient.
        doubtful = xp.concatenate([mask.reshape(-1, len(level)) for mask in kinks.concave]).any(0)
        return state._replace(
            flow=flow,
            smoothing=Smoothing(new_level, gauges, models[0].stepped_weights()),
            waited=xp.where(remeasure, 0, state.waited + 1),
            trials=state.trials + models[0].trials,
        ), doubtful

    def test(self, problem: FlatProblem, state: SmoothedState) -> Array:
        """The step has made the test."""
        return state.flow.status

    def result(self, problem: FlatProblem, state: SmoothedState) -> tuple[Array, Array | None]:
        """The point and its multipliers."""
        return self.local.result(problem, state.flow)

    def series(self, problem: FlatProblem, state: SmoothedState) -> dict[str, Array]:
        """Those of `local`, and the kinks' width as a fraction of their scale."""
        return self.local.series(problem, state.flow) | {"smoothing": state.smoothing.level}

    def counts(self, problem: FlatProblem, state: SmoothedState, steps: Array) -> dict[str, Array]:
        """Those of `local`, with the evaluations that the kinks add."""
        counts = self.local.counts(problem, state.flow, steps)
        return counts | {
            "fun_evals": counts["fun_evals"] + state.trials + state.samples,
            "grad_evals": counts["grad_evals"] + state.samples,
        }
