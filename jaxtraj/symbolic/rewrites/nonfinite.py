"""NaN and infinities that a function holds on purpose: in missing data, behind a `where`, or as no limit."""

import dataclasses
from collections.abc import Iterable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn, Literal, Var

from jaxtraj.base.caches import cached
from jaxtraj.base.jaxprs import (
    UNCHANGED,
    Body,
    Overridden,
    bind,
    bind_with_bodies,
    call,
    inner_jaxprs,
    nested,
    variables,
)
from jaxtraj.base.trees import Array, is_float, is_inexact, is_traced
from jaxtraj.symbolic.layout_ops import data_positions, is_elementwise
from jaxtraj.symbolic.opaque.primitive import opaque_p
from jaxtraj.symbolic.program import Program, Traced, trace
from jaxtraj.symbolic.steep import beside_the_steep_point

# The slopes of these do not depend on the values of their operands, or only by a choice.
_LINEAR = {"add", "add_any", "sub", "neg", "convert_element_type", "reduce_sum", "select_n", *UNCHANGED}
_MONOTONE = {*_LINEAR, "max", "min", "reduce_max", "reduce_min"}
# These make finite numbers of finite ones, short of an overflow that would spoil any solve.
_TOTAL = {*_MONOTONE, "mul", "dot_general", "square", "abs", "sign", "sin", "cos", "tanh", "logistic", "iota"}
_LONGEST_BODY = 300  # Equations. Masking doubles the time to trace and to compile them.


def with_finite_limits(functions: Traced) -> Traced:
    """The function with a huge number for each infinite limit of a row, as in `x - inf`.

    Such a row always holds, but its slack would be infinite. Replacing the limit itself keeps the function's
    tape. Where an infinity gets to a row in another way, the row's value is replaced.
    """
    program, suspects = _with_suspects(functions)
    data = [*[functions.scalars] * len(program.scalars), *functions.arrays]
    known = tuple(place for place in suspects if not is_traced(data[place]))
    program = _with_finite_rows(_with_finite_limits(program, suspects), known)
    return dataclasses.replace(functions, program=program)


def with_masked_slopes(functions: Traced, everywhere: bool = False) -> Traced:
    """The function whose reverse mode agrees with its forward mode, where a `where` drops a NaN.

    Reverse mode sends a zero back into the branch that was not taken, and zero times NaN is NaN. So each
    operation on the way stops the derivative where its own result is not finite. With `everywhere`, all
    do, which also serves an infinity that becomes finite again, as in `1 / (1 + k / 0)`.
    """
    if not everywhere and "select_n" not in functions.program.operations:
        return functions
    return dataclasses.replace(functions, program=_with_masked_slopes(*_with_suspects(functions), everywhere))


def _with_suspects(functions: Traced) -> tuple[Program, tuple[int, ...]]:
    """The program, and the places among its scalars and arrays that are not known to be finite."""
    scalars = functions.scalars
    finite = [False] * len(scalars) if is_traced(scalars) else np.isfinite(scalars).tolist()
    finite += [not is_inexact(a) or (not is_traced(a) and np.isfinite(a).all()) for a in functions.arrays]
    return functions.program, tuple(place for place, is_finite in enumerate(finite) if not is_finite)


def _maybe_nonfinite(program: Program, suspects: Iterable[Var]) -> set[Var]:
    scalars = set(program.scalars)

    def is_total(equation: JaxprEqn) -> bool:
        name, last = equation.primitive.name, equation.invars[-1:]
        if name == "div":
            return not scalars.isdisjoint(variables(last))
        return name in _TOTAL or bool(data_positions(equation)) or equation.params.get("y", -1) >= 0

    made = (v for e in program.equations if not is_total(e) for v in e.outvars if is_inexact(v.aval))
    return program.dependents([*suspects, *made])


def _data(program: Program, places: Sequence[int]) -> list[Var]:
    data = [*program.scalars, *program.arrays]
    return [data[place] for place in places]


@cached
def _with_finite_limits(program: Program, suspects: tuple[int, ...]) -> Program:
    varying = program.dependents(program.inputs)
    doubtful = _maybe_nonfinite(program, _data(program, suspects)) - varying
    # A limit is a term of a row. Any other use, such as `isfinite`, could tell it from a huge number.
    otherwise_used, equations = set(variables(program.outputs[:1])), []
    for equation in reversed(program.equations):
        name, inputs, before = equation.primitive.name, list(equation.invars), []
        is_scaling = name in ("mul", "div") and not varying.issuperset(variables(inputs))
        keeps_order = name in _MONOTONE or is_scaling or data_positions(equation)
        if not keeps_order or not otherwise_used.isdisjoint(equation.outvars):
            otherwise_used.update(variables(inputs))
        elif name in ("add", "sub") and equation.outvars[0] in varying:
            for place, atom in enumerate(inputs):
                if not isinstance(atom, Literal) and atom in doubtful:
                    (clipping,) = jax.make_jaxpr(lambda limit: _finite(limit))(atom.aval).eqns
                    before.append(clipping.replace(invars=[atom]))
                    inputs[place] = clipping.outvars[0]
        equations += [equation.replace(invars=inputs), *before] if before else [equation]
    return program if len(equations) == len(program) else program.with_equations(equations[::-1])


@cached
def _with_finite_rows(program: Program, infinite: tuple[int, ...]) -> Program:
    objective, rows = program.outputs
    boxes = [v for equation in program.equations if equation.primitive is opaque_p for v in equation.outvars]
    # The only `jit` in a program is that of `_finite`.
    if isinstance(rows, Literal) or rows not in program.dependents(
        [*_data(program, infinite), *boxes], unless=["jit"]
    ):
        return program
    last = jax.make_jaxpr(lambda rows: lax.select(rows == -np.inf, lax.full_like(rows, -_huge(rows)), rows))(
        rows.aval
    )
    (given,) = last.jaxpr.invars
    added = [e.replace(invars=[rows if a is given else a for a in e.invars]) for e in last.eqns]
    return program.with_equations([*program.equations, *added], [objective, *last.jaxpr.outvars])


@jax.jit
def _finite(limit: Array) -> Array:
    return jnp.where(jnp.isinf(limit), jnp.sign(limit) * _huge(limit), limit)


def _huge(like: Array) -> float:
    return float(jnp.finfo(like.dtype).max) ** 0.4  # Its square must not overflow.


@cached
def _with_masked_slopes(program: Program, suspects: tuple[int, ...], everywhere: bool) -> Program:
    return _masked(program, _data(program, suspects), variables(program.outputs) if everywhere else [])


def _masked(program: Program, suspects: list[Var], dropped: list[Var]) -> Program:
    """`dropped` are the outputs that a `where` outside the program may drop."""
    doubtful = _maybe_nonfinite(program, suspects) & program.dependents(program.inputs)
    sloped, droppable, equations = set(variables(program.outputs)), set(dropped), []
    for equation in reversed(program.equations):
        name, inputs = equation.primitive.name, variables(equation.invars)
        results = [v for v in equation.outvars if v in sloped and is_inexact(v.aval)]
        if results and name != "stop_gradient":
            sloped.update(inputs)
            may_be_dropped = not droppable.isdisjoint(results)
            if may_be_dropped or name == "select_n":
                droppable.update(inputs)
            if not doubtful.isdisjoint(results):
                equation = _masking(equation, may_be_dropped)
        equations.append(equation)
    is_same = not any(isinstance(equation, Overridden) for equation in equations)
    return program if is_same else program.with_equations(equations[::-1])


def _masking(equation: JaxprEqn, may_be_dropped: bool) -> JaxprEqn:
    name = equation.primitive.name
    if name in ("scan", "cond"):
        inside = [inner.primitive.name for inner in nested([equation])]
        is_due = (may_be_dropped or "select_n" in inside) and len(inside) <= _LONGEST_BODY
        return _MaskedBodies(equation) if is_due and not equation.effects else equation
    if not may_be_dropped or name in _MONOTONE:
        return equation
    if name == "dot_general":
        return _MaskedProduct(equation)
    can_be_masked = is_elementwise(equation) and len(equation.outvars) == 1
    return _MaskedElementwise(equation) if can_be_masked else equation


class _MaskedElementwise(Overridden):
    """An operation on each element, with no derivative where its result is not finite."""

    __slots__ = ()

    def bind(self, operands: Sequence[Array]) -> list[Array]:
        original = self.replace()
        is_finite = jnp.isfinite(bind(original, lax.stop_gradient(list(operands)))[0])
        if self.primitive.name == "custom_jvp_call":  # Its body takes operands of these shapes only.
            operands = [_stopped(is_finite, a) if jnp.shape(a) == is_finite.shape else a for a in operands]
        else:
            operands = [_stopped(is_finite, a) for a in operands]
        (result,) = (beside_the_steep_point if is_float(operands[0]) else bind)(original, operands)
        return [_stopped(is_finite, result)]


def _stopped(flows: Array, operand: Array) -> Array:
    operand = jnp.asarray(operand)
    return jnp.where(flows, operand, lax.stop_gradient(operand)) if is_inexact(operand) else operand


class _MaskedProduct(Overridden):
    """A matrix product, whose derivatives take entries that are not finite as zero."""

    __slots__ = ()

    def bind(self, operands: Sequence[Array]) -> list[Array]:
        (exact,) = bind(self.replace(), lax.stop_gradient(list(operands)))
        (cleaned,) = bind(self.replace(), [jnp.where(jnp.isfinite(a), a, 0) for a in operands])
        return [jnp.where(jnp.isfinite(exact), cleaned, exact)]


class _MaskedBodies(Overridden):
    """A `scan` or a `cond`, with masks inside."""

    __slots__ = ()

    def bind(self, operands: Sequence[Array]) -> list[Array]:
        return bind_with_bodies(self, operands, [_masked_body(body).__call__ for body in inner_jaxprs(self)])


def _masked_body(body: Body) -> Traced:
    traced = trace(lambda *operands: call(body, operands), *body.in_avals)  # pyright: ignore
    program = traced.program
    sources = [*program.inputs, *program.scalars, *program.arrays]
    return dataclasses.replace(traced, program=_masked(program, sources, variables(program.outputs)))
