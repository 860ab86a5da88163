"""How much the rounding of a function's sums can change its value: a running error analysis."""

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn

from jaxtraj.base.jaxprs import bind, bind_with_bodies, call, inner_jaxprs, nested
from jaxtraj.base.trees import Array, is_float
from jaxtraj.symbolic.program import Traced


def rounding_error(functions: Traced, x: Array) -> Array:
    """How far the first output moves, to first order, if a term of each sum is off in its last place."""
    program = functions.program
    sums = [e for e in nested(program.equations) if e.primitive.name in ("add", "sub")]
    sums = [e for e in sums if is_float(e.outvars[0].aval)]
    places = {id(equation): place for place, equation in enumerate(sums)}

    def objective(errors: list[Array]) -> Array:
        def rule(equation: JaxprEqn, operands: list[Array]) -> list[Array]:
            if id(equation) in places:
                term = jnp.asarray(operands[0])
                size = jnp.where(jnp.isfinite(term), jnp.finfo(term.dtype).eps * term, 0)
                error = jax.lax.stop_gradient(size) * errors[places[id(equation)]].astype(term.dtype)
                return bind(equation, [term + error, operands[1]])
            if equation.primitive.name not in ("scan", "cond", "jit", "remat2") or equation.effects:
                return bind(equation, operands)
            bodies = [lambda *given, body=body: call(body, given, rule) for body in inner_jaxprs(equation)]
            return bind_with_bodies(equation, operands, bodies)

        return functions.interpret([x], rule, program.outputs[:1])[0]

    effects = jnp.array(jax.grad(objective)([jnp.zeros((), x.dtype)] * len(sums)), x.dtype)
    return jnp.nansum(abs(effects))
