"""When two lists of equations are the same, so that they may share a tape and compiled code."""

import re
from collections.abc import Hashable, Sequence

import jax
import jax.core
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from jaxtraj.base.jaxprs import Atom, dtype_of, shape_of
from jaxtraj.base.trees import is_key, is_traced

_OF_JAX = re.compile(r"/jax/_src/(nn/|numpy/|scipy/special|ops/special|lax/other|lax/lax)")


def structure(sources: Sequence[Var], equations: Sequence[JaxprEqn], outputs: Sequence[Atom]) -> Hashable:
    """Equal for equations that differ only in the names of their variables."""
    numbers = {variable: number for number, variable in enumerate(sources)}

    def name(atom: Atom) -> Hashable:
        return fingerprint(np.asarray(atom.val)) if isinstance(atom, Literal) else numbers[atom]

    lines = []
    for equation in equations:
        operands = tuple(map(name, equation.invars))
        lines.append((type(equation), equation.primitive, operands, parameters_of(equation)))
        for variable in equation.outvars:
            numbers[variable] = len(numbers)
    types = tuple((shape_of(variable), dtype_of(variable)) for variable in sources)
    return types, tuple(lines), tuple(map(name, outputs))


def parameters_of(equation: JaxprEqn) -> Hashable:
    """Equal for equal parameters."""
    parameters = equation.params
    if source := jax_function(equation):
        # Derivative rules are new closures at every trace. A user's may hold any data, and stay unequal.
        parameters = {"source": source, "body": parameters["call_jaxpr"]}
    elif is_checkpointed(equation):
        parameters = {"loop": parameters["call_jaxpr"]}  # Its rule follows from the loop alone.
    return tuple((name, fingerprint(value)) for name, value in sorted(parameters.items()))


def is_checkpointed(equation: JaxprEqn) -> bool:
    """Whether this is Equinox's loop for reverse mode, as in a diffrax solve."""
    inside = equation.params["call_jaxpr"].eqns if equation.primitive.name == "custom_vjp_call" else ()
    return any("checkpointed-no-vjp" in str(inner.source_info.name_stack) for inner in inside)


def jax_function(equation: JaxprEqn) -> str | None:
    """Where it was written, if this calls one of JAX's functions with a derivative rule, such as `relu`."""
    if equation.primitive.name != "custom_jvp_call":
        return None
    body = equation.params["call_jaxpr"]
    source = str(getattr(body, "jaxpr", body).debug_info.func_src_info)
    return source if _OF_JAX.search(source.replace("\\", "/")) else None


def fingerprint(value: object) -> Hashable:
    """A hashable stand-in for a parameter or an array."""
    if isinstance(value, Jaxpr | ClosedJaxpr):
        sources = [*getattr(value, "jaxpr", value).constvars, *value.invars]
        return structure(sources, value.eqns, value.outvars), fingerprint(list(getattr(value, "consts", ())))
    if isinstance(value, list | tuple):
        return tuple(map(fingerprint, value))
    if isinstance(value, np.ndarray | jax.Array) and not is_traced(value):
        if is_key(value):
            with jax.core.eval_context():
                return value.dtype, fingerprint(jax.random.key_data(value))
        return value.shape, value.dtype, np.asarray(value).tobytes()
    try:
        hash(value)
    except TypeError:
        return object()  # Unlike everything else: better to compile again than to reuse the wrong code.
    return value
