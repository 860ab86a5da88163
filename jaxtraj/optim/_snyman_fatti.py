"""The Snyman–Fatti trajectories as Petalas, Tasoulis and Vrahatis adapted them to training networks."""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxtraj.base.options import require_number
from jaxtraj.base.trees import PyTree, choose
from jaxtraj.optim._leapfrog import STRETCH_LIMITS
from jaxtraj.optim.arguments import rate_at, require, require_rate, transformation
from jaxtraj.optim.trees import combine, dot, scalar, zeros

_ARMIJO = 1e-4


class Visit(NamedTuple):
    """A point, and the loss there."""

    position: PyTree
    loss: Array


class SnymanFattiState(NamedTuple):
    """The state of `snyman_fatti`."""

    count: Array  # pyright: ignore[reportIncompatibleMethodOverride]
    age: Array  # steps since this trajectory began
    auxiliary: Array  # whether it began by (40), and not from rest
    velocity: PyTree
    stretch: Array  # the time step over `learning_rate`
    start: PyTree  # x_0
    energy: Array  # the loss plus the kinetic energy there
    ceiling: Array  # a loss above this shows that the time step is too long
    last: Visit
    lowest: Visit  # x_n and F_n
    lowest_velocity: PyTree


def snyman_fatti(
    learning_rate: optax.ScalarOrSchedule = 0.5,
    growth: float | Array = 0.05,
    rise: float | Array = 1.001,
    climb: float | Array = 0.95,
) -> optax.GradientTransformationExtraArgs:
    """Leap-frog trajectories of `x'' = −∇f` that may leave a shallow minimum. It needs `params` and `value`.

    A trajectory that has climbed too far, by (44) or (45), gives way to an auxiliary one (40). One whose loss
    jumps (56) starts again from rest at its last point. The time step grows while the loss falls, and halves
    where a first step fails Armijo's rule or a trajectory gains energy. It compares losses, so it is for full
    batches.

    Args:
        learning_rate: The first time step Δt. A schedule multiplies the automatic one.
        growth: The time step grows by the factor `ζ = 1 + growth` at each step that lowers the loss.
        rise: β, the greatest ratio of one loss to the one before. A looser one, such as 1.04, climbs out of
            deeper minima, but trains a network well only at a tuned rate.
        climb: κ, the fraction of its descent that a trajectory may climb again.
    """
    require_rate(learning_rate)
    require_number("growth", growth, least=0)
    require_number("rise", rise, least=1)
    require_number("climb", climb, above=0, below=1)

    def init(params: optax.Params) -> SnymanFattiState:
        return SnymanFattiState(
            count=jnp.zeros((), jnp.int32),
            age=jnp.zeros((), jnp.int32),
            auxiliary=jnp.zeros((), bool),
            velocity=zeros(params),
            stretch=scalar(1, params),
            start=zeros(params),
            energy=scalar(0, params),
            ceiling=scalar(0, params),
            last=Visit(zeros(params), scalar(0, params)),
            lowest=Visit(zeros(params), scalar(0, params)),
            lowest_velocity=zeros(params),
        )

    def update(
        updates: PyTree, state: SnymanFattiState, params: PyTree = None, *, value: PyTree = None, **_: object
    ) -> tuple[optax.Updates, SnymanFattiState]:
        require("snyman_fatti", params=params, value=value)
        here, rate = Visit(params, scalar(value, params)), rate_at(learning_rate, state.count, params)
        noise = 8 * float(jnp.finfo(jnp.result_type(value, 1.0)).eps) * jnp.abs(state.last.loss)
        under_way, change = state.age > 0, here.loss - state.last.loss
        defined = jnp.isfinite(here.loss + dot(updates, updates))
        too_long = ~defined | (under_way & (here.loss > state.ceiling + noise))
        jumped = under_way & (change > (rise - 1) * jnp.abs(state.last.loss) + noise)  # (56), for any sign
        factor = jnp.where(too_long, 0.5, jnp.where(under_way & (change < -noise), 1 + growth, 1))
        state = state._replace(
            count=optax.safe_increment(state.count),
            stretch=scalar(jnp.clip(state.stretch * factor, *STRETCH_LIMITS), params),
        )

        moved, uphill = _leap(state, here, updates, rate * state.stretch, noise)
        depth = moved.energy - moved.lowest.loss
        high = here.loss - moved.lowest.loss >= climb * depth - noise  # (44)
        slow = dot(moved.velocity, moved.velocity) / 2 < (1 - climb) * depth  # (45)
        onward = (combine((rate * state.stretch, moved.velocity)), moved)
        midway = combine((0.5, moved.start), (0.5, moved.lowest.position))
        auxiliary = _begin(moved, params, midway, combine((0.5, moved.lowest_velocity)), True)  # (40)
        last_point = choose(state.count > 1, state.last.position, params)
        again = _begin(state, params, last_point, zeros(params), False)
        return choose(too_long | jumped, again, choose(under_way & uphill & (high | slow), auxiliary, onward))

    return transformation(init, update)


def _leap(
    state: SnymanFattiState, here: Visit, gradient: PyTree, time_step: Array, noise: Array
) -> tuple[SnymanFattiState, Array]:
    """The state after the kick (42) or (43) at this point, and whether the path was rising into it."""
    fresh, slope = state.age == 0, dot(gradient, state.velocity)
    from_rest = fresh & ~state.auxiliary
    velocity = combine((1, state.velocity), (-jnp.where(fresh, 0.5, 1) * time_step, gradient))
    energy = jnp.where(fresh, here.loss + dot(state.velocity, state.velocity) / 2, state.energy)
    # Where rounding hides the change of the loss, the slope tells which point is lower.
    lower = from_rest | (here.loss < state.lowest.loss + jnp.where(slope < 0, noise, -noise))
    return state._replace(
        age=optax.safe_increment(state.age),
        velocity=velocity,
        start=choose(fresh, here.position, state.start),
        energy=energy,
        ceiling=energy + jnp.where(from_rest, _ARMIJO * time_step * dot(gradient, velocity), 0),
        last=choose(True, here, state.last),
        lowest=choose(lower, here, state.lowest),
        lowest_velocity=choose(lower, state.velocity, state.lowest_velocity),
    ), slope > 0


def _begin(
    state: SnymanFattiState, params: PyTree, start: PyTree, velocity: PyTree, auxiliary: bool
) -> tuple[optax.Updates, SnymanFattiState]:
    """The jump to the start of a new trajectory."""
    state = state._replace(age=jnp.zeros_like(state.age), auxiliary=jnp.asarray(auxiliary), velocity=velocity)
    return combine((-1, params), (1, start)), state
