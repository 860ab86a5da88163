"""What the operations of a program rule out, so that a test for it can be skipped."""

from jax.extend.core import JaxprEqn

from jaxtraj.base.caches import cached
from jaxtraj.base.jaxprs import CALLS, UNCHANGED, inner_jaxprs, needed, nested, variables
from jaxtraj.base.trees import is_float
from jaxtraj.symbolic.layout_ops import data_positions
from jaxtraj.symbolic.opaque.primitive import opaque_p
from jaxtraj.symbolic.program import Program
from jaxtraj.symbolic.structure import jax_function

_RATIONAL = "add add_any sub neg mul div square integer_pow reduce_sum reduce_prod cumsum scatter-add"
_RATIONAL += " dot_general convert_element_type iota"
_CHOICES = "abs max min clamp reduce_max reduce_min sort sign floor ceil scan cond"
_CHOICES += " eq ne lt le gt ge and or not reduce_or reduce_and"
_PIECEWISE_RATIONAL = {*_RATIONAL.split(), *_CHOICES.split(), *CALLS, *UNCHANGED}
_CURVES = "exp expm1 log log1p sqrt rsqrt sin cos tan asin acos atan sinh cosh tanh logistic erf is_finite"
_LINEAR_ALGEBRA = "cholesky lu qr eigh svd triangular_solve custom_linear_solve platform_index"
_ELEMENTARY = {*_PIECEWISE_RATIONAL, *_CURVES.split(), *_LINEAR_ALGEBRA.split(), opaque_p.name}


@cached
def is_piecewise_rational(program: Program) -> bool:
    """Whether the first output is made of the first input by arithmetic and choices alone.

    Such a function has no tail that underflows. Where it is flat, it is so in exact arithmetic too.
    """
    varying = program.dependents(program.inputs[:1])
    of_objective = needed(program.equations, program.outputs[:1])
    used = [e for e in of_objective if varying.intersection(variables(e.invars))]
    return all(e.primitive.name in _PIECEWISE_RATIONAL or data_positions(e) for e in nested(used))


@cached
def has_own_slopes(program: Program) -> bool:
    """Whether the user may have made the derivatives differ from those of the values, on purpose."""
    # `logsumexp` and `softmax` stop the gradient of a maximum, which cancels.
    varying = program.dependents(program.inputs[:1], unless=["reduce_max"])
    return any(
        e.primitive.name in ("stop_gradient", "custom_jvp_call") and not jax_function(e)
        for e in program.equations
        if varying.intersection(variables(e.invars))
    )


@cached
def is_elementary(program: Program) -> bool:
    """Whether NumPy and XLA can differ on it by rounding only: both follow IEEE 754, or call LAPACK."""
    return all(map(_is_elementary, program.equations))


def _is_elementary(equation: JaxprEqn, is_users: bool = True) -> bool:
    name, result = equation.primitive.name, equation.outvars[:1]
    is_whole = not all(is_float(variable.aval) for variable in result)
    if name in ("div", "rem", "pow"):  # Such as by zero, which JAX's own functions never ask for.
        return not (is_whole and is_users)
    if name == "convert_element_type":
        return not (is_whole and is_float(equation.invars[0].aval))
    inside = (inner for body in inner_jaxprs(equation) for inner in body.eqns)
    is_known = name in _ELEMENTARY or bool(data_positions(equation))
    return is_known and all(
        _is_elementary(inner, is_users and not jax_function(equation)) for inner in inside
    )
