"""A jaxpr as a flat list of NumPy calls, with counts of what running it and compiling it would cost.

Calls are inlined, constants are folded, and what is repeated or never used is dropped. A broadcast is put off
until an operation needs it.
"""

import contextlib
import contextvars
import functools
import math
import operator
import sys
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax.core
import numpy as np
from jax.extend.core import JaxprEqn

from jaxtraj.backend.forks import can_compile, require_compiler
from jaxtraj.base.jaxprs import (
    UNCHANGED,
    Atom,
    Body,
    Shape,
    bind,
    call,
    called,
    dtype_of,
    numbers_of,
    scan_parts,
    shape_of,
    while_parts,
)
from jaxtraj.symbolic.numeric import Function, NoRule, arrays, elementwise, indexing, linear, opaque

RULES = elementwise.RULES | arrays.RULES | indexing.RULES | linear.RULES
_VIEWS = ("reshape", "squeeze", "slice", "transpose", "rev", "split", "unstack")

# Costs are in calls of NumPy, of about 1.5 µs each. They are fixed, so that no choice depends on the clock.
_NUMBERS_IN_A_CALL = 1000
_PRODUCTS_IN_A_NUMBER = 16  # Of a matrix product.
_A_RESHAPE, _A_BROADCAST, _A_MATRIX, _LOCATING = 0.3, 2, 3, 20
_COMPILING_AT_ALL, _COMPILING_A_STEP = 30_000, 1500
_PASSES_EXPECTED = 8  # Of a `while` loop.

allowance: contextvars.ContextVar[list[float]] = contextvars.ContextVar("allowance")
"""Its one number is what the `while` loops of the present run may still cost."""


class TooSlow(Exception):
    """A loop has used up the `allowance`."""


class _Value:
    """What a step will give, or with no step an input or a constant. `shape` may still need a broadcast."""

    __slots__ = ("constant", "register", "shape")

    def __init__(self, shape: tuple[int, ...], constant: np.ndarray | None = None) -> None:
        self.shape, self.constant, self.register = shape, constant, -1


class _PlannedCall(NamedTuple):
    function: Function
    operands: Sequence[_Value]
    result: _Value
    cost: float
    size: int  # The steps inside it, itself included.


class Plan:
    """The function of a jaxpr. Making one raises `NoRule` if some operation cannot run in NumPy."""

    def __init__(self, jaxpr: Body) -> None:
        if jaxpr.effects:
            raise NoRule
        builder, inputs = _Builder(), [_Value(shape_of(variable)) for variable in jaxpr.invars]
        outputs = list(map(builder.whole, call(jaxpr, inputs, builder.add), jaxpr.outvars))
        live, steps = set(outputs), []
        for step in reversed(builder.steps):
            if step.result in live:
                steps.append((step, {value for value in step.operands if value not in live}))
                live.update(step.operands)
        self.cost = sum(step.cost for step, _ in steps)
        self.size = sum(step.size for step, _ in steps)
        constants = [value for value in live if value.constant is not None]
        for register, value in enumerate([*inputs, *constants]):
            value.register = register
        self._registers, self._steps, free = [value.constant for value in constants], [], []
        for step, last_used in reversed(steps):  # Registers are used again, which frees their arrays.
            free += [value.register for value in last_used]
            if not free:
                free.append(len(inputs) + len(self._registers))
                self._registers.append(None)
            step.result.register = free.pop()
            self._steps.append((step.function, _getter(step.operands), step.result.register))
        self._outputs = _getter(outputs)

    @property
    def compiling(self) -> float:
        """What compiling it would cost."""
        return _cost_of_compiling(self.size)

    def __call__(self, *inputs: np.ndarray) -> Sequence[np.ndarray]:
        """The outputs, which may share memory with the inputs and the constants."""
        registers = [*inputs, *self._registers]
        for function, operands, result in self._steps:
            registers[result] = function(*operands(registers))
        return self._outputs(registers)


def _cost_of_compiling(steps: int) -> float:
    return _COMPILING_AT_ALL + _COMPILING_A_STEP * steps if can_compile() else sys.float_info.max


def _getter(values: Sequence[_Value]) -> Function:
    registers = [value.register for value in values]
    if len(registers) > 1:
        return operator.itemgetter(*registers)
    return operator.itemgetter(slice(registers[0], registers[0] + 1) if registers else slice(0))


class _Builder:
    """Collects the steps of a plan. Each is made once, however often the jaxpr repeats it."""

    def __init__(self) -> None:
        self.steps: list[_PlannedCall] = []
        self._known: dict[Hashable, Any] = {}

    def add(self, equation: JaxprEqn, operands: list[_Value]) -> list[_Value]:
        """A rule for `call`."""
        name, atoms = equation.primitive.name, equation.invars
        if name in UNCHANGED:
            return operands
        if body := called(equation, operands):
            return call(*body, self.add)
        values = list(map(self._value, operands, atoms))
        if name == "cond" and values[0].constant is not None:
            return call(equation.params["branches"][int(values[0].constant)], values[1:], self.add)
        # With the shapes, since one value may stand for several broadcasts of itself.
        key = (name, *values, *map(shape_of, atoms), *equation.params.values())
        try:
            found = self._known.get(key)
        except TypeError:  # A parameter has no hash.
            return self._results(equation, values)
        return found or self._known.setdefault(key, self._results(equation, values))

    def _results(self, equation: JaxprEqn, values: list[_Value]) -> list[_Value]:
        name, shapes = equation.primitive.name, list(map(shape_of, equation.outvars))
        if name == "broadcast_in_dim":
            return [self._reshaped(values[0], arrays.aligned(equation, values[0].shape))]
        if name == "convert_element_type" and dtype_of(equation.invars[0]) == dtype_of(equation.outvars[0]):
            return values
        function, cost, size = _planned(equation)
        if name in elementwise.RULES:
            shape = max((value.shape for value in values), key=len)
            if shape != shapes[0]:
                shape = np.broadcast_shapes(*(value.shape for value in values))
            return [self._step(function, values, shape, 1 + math.prod(shape) / _NUMBERS_IN_A_CALL)]
        values = list(map(self.whole, values, equation.invars))
        if isinstance(function, indexing.Indexed):
            function, values[1] = function.apply, self._step(function.locate, [values[1]], (), _LOCATING)
        if not equation.primitive.multiple_results:
            return [self._step(function, values, shapes[0], cost, size)]
        every = self._step(function, values, (), cost, size)
        return [self._step(operator.itemgetter(k), [every], shape, 0, 0) for k, shape in enumerate(shapes)]

    def whole(self, operand: object, atom: Atom) -> _Value:
        """The operand in its full shape."""
        value, shape = self._value(operand, atom), shape_of(atom)
        if value.shape == shape:
            return value
        if (value, shape) not in self._known:
            spread = functools.partial(np.broadcast_to, shape=shape)
            self._known[value, shape] = self._step(spread, [value], shape, _A_BROADCAST, 0)
        return self._known[value, shape]

    def _reshaped(self, value: _Value, shape: tuple[int, ...]) -> _Value:
        if shape == value.shape:
            return value
        return self._step(operator.methodcaller("reshape", shape), [value], shape, _A_RESHAPE, 0)

    def _value(self, operand: object, atom: Atom) -> _Value:
        if isinstance(operand, _Value):
            return operand
        constant = _as_numpy(operand, atom)
        if constant.ndim:
            return _Value(constant.shape, constant)
        return self._known.setdefault((constant.dtype, constant.tobytes()), _Value((), constant))

    def _step(
        self, function: Function, values: list[_Value], shape: Shape, cost: float, size: int = 1
    ) -> _Value:
        if size <= 1 and all(value.constant is not None for value in values):
            return _Value(shape, function(*(value.constant for value in values)))
        self.steps.append(_PlannedCall(function, values, _Value(shape), cost, size))
        return self.steps[-1].result


def evaluate(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
    """Run one equation on known values, at once, even in the middle of a trace. With no rule, JAX does."""
    if equation.primitive.name in UNCHANGED:
        return operands
    if body := called(equation, operands):
        return call(*body, evaluate)
    with contextlib.suppress(NoRule, TooSlow), np.errstate(all="ignore"):
        function, cost, size = _planned(equation)
        allowance.set([_cost_of_compiling(size)])
        if size == 1 or cost < allowance.get()[0]:
            results = function(*map(_as_numpy, operands, equation.invars))
            return list(results) if equation.primitive.multiple_results else [results]
    require_compiler()
    with jax.core.eval_context():
        results = bind(equation, operands)
    return [np.asarray(a) if is_native(v) else a for a, v in zip(results, equation.outvars)]


def _as_numpy(value: object, atom: Atom) -> np.ndarray:
    if not is_native(atom) or isinstance(value, jax.core.Tracer):
        raise NoRule
    return np.asarray(value, dtype_of(atom))


def is_native(atom: Atom) -> bool:
    """Whether NumPy has the type, as it has not for a key or for bfloat16."""
    dtype = getattr(atom.aval, "dtype", None)
    return isinstance(dtype, np.dtype) and dtype.isbuiltin == 1 and dtype.kind in "biufc"


def _planned(equation: JaxprEqn) -> tuple[Function, float, int]:
    """The function of an equation that is no call, its cost, and the number of its steps."""
    name = equation.primitive.name
    if equation.effects or not all(map(is_native, equation.outvars)):
        raise NoRule
    if name in _LOOPS:
        return _LOOPS[name](equation)
    if name in opaque.RULES:
        return opaque.RULES[name](equation), 1, opaque.STEPS_TO_COMPILE
    if name not in RULES:
        raise NoRule
    numbers = 0 if name in _VIEWS else numbers_of(equation, _PRODUCTS_IN_A_NUMBER)
    calls = _A_MATRIX * math.prod(shape_of(equation.invars[0])[:-2]) if name in linear.ONE_BY_ONE else 1
    return RULES[name](equation), calls + numbers / _NUMBERS_IN_A_CALL, 1


def _cond(equation: JaxprEqn) -> tuple[Function, float, int]:
    branches = list(map(Plan, equation.params["branches"]))
    cost, size = max(branch.cost for branch in branches), sum(branch.size for branch in branches)
    return lambda index, *operands: branches[int(index)](*operands), 1 + cost, 2 + size


def _while(equation: JaxprEqn) -> tuple[Function, float, int]:
    test, body = (Plan(jaxpr) for jaxpr, _ in while_parts(equation, [])[:2])
    cost = 2 + test.cost + body.cost

    def loop(*operands: np.ndarray) -> Sequence[np.ndarray]:
        (_, tested), (_, held), carry = while_parts(equation, operands)
        left = allowance.get([math.inf])
        while (again := test(*tested, *carry)[0]).any():
            left[0] -= cost
            if left[0] < 0:
                raise TooSlow
            old, carry = carry, body(*held, *carry)
            if not again.all():  # Under `vmap` each lane has its own test.
                masks = [again.reshape(again.shape + (1,) * (np.ndim(a) - again.ndim)) for a in old]
                carry = list(map(np.where, masks, carry, old))
        return carry

    return loop, _PASSES_EXPECTED * cost, 2 + test.size + body.size


def _scan(equation: JaxprEqn) -> tuple[Function, float, int]:
    body, length = Plan(equation.params["jaxpr"]), equation.params["length"]

    def loop(*operands: np.ndarray) -> list[np.ndarray]:
        held, carry, scanned = scan_parts(equation, operands)
        outputs = [np.empty(shape_of(v), dtype_of(v)) for v in equation.outvars[len(carry) :]]
        for index in range(length)[:: -1 if equation.params["reverse"] else 1]:
            results = body(*held, *carry, *[array[index] for array in scanned])
            carry = results[: len(carry)]
            for output, result in zip(outputs, results[len(carry) :]):
                output[index] = result
        return [*carry, *outputs]

    return loop, length * (2 + body.cost), 2 + body.size


_LOOPS = {"cond": _cond, "while": _while, "scan": _scan}
