"""Roll the thousands of small equations of a Python loop into a few on arrays, as `vmap` would write them.

Tracing a derivative, planning and compiling all take time in proportion to the number of equations. The
rolled program is the same function: only the order in which a long sum or product is rounded differs. A loop
whose passes feed each other becomes a `scan` instead.
"""

from collections.abc import Callable

import jax

from jaxtraj.base.jaxprs import shape_of
from jaxtraj.symbolic.kinks.sites import survey
from jaxtraj.symbolic.program import Program, Traced, trace
from jaxtraj.symbolic.rolling.batches import evaluate, in_batches
from jaxtraj.symbolic.rolling.nodes import Nodes
from jaxtraj.symbolic.rolling.rollouts import Rollout, evaluate_rollout, find_rollout
from jaxtraj.symbolic.simulations import MOST_VARIABLES, is_long

_FEWEST_EQUATIONS = 200
_MOST_BATCHES = 1000  # With more, tracing the derivatives takes seconds.
_LEAST_GAIN = 5  # Equations for each batch, which needs one or two more to gather its operands.


def rolled(traced: Traced, has_tape: Callable[[Program], bool] = lambda _: False) -> Traced:
    """The function in far fewer equations, or else as it is. One that `has_tape` never becomes a `scan`."""
    program = traced.program
    if not _repeats(program):
        return traced
    nodes = Nodes(traced)
    batches = in_batches(nodes)
    inputs = [jax.ShapeDtypeStruct(kind.shape, kind.dtype) for kind in program.input_types]
    rollout = find_rollout(program) if len(batches) > _MOST_BATCHES else None
    if rollout and _is_worth(rollout, program, has_tape):
        return trace(lambda *values: evaluate_rollout(traced, rollout, values), *inputs)
    if _LEAST_GAIN * len(batches) > len(program.equations):
        return traced
    return trace(lambda *values: evaluate(nodes, batches, values), *inputs)


def _is_worth(rollout: Rollout, program: Program, has_tape: Callable[[Program], bool]) -> bool:
    """A `scan` has no tape, hides its kinks, and may hide that the derivatives are sparse."""
    program = program.of_first_input
    if program.input_types[0].size > MOST_VARIABLES or has_tape(program):
        return False
    return is_long(rollout.passes[0]) or not survey(program).has_sites


def _repeats(program: Program) -> bool:
    equations = program.equations
    if len(equations) < _FEWEST_EQUATIONS or any(e.effects or not e.outvars for e in equations):
        return False
    sorts = {(equation.primitive, shape_of(equation.outvars[0])) for equation in equations}
    return _LEAST_GAIN * len(sorts) <= len(equations)
