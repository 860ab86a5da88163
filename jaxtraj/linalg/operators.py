"""Matrices that are known only by their products with vectors."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.typing import DTypeLike

from jaxtraj.base.trees import Array

Operator = Callable[[Array], Array]

_PROBES = 5


@functools.lru_cache(maxsize=64)
def probes(size: int, dtype: DTypeLike, count: int = 3) -> np.ndarray:
    """Fixed directions of no special structure, with entries near ±1, to estimate a matrix's row sizes."""
    generator = np.random.default_rng(0)
    signs = generator.choice([-1, 1], (count, size))
    return (signs * generator.uniform(0.5, 1.5, (count, size))).astype(dtype)


def row_sizes(matvec: Operator, scale: Array) -> Array:
    """About `|M| |scale|`, for the matrix `M` that `matvec` applies.

    Each probe moves every fifth column, with signs of no pattern. So the result is exact for a narrow band,
    and for a full row it is about twice the 2-norm.
    """
    signs = np.sign(probes(len(scale), np.float32, 1)[0])
    colours = (signs * (np.arange(len(scale)) % _PROBES + 1)).astype(np.int8)

    def add_probe(colour: Array, sizes: Array) -> Array:
        probe = jnp.where(colours == colour, scale, jnp.where(colours == -colour, -scale, 0))
        return sizes + jnp.abs(matvec(probe))

    nothing = jnp.zeros_like(jax.eval_shape(matvec, scale))
    return lax.fori_loop(np.int8(1), np.int8(min(_PROBES, len(scale)) + 1), add_probe, nothing)


def reciprocal(sizes: Array) -> Array:
    """`1 / sizes`, but 1 where a size is 0."""
    return jnp.where(sizes > 0, 1 / sizes, 1)
