"""The functions of one variable that a proof knows: the range of each, of its slopes and of its inverse."""

import dataclasses
import functools
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np

from jaxtraj.expressions.intervals import ranges
from jaxtraj.expressions.intervals.arithmetic import EVERYTHING, ONE, POSITIVE, ZERO, Interval, exactly
from jaxtraj.expressions.intervals.ranges import PI, TWO, UNIT, Rule, cos, exp, rising, sin, square, tan

_HALF, _QUARTER = exactly(0.5), exactly(0.25)
_NEARLY_RIGHT_ANGLE = 1.57


@dataclasses.dataclass(frozen=True)
class Curve:
    """A function `w = φ(u)`.

    Attributes:
        value: The range of `φ`.
        slope: A range that holds `(φ(a) - φ(b)) / (a - b)`, where `φ` is defined on the whole interval.
        bend: Likewise for `φ''`. A convex kink has an infinite one.
        inverse: From the ranges of `w` and `u`, a range of the `u` that can give such a `w`.
        needs: The keys of `DOMAINS` that `u` must be in.
        has_jumps: Whether it is constant between jumps.
    """

    value: Rule
    slope: Rule
    bend: Rule
    inverse: Callable[[Interval, Interval], Interval] = lambda w, u: u
    needs: tuple[str, ...] = ()
    has_jumps: bool = False

    def is_defined_on(self, u: Interval) -> Any:
        """Where the function has no gap in the interval. Its end may be a pole."""
        is_defined = np.True_
        for need in self.needs:
            is_defined = is_defined & (u.low >= DOMAINS[need].low) & (u.high <= DOMAINS[need].high)
        return is_defined & ~((u.low < 0) & (u.high > 0)) if "nonzero" in self.needs else is_defined


DOMAINS = {"nonnegative": POSITIVE, "unit": UNIT, "nonzero": EVERYTHING}


@functools.lru_cache(maxsize=1024)
def power(p: Fraction) -> Curve:
    """`u^p`. Unless `p` is whole, `u` may not be negative."""
    root, first, second = ranges.power(1 / abs(p)), float(p), float(p * (p - 1))

    def inverse(w: Interval, u: Interval) -> Interval:
        if p.denominator == 1 and p % 2:
            return ranges.odd(root, w if p > 0 else w.reciprocal())
        w = w.clipped(0, np.inf)
        size = root(w if p > 0 else w.reciprocal())
        return ranges.either_sign(size, u) if p.denominator == 1 else size

    return Curve(
        ranges.power(p),
        lambda u: Interval.rounded(first, first) * ranges.power(p - 1)(u),
        lambda u: Interval.rounded(second, second) * ranges.power(p - 2)(u),
        inverse,
        ("nonnegative",) * (p.denominator > 1) + ("nonzero",) * (p < 0),
    )


def _kink(left: float) -> Rule:
    """The slope of a function that has the slope `left` below 0, and 1 above."""
    return lambda u: Interval(np.where(u.low >= 0, 1, left), np.where((u.high > 0) | (u.low >= 0), 1, left))


def _kink_bend(u: Interval) -> Interval:
    return POSITIVE.where(u.has_zero(), ZERO)


def _stairs(function: Any, inverse: Any) -> Curve:
    def flat_or_not(u: Interval) -> Interval:
        return ZERO.where(function(u.low) == function(u.high), EVERYTHING)

    def value(u: Interval) -> Interval:
        return Interval.of(function(u.low), function(u.high))

    return Curve(value, flat_or_not, flat_or_not, inverse, has_jumps=True)


def _monotone(value: Rule, slope: Rule, bend: Rule, inverse: Rule, *needs: str) -> Curve:
    return Curve(value, slope, bend, lambda w, u: inverse(w), needs)


def _tanh_slope(u: Interval) -> Interval:
    return square(ranges.cosh(u)).reciprocal()


def _erf_slope(u: Interval) -> Interval:
    return TWO * ranges.power(Fraction(-1, 2))(PI) * exp(-square(u))


def _atan_inverse(w: Interval) -> Interval:
    most = _NEARLY_RIGHT_ANGLE
    u = rising(np.tan)(w.clipped(-most, most))
    return Interval(np.where(w.low < -most, -np.inf, u.low), np.where(w.high > most, np.inf, u.high))


def _root(u: Interval, halves: int) -> Interval:
    return ranges.power(Fraction(halves, 2))(u)


CURVES: dict[str, Curve] = {
    "exp": _monotone(exp, exp, exp, ranges.log),
    "log": _monotone(
        ranges.log, Interval.reciprocal, lambda u: -square(u).reciprocal(), exp, "nonnegative", "nonzero"
    ),
    "entropy": Curve(
        ranges.entropy, lambda u: ranges.log(u) + ONE, Interval.reciprocal, needs=("nonnegative",)
    ),
    "sin": Curve(sin, cos, lambda u: -sin(u)),
    "cos": Curve(cos, lambda u: -sin(u), lambda u: -cos(u)),
    "tan": Curve(
        tan,
        lambda u: EVERYTHING.where(ranges.has_pole_of_tan(u), ONE + square(tan(u))),
        lambda u: TWO * tan(u) * (ONE + square(tan(u))),
    ),
    "asin": _monotone(
        ranges.asin,
        lambda u: _root(ONE - square(u), -1),
        lambda u: u * _root(ONE - square(u), -3),
        sin,
        "unit",
    ),
    "atan": _monotone(
        ranges.atan,
        lambda u: (ONE + square(u)).reciprocal(),
        lambda u: -TWO * u * square(ONE + square(u)).reciprocal(),
        _atan_inverse,
    ),
    "sinh": _monotone(ranges.sinh, ranges.cosh, ranges.sinh, ranges.asinh),
    "cosh": Curve(
        ranges.cosh,
        ranges.sinh,
        ranges.cosh,
        lambda w, u: ranges.either_sign(rising(np.arccosh, Interval(1.0, np.inf))(w), u),
    ),
    "tanh": _monotone(
        ranges.tanh, _tanh_slope, lambda u: -TWO * ranges.tanh(u) * _tanh_slope(u), rising(np.arctanh, UNIT)
    ),
    "asinh": _monotone(
        ranges.asinh,
        lambda u: _root(ONE + square(u), -1),
        lambda u: -u * _root(ONE + square(u), -3),
        ranges.sinh,
    ),
    "logistic": _monotone(
        ranges.logistic,
        lambda u: _QUARTER * _tanh_slope(_HALF * u),
        lambda u: -_QUARTER * ranges.tanh(_HALF * u) * _tanh_slope(_HALF * u),
        rising(ranges.special("logit"), Interval(0.0, 1.0)),
    ),
    "erf": _monotone(
        rising(ranges.special("erf"), image=UNIT),
        _erf_slope,
        lambda u: -TWO * u * _erf_slope(u),
        rising(ranges.special("erfinv"), UNIT),
    ),
    "abs": Curve(abs, _kink(-1.0), _kink_bend, ranges.either_sign),
    "relu": Curve(
        lambda u: u.clipped(0, np.inf),
        _kink(0.0),
        _kink_bend,
        lambda w, u: Interval(np.where(w.low > 0, w.low, -np.inf), w.high),
    ),
    # 1 where `u > 0`, and else 0.
    "step": _stairs(
        lambda u: 1.0 * (u > 0),
        lambda w, u: Interval(np.where(w.low > 0, 0, -np.inf), np.where(w.high < 1, 0, np.inf)),
    ),
    "floor": _stairs(np.floor, lambda w, u: w + Interval(0.0, 1.0)),
}


def curve(kind: str | Fraction) -> Curve:
    """The function of that name, or the power with that exponent."""
    return power(kind) if isinstance(kind, Fraction) else CURVES[kind]
