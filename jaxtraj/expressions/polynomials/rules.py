"""The rules of `Walker` for arrays of polynomials."""

import dataclasses
import math

import numpy as np
from jax.extend.core import JaxprEqn
from numpy.typing import ArrayLike

from jaxtraj.base.jaxprs import Shape, dtype_of, shape_of
from jaxtraj.base.rounding import EPS
from jaxtraj.expressions.polynomials.arrays import Matrix, PolynomialAlgebra, require_room
from jaxtraj.symbolic.layout_ops import places
from jaxtraj.symbolic.precision import is_narrowing, roundoff_of
from jaxtraj.symbolic.walker import Value, Varying, Walker

_SIGNS = {"add": (1, 1), "add_any": (1, 1), "sub": (1, -1), "neg": (-1,)}


@dataclasses.dataclass
class _Root(Varying):
    """A root or an absolute value is not quadratic, but its `square` may be."""

    square: Matrix


class Interpreter(PolynomialAlgebra, Walker[Matrix]):
    """Runs equations on arrays of polynomials. What is not quadratic is a fault, until it is used."""

    reserve = staticmethod(require_room)  # pyright: ignore

    def elementwise(self, equation: JaxprEqn, shape: Shape, *operands: Value) -> Matrix | Varying | None:
        """Arithmetic in at least single precision."""
        rule = getattr(self, f"_rule_{equation.primitive.name}", None)
        return (
            rule(equation, shape, *operands) if rule and dtype_of(equation.outvars[0]).itemsize >= 4 else None
        )

    def unknown(self, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
        """Faults, which name the first operation that was not quadratic."""
        earlier = self.fault_in(self.stack([a for a in operands if isinstance(a, Varying)]))
        cause = earlier[1] if earlier else f"`{equation.primitive.name}`"
        return [Varying(self.faults(cause, math.prod(s)), s) for s in map(shape_of, equation.outvars)]

    def _sum(self, shape: Shape, *weighted: tuple[ArrayLike, Value]) -> Matrix:
        count = math.prod(shape)
        matrix = self.join([self.data(value, shape) for _, value in weighted])
        weights = np.concatenate([np.broadcast_to(weight, count) for weight, _ in weighted])
        sources = np.arange(len(weights))
        return self.combine(weights, sources % max(count, 1), sources, matrix, count)

    def _rule_add(self, equation: JaxprEqn, shape: Shape, *operands: Value) -> Matrix:
        return self._sum(shape, *zip(_SIGNS[equation.primitive.name], operands))

    _rule_add_any = _rule_sub = _rule_neg = _rule_add

    def _rule_convert_element_type(self, _: JaxprEqn, shape: Shape, value: Varying) -> Varying:
        return value

    _rule_stop_gradient = _rule_convert_element_type

    def _rule_mul(self, equation: JaxprEqn, shape: Shape, left: Value, right: Value) -> Matrix:
        if left is right and isinstance(left, _Root):
            return left.square
        return self.multiply([self.data(left, shape), self.data(right, shape)], equation.primitive.name)

    def _rule_div(self, _: JaxprEqn, shape: Shape, left: Value, right: Value) -> Matrix | None:
        divisor, is_known = self.constant_parts(self.data(right, shape))
        if not is_known.all():
            return None
        size, radius = np.abs(np.real(divisor)), np.imag(divisor)
        error = np.where(np.frexp(size)[0] == 0.5, 0, EPS / size) + 2 * radius / size**2
        radius = np.where(2 * radius < size, error, np.inf)
        return self._sum(shape, (1 / np.real(divisor) + 1j * radius, left))

    def _rule_square(self, equation: JaxprEqn, shape: Shape, value: Varying) -> Matrix:
        return self._rule_mul(equation, shape, value, value)

    def _rule_integer_pow(self, equation: JaxprEqn, shape: Shape, value: Varying) -> Matrix | None:
        return self._rule_pow(equation, shape, value, equation.params["y"])

    def _rule_pow(
        self, equation: JaxprEqn, shape: Shape, value: Varying, exponent: Value | int
    ) -> Matrix | None:
        if isinstance(exponent, Varying) or not np.isin(exponent, (0, 1, 2)).all():
            return None
        square = Varying(self._rule_square(equation, value.shape, value), value.shape)
        powers = self.join([self.data(power, shape) for power in (1.0, value, square)])
        return self.take(powers, np.ravel(np.asarray(exponent, int) * math.prod(shape) + places(shape)))

    def _rule_sqrt(self, equation: JaxprEqn, shape: Shape, value: Varying) -> Varying:
        return _Root(self.data(self.unknown(equation, [value])[0]), shape, value.data)

    def _rule_abs(self, equation: JaxprEqn, shape: Shape, value: Varying) -> Varying:
        square = self._rule_square(equation, shape, value)
        return _Root(self.data(self.unknown(equation, [value])[0]), shape, square)


class RoundedInterpreter(Interpreter):
    """At any point, the value that JAX computes is that of some coefficients within the radii."""

    def apply(self, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
        """The results of one equation, with its roundings."""
        self.roundoff = roundoff_of(equation)
        results = super().apply(equation, operands)
        if is_narrowing(equation) and isinstance(value := results[0], Varying):
            return [Varying(self._sum(value.shape, (1 + 1j * self.roundoff, value)), value.shape)]
        return results
