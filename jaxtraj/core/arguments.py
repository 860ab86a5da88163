"""Reading what users type for a point, a bound or a mask."""

import numbers

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from numpy.typing import DTypeLike

from jaxtraj.base.trees import Array, PyTree, is_array, namespace
from jaxtraj.core.layout import Held


def _is_scalar(value: object) -> bool:
    return value is None or isinstance(value, numbers.Number) or (is_array(value) and value.ndim == 0)


def _is_literal_array(value: PyTree) -> bool:
    """Whether this is a vector written as a list or tuple, or a matrix written as a list of lists."""
    if type(value) not in (list, tuple) or not value:
        return False
    if all(map(_is_scalar, value)):
        return True
    rows = type(value) is list and all(type(item) is list and _is_literal_array(item) for item in value)
    return rows and len({len(item) for item in value}) == 1


def _array(value: PyTree, name: str, missing: float) -> Array:
    if type(value) in (list, tuple):
        items = [_array(item, name, missing) for item in value]
        if len({item.shape for item in items}) > 1:
            raise ValueError(f"`{name}` has rows of different lengths.")
        return namespace(items).array(items)
    if isinstance(value, jax.core.Tracer):
        return value
    array = np.array(missing if value is None else value)
    if array.dtype.kind not in "biufc" and not jnp.issubdtype(array.dtype, jnp.floating):
        raise ValueError(f"`{name}` must hold numbers, not {value!r}.")
    return array


def as_arrays(tree: PyTree, name: str, missing: float = np.nan) -> PyTree:
    """The pytree with arrays for leaves. A `None` inside a list of numbers becomes `missing`."""
    return jax.tree.map(lambda leaf: _array(leaf, name, missing), tree, is_leaf=_is_literal_array)


def variables(tree: PyTree, name: str) -> tuple[PyTree, Held | None]:
    """`as_arrays`, with None for each leaf that is not a number; and those leaves, if there are any."""

    def is_number(leaf: object) -> bool:
        if is_array(leaf):
            return bool(jnp.issubdtype(leaf.dtype, jnp.number)) or leaf.dtype == bool
        return isinstance(leaf, numbers.Number) or _is_literal_array(leaf) or hasattr(leaf, "__array__")

    def is_variable(leaf: object, in_module: bool) -> bool:
        # A module's whole numbers are its sizes, switches and indices.
        is_whole = isinstance(leaf, int) or (is_array(leaf) and not jnp.issubdtype(leaf.dtype, jnp.inexact))
        return is_number(leaf) and not isinstance(leaf, bool) and not (in_module and is_whole)

    leaves, structure = jax.tree.flatten(tree, is_leaf=_is_literal_array)
    if all(map(is_number, leaves)) or not any(map(is_number, leaves)):
        return as_arrays(tree, name), None
    nodes = jax.tree.leaves(
        tree, is_leaf=lambda node: isinstance(node, eqx.Module) or _is_literal_array(node)
    )
    moves = [
        is_variable(leaf, isinstance(node, eqx.Module))
        for node in nodes
        for leaf in jax.tree.leaves(node, is_leaf=_is_literal_array)
    ]
    moving = [_array(a, name, np.nan) if move else None for a, move in zip(leaves, moves)]
    arrays = structure.unflatten(moving)
    return arrays, Held(tuple(None if move else leaf for leaf, move in zip(leaves, moves)), structure)


def precision(tree: PyTree) -> np.dtype:
    """The dtype of the floating-point arrays in `tree`, or JAX's default if there is none."""
    dtypes = [leaf.dtype for leaf in jax.tree.leaves(tree) if is_array(leaf)]
    inexact = [d for d in dtypes if jnp.issubdtype(d, jnp.inexact)]
    floats = [jnp.promote_types(jnp.finfo(d).dtype, np.float32) for d in inexact]
    return np.dtype(jax.dtypes.canonicalize_dtype(np.result_type(*floats) if floats else float))


def shape_from_bounds(lower: PyTree, upper: PyTree) -> PyTree:
    """A pytree shaped like `x`, where there is no `x0`: the more detailed of the two bounds."""
    bounds = {"lower": lower, "upper": upper}
    given = [as_arrays(bound, name) for name, bound in bounds.items() if bound is not None]
    if not given:
        raise ValueError("The shape of `x` is unknown: give `x0`, or `lower` or `upper` in the shape of `x`.")

    def detail(tree: PyTree) -> tuple[int, ...]:
        leaves = jax.tree.leaves(tree)
        return len(leaves), sum(leaf.size for leaf in leaves), sum(leaf.ndim for leaf in leaves)

    return max(given, key=detail)


def broadcast_like(value: PyTree, template: PyTree, name: str, missing: float, dtype: DTypeLike) -> PyTree:
    """Spread `value`, which may be a scalar or a pytree prefix, over `template`."""
    if is_array(template):
        if isinstance(value, dict):
            raise ValueError(f"`{name}` is a dict where `x` is an array.")
        array = _array(value, name, missing)
        xp = namespace(array)
        if np.iscomplexobj(array):
            if not np.iscomplexobj(template) or name != "x0":
                raise ValueError(f"`{name}` must hold real numbers here, not complex ones.")
            dtype = np.result_type(dtype, np.complex64)
        try:
            with np.errstate(over="ignore"):  # A bound too large for float32 is an open one.
                return xp.broadcast_to(xp.asarray(array, dtype), np.shape(template))
        except (ValueError, TypeError):
            raise ValueError(
                f"`{name}` has shape {array.shape}, but `x` has shape {template.shape}."
            ) from None
    if _is_scalar(value) or template is None:
        return jax.tree.map(lambda leaf: broadcast_like(value, leaf, name, missing, dtype), template)
    if isinstance(value, dict) and isinstance(template, dict) and value.keys() != template.keys():
        raise ValueError(
            f"`{name}` has the keys {list(value)}, but needs the same structure as `x`: {list(template)}. "
            "Give None for a key that it should say nothing about."
        )
    parts, structure = jax.tree.flatten(template, is_leaf=lambda node: node is not template)
    given, given_structure = jax.tree.flatten(value, is_leaf=lambda node: node is not value)
    sequences = isinstance(value, list | tuple) and isinstance(template, list | tuple)
    if given_structure != structure and not (sequences and len(parts) == len(given)):
        raise ValueError(f"`{name}` has the structure {given_structure}, but `x` has {structure}.")
    return structure.unflatten([broadcast_like(v, t, name, missing, dtype) for v, t in zip(given, parts)])
