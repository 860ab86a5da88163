"""MaxQ's conversion of nearly active inequalities to equalities: Wah and Wang (1999), section 2.4."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxtraj.base.trees import Array
from jaxtraj.local.lagrangian_flow.field import SaddleField

_RESTING_ITERATIONS = 10  # How long `x` must have rested.
_MOST_STEPS = 30  # A check is also due after this many steps of the solver.
_REVERT_FACTOR = 100  # A converted constraint this many times `near` from 0 was not settling after all.


class Conversion(NamedTuple):
    """Which inequalities are equalities for now, and how things stood at the last check."""

    converted: Array
    saved_multipliers: Array  # The multipliers μ that they had.
    anchor: Array  # `x` at the last check. The next three cover the time since.
    stayed_near: Array
    elapsed: Array
    steps: Array

    @classmethod
    def begin(cls, x: Array, multipliers: Array) -> "Conversion":
        """None is converted."""
        zero, none = jnp.zeros((), x.dtype), jnp.zeros(multipliers.shape, bool)
        return cls(none, multipliers, x, none, zero, zero.astype(jnp.int32))

    def after_step(
        self,
        field: SaddleField,
        x: Array,
        constraints: Array,
        multipliers: Array,
        time: Array,
        near: float | Array,
    ) -> tuple["Conversion", Array]:
        """The conversion and the multipliers, `time` iterations on. With `near=0` nothing is converted."""
        elapsed, steps = self.elapsed + time, self.steps + 1
        is_due = (elapsed >= _RESTING_ITERATIONS) | (steps >= _MOST_STEPS)
        is_near = jnp.abs(constraints) < near
        moved = jnp.max(jnp.abs(x - self.anchor) / jnp.maximum(jnp.abs(x), 1))
        is_resting = (elapsed >= _RESTING_ITERATIONS) & (moved < near * elapsed / _RESTING_ITERATIONS)
        # Sliding along a curved boundary forces such short steps that 10 iterations would never pass.
        is_sliding = (steps >= _MOST_STEPS) & self.stayed_near
        converts = (is_resting | is_sliding) & ~field.is_equality & is_near & (constraints > 0)
        forces, _ = field.slopes(constraints, multipliers)
        # The paper never converts back, but an equality with a negative multiplier is no longer the user's
        # inequality.
        reverts = self.converted & ((forces < 0) | (jnp.abs(constraints) > _REVERT_FACTOR * near))
        conversion = Conversion(
            converted=(self.converted | converts) & ~reverts,
            saved_multipliers=jnp.where(converts, multipliers, self.saved_multipliers),
            anchor=jnp.where(is_due, x, self.anchor),
            stayed_near=is_near & (is_due | self.stayed_near),
            elapsed=jnp.where(is_due, 0, elapsed),
            steps=jnp.where(is_due, 0, steps),
        )
        # An equality's force is λ + 2g, so this λ leaves the direction of `x` as it was.
        multipliers = jnp.where(converts, forces - 2 * constraints, multipliers)
        return conversion, jnp.where(reverts, self.saved_multipliers, multipliers)
