"""Questions about arrays and pytrees, and choices between them."""

from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeGuard, TypeVar

import jax
import jax.core
import jax.numpy as jnp
import numpy as np

State = TypeVar("State")
Array = np.ndarray | jax.Array
"""A NumPy array on the host, and a JAX one in a trace. Code on `xp` cannot say which."""
Scalar = float | np.generic | Array
"""One number, which may be traced."""
Namespace = ModuleType
"""`numpy` or `jax.numpy`, known as `xp`."""
PyTree = Any
"""A tree of arrays whose structure the caller chooses, such as a user's variables. No type can say more."""


def is_array(value: object) -> TypeGuard[Array | np.generic]:
    """Whether this is a NumPy or JAX array, or a NumPy scalar."""
    return isinstance(value, np.ndarray | np.generic | jax.Array)


def is_float(value: Any) -> bool:
    """Whether an array or an abstract value holds floating-point numbers."""
    return bool(jnp.issubdtype(value.dtype, jnp.floating))


def is_inexact(value: Any) -> bool:
    """Whether it holds real or complex floating-point numbers, and so can have a derivative."""
    return bool(jnp.issubdtype(value.dtype, jnp.inexact))


def is_key(value: object) -> bool:
    """Whether this is an array, or an abstract value, of JAX's random keys."""
    if not isinstance(value, jax.Array | jax.ShapeDtypeStruct | jax.core.ShapedArray):
        return False
    return bool(jnp.issubdtype(value.dtype, jax.dtypes.prng_key))


def as_numbers(value: Any) -> Any:
    """The numbers of a random key, which NumPy cannot hold. Any other value stays as it is."""
    return jax.random.key_data(value) if is_key(value) else value


def is_traced(tree: object) -> bool:
    """Whether any leaf is a tracer, so that its value cannot be read."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def namespace(*values: PyTree) -> Namespace:
    """NumPy where every value is known, since each eager JAX operation would compile."""
    for value in values:  # This is called many times in each step on the host.
        if type(value) is not np.ndarray and is_traced(value):
            return jnp
    return np


def choose(condition: Scalar, chosen: PyTree, otherwise: PyTree) -> PyTree:
    """`where` over pytrees, in the dtypes of `otherwise`."""
    xp = namespace(condition, chosen, otherwise)

    def leaf(new: Array, old: Array) -> Array:
        dtype = old.dtype if type(old) is np.ndarray and xp is np else jnp.result_type(old)
        return old if new is old else xp.where(condition, new, old).astype(dtype)

    return jax.tree.map(leaf, chosen, otherwise)


def gated(valid: Array | bool, tree: State) -> State:
    """The same values, which carry derivatives only if `valid`."""
    return jax.tree.map(lambda a: jnp.where(valid, a, jax.lax.stop_gradient(a)) if is_float(a) else a, tree)


def while_loop(unfinished: Callable[[State], Scalar], body: Callable[[State], State], state: State) -> State:
    """`lax.while_loop` on a traced state, and a Python loop on NumPy arrays. Nothing cuts it short."""
    if is_traced(state):
        return jax.lax.while_loop(unfinished, body, state)
    while unfinished(state):
        state = body(state)
    return state
