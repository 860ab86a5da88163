"""Vector arithmetic on pytrees whose leaves may differ in precision, and must keep it."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxtraj.base.trees import PyTree


def scalar(value: ArrayLike | Sequence[ArrayLike], like: PyTree) -> Array:
    """A number in the precision of the widest leaf, and at least float32."""
    return jnp.asarray(value, jnp.finfo(jnp.result_type(jnp.float32, *jax.tree.leaves(like))).dtype)


def epsilon(tree: PyTree) -> float:
    """The rounding unit of the narrowest leaf."""
    return max((float(jnp.finfo(jnp.result_type(leaf)).eps) for leaf in jax.tree.leaves(tree)), default=0.0)


def dot(first: PyTree, second: PyTree) -> Array:
    """The inner product, summed in at least float32."""

    def of_leaves(a: Array, b: Array) -> Array:
        wide = jnp.result_type(jnp.float32, a, b)
        return jnp.sum(jnp.real(jnp.conj(jnp.asarray(a, wide)) * b))

    return sum(jax.tree.leaves(jax.tree.map(of_leaves, first, second)), scalar(0, first))


def norm(tree: PyTree) -> Array:
    """The Euclidean length."""
    return jnp.sqrt(dot(tree, tree))


def combine(*terms: tuple[ArrayLike, PyTree]) -> PyTree:
    """The sum of `coefficient * tree` over the terms, in the dtypes of the first tree."""
    coefficients, trees = zip(*terms)

    def of_leaves(*leaves: Array) -> Array:
        dtype = jnp.result_type(leaves[0])
        wide = jnp.promote_types(dtype, jnp.float32)
        parts = [jnp.asarray(c, wide) * jnp.asarray(leaf, wide) for c, leaf in zip(coefficients, leaves)]
        return sum(parts[1:], parts[0]).astype(dtype)

    return jax.tree.map(of_leaves, *trees)


def zeros(tree: PyTree) -> PyTree:
    """Zeros like the tree."""
    return jax.tree.map(lambda leaf: jnp.zeros(jnp.shape(leaf), jnp.result_type(leaf)), tree)


def ratio(numerator: ArrayLike, denominator: Array) -> Array:
    """The quotient, or 0 where the denominator is."""
    return jnp.where(denominator == 0, 0, numerator / jnp.where(denominator == 0, 1, denominator))
