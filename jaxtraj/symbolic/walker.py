"""The one walk through a jaxpr on arrays of something other than numbers, such as expressions.

It follows calls and control flow, moves data, and turns reductions and matrix products into sums and
products. An algebra subclasses it and gives only its arithmetic. Known values stay NumPy arrays.
"""

import abc
import dataclasses
import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any, Generic, TypeVar

import numpy as np
from jax.extend.core import JaxprEqn
from numpy.typing import ArrayLike

from jaxtraj.base.jaxprs import (
    CALLS,
    HIGH_LEVEL,
    UNCHANGED,
    Shape,
    call,
    called,
    numbers_of,
    scan_parts,
    shape_of,
    while_parts,
)
from jaxtraj.base.trees import is_float
from jaxtraj.symbolic import layout_ops
from jaxtraj.symbolic.layout_ops import groups, places
from jaxtraj.symbolic.numeric.plan import evaluate

_MOST_PASSES = 10_000  # Of one loop.
_LOOPS = ("scan", "while", "cond")
NESTING = (*CALLS, HIGH_LEVEL, *_LOOPS)
# Each of these, and of the loops, has the method of its name.
_SUMS = ("reduce_sum", "reduce_prod", "cumsum", "scatter-add", "dot_general")
Data = TypeVar("Data")
"""The elements of an array in one row, in an algebra's own form."""


@dataclasses.dataclass
class Varying:
    """An array that is not known. `data` holds its elements in one row, in the algebra's own form."""

    data: Any
    shape: Shape


Value = Varying | np.ndarray
"""What a walker holds for a variable."""


def vector(elements: Iterable[object]) -> np.ndarray:
    """Objects, such as expressions, as the data of a `Varying`."""
    return np.fromiter(elements, object)


class Walker(abc.ABC, Generic[Data]):
    """`apply` is a rule for `Traced.interpret`."""

    @abc.abstractmethod
    def constants(self, values: np.ndarray) -> Data:
        """Known numbers as data."""

    def join(self, parts: list[Data]) -> Data:
        """The elements of all the parts, end to end. This and `take` suit data that are NumPy vectors."""
        return np.concatenate(parts)  # pyright: ignore

    def take(self, data: Data, places: np.ndarray) -> Data:
        """The elements at some places."""
        return data[places]  # pyright: ignore

    @abc.abstractmethod
    def combine(
        self, weights: ArrayLike, targets: ArrayLike, sources: ArrayLike, data: Data, count: int
    ) -> Data:
        """`count` sums: each source element, times its weight, is added to its target. These broadcast."""

    @abc.abstractmethod
    def multiply(self, factors: list[Data], name: str) -> Data:
        """The product, element by element, for the operation `name`."""

    @abc.abstractmethod
    def elementwise(self, equation: JaxprEqn, shape: Shape, *operands: Value) -> Data | Varying | None:
        """The result of any other operation on floats: its data or a `Varying`, or None for no rule."""

    @abc.abstractmethod
    def unknown(self, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
        """The results of an equation that has no rule. It may raise."""

    def reserve(self, terms: float) -> None:  # noqa: B027
        """Raise if a step of this many terms is too large."""

    def apply(self, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
        """The results of one equation."""
        name, results = equation.primitive.name, None
        if not equation.outvars:
            return []
        if not _any_varies(operands):
            return evaluate(equation, operands)
        if name in UNCHANGED and name != "stop_gradient":  # That one changes the derivatives.
            return operands
        if name != "custom_linear_solve" and (body := called(equation, operands)):
            return call(*body, self.apply)
        if name in _LOOPS:
            results = getattr(self, f"_{name}")(equation, operands)
        elif layout_ops.data_positions(equation):
            results = self._move(equation, operands)
        elif is_float(equation.outvars[0].aval):
            rule = getattr(self, f"_{name}".replace("-", "_")) if name in _SUMS else self.elementwise
            shape = shape_of(equation.outvars[0])
            if (result := rule(equation, shape, *operands)) is not None:
                return [result if isinstance(result, Varying) else Varying(result, shape)]
        return self.unknown(equation, operands) if results is None else results

    def data(self, value: Value | float, shape: Shape | None = None) -> Data:
        """The elements of a value, known or not, broadcast to `shape`."""
        if not isinstance(value, Varying):
            return self.constants(np.ravel(value if shape is None else np.broadcast_to(value, shape)))
        if shape in (None, value.shape):
            return value.data
        return self._at(value.data, np.broadcast_to(places(value.shape), shape)).data

    def stack(self, values: Sequence[Value]) -> Data:
        """The elements of all the values, end to end."""
        return self.join([self.data(value) for value in values])

    def _at(self, data: Data, places: np.ndarray) -> Varying:
        return Varying(self.take(data, np.ravel(places)), np.shape(places))

    def _move(self, equation: JaxprEqn, operands: list[Value]) -> list[Value] | None:
        positions = layout_ops.data_positions(equation)
        if _any_varies([a for position, a in enumerate(operands) if position not in positions]):
            return None
        data = self.stack([operands[position] for position in positions])
        origins = layout_ops.origins(equation, operands)
        return None if origins is None else [self._at(data, origin) for origin in origins]

    def _cond(self, equation: JaxprEqn, operands: list[Value]) -> list[Value] | None:
        (index, *rest), branches = operands, equation.params["branches"]
        return None if isinstance(index, Varying) else call(branches[int(index)], rest, self.apply)

    def _while(self, equation: JaxprEqn, operands: list[Value]) -> list[Value] | None:
        (test, tested), (body, held), carry = while_parts(equation, operands)
        for passes in itertools.count(1):
            (again,) = call(test, [*tested, *carry], self.apply)
            if isinstance(again, Varying) or not again:
                return None if again else list(carry)
            _require_short(passes)
            carry = call(body, [*held, *carry], self.apply)

    def _scan(self, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
        params = equation.params
        _require_short(params["length"])
        held, carry, scanned = scan_parts(equation, operands)
        count, order, outputs = len(carry), -1 if params["reverse"] else 1, []
        for index in range(params["length"])[::order]:
            slices = [
                self._at(a.data, places(a.shape)[index]) if isinstance(a, Varying) else np.asarray(a)[index]
                for a in scanned
            ]
            results = call(params["jaxpr"], [*held, *carry, *slices], self.apply)
            carry = results[:count]
            outputs.append(results[count:])
        carry = list(carry)
        for k, shape in enumerate(map(shape_of, equation.outvars[count:])):
            column = [output[k] for output in outputs[::order]]
            carry.append(
                Varying(self.stack(column), shape) if _any_varies(column) else np.reshape(column, shape)
            )
        return carry

    def _add_groups(self, weights: ArrayLike, groups: np.ndarray, data: Data) -> Data:
        return self.combine(weights, np.arange(len(groups))[:, None], groups, data, len(groups))

    def _reduce_sum(self, equation: JaxprEqn, _: Shape, value: Value) -> Data:
        return self._add_groups(1, groups(value.shape, equation.params["axes"]), self.data(value))

    def _reduce_prod(self, equation: JaxprEqn, shape: Shape, value: Varying) -> Data:
        factors = [self.take(value.data, column) for column in groups(value.shape, equation.params["axes"]).T]
        return self.multiply(factors, "reduce_prod") if factors else self.data(1.0, shape)

    def _cumsum(self, equation: JaxprEqn, shape: Shape, value: Varying) -> Data:
        lines = groups(shape, (equation.params["axis"],))[:, :: -1 if equation.params["reverse"] else 1]
        self.reserve(lines.size * lines.shape[1] / 2)
        later, earlier = np.tril_indices(lines.shape[1])
        return self.combine(1, lines[:, later], lines[:, earlier], value.data, lines.size)

    def _scatter_add(
        self, equation: JaxprEqn, shape: Shape, start: Value, indices: Value, updates: Value
    ) -> Data | None:
        if isinstance(indices, Varying):
            return None
        targets = np.append(places(shape), layout_ops.scatter_targets(equation, indices))
        sources = np.flatnonzero(targets >= 0)
        return self.combine(1, targets[sources], sources, self.stack([start, updates]), math.prod(shape))

    def _dot_general(self, equation: JaxprEqn, shape: Shape, left: Value, right: Value) -> Data:
        self.reserve(numbers_of(equation))
        lefts, rights = layout_ops.dot_places(equation)
        pairs = np.broadcast_arrays(lefts[:, :, None], rights[:, None])
        lefts, rights = (pair.reshape(math.prod(shape), pair.shape[-1]) for pair in pairs)  # A row a result.
        if not isinstance(left, Varying):
            return self._add_groups(np.asarray(left, float).ravel()[lefts], rights, self.data(right))
        if not isinstance(right, Varying):
            return self._add_groups(np.asarray(right, float).ravel()[rights], lefts, left.data)
        factors = [self._at(left.data, lefts).data, self._at(right.data, rights).data]
        return self._add_groups(1, places(lefts.shape), self.multiply(factors, "dot_general"))


def _any_varies(values: Sequence[Value]) -> bool:
    return any(isinstance(value, Varying) for value in values)


def _require_short(passes: int) -> None:
    if passes > _MOST_PASSES:
        raise ValueError(f"A proof cannot follow a loop of more than {_MOST_PASSES:,} passes.")
