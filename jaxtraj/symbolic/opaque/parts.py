"""Cut the opaque parts out of a traced function, so that the rest keeps its exact derivatives and its kinks.

A part runs from `x` to the last opaque equation of a chain. So the sum of squares after an ODE solve stays
outside, and gives the Gauss–Newton matrix.
"""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Var

from jaxtraj.base.caches import cached
from jaxtraj.base.jaxprs import (
    bind,
    dtype_of,
    inner_jaxprs,
    needed,
    nested,
    read,
    run,
    shape_of,
    type_of,
    variables,
)
from jaxtraj.base.trees import Array
from jaxtraj.symbolic.opaque.compiled import DIFFERENCES, REVERSE, Compiled, flat
from jaxtraj.symbolic.opaque.curvature import TWICE_DIFFERENTIABLE, lacks_curvature
from jaxtraj.symbolic.opaque.differences import narrowed
from jaxtraj.symbolic.opaque.primitive import Call, opaque_p
from jaxtraj.symbolic.opaque.source import Source
from jaxtraj.symbolic.program import Program, Traced, trace
from jaxtraj.symbolic.simulations import is_simulation

_CALLBACKS = frozenset({"pure_callback", "io_callback", "ffi_call", opaque_p.name})
_ONE_MODE = frozenset({"while", "custom_vjp_call"})
_WITH_RULES = frozenset({"custom_jvp_call", "custom_linear_solve"})  # Their loops are never differentiated.
_LARGEST_JACOBIAN = 2**20


def with_parts(functions: Traced, frame: Callable[[], Array], as_one: bool = False) -> Traced:
    """The same function with every mode of differentiation. One with nothing opaque comes back as it is.

    `as_one` makes a single part of all of it.
    """
    if not as_one and functions.program.operations <= TWICE_DIFFERENTIABLE - {"scan"}:
        return functions
    rebuilt = _rebuilt(functions.program, as_one)
    return functions if rebuilt is None else rebuilt.given(frame(), functions.scalars, *functions.arrays)


def calls(program: Program) -> list[Call]:
    """The parts, in order. A black box of the data alone is none."""
    if opaque_p.name not in program.operations:
        return []
    return [equation.params["call"] for equation in program.equations if _is_part(program, equation)]


def takes_differences(program: Program) -> bool:
    """Whether the slopes of some part are finite differences."""
    return any(call.source.mode == DIFFERENCES for call in calls(program))


def _is_part(program: Program, equation: JaxprEqn) -> bool:
    return equation.primitive is opaque_p and equation.invars[0] is program.inputs[0]


def in_units(functions: Traced, units: Array) -> Traced:
    """The function whose differences take steps that suit variables of these sizes."""
    program = functions.program
    if not calls(program):
        return functions
    frames = {equation.invars[1] for equation in program.equations if _is_part(program, equation)}
    arrays = [narrowed(a, units) if v in frames else a for v, a in zip(program.arrays, functions.arrays)]
    return dataclasses.replace(functions, arrays=tuple(arrays))


def sources(program: Program) -> set[Source]:
    """Those of the parts, and of the black boxes inside them."""
    if opaque_p.name not in program.operations:
        return set()
    found = {each.params["call"].source for each in nested(program.equations) if each.primitive is opaque_p}
    return found.union(*(sources(source.program) for source in found if isinstance(source, Compiled)))


def evaluate(functions: Traced, x: Array, visit: Callable[[Call, list[Array]], Array]) -> list[Array]:
    """The outputs at `x`, with `visit(call, operands)` in place of each part."""

    def rule(equation: JaxprEqn, operands: list[Array]) -> list[Array]:
        is_part = _is_part(functions.program, equation)
        return [visit(equation.params["call"], operands)] if is_part else bind(equation, operands)

    return functions.interpret([x], rule)


def is_opaque(equation: JaxprEqn, has_rule: bool = False) -> bool:
    """Whether it holds a callback, or a loop or a rule that allows one mode of differentiation."""
    name = equation.primitive.name
    if name in _CALLBACKS or (name in _ONE_MODE and not has_rule):
        return True
    has_rule |= name in _WITH_RULES
    return any(is_opaque(inner, has_rule) for jaxpr in inner_jaxprs(equation) for inner in jaxpr.eqns)


def _chains(program: Program) -> list[list[JaxprEqn]]:
    """The opaque equations that depend on `x`, in groups of which none feeds another."""
    varying, chains = program.dependents(program.inputs), []
    for equation in reversed(program.equations):
        if varying.isdisjoint(equation.outvars):
            continue
        if is_opaque(equation) or is_simulation(equation, program) or lacks_curvature(equation, varying):
            reached = program.dependents(equation.outvars)
            fed = [any(not reached.isdisjoint(later.outvars) for later in chain) for chain in chains]
            joined = [later for chain, is_fed in zip(chains, fed) if is_fed for later in chain]
            chains = [[equation, *joined], *(chain for chain, is_fed in zip(chains, fed) if not is_fed)]
    return chains


@dataclasses.dataclass
class _OpaquePart:
    results: list[Var]
    # From the sources' values, the frame and the scalars.
    call: Callable[[dict[Var, Array], Array, Array], Array]


def _part(program: Program, results: list[Var]) -> tuple[_OpaquePart, Compiled]:
    equations = needed(program.equations, results, effects=False)
    used = {*variables(results), *(v for equation in equations for v in variables(equation.invars))}
    places = np.array([place for place, variable in enumerate(program.scalars) if variable in used], int)
    arrays = [variable for variable in program.arrays if variable in used]
    fixed = {variable: value for variable, value in program.fixed.items() if variable in used}
    own_scalars = [program.scalars[p] for p in places]
    source = _source(Program(program.inputs, own_scalars, arrays, fixed, equations, results))

    def call(values: dict[Var, Array], frame: Array, scalars: Array) -> Array:
        data = map(flat, read(values, arrays))
        return Call(source)(values[program.inputs[0]], frame, scalars[places], *data)

    return _OpaquePart(results, call), source


_source = cached(Compiled)  # A new problem around the same ODE compiles nothing.


def _takes_x_itself(program: Program, equation: JaxprEqn) -> bool:
    """Whether this is a black box of `x` alone, which can then take its own differences within the frame."""
    is_value = equation.primitive is opaque_p and not equation.params["call"].order
    if not is_value or len(shape_of(equation.outvars[0])) > 1:
        return False
    x, *others = equation.invars
    before = needed(program.equations, [x], effects=False)
    reshapes = all(e.primitive.name in ("reshape", "squeeze", "broadcast_in_dim") for e in before)
    reshapes &= all(e.params.get("dimensions") is None for e in before if e.primitive.name == "reshape")
    varying = program.dependents(program.inputs)
    return reshapes and shape_of(x) == program.input_types[0].shape and varying.isdisjoint(variables(others))


def _plan(program: Program, chains: list[list[JaxprEqn]]) -> list[_OpaquePart]:
    """A part for each chain; or one for everything, where a Jacobian in the middle would cost too much."""
    parts, outputs = [], sum(math.prod(kind.shape) for kind in program.output_types)
    for chain in chains:
        inside = needed(program.equations, [v for equation in chain for v in equation.outvars], effects=False)
        identities = set(map(id, inside))
        wanted = {v for e in program.equations if id(e) not in identities for v in variables(e.invars)}
        wanted.update(variables(program.outputs))
        after = program.dependents(v for equation in chain for v in equation.outvars)
        results = [v for equation in inside for v in equation.outvars if v in wanted and v in after]
        size = sum(math.prod(shape_of(variable)) for variable in results)
        is_real = all(getattr(dtype_of(variable), "kind", "") in tuple("biuf") for variable in results)
        if not results:
            continue
        if is_real and (size <= outputs or size * program.input_types[0].size <= _LARGEST_JACOBIAN):
            part, source = _part(program, results)
            if size <= outputs or source.mode != REVERSE:
                parts.append(part)
                continue
        return [_whole(program)]
    return parts


def _whole(program: Program) -> _OpaquePart:
    return _part(program, list(dict.fromkeys(variables(program.outputs))))[0]


def _rest(
    program: Program, chains: list[list[JaxprEqn]], parts: list[_OpaquePart], direct: set[int]
) -> list[JaxprEqn]:
    """The equations that stay outside the parts. `direct` has the `id` of each black box that stays."""
    given = {variable for part in parts for variable in part.results}
    rest = [equation for equation in program.equations if given.isdisjoint(equation.outvars)]
    # A part's equations may have effects, such as printing, which must not keep a second copy of it.
    inside = program.dependents(v for chain in chains for equation in chain for v in equation.outvars)
    inside -= program.dependents(given) | {v for e in rest if id(e) in direct for v in e.outvars}
    printing = [e for e in rest if e.effects and not e.outvars and inside.isdisjoint(variables(e.invars))]
    wanted = [*program.outputs, *(atom for equation in printing for atom in equation.invars)]
    kept = set(map(id, printing + needed(rest, wanted, effects=False)))
    return [equation for equation in rest if id(equation) in kept]


@cached
def _rebuilt(program: Program, as_one: bool) -> Traced | None:
    """A function of `x`, the frame, and the program's scalars and arrays."""
    chains = _chains(program)
    if as_one:
        direct, parts = set(), [_whole(program)]
    elif chains:
        direct = {id(chain[0]) for chain in chains if len(chain) == 1 and _takes_x_itself(program, chain[0])}
        parts = _plan(program, [chain for chain in chains if id(chain[0]) not in direct])
    else:
        return None
    rest = _rest(program, chains, parts, direct)

    def function(x: Array, frame: Array, scalars: Array, *arrays: Array) -> list[Array]:
        values = Traced(program, scalars, arrays).sources([x])
        for part in parts:
            kinds = list(map(type_of, part.results))
            pieces = jnp.split(part.call(values, frame, scalars), np.cumsum([k.size for k in kinds])[:-1])
            shaped = (piece.reshape(k.shape).astype(k.dtype) for piece, k in zip(pieces, kinds))
            values.update(zip(part.results, shaped))

        def rule(equation: JaxprEqn, operands: list[Array]) -> list[Array]:
            return bind(equation, [x, frame, *operands[2:]] if id(equation) in direct else operands)

        return read(run(rest, values, rule), program.outputs)

    (x,) = program.input_types
    scalars = jax.ShapeDtypeStruct((len(program.scalars),), jax.dtypes.canonicalize_dtype(float))
    frame = jax.ShapeDtypeStruct((3 * x.size,), x.dtype)
    return trace(function, x, frame, scalars, *(variable.aval for variable in program.arrays))
