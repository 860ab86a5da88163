"""Which loops are so long that tracing each kind of derivative of them would cost more than the solve."""

from jax.extend.core import JaxprEqn

from jaxtraj.base.jaxprs import nested
from jaxtraj.symbolic.program import Program

MOST_VARIABLES = 200  # With more, the derivatives may be sparse, which only the operations themselves show.
_LONG_BODY = 1000  # Equations.


def is_simulation(equation: JaxprEqn, program: Program) -> bool:
    """Whether it holds a `scan` with a long body, which is best compiled once, with its Jacobian."""
    return program.input_types[0].size <= MOST_VARIABLES and any(
        inner.primitive.name == "scan" and is_long([inner]) for inner in nested([equation])
    )


def is_long(body: list[JaxprEqn]) -> bool:
    """Whether a loop with this body is a simulation."""
    return sum(1 for _ in nested(body)) > _LONG_BODY
