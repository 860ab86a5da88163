"""How often an optimizer called `value_fn`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike


class Evaluations(NamedTuple):
    """Evaluations of the loss and of its gradient that one update made by itself."""

    values: Array
    gradients: Array


def counted(values: ArrayLike = 0, gradients: ArrayLike = 0) -> Evaluations:
    """`Evaluations` of a fixed dtype."""
    return Evaluations(jnp.asarray(values, jnp.int32), jnp.asarray(gradients, jnp.int32))


def evaluations(state: optax.OptState) -> Evaluations:
    """What the last update evaluated, besides the value and the gradient that it was given.

    It reads the state of any chain, and knows this package's transformations and optax's line searches.
    """
    kinds = (Evaluations, optax.ZoomLinesearchInfo, optax.ScaleByBacktrackingLinesearchState)
    values, gradients = 0, 0
    for part in jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, kinds)):
        if isinstance(part, Evaluations):
            values, gradients = values + part.values, gradients + part.gradients
        elif isinstance(part, optax.ZoomLinesearchInfo):
            values, gradients = values + part.num_linesearch_steps, gradients + part.num_linesearch_steps
        elif isinstance(part, optax.ScaleByBacktrackingLinesearchState):
            values = values + part.info.num_linesearch_steps
    return counted(values, gradients)
