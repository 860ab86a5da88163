"""Results that have no derivative. It is NaN where it is used, and harms nothing where it is masked.

Multiplying a tangent by NaN would not do. In reverse mode a masked result gets a zero cotangent, and zero
times NaN would reach every parameter that the instances of a batch share. So only a tangent or a cotangent
that is not zero becomes NaN.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero

from jaxtraj.base.trees import Array, PyTree, gated
from jaxtraj.symbolic.sealed import sealed

Tree = TypeVar("Tree")
Arrays = list[Array]
_Linked = tuple[Arrays, Array]


def defined_if(valid: Array, data: PyTree, results: Tree, singular: Arrays | None = None) -> Tree:
    """`results`, whose derivatives in `data` are NaN, to every order, unless they are `valid`.

    Compute the results from `gated(valid, data)`, so that their own NaNs cannot reach the data. `singular`
    has a mask for each leaf of the data, of entries in which even a valid result has no derivative.
    """
    leaves, (outputs, structure) = jax.tree.leaves(data), jax.tree.flatten(gated(valid, results))
    masks = [~valid | mask for mask in singular or [False] * len(leaves)]
    return structure.unflatten(_linked(False, outputs, _link(leaves, masks)))


@jax.custom_jvp
def _link(data: Arrays, masks: Arrays) -> Array:
    """1, whose derivatives of every order are positive if a masked entry of the data moves, and else zero."""
    # It reads the masks so that `vmap` gives it the same batch axes as its tangent, which JAX requires.
    return 1 + 0 * jnp.array([mask.any() for mask in masks], jnp.float32).sum()


def _link_jvp(primals: tuple[Arrays, Arrays], tangents: tuple[Arrays, Arrays]) -> tuple[Array, Array]:
    def marked(value: float, mask: Array) -> Callable[[Array], Array]:
        return lambda change: jnp.where(mask & (change != 0), value, 0).astype(change.dtype)

    one, count = sealed(_link, *primals), 0
    for mask, tangent in zip(primals[1], tangents[0]):
        if not isinstance(tangent, SymbolicZero):
            count += _as_linear(marked(1, mask), marked(jnp.nan, mask), tangent).astype(one.dtype).sum()
    return one, one * count


_link.defjvp(_link_jvp, symbolic_zeros=True)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _linked(is_higher_order: bool, results: Arrays, link: Array) -> Arrays:
    """`results`, whose tangents are NaN if the link moves."""
    return results


@_linked.defjvp
def _(is_higher_order: bool, primals: _Linked, tangents: _Linked) -> tuple[Arrays, Arrays]:
    results, link = primals
    # A mask behind a NaN, as in `where(success, (x - nan) ** 2, 0)`, gives a NaN cotangent and not a zero.
    # That NaN may be in the results, or at second order in their tangents. Any other NaN is passed on.
    is_finite = jnp.array([jnp.isfinite(result).all() for result in results]).all()
    passes_nan = is_finite & (sealed(_is_differentiated, link) == 0) & (not is_higher_order)

    def forward(change: Array) -> Array:
        return jnp.where(change != 0, jnp.nan, 0).astype(change.dtype)

    def backward(change: Array) -> Array:
        return ((abs(change) > 0) | (passes_nan & jnp.isnan(change))).astype(change.dtype)

    def with_nan(tangent: Array) -> Array:
        return tangent + _as_linear(forward, backward, jnp.full_like(tangent, tangents[1]))

    return sealed(functools.partial(_linked, True), results, link), list(map(with_nan, tangents[0]))


@jax.custom_jvp
def _is_differentiated(value: Array) -> Array:
    """0, but 1 while a derivative is taken through `value`."""
    return jnp.zeros_like(value)


_is_differentiated.defjvp(lambda primals, _: (jnp.ones_like(primals[0]), jnp.zeros_like(primals[0])))


def _as_linear(
    forward: Callable[[Array], Array], backward: Callable[[Array], Array], tangent: Array
) -> Array:
    """`forward(tangent)`, which JAX takes for a linear map with the transpose `backward`."""
    return lax.custom_linear_solve(lambda t: t, tangent, lambda _, t: forward(t), lambda _, t: backward(t))
