"""A call that keeps the rules of differentiation inside it.

After one reverse pass through a `scan` or a `lax.map`, JAX replaces each `custom_jvp` function in the body by
its formula. A rule that calls its own function, for the sake of higher orders, would then give a wrong
Hessian in silence. JAX does not look inside a primitive, so this one holds the call.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
from jax.core import AbstractValue, ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxtraj.backend.compiling import join, split
from jaxtraj.base.trees import Array, PyTree, is_float

Result = TypeVar("Result")
Flat = Callable[..., list[Array]]


def sealed(function: Callable[..., Result], *arguments: PyTree) -> Result:
    """`function(*arguments)`. It must close over no array, and return floating-point arrays."""
    arrays, rest = split(arguments)

    def whole(*arrays: Array) -> Result:
        return function(*join(arrays, rest))

    results = _sealed_p.bind(*arrays, function=lambda *arrays: jax.tree.leaves(whole(*arrays)))
    return jax.tree.structure(jax.eval_shape(whole, *arrays)).unflatten(results)


def _call(*arrays: Array, function: Flat) -> list[Array]:
    return function(*arrays)


def _types(*types: ShapedArray, function: Flat) -> list[AbstractValue]:
    return jax.make_jaxpr(function)(*types).out_avals


def _jvp(
    arrays: Sequence[Array], tangents: Sequence[Array | ad.Zero], *, function: Flat
) -> tuple[list[Array], list[Array]]:
    changes = {i: t for i, t in enumerate(tangents) if not isinstance(t, ad.Zero) and is_float(arrays[i])}

    def of_moving(moving: dict[int, Array]) -> list[Array]:
        return function(*(moving.get(place, array) for place, array in enumerate(arrays)))

    return jax.jvp(of_moving, ({place: arrays[place] for place in changes},), (changes,))


def _batched(
    arrays: Sequence[Array], axes: Sequence[int | None], *, function: Flat
) -> tuple[list[Array], list[int]]:
    results = _sealed_p.bind(*arrays, function=jax.vmap(function, tuple(axes)))
    return results, [0] * len(results)


_sealed_p = Primitive("jaxtraj_sealed")
_sealed_p.multiple_results = True
_sealed_p.def_impl(_call)
_sealed_p.def_abstract_eval(_types)
mlir.register_lowering(_sealed_p, mlir.lower_fun(_call, multiple_results=True))
ad.primitive_jvps[_sealed_p] = _jvp
batching.primitive_batchers[_sealed_p] = _batched
