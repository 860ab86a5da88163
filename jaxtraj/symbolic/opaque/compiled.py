"""A program as a source: its values and first derivatives, by the best mode that it allows."""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxtraj.backend.compiling import compiled
from jaxtraj.base.jaxprs import bind, call, inner_jaxprs, nested, numbers_of, type_of
from jaxtraj.base.trees import Array, as_numbers, is_key, is_traced
from jaxtraj.symbolic.layout_ops import elements_read
from jaxtraj.symbolic.opaque.equinox_loops import edited, without_checkpoints, without_errors
from jaxtraj.symbolic.opaque.primitive import opaque_p
from jaxtraj.symbolic.opaque.source import Order, Source
from jaxtraj.symbolic.program import Program, Traced
from jaxtraj.symbolic.structure import is_checkpointed

FORWARD, REVERSE, GIVEN, DIFFERENCES = "forward mode", "reverse mode", "`jac`", "finite differences"
UNCHECKPOINTED = "forward mode, in loops written for reverse mode"
MOST_FORWARD = 32  # With more variables, reverse mode is tried first.
_PASSES, _INNER_PASSES = 50, 8  # Assumed of a `while_loop`; and of one within it, as over stages.
_SECONDS_A_SOLVE, _SOLVES = 5e-6, ("lu", "cholesky", "triangular_solve")
_SECONDS_A_CALL, _SECONDS_AN_OPERATION, _SECONDS_A_NUMBER, _SECONDS_A_CALLBACK = 3e-5, 4e-9, 1e-9, 3e-4


class Compiled(Source):
    """The program's outputs, end to end. Its operands are `x`, the frame, the scalars and the flat arrays."""

    def __init__(self, program: Program) -> None:
        self.program, self.dtype = program, program.input_types[0].dtype
        self.size = sum(math.prod(kind.shape) for kind in program.output_types)
        self.seconds = _SECONDS_A_CALL + _seconds(program.equations)
        self.reads = reads if (reads := elements_read(program)).any() else True
        self._types = [_flat_type(type_of(variable)) for variable in program.arrays]
        self._jaxprs: dict[Order, ClosedJaxpr] = {}
        self._functions: dict[Order, Callable[..., list[jax.Array]]] = {}
        calls = [each.params["call"] for each in nested(program.equations) if "call" in each.params]
        inner = {call.source.mode for call in calls}
        self._own_mode = None if DIFFERENCES in inner else self._first_mode_that_traces()
        self.mode = GIVEN if self._own_mode and GIVEN in inner else self._own_mode or DIFFERENCES
        self.is_adaptive = self._own_mode is not None and "while" in program.operations
        # The Jacobian at a trial point is mostly needed next, and a second function would have to compile.
        is_small = program.input_types[0].size <= MOST_FORWARD
        self._always_both = self._own_mode == REVERSE or (self._own_mode and is_small)

    def __hash__(self) -> int:
        return hash(self.program)

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Compiled) and self.program == other.program)

    def knows(self, order: Order) -> bool:
        """First derivatives, if it allows a mode."""
        return len(order) <= (self._own_mode is not None)

    def evaluate(self, order: Order, operands: Sequence[Array]) -> dict[Order, Array]:
        """On the host, a callback that raises makes the point's results NaN."""
        x, _, *data = operands
        if is_traced(operands):
            return dict(zip(((), order), self._function(order)(x, *data)))
        order = order or ((0,) if self._always_both else ())
        try:
            with jax.core.eval_context():
                return dict(zip(((), order), map(np.asarray, self._function(order)(x, *data))))
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            if "callback" not in str(error).lower():
                raise
            shapes = [kind.shape for kind in self._jaxprs[order].out_avals]
            return {name: np.full(shape, np.nan, self.dtype) for name, shape in zip(((), order), shapes)}

    def _function(self, order: Order) -> Callable[..., list[jax.Array]]:
        if order not in self._functions:
            if order not in self._jaxprs:
                self._jaxprs[order] = self._traced(self._own_mode, order)
            jaxpr = edited(self._jaxprs[order], without_errors)  # Last, since derivatives add their own.
            self._functions[order] = compiled(lambda *operands: call(jaxpr, operands))
        return self._functions[order]

    def _first_mode_that_traces(self) -> str | None:
        has_checkpoints = any(map(is_checkpointed, nested(self.program.equations)))
        modes = [UNCHECKPOINTED if has_checkpoints else FORWARD, REVERSE]
        for mode in modes[:: 1 if self.program.input_types[0].size <= MOST_FORWARD else -1]:
            try:
                jaxpr = self._traced(mode, (0,))
            except (TypeError, ValueError, NotImplementedError, RuntimeError):
                continue
            if all(equation.primitive.name != "custom_lin" for equation in nested(jaxpr.eqns)):
                self._jaxprs[(0,)] = jaxpr
                return mode
        return None

    def _traced(self, mode: str | None, order: Order) -> ClosedJaxpr:
        """The jaxpr of the values and, with an `order`, their Jacobian."""

        def rule(equation: JaxprEqn, operands: list[Array]) -> list[Array]:
            equation = edited(equation, without_checkpoints) if mode == UNCHECKPOINTED else equation
            return bind(equation, operands)

        def values(x: Array, scalars: Array, *arrays: Array) -> Array:
            arrays = tuple(map(_restored, arrays, map(type_of, self.program.arrays)))
            outputs = Traced(self.program, scalars, arrays).interpret([x], rule)
            return jnp.concatenate([jnp.asarray(output, self.dtype).ravel() for output in outputs])

        def both(*operands: Array) -> list[Array]:
            if not order:
                return [values(*operands)]
            place = max(order[0] - 1, 0)  # The frame is not passed.
            point = operands[place]

            def of_one(moved: Array) -> Array:
                return values(*operands[:place], moved, *operands[place + 1 :])

            if mode != REVERSE:
                jvp = functools.partial(jax.jvp, of_one, (point,))
                return list(jax.vmap(jvp, out_axes=(None, 1))((jnp.eye(len(point), dtype=point.dtype),)))
            value, vjp = jax.vjp(of_one, point)
            units = jnp.eye(self.size, dtype=self.dtype)
            # A callback in the backward pass may have no rule for `vmap`.
            (rows,) = lax.map(vjp, units) if self.size > 1 else vjp(units[0])
            return [value, rows.reshape(self.size, -1)]

        scalars = jax.ShapeDtypeStruct((len(self.program.scalars),), jax.dtypes.canonicalize_dtype(float))
        return jax.make_jaxpr(both)(self.program.input_types[0], scalars, *self._types)


def flat(array: Array) -> Array:
    """An array as an operand."""
    return jnp.ravel(as_numbers(array))


def _flat_type(kind: ShapedArray) -> jax.ShapeDtypeStruct:
    return jax.eval_shape(flat, jax.ShapeDtypeStruct(kind.shape, kind.dtype))


def _restored(operand: Array, kind: ShapedArray) -> Array:
    if is_key(kind):
        return jax.random.wrap_key_data(operand.reshape(*kind.shape, -1), impl=kind.dtype._impl)  # pyright: ignore
    return operand.reshape(kind.shape)


def _seconds(equations: Sequence[JaxprEqn], passes: int = _PASSES) -> float:
    """Roughly what the equations take to run, compiled."""
    total = 0.0
    for equation in equations:
        name = equation.primitive.name
        inner_passes = _INNER_PASSES if name == "while" else passes
        inner = [_seconds(jaxpr.eqns, inner_passes) for jaxpr in inner_jaxprs(equation)]
        repeats = passes if name == "while" else equation.params.get("length", 1)
        total += _SECONDS_AN_OPERATION + _SECONDS_A_NUMBER * numbers_of(equation)
        total += min(inner) if name == "cond" else sum(inner) * repeats
        total += _SECONDS_A_CALLBACK * name.endswith("_callback") + _SECONDS_A_SOLVE * (name in _SOLVES)
        total += equation.params["call"].source.seconds if name == opaque_p.name else 0
    return total
