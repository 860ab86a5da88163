"""JAX's element-wise operations, in terms of sums, products, `where` and the functions of `curves`."""

import functools
from collections.abc import Callable
from fractions import Fraction

import numpy as np

from jaxtraj.expressions.intervals.curves import CURVES
from jaxtraj.expressions.intervals.expressions import Expressions, Sum
from jaxtraj.expressions.intervals.rewriting import logarithm

_CURVES = CURVES.keys() - {"entropy", "relu", "step", "log"}  # Three are no primitives, and `log` has a rule.
_POWERS = {"sqrt": Fraction(1, 2), "rsqrt": Fraction(-1, 2), "square": Fraction(2)}
_UNCHANGED = ("convert_element_type", "stop_gradient", "real")
_ONE = Sum({}, Fraction(1))


class Operations(Expressions):
    """The method `_on_name` is the primitive `name`. Each is an identity of real numbers."""

    def __init__(self, lower: np.ndarray) -> None:
        """`lower` has the bounds of the variables."""
        super().__init__(len(lower))
        self.lower = lower

    def rule(self, name: str) -> Callable[..., Sum] | None:
        """The rule of a primitive, if there is one."""
        if name in _CURVES:
            return functools.partial(self.call, name)
        if name in _POWERS:
            return functools.partial(self.power, p=_POWERS[name])
        return (lambda u: u) if name in _UNCHANGED else getattr(self, f"_on_{name}", None)

    def _on_add(self, u: Sum, v: Sum) -> Sum:
        return self.combine((1, u), (1, v))

    def _on_sub(self, u: Sum, v: Sum) -> Sum:
        return self.combine((1, u), (-1, v))

    def _on_neg(self, u: Sum) -> Sum:
        return self.combine((-1, u))

    def _on_mul(self, u: Sum, v: Sum) -> Sum:
        return self.multiply(u, v)

    _on_add_any, _on_and = _on_add, _on_mul

    def _on_div(self, u: Sum, v: Sum) -> Sum:
        return self.multiply(u, self.power(v, Fraction(-1)))

    def _on_pow(self, u: Sum, v: Sum) -> Sum:
        if not v.terms:
            return self.combine((1, self.power(u, v.constant)), (0, v))
        positive = self.call("exp", self.multiply(v, self.call("log", u)))
        if not u.terms and u.constant > 0:
            return positive
        return self.where(self._on_gt(u, Sum({})), positive, self._odd_power(u, v))

    def _odd_power(self, u: Sum, v: Sum) -> Sum:
        """`u^v` for `u <= 0`: of the size of `|u|^v`, with either sign unless `u` is 0; or else undefined."""
        size = self.call("exp", self.multiply(v, self.call("log", self.call("abs", u))))
        of_zero = self.where(self._on_gt(v, Sum({})), Sum({}), self.unknown(1, float("inf")))
        power = self.where(self._on_lt(u, Sum({})), self.multiply(self.unknown(-1, 1), size), of_zero)
        # It is NaN unless `v` is whole, so it gets a need that may or may not be met.
        return power._replace(needs=power.needs | {("nonnegative", self.node(self.unknown(-1, 1)))})

    def _on_cbrt(self, u: Sum) -> Sum:
        return self.multiply(self._on_sign(u), self.power(self.call("abs", u), Fraction(1, 3)))

    def _on_exp2(self, u: Sum) -> Sum:
        return self._on_pow(self.number(2), u)

    def _on_expm1(self, u: Sum) -> Sum:
        return self._on_sub(self.call("exp", u), _ONE)

    def _on_log(self, u: Sum) -> Sum:
        return logarithm(self, u, self.lower)

    def _on_log2(self, u: Sum) -> Sum:
        return self._on_div(self._on_log(u), self.call("log", self.number(2)))

    def _on_log1p(self, u: Sum) -> Sum:
        return self.call("log", self._on_add(u, _ONE))

    def _on_erfc(self, u: Sum) -> Sum:
        return self._on_sub(_ONE, self.call("erf", u))

    def _on_acos(self, u: Sum) -> Sum:
        return self._on_sub(self._right_angle(), self.call("asin", u))

    def _on_acosh(self, u: Sum) -> Sum:
        root = self.power(self._on_sub(self.power(u, Fraction(2)), _ONE), Fraction(1, 2))
        return self.call("log", self._on_add(u, root))

    def _on_atanh(self, u: Sum) -> Sum:
        return self.combine(
            (Fraction(1, 2), self._on_log1p(u)), (Fraction(-1, 2), self._on_log1p(self._on_neg(u)))
        )

    def _on_atan2(self, y: Sum, x: Sum) -> Sum:
        """By the quotient that is at most 1 in size, so that neither axis is a pole."""
        zero, right = Sum({}), self._right_angle()
        turn = self.where(self._on_lt(y, zero), self._on_neg(right), right)
        flat = self.combine(
            (1, self.call("atan", self._on_div(y, x))), (2, self.where(self._on_lt(x, zero), turn, zero))
        )
        steep = self.where(
            self._on_ne(y, zero), self._on_sub(turn, self.call("atan", self._on_div(x, y))), zero
        )
        return self.where(self._on_gt(self.call("abs", x), self.call("abs", y)), flat, steep)

    def _right_angle(self) -> Sum:
        return self.call("asin", _ONE)

    def _on_ceil(self, u: Sum) -> Sum:
        return self._on_neg(self.call("floor", self._on_neg(u)))

    def _on_sign(self, u: Sum) -> Sum:
        return self._on_sub(self.call("step", u), self.call("step", self._on_neg(u)))

    def _on_max(self, u: Sum, v: Sum) -> Sum:
        for low, other in ((u, v), (v, u)):
            if self.infinity(low) < 0:
                return other
        u, v = (u, v) if u.terms else (v, u)
        return self._on_add(v, self.call("relu", self._on_sub(u, v)))

    def _on_min(self, u: Sum, v: Sum) -> Sum:
        return self._on_neg(self._on_max(self._on_neg(u), self._on_neg(v)))

    def _on_clamp(self, low: Sum, u: Sum, high: Sum) -> Sum:
        return self._on_min(self._on_max(u, low), high)

    def _difference(self, u: Sum, v: Sum) -> Sum:
        """What has the sign of a comparison."""
        return self._on_sub(u, v)

    def _on_gt(self, u: Sum, v: Sum) -> Sum:
        if side := self.infinity(u) - self.infinity(v):
            return self._truth(self.number(side > 0), v if self.infinity(u) else u)
        return self._truth(self.call("step", self._difference(u, v)), u, v)

    def _on_lt(self, u: Sum, v: Sum) -> Sum:
        return self._on_gt(v, u)

    def _on_le(self, u: Sum, v: Sum) -> Sum:
        return self._on_not(self._on_gt(u, v))

    def _on_ge(self, u: Sum, v: Sum) -> Sum:
        return self._on_not(self._on_gt(v, u))

    def _on_ne(self, u: Sum, v: Sum) -> Sum:
        if self.infinity(u) != self.infinity(v):
            return self._truth(_ONE, v if self.infinity(u) else u)
        return self._truth(self.call("step", self.call("abs", self._difference(u, v))), u, v)

    def _on_eq(self, u: Sum, v: Sum) -> Sum:
        return self._on_not(self._on_ne(u, v))

    def _on_is_finite(self, u: Sum) -> Sum:
        return self._truth(_ONE, u)

    def _truth(self, truth: Sum, *compared: Sum) -> Sum:
        return self.doubted(truth, self.combine(*((0, u) for u in compared)))

    def _on_not(self, u: Sum) -> Sum:
        return self._on_sub(_ONE, u)

    def _on_or(self, u: Sum, v: Sum) -> Sum:
        return self._on_not(self.multiply(self._on_not(u), self._on_not(v)))
