"""A flow from one start or restart: how it begins, and one attempted step of it."""

from typing import Any, NamedTuple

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
from jaxtraj.local.lagrangian_flow.frame import Frame
from jaxtraj.local.lagrangian_flow.integrator import Integrator, Stepping, evaluations, require_solver
from jaxtraj.local.lagrangian_flow.rosenbrock import Rosenbrock
from jaxtraj.local.lagrangian_terms import require_form
from jaxtraj.local.weight_adaptation import Best, WeightAdaptation, Windows, require_adaptation


class FlowOptions(LocalMethod):
    """The options of `LagrangianFlow`, which describes them."""

    inequality: str = eqx.field(default="slack", static=True)
    weight: Any = eqx.field(default=1.0, converter=as_data)
    adaptive: Any = eqx.field(default=True, converter=as_switch)
    solver: diffrax.AbstractSolver = Rosenbrock()
    adaptation: WeightAdaptation = WeightAdaptation()
    scaled: Any = eqx.field(default=None, converter=lambda v: v if v is None else as_switch(v))
    convert: Any = eqx.field(default=True, converter=as_switch)
    convert_within: Any = eqx.field(default=1e-4, converter=as_data)
    time_step: Any = eqx.field(default=1.0, converter=as_data)
    rtol: Any = eqx.field(default=1e-3, converter=as_data)
    atol: Any = eqx.field(default=1e-5, converter=as_data)
    max_steps: int = eqx.field(default=20_000, kw_only=True)

    def __check_init__(self) -> None:
        require_form(self.inequality)
        require_solver(self.solver)
        require_adaptation(self.adaptation)
        require_range(self, "weight", "convert_within", "time_step", "atol", above=0)
        require_range(self, "rtol", least=0)


class Flight(NamedTuple):
    """What a restart begins again, in the units of the `Frame`."""

    x: Array
    multipliers: Array  # Of the rows, the lower bounds and the upper bounds.
    conversion: Conversion | None
    windows: Windows
    rejections: Array  # In a row.
    stepping: Stepping | Any = None

    @property
    def y(self) -> Array:
        """The state of the ODE."""
        return jnp.concatenate([self.x, self.multipliers])

    def field(self, problem: FlatProblem, frame: Frame) -> SaddleField:
        """The vector field, with the present weight and conversions."""
        is_equality: Any = np.concatenate([~problem.is_inequality, np.zeros(2 * problem.size, bool)])
        if self.conversion is None:
            return SaddleField(problem, frame, self.windows.weight, is_equality, "slack")
        return SaddleField(
            problem, frame, self.windows.weight, is_equality | self.conversion.converted, "maxq"
        )


def take_off(method: FlowOptions, problem: FlatProblem, frame: Frame, x: Array, windows: Windows) -> Flight:
    """The multipliers start at zero."""
    multipliers = jnp.zeros(problem.rows + 2 * problem.size, x.dtype)
    conversion = Conversion.begin(x, multipliers) if method.inequality == "maxq" else None
    flight = Flight(x, multipliers, conversion, windows, jnp.zeros((), jnp.int32))
    integrator = Integrator(method.solver, method.rtol, method.atol)
    # A fixed step may be what diverged, and no weight makes the penalty less stiff. So a restart cuts both.
    share = (
        1e-3
        if integrator.is_adaptive
        else method.adaptation.restart_cut_by ** -windows.restarts.astype(x.dtype)
    )
    size = jnp.asarray(method.time_step * share, x.dtype)
    return flight._replace(stepping=integrator.begin(flight.field(problem, frame), flight.y, size))


def fly(
    method: FlowOptions, problem: FlatProblem, frame: Frame, flight: Flight
) -> tuple[Flight, Array, Best]:
    """The flight after an attempt, the time that it gained, and the point tried, in the user's units."""
    field, integrator = flight.field(problem, frame), Integrator(method.solver, method.rtol, method.atol)
    most = method.adaptation.time_left(flight.windows) * method.time_step
    if evaluations(method.solver).jacobians:
        field = field.linearised(flight.y)
        most = jnp.minimum(most, field.time_to_kink()) if integrator.is_adaptive else most
    attempt = integrator.attempt(field, flight.y, flight.stepping, most)
    x, multipliers = jnp.split(attempt.end, [problem.size])
    # A slope that grows without limit towards a wall is not worth following to the end.
    ahead = jnp.where(x < flight.x, frame.walls[0], frame.walls[1])
    x = jnp.where((x != flight.x) & (jnp.abs(x - ahead) < 1e-3 * method.atol), ahead, field.within_walls(x))
    fun, rows = problem.values(x * frame.units)
    tried = Best(x * frame.units, fun, problem.violation(x * frame.units, rows))
    is_finite = jnp.isfinite(fun + tried.violation)
    keep, stepping = integrator.settle(field, flight.y, flight.stepping, attempt, is_finite)
    moved = flight._replace(x=x, multipliers=multipliers, rejections=jnp.zeros_like(flight.rejections))
    moved = _reviewed(method, field, moved, fun, rows, attempt.size / method.time_step)
    flight = choose(keep, moved, flight._replace(rejections=flight.rejections + 1))
    return flight._replace(stepping=stepping), jnp.where(keep, attempt.size, 0), tried


def _reviewed(
    method: FlowOptions, field: SaddleField, flight: Flight, fun: Array, rows: Array, iterations: Array
) -> Flight:
    """Convert inequalities and adapt the weight, in the light of the step that reached `flight.x`."""
    problem, lag = field.problem, 0
    constraints = field.constraints(flight.x, rows * field.frame.factors[1:])
    if flight.conversion is not None:
        lag = jnp.max(jnp.where(field.is_equality, 0, constraints), initial=0)
        near = method.convert * method.convert_within
        conversion, multipliers = flight.conversion.after_step(
            field, flight.x, constraints, flight.multipliers, iterations, near
        )
        flight = flight._replace(conversion=conversion, multipliers=multipliers)
    violation = jnp.maximum(jnp.max(problem.excess(constraints[: len(rows)]), initial=0), constraints.max())
    windows = method.adaptation.observe(
        flight.windows, iterations, fun, violation, problem.tolerances.feasibility, method.adaptive, lag
    )
    return flight._replace(windows=windows)
