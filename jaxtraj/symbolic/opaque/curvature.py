"""Whether JAX has the second derivatives of an equation. Where that is not known, it is tried."""

from collections.abc import Container

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, Literal, Var

from jaxtraj.base.jaxprs import CALLS, UNCHANGED, bind, dtype_of, inner_jaxprs, nested, shape_of
from jaxtraj.base.trees import Array, is_inexact
from jaxtraj.symbolic.numeric.plan import RULES
from jaxtraj.symbolic.structure import jax_function

# Trying takes some milliseconds an equation, which these are spared. The others of `RULES` have a second
# derivative in some operands or with some parameters only.
_DOUBTFUL = {"igamma", "igammac", "regularized_incomplete_beta", "zeta", "nextafter", "eig", "svd", "qr"}
_DOUBTFUL |= {"custom_jvp_call", "custom_vjp_call"}
TWICE_DIFFERENTIABLE = frozenset(
    {*RULES, *CALLS, *UNCHANGED, "scan", "cond", "custom_linear_solve"} - _DOUBTFUL
)


def lacks_curvature(equation: JaxprEqn, varying: Container[Var]) -> bool:
    """Whether JAX refuses a second derivative by the operands that are `varying`."""
    if equation.primitive.name in TWICE_DIFFERENTIABLE:
        inside = nested(inner for body in inner_jaxprs(equation) for inner in body.eqns)
        # A loop is long to trace, so its doubtful equations are tried alone first.
        if not any(_is_doubtful(inner) and _refuses(inner, None) for inner in inside):
            return False
    elif not _is_doubtful(equation):
        return False
    return _refuses(equation, varying)


def _is_doubtful(equation: JaxprEqn) -> bool:
    return equation.primitive.name not in TWICE_DIFFERENTIABLE and not jax_function(equation)


def _refuses(equation: JaxprEqn, varying: Container[Var] | None) -> bool:
    places = [
        place
        for place, atom in enumerate(equation.invars)
        if not isinstance(atom, Literal) and is_inexact(atom.aval) and (varying is None or atom in varying)
    ]

    def curvature(*operands: Array) -> object:
        def total(moved: list[Array]) -> Array:
            given = dict(enumerate(operands)) | dict(zip(places, moved))
            results = zip(bind(equation, list(given.values())), equation.outvars)
            totals = (jnp.real(value).sum() for value, name in results if is_inexact(name.aval))
            return sum(totals, jnp.zeros(()))

        moved = [operands[place] for place in places]
        return jax.jvp(jax.grad(total), (moved,), (moved,))

    try:
        jax.eval_shape(curvature, *(jax.ShapeDtypeStruct(shape_of(a), dtype_of(a)) for a in equation.invars))
    except (NotImplementedError, ValueError, TypeError):  # JAX has no one error for it.
        return True
    return False
