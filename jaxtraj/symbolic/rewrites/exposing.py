"""Bring into the open the kinks that `checkpoint`, `lax.map` and `jnp.interp` hide.

Kinks are smoothed only among a program's own equations, so a function would get another verdict for being
wrapped in one of these.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxtraj.base.jaxprs import bind, call, inner_jaxprs, nested, scan_parts, shape_of
from jaxtraj.base.trees import Array, is_float
from jaxtraj.symbolic.opaque.parts import is_opaque
from jaxtraj.symbolic.program import Traced, trace, work_of

_MOST_WORK = 2**22  # Numbers. A larger function may need the memory that `checkpoint` and `lax.map` save.


def exposed(as_written: ClosedJaxpr) -> Traced | None:
    """The function with those calls opened, or None if it has none."""
    is_small = work_of(as_written.eqns) <= _MOST_WORK

    def is_wrapper(equation: JaxprEqn) -> bool:
        return is_small and (equation.primitive.name == "remat2" or _is_map(equation))

    def hides(equation: JaxprEqn) -> bool:
        if equation.primitive.name == "jit":
            return _is_interp(equation) or any(map(hides, equation.params["jaxpr"].eqns))
        return is_wrapper(equation) and not is_opaque(equation)

    def rule(equation: JaxprEqn, operands: list[Array]) -> list[Array]:
        if not hides(equation):
            return bind(equation, operands)
        if _is_interp(equation):
            return [_interp(equation, operands)]
        (body,) = inner_jaxprs(equation)
        if not _is_map(equation):
            return call(body, operands, rule)
        held, _, scanned = scan_parts(equation, operands)
        length = equation.params["length"]
        return jax.vmap(lambda row: call(body, [*held, *row], rule), axis_size=length)(scanned)

    if not any(map(hides, as_written.eqns)):
        return None
    return trace(lambda *inputs: call(as_written, inputs, rule), *as_written.in_avals)


def _is_map(equation: JaxprEqn) -> bool:
    if equation.primitive.name != "scan" or any(inner.effects for inner in nested([equation])):
        return False
    return not scan_parts(equation, equation.invars)[1]


def _is_interp(equation: JaxprEqn) -> bool:
    """Whether this is `jnp.interp`, with a query for each result. It has one quotient: see `_interp`."""
    if equation.params.get("name") != "_interp" or not is_float(equation.invars[0].aval):
        return False
    quotients, result = _quotients(equation), equation.outvars[0]
    return len(quotients) == 1 and is_float(result.aval) and shape_of(equation.invars[0]) == shape_of(result)


def _quotients(interp: JaxprEqn) -> list[JaxprEqn]:
    # With `left="extrapolate"` there are more, which are of the table's ends.
    (body,) = inner_jaxprs(interp)
    return [equation for equation in body.eqns if equation.primitive.name == "div"][:1]


def _interp(equation: JaxprEqn, operands: Sequence[Array]) -> Array:
    """The table's value, plus a term that is zero and has the kink of the nearest knot.

    That term is `bend * (max(u, 0) - u * (u > 0))`, where `u` is the distance past the knot and `bend` the
    change in slope there. Smoothing the maximum then rounds the table's corner.
    """
    (body,), (quotient,), (x, *table) = inner_jaxprs(equation), _quotients(equation), operands
    inside: dict[object, Array] = {}

    def recording(inner: JaxprEqn, values: list[Array]) -> list[Array]:
        inside.update(zip(map(id, inner.invars), values))
        return bind(inner, values)

    @jax.checkpoint  # pyright: ignore  # It keeps the ends of the table from counting as kinks a second time.
    def lookup(x: Array) -> Array:
        return bind(equation, [x, *table])[0]

    def slope(x: Array) -> Array:
        return jax.jvp(lookup, (x,), (jnp.ones_like(x),))[1]

    call(body, operands, recording)
    # The quotient is the distance past the segment's first knot, over the segment's width.
    past_first, width = (inside[id(atom)] for atom in quotient.invars)
    u = past_first - width * jnp.clip(jnp.round(lax.stop_gradient(past_first / width)), 0, 1)
    knot = lax.stop_gradient(x - u)
    step = lax.stop_gradient(8 * jnp.finfo(x.dtype).eps * (abs(x) + abs(knot) + width))
    before, after, own = jax.vmap(slope)(jnp.stack([knot - step, knot + step, lax.stop_gradient(x)]))
    is_past = lax.stop_gradient(abs(own - after) < abs(own - before))  # On the knot, this is JAX's choice.
    return lookup(x) + (after - before) * (jnp.maximum(u, 0) - u * is_past)
