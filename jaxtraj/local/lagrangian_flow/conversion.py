"""MaxQ's conversion of nearly active inequalities to equalities: Wah and Wang (1999), section 2.4."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxtraj.base.trees import Array
from jaxtraj.local.lagrangian_flow.field import SaddleField

_ITERATIONS = 10  # How long `x` must have rested.
_MOST_STEPS = 30  # A look is also due after this many steps of the solver.
_LEFT_BEHIND = 100  # A converted constraint this many times `near` from 0 was not settling after all.


class Conversion(NamedTuple):
    """Which inequalities are equalities for now, and how things stood at the last look."""

    converted: Array
    set_aside: Array  # The multipliers μ that they had.
    anchor: Array
    stayed_near: Array
    elapsed: Array
    steps: Array

    @classmethod
    def begin(cls, x: Array, multipliers: Array) -> "Conversion":
        """None is converted."""
        zero, none = jnp.zeros((), x.dtype), jnp.zeros(multipliers.shape, bool)
        return cls(none, multipliers, x, none, zero, zero.astype(jnp.int32))

    def after_step(
        self, field: SaddleField, x: Array, constraints: Array, multipliers: Array, time: Array, near: Any
    ) -> tuple["Conversion", Array]:
        """The conversion and the multipliers, `time` iterations on. With `near=0` nothing is converted."""
        elapsed, steps = self.elapsed + time, self.steps + 1
        is_due, is_near = (elapsed >= _ITERATIONS) | (steps >= _MOST_STEPS), jnp.abs(constraints) < near
        moved = jnp.max(jnp.abs(x - self.anchor) / jnp.maximum(jnp.abs(x), 1))
        is_resting = (elapsed >= _ITERATIONS) & (moved < near * elapsed / _ITERATIONS)
        # Sliding along a curved boundary forces such short steps that 10 iterations would never pass.
        is_sliding = (steps >= _MOST_STEPS) & self.stayed_near
        converts = (is_resting | is_sliding) & ~field.is_equality & is_near & (constraints > 0)
        forces, _ = field.slopes(constraints, multipliers)
        # The paper never converts back, but an equality that pulls is no longer the user's inequality.
        returns = self.converted & ((forces < 0) | (jnp.abs(constraints) > _LEFT_BEHIND * near))
        conversion = Conversion(
            converted=(self.converted | converts) & ~returns,
            set_aside=jnp.where(converts, multipliers, self.set_aside),
            anchor=jnp.where(is_due, x, self.anchor),
            stayed_near=is_near & (is_due | self.stayed_near),
            elapsed=jnp.where(is_due, 0, elapsed),
            steps=jnp.where(is_due, 0, steps),
        )
        # An equality's force is λ + 2g, so this λ leaves the direction of `x` as it was.
        multipliers = jnp.where(converts, forces - 2 * constraints, multipliers)
        return conversion, jnp.where(returns, self.set_aside, multipliers)
