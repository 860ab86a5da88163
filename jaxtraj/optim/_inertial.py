"""Second-order trajectories with a given time step. Each keeps one velocity, and needs only the gradient."""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxtraj.base.options import require_number
from jaxtraj.base.trees import PyTree
from jaxtraj.optim.arguments import rate_at, require_rate, transformation
from jaxtraj.optim.trees import combine, dot, norm, ratio, scalar, zeros


class InertialState(NamedTuple):
    """The velocity along the last step, and that step's duration."""

    count: Array  # pyright: ignore[reportIncompatibleMethodOverride]
    velocity: PyTree
    time_step: Array


def _at_rest(params: optax.Params) -> InertialState:
    return InertialState(jnp.zeros((), jnp.int32), zeros(params), scalar(0, params))


def _move(
    state: InertialState, velocity: PyTree, time_step: Array, gain: float | Array = 1
) -> tuple[optax.Updates, InertialState]:
    count = jnp.asarray(optax.safe_increment(state.count))
    return combine((gain * time_step, velocity)), InertialState(count, velocity, time_step)


def heavy_ball(
    learning_rate: optax.ScalarOrSchedule, friction: float | Array = 1.0
) -> optax.GradientTransformationExtraArgs:
    """Polyak's ball with friction, `x'' + γ x' + ∇f = 0` (66).

    The friction is taken implicitly, so any amount is stable. With a constant time step h this is
    `optax.sgd(h² m, momentum=m)` for `m = 1 / (1 + γ h)`.

    Args:
        learning_rate: The time step h.
        friction: γ. Twice the root of the least curvature is the fastest.
    """
    require_rate(learning_rate)
    require_number("friction", friction, least=0)

    def update(
        updates: PyTree, state: InertialState, params: PyTree = None, **_: object
    ) -> tuple[optax.Updates, InertialState]:
        time_step = rate_at(learning_rate, state.count, state.velocity)
        kept = 1 / (1 + friction * time_step)
        return _move(state, combine((kept, state.velocity), (-kept * time_step, updates)), time_step)

    return transformation(_at_rest, update)


def stoermer(
    learning_rate: optax.ScalarOrSchedule, restart: bool = True
) -> optax.GradientTransformationExtraArgs:
    """Störmer's rule (65) for `x'' = −∇f`, from rest. An update is one substep.

    Args:
        learning_rate: The time step h.
        restart: Whether to start again from rest when the path turns uphill. The rule itself keeps the
            energy, so without this it never settles.
    """
    require_rate(learning_rate)

    def update(
        updates: PyTree, state: InertialState, params: PyTree = None, **_: object
    ) -> tuple[optax.Updates, InertialState]:
        time_step = rate_at(learning_rate, state.count, state.velocity)
        kept = jnp.where(dot(updates, state.velocity) > 0, 0, 1) if restart else 1
        # The force acts from the middle of the last step to the middle of this one: half as long from rest.
        duration = (kept * state.time_step + time_step) / 2
        return _move(state, combine((kept, state.velocity), (-duration, updates)), time_step)

    return transformation(_at_rest, update)


def controlled_cg(
    learning_rate: optax.ScalarOrSchedule, friction: float | Array = 0.1, gain: float | Array = 0.5
) -> optax.GradientTransformationExtraArgs:
    """The controlled conjugate gradient flow, `x' = a u` and `u' = −∇f − b u` (67).

    The survey does not give the controls. Here `a = 1 + k cos θ` and `b = γ + max(0, ∇fᵀu) / ‖u‖²`, where θ
    is the angle between `u` and `−∇f`. Both lower the Liapunov function `f + ‖u‖²/2`, whose rate is `(a − 1)
    ∇fᵀu − b ‖u‖²`: the path hurries downhill, and brakes uphill.

    Args:
        learning_rate: The time step.
        friction: γ, the least value of `b`.
        gain: k, from 0 to below 1.
    """
    require_rate(learning_rate)
    require_number("friction", friction, least=0)
    require_number("gain", gain, least=0, below=1)

    def update(
        updates: PyTree, state: InertialState, params: PyTree = None, **_: object
    ) -> tuple[optax.Updates, InertialState]:
        time_step, speed = rate_at(learning_rate, state.count, state.velocity), norm(state.velocity)
        slope = ratio(dot(updates, state.velocity), speed)
        kept = 1 / (1 + time_step * (friction + ratio(jnp.maximum(slope, 0), speed)))
        velocity = combine((kept, state.velocity), (-kept * time_step, updates))
        return _move(state, velocity, time_step, 1 - gain * ratio(slope, norm(updates)))

    return transformation(_at_rest, update)
