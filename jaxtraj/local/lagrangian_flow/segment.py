"""A segment of the flow, from its start or from a restart: how it begins, and one attempted step of it."""

from typing import NamedTuple

import diffrax
import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxtraj.base.options import as_data, as_switch, require_range
from jaxtraj.base.trees import Array, choose
from jaxtraj.core.flat import FlatProblem
from jaxtraj.core.method import LocalMethod
from jaxtraj.local.lagrangian_flow.conversion import Conversion
from jaxtraj.local.lagrangian_flow.field import SaddleField
from jaxtraj.local.lagrangian_flow.integrator import Integrator, Stepping, require_solver, step_cost
from jaxtraj.local.lagrangian_flow.rosenbrock import Rosenbrock
from jaxtraj.local.lagrangian_flow.scaling import FlowScaling
from jaxtraj.local.lagrangian_terms import require_form
from jaxtraj.local.weight_adaptation import Incumbent, WeightAdaptation, WeightState, require_adaptation


class FlowOptions(LocalMethod):
    """The options of `LagrangianFlow`, which describes them."""

    inequality: str = eqx.field(default="slack", static=True)
    weight: float | Array = eqx.field(default=1.0, converter=as_data)
    adaptive: bool | Array = eqx.field(default=True, converter=as_switch)
    solver: diffrax.AbstractSolver = Rosenbrock()
    adaptation: WeightAdaptation = WeightAdaptation()
    scaled: bool | Array | None = eqx.field(
        default=None, converter=lambda v: v if v is None else as_switch(v)
    )
    convert: bool | Array = eqx.field(default=True, converter=as_switch)
    convert_within: float | Array = eqx.field(default=1e-4, converter=as_data)
    time_step: float | Array = eqx.field(default=1.0, converter=as_data)
    rtol: float | Array = eqx.field(default=1e-3, converter=as_data)
    atol: float | Array = eqx.field(default=1e-5, converter=as_data)
    max_steps: int = eqx.field(default=20_000, kw_only=True)

    def __check_init__(self) -> None:
        require_form(self.inequality)
        require_solver(self.solver)
        require_adaptation(self.adaptation)
        require_range(self, "weight", "convert_within", "time_step", "atol", above=0)
        require_range(self, "rtol", least=0)


class Segment(NamedTuple):
    """The part of the state that a restart resets, in the units of the `FlowScaling`."""

    x: Array
    multipliers: Array  # Of the rows, the lower bounds and the upper bounds.
    conversion: Conversion | None
    weighting: WeightState
    rejections: Array  # In a row.
    stepping: Stepping

    @property
    def y(self) -> Array:
        """The state of the ODE."""
        return jnp.concatenate([self.x, self.multipliers])

    def field(self, problem: FlatProblem, scaling: FlowScaling) -> SaddleField:
        """The vector field, with the present weight and conversions."""
        return _field(problem, scaling, self.weighting.weight, self.conversion)


def _field(
    problem: FlatProblem, scaling: FlowScaling, weight: Array, conversion: Conversion | None
) -> SaddleField:
    is_equality = np.concatenate([~problem.is_inequality, np.zeros(2 * problem.size, bool)])
    if conversion is None:
        return SaddleField(problem, scaling, weight, is_equality, "slack")
    return SaddleField(problem, scaling, weight, is_equality | conversion.converted, "maxq")


def begin_segment(
    method: FlowOptions, problem: FlatProblem, scaling: FlowScaling, x: Array, weighting: WeightState
) -> Segment:
    """The multipliers start at zero."""
    multipliers = jnp.zeros(problem.rows + 2 * problem.size, x.dtype)
    conversion = Conversion.begin(x, multipliers) if method.inequality == "maxq" else None
    integrator = Integrator(method.solver, method.rtol, method.atol)
    # A fixed step may be what diverged, and no weight makes the penalty less stiff. So a restart cuts both.
    cut = method.adaptation.restart_cut_by ** -weighting.restarts.astype(x.dtype)
    size = jnp.asarray(method.time_step * (1e-3 if integrator.is_adaptive else cut), x.dtype)
    field = _field(problem, scaling, weighting.weight, conversion)
    stepping = integrator.begin(field, jnp.concatenate([x, multipliers]), size)
    return Segment(x, multipliers, conversion, weighting, jnp.zeros((), jnp.int32), stepping)


def attempt_step(
    method: FlowOptions, problem: FlatProblem, scaling: FlowScaling, segment: Segment
) -> tuple[Segment, Array, Incumbent]:
    """The segment after an attempt, the time that it gained, and the point tried, in the user's units."""
    field, integrator = segment.field(problem, scaling), Integrator(method.solver, method.rtol, method.atol)
    longest = method.adaptation.time_left(segment.weighting) * method.time_step
    if step_cost(method.solver).jacobians:
        field = field.linearised(segment.y)
        longest = jnp.minimum(longest, field.time_to_kink()) if integrator.is_adaptive else longest
    attempt = integrator.attempt(field, segment.y, segment.stepping, longest)
    x, multipliers = jnp.split(attempt.end, [problem.size])
    # A slope that grows without limit towards a wall is not worth following to the end.
    ahead = jnp.where(x < segment.x, scaling.walls[0], scaling.walls[1])
    x = jnp.where((x != segment.x) & (jnp.abs(x - ahead) < 1e-3 * method.atol), ahead, field.within_walls(x))
    fun, rows = problem.values(x * scaling.units)
    tried = Incumbent(x * scaling.units, fun, problem.violation(x * scaling.units, rows))
    is_finite = jnp.isfinite(fun + tried.violation)
    keep, stepping = integrator.accept_or_reject(field, segment.y, segment.stepping, attempt, is_finite)
    moved = segment._replace(x=x, multipliers=multipliers, rejections=jnp.zeros_like(segment.rejections))
    moved = _after_accepted_step(method, field, moved, fun, rows, attempt.size / method.time_step)
    segment = choose(keep, moved, segment._replace(rejections=segment.rejections + 1))
    return segment._replace(stepping=stepping), jnp.where(keep, attempt.size, 0), tried


def _after_accepted_step(
    method: FlowOptions, field: SaddleField, segment: Segment, fun: Array, rows: Array, iterations: Array
) -> Segment:
    """Convert inequalities and adapt the weight, in the light of the step that reached `segment.x`."""
    problem, maxq_violation = field.problem, 0
    constraints = field.constraints(segment.x, rows * field.scaling.factors[1:])
    if segment.conversion is not None:
        maxq_violation = jnp.max(jnp.where(field.is_equality, 0, constraints), initial=0)
        near = method.convert * method.convert_within
        conversion, multipliers = segment.conversion.after_step(
            field, segment.x, constraints, segment.multipliers, iterations, near
        )
        segment = segment._replace(conversion=conversion, multipliers=multipliers)
    violation = jnp.maximum(jnp.max(problem.excess(constraints[: len(rows)]), initial=0), constraints.max())
    tolerance = problem.tolerances.feasibility
    weighting = method.adaptation.observe(
        segment.weighting, iterations, fun, violation, tolerance, method.adaptive, maxq_violation
    )
    return segment._replace(weighting=weighting)
