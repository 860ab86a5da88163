"""Snyman's leap-frog method, LFOP1(b)."""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxtraj.base.options import require_number
from jaxtraj.base.trees import PyTree, choose
from jaxtraj.optim.arguments import rate_at, require, require_rate, transformation
from jaxtraj.optim.trees import combine, dot, norm, scalar, zeros

_RETREATS_BEFORE_REST = 2  # After this many falls in speed in a row, the velocity is set to zero.
STRETCH_LIMITS = (1e-15, 1e15)
"""An automatic time step that reached 0 or infinity could never come back."""


class LeapfrogState(NamedTuple):
    """The state of `leapfrog`."""

    count: Array  # pyright: ignore[reportIncompatibleMethodOverride]
    velocity: PyTree
    origin: PyTree  # where the last step forward began
    last_gradient: PyTree
    stretch: Array  # the time step over `learning_rate`
    successes: Array  # N of (34)
    turns: Array  # steps in a row at which the gradient turned by more than a right angle
    retreats: Array  # steps in a row at which the speed fell


def leapfrog(
    learning_rate: optax.ScalarOrSchedule = 0.5,
    step_limit: float | Array = 1.0,
    growth: float | Array = 0.001,
    turns: float | Array = 3,
) -> optax.GradientTransformationExtraArgs:
    """Follows `x'' = −∇f`, and takes energy away whenever the speed falls. It needs `params`, and no value.

    When the speed falls, the particle goes back to the middle of its last step with the velocity
    `(v_k + v_{k+1}) / 4`, and if it keeps falling, with none. The time step adapts by itself.

    Args:
        learning_rate: The first time step Δt. A schedule multiplies the automatic one.
        step_limit: δ, the greatest length of a step.
        growth: After N good steps in a row, the time step grows by the factor `1 + N growth` (34).
        turns: m. The time step halves when the gradient has turned back at this many steps in a row.
    """
    require_rate(learning_rate)
    require_number("step_limit", step_limit, above=0)
    require_number("growth", growth, least=0)
    require_number("turns", turns, least=1)

    def init(params: optax.Params) -> LeapfrogState:
        count, successes, turned, retreats = (jnp.zeros((), jnp.int32) for _ in range(4))
        return LeapfrogState(
            count, zeros(params), zeros(params), zeros(params), scalar(1, params), successes, turned, retreats
        )

    def update(
        updates: PyTree, state: LeapfrogState, params: PyTree = None, **_: object
    ) -> tuple[optax.Updates, LeapfrogState]:
        require("leapfrog", params=params)
        time_step = rate_at(learning_rate, state.count, params) * state.stretch
        first, defined = state.count == 0, jnp.isfinite(norm(updates))
        gradient = choose(defined, updates, zeros(params))
        kicked = combine((1, state.velocity), (-jnp.where(first, 0.5, 1) * time_step, gradient))  # (42), (43)
        speed = norm(kicked)

        turned = jnp.where((dot(gradient, state.last_gradient) < 0) | ~defined, state.turns + 1, 0)
        halves = turned >= turns
        forward = first | ((speed > norm(state.velocity)) & defined & ~halves)
        retreats = jnp.where(forward, 0, state.retreats + 1)
        too_long = speed * time_step > step_limit
        grows = forward & (turned == 0) & ~too_long
        successes = jnp.where(turned > 0, 0, state.successes + grows)
        factor = jnp.where(halves, 0.5, jnp.where(grows, 1 + successes * growth, 1))

        onward = jnp.where(too_long, step_limit / jnp.where(too_long, speed * time_step, 1), 1)
        damped = jnp.where(retreats > _RETREATS_BEFORE_REST, 0, 0.25)
        of_new, of_old = jnp.where(forward, onward, damped), jnp.where(forward, 0, damped)
        velocity = combine((of_new, kicked), (of_old, state.velocity))
        step = choose(forward, combine((time_step, velocity)), combine((-0.5, params), (0.5, state.origin)))
        return step, LeapfrogState(
            count=jnp.asarray(optax.safe_increment(state.count)),
            velocity=velocity,
            origin=choose(forward, params, state.origin),
            last_gradient=gradient,
            stretch=scalar(jnp.clip(state.stretch * factor, *STRETCH_LIMITS), params),
            successes=successes,
            turns=jnp.where(halves, 0, turned),
            retreats=retreats,
        )

    return transformation(init, update)
