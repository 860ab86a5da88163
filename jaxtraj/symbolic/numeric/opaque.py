"""Loops and black boxes, which run themselves."""

import functools

import numpy as np
from jax.extend.core import JaxprEqn

from jaxtraj.backend.blas import users_threads
from jaxtraj.symbolic.numeric import Function, NumpyRule
from jaxtraj.symbolic.opaque.primitive import on_host, opaque_p

# Compiling the code around one would compile it again, and hardly make it faster.
STEPS_TO_COMPILE = 100_000


def _opaque(equation: JaxprEqn) -> Function:
    def run(*operands: np.ndarray) -> np.ndarray:
        with users_threads():
            return on_host(*operands, **equation.params)

    return run if equation.params["call"].source.in_python else functools.partial(on_host, **equation.params)


RULES: dict[str, NumpyRule] = {opaque_p.name: _opaque}
