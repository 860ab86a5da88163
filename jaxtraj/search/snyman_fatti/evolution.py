"""The population from which the hybrid with differential evolution breeds its origins."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxtraj.base import noise
from jaxtraj.base.trees import Array

FEWEST_MEMBERS = 4  # (54): a parent, and three others for its mutant.
_MUTATION = 0.8
_RECOMBINATION = 0.5


class Population(NamedTuple):
    """The starts and the lowest points of one start's trajectories. Empty places come last."""

    x: Array
    fun: Array

    @classmethod
    def empty(cls, capacity: int, x: Array) -> "Population":
        """Room for `capacity` points like `x`."""
        return cls(jnp.broadcast_to(x, (capacity, len(x))), jnp.full(capacity, jnp.inf, x.dtype))

    def members(self) -> Array:
        """The number of members."""
        return jnp.sum(self.fun < jnp.inf, dtype=jnp.int32)

    def can_breed(self) -> Array:
        """Whether there are enough members."""
        return self.members() >= FEWEST_MEMBERS

    def admit(self, x: Array, fun: Array) -> "Population":
        """Put a point in the first empty place, or in place of the worst member if it is better."""
        here = (jnp.arange(len(self.fun)) == jnp.argmax(self.fun)) & (fun < self.fun)
        return Population(jnp.where(here[:, None], x, self.x), jnp.where(here, fun, self.fun))

    def offspring(self, parent: Array, seed: Array) -> Array:
        """DE/rand/1/bin: the parent, recombined with `a + F (b − c)` of three other members."""
        size, count = self.x.shape[1], jnp.maximum(self.members(), FEWEST_MEMBERS)
        draws = noise.uniform(seed, size + 2, self.x.dtype)
        first = (draws[0] * (count - 1)).astype(jnp.int32)
        a, b, c = (self.x[(parent + 1 + (first + k) % (count - 1)) % count] for k in range(3))
        mutated = (draws[2:] < _RECOMBINATION) | (jnp.arange(size) == (draws[1] * size).astype(jnp.int32))
        return jnp.where(mutated, a + _MUTATION * (b - c), self.x[parent])
