"""The global phase of NOVEL: Lagrangian trajectories in a cascade, each pulled along by the one before.

All stages advance together, each following where the one before was a moment earlier, so no path is stored.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtraj.backend.compiling import compiled
from jaxtraj.base.trees import Array, choose
from jaxtraj.core.flat import FlatProblem
from jaxtraj.core.starts import centre
from jaxtraj.engine.control import repeat
from jaxtraj.local.lagrangian_flow.integrator import Integrator, Stepping, step_cost
from jaxtraj.local.lagrangian_terms import terms
from jaxtraj.local.weight_adaptation import WeightState
from jaxtraj.search.novel.options import NovelOptions

_TOLERANCE = 1e-2  # Of the solver, as a fraction of the region. The path only has to lead somewhere.
_MOST_ATTEMPTS = 8  # Of the solver between two samples, after which a finite difference crosses the interval.
_RECOVERY_TIME = 1.0  # The time in which a variable's scale recovers by a factor of e.


class TraceRegion(NamedTuple):
    """The box that the trace covers, and the trace's phase as a fraction of a turn."""

    middle: Array
    half_width: Array  # ρ
    phase: Array

    def trace(self, time: Array) -> Array:
        """`T(t)`: a sine in each variable, whose frequencies differ and drift, so that it never repeats."""
        place = jnp.arange(len(self.middle), dtype=self.middle.dtype) / len(self.middle)
        turns = (time / 2) ** (0.95 - 0.45 * place) + place + self.phase
        return self.middle + self.half_width * jnp.sin(2 * np.pi * turns)


class _Stage(NamedTuple):
    x: Array
    multipliers: Array
    weighting: WeightState
    lead: Array  # The point that pulls it.
    steepness: Array  # The largest recent size of each component of the gradient.
    stepping: Stepping | None
    attempts: Array


class Tour(NamedTuple):
    """The stages, and what they have found in the `segments` so far."""

    stages: _Stage
    segments: Array
    starts: Array  # For each segment and stage, the sample of least Lagrangian value.
    path: dict[str, Array] | None


def explore(method: NovelOptions, problem: FlatProblem, region: TraceRegion, due: bool | Array) -> Tour:
    """Follow the trace to its end, or to the time limit. Under `vmap`, a finished search is not `due`."""
    segment, first = functools.partial(_segment, method, problem, region), _begin(method, problem, region)
    return repeat(lambda tour: due & (tour.segments < method.starts), segment, first)


def counts(method: NovelOptions, tour: Tour) -> dict[str, Array]:
    """What a tour has cost. A sample takes the values and the gradient together."""
    samples = tour.segments * (method.samples * method.stages)
    attempts = jnp.sum(tour.stages.attempts, dtype=jnp.int32)
    fields, jacobians = (0, 0) if isinstance(method.solver, str) else step_cost(method.solver)
    gradients = samples + fields * attempts
    stats = {"fun_evals": gradients, "grad_evals": gradients, "trace_grad_evals": gradients}
    return stats | ({"hessian_evals": jacobians * attempts} if jacobians else {})


@compiled
def _begin(method: NovelOptions, problem: FlatProblem, region: TraceRegion) -> Tour:
    x, none = centre(problem), jnp.zeros((), jnp.int32)
    weighting = method.adaptation.begin(jnp.asarray(method.weight, x.dtype))
    stage = _Stage(x, jnp.zeros(problem.rows, x.dtype), weighting, x, jnp.zeros_like(x), None, none)
    if not isinstance(method.solver, str):
        still = diffrax.ODETerm(lambda t, y, args: y)  # Only its shape matters.
        y, size = jnp.concatenate([x, stage.multipliers]), jnp.asarray(method.time_step)
        integrator = Integrator(method.solver, _TOLERANCE, _TOLERANCE)
        stage = stage._replace(stepping=integrator.begin(still, y, size))
    stages = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (method.stages, *leaf.shape)), stage)
    tour = Tour(stages, none, jnp.broadcast_to(x, (method.starts, *stages.x.shape)), None)
    if not method.record:
        return tour
    _, frames = jax.eval_shape(lambda: _samples(method, problem, region, tour))
    shapes = {name: (method.starts * method.samples, *frame.shape[1:]) for name, frame in frames.items()}
    return tour._replace(path={name: jnp.full(shape, np.nan, x.dtype) for name, shape in shapes.items()})


@compiled
def _segment(method: NovelOptions, problem: FlatProblem, region: TraceRegion, tour: Tour) -> Tour:
    stages, frames = _samples(method, problem, region, tour)
    values = frames["lagrangian"]
    lowest = jnp.argmin(jnp.where(jnp.isfinite(values), values, np.inf), axis=0)
    chosen = frames["stages"][lowest, np.arange(method.stages)]
    starts = jnp.asarray(tour.starts).at[tour.segments].set(chosen)
    first = tour.segments * method.samples
    path: dict[str, Array] | None = tour.path
    if path is not None:
        path = {name: lax.dynamic_update_slice_in_dim(path[name], frames[name], first, 0) for name in path}
    return Tour(stages, tour.segments + 1, starts, path)


def _samples(
    method: NovelOptions, problem: FlatProblem, region: TraceRegion, tour: Tour
) -> tuple[_Stage, dict[str, Array]]:
    """Advance through one segment."""

    def sample(stages: _Stage, time: Array) -> tuple[_Stage, dict[str, Array]]:
        leads = jnp.concatenate([region.trace(time + method.time_step)[None], stages.x[:-1]])
        advance = functools.partial(_advance, method, problem, region)
        moved, (value, fun, rows) = jax.vmap(advance)(stages, leads)
        points = _inside(problem, region, stages.x)
        violation = problem.violation(points[-1], rows[-1])
        frame = {"t": time, "x": points[-1], "fun": fun[-1], "violation": violation}
        frame |= {"trace": region.trace(time), "stages": points, "lagrangian": value}
        return moved, frame | {"weight": stages.weighting.weight}

    numbers = tour.segments * method.samples + jnp.arange(method.samples)
    return lax.scan(sample, tour.stages, numbers.astype(problem.dtype) * method.time_step)


def _inside(problem: FlatProblem, region: TraceRegion, x: Array) -> Array:
    """Where the functions are evaluated: off the bounds, on which a slope may be infinite."""
    margin = 1e-6 * region.half_width
    return jnp.clip(x, problem.lower + margin, problem.upper - margin)


def _advance(
    method: NovelOptions, problem: FlatProblem, region: TraceRegion, stage: _Stage, lead: Array
) -> tuple[_Stage, tuple[Array, Array, Array]]:
    """One stage at its next sample; and the Lagrangian, the objective and the rows at this one."""

    def lagrangian(x: Array, multipliers: Array) -> tuple[Array, tuple[Array, Array, Array]]:
        fun, rows = problem.values(x)
        of_rows = terms(method.inequality, ~problem.is_inequality, rows, multipliers)
        value = stage.weighting.weight * fun + of_rows
        return value, (value, fun, rows)

    def slopes(x: Array, multipliers: Array) -> tuple[list[Array], tuple[Array, Array, Array]]:
        both, values = jax.grad(lagrangian, (0, 1), has_aux=True)(_inside(problem, region, x), multipliers)
        # Where a function is undefined, the trace alone carries the trajectory through.
        return [jnp.where(jnp.isfinite(slope), slope, 0) for slope in both], values

    (gradient, ascent), values = slopes(stage.x, stage.multipliers)
    # Dynamic variable scaling: no gradient may hold a variable further from its lead than `threshold` ρ.
    steepness = jnp.maximum(jnp.abs(gradient), stage.steepness * jnp.exp(-method.time_step / _RECOVERY_TIME))
    strongest = method.threshold * method.pull * region.half_width
    descent = jnp.where(method.descent * steepness > strongest, strongest / steepness, method.descent)

    def velocity(time: float | Array, x: Array, gradient: Array) -> Array:
        """Equation (31). The trace pulls `x` alone, never the multipliers."""
        target = stage.lead + time / method.time_step * (lead - stage.lead)
        return -descent * gradient - method.pull * (x - target)

    moved = stage._replace(
        x=stage.x + method.time_step * velocity(0, stage.x, gradient),
        multipliers=stage.multipliers + method.time_step * ascent,
        weighting=_adapted(method, problem, stage.weighting, *values[1:]),
        lead=lead,
        steepness=steepness,
    )
    if isinstance(method.solver, str) or stage.stepping is None:
        return moved, values
    units = jnp.where(region.half_width > 0, region.half_width, 1)

    def field(time: float | Array, y: Array) -> Array:
        x = region.middle + units * y[: problem.size]
        (gradient, ascent), _ = slopes(x, y[problem.size :])
        return jnp.concatenate([velocity(time, x, gradient) / units, ascent])

    y = jnp.concatenate([(stage.x - region.middle) / units, stage.multipliers])
    y, stepping, attempts, arrived = _integrate(method.solver, method.time_step, field, y, stage.stepping)
    x, multipliers = region.middle + units * y[: problem.size], y[problem.size :]
    moved = choose(arrived, moved._replace(x=x, multipliers=multipliers, stepping=stepping), moved)
    return moved._replace(attempts=stage.attempts + attempts), values


def _adapted(
    method: NovelOptions, problem: FlatProblem, weighting: WeightState, fun: Array, rows: Array
) -> WeightState:
    """The weight's rules, with a sample for an iteration. With no constraint there is nothing to weigh."""
    if not problem.rows:
        return weighting
    excess = problem.excess(rows)
    maxq_violation = jnp.max(excess * problem.is_inequality) * (method.inequality == "maxq")
    tolerance = problem.tolerances.feasibility
    seen = method.adaptation.observe(
        weighting, 1, fun, excess.max(), tolerance, method.adaptive, maxq_violation
    )
    return choose(jnp.isfinite(fun + excess.max()), seen, weighting)


def _integrate(
    solver: diffrax.AbstractSolver,
    time_step: float | Array,
    field: Callable[[float | Array, Array], Array],
    y: Array,
    stepping: Stepping,
) -> tuple[Array, Stepping, Array, Array]:
    """Cross one interval. Returns the end, the stepping, the attempts and whether it arrived."""
    integrator, end = Integrator(solver, _TOLERANCE, _TOLERANCE), 0.999 * time_step

    def attempt(carry: tuple[Array, Array, Stepping, Array]) -> tuple[Array, Array, Stepping, Array]:
        time, y, stepping, attempts = carry
        term = diffrax.ODETerm(lambda t, y, args: field(time + t, y))
        tried = integrator.attempt(term, y, stepping, time_step - time)
        keep, stepping = integrator.accept_or_reject(term, y, stepping, tried)
        return time + jnp.where(keep, tried.size, 0), jnp.where(keep, tried.end, y), stepping, attempts + 1

    time, y, stepping, attempts = lax.while_loop(
        lambda carry: (carry[0] < end) & (carry[3] < _MOST_ATTEMPTS),
        attempt,
        (jnp.zeros((), y.dtype), y, stepping, jnp.zeros((), jnp.int32)),
    )
    return y, stepping, attempts, time >= end
