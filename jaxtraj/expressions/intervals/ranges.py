"""The ranges of the elementary functions, which the table in `primitives` knows as `r`.

A rule covers the points of its interval at which the function is defined. NumPy's and SciPy's functions are
not correctly rounded, so their results are widened by far more than the few units in the last place that
their makers measure.
"""

import functools
from collections.abc import Callable
from fractions import Fraction

import numpy as np

from jaxtraj.base.rounding import EPS
from jaxtraj.expressions.intervals.arithmetic import (
    EVERYTHING,
    ONE,
    POSITIVE,
    SMALLEST,
    ZERO,
    Interval,
    exactly,
)

_LIBRARY_ERROR = 64 * EPS
_EXPONENT_ERROR = 1024 * EPS  # Rounding the exponent `p` changes `x^p` by a relative `|p log x| · EPS / 2`.
_INVERSE_OF_E, _LEAST_ENTROPY = Interval(0.3678794, 0.3678795), -0.36787944117145  # Just below `-1 / e`.
_NEARLY_RIGHT_ANGLE = 1.57
UNIT, ZERO_TO_ONE, PI = Interval(-1.0, 1.0), Interval(0.0, 1.0), Interval.rounded(np.pi, np.pi)
TWO, HALF, QUARTER = exactly(2.0), exactly(0.5), exactly(0.25)

Rule = Callable[[Interval], Interval]
Function = Callable[[np.ndarray], np.ndarray]


def rising(
    function: Function,
    domain: Interval = EVERYTHING,
    image: Interval = EVERYTHING,
    error: float = _LIBRARY_ERROR,
) -> Rule:
    """The rule of a function that rises on its whole `domain`, and is computed with this relative error."""

    def rule(u: Interval) -> Interval:
        u = u if domain is EVERYTHING else u.clipped(domain.low, domain.high)
        low, high = function(u.low), function(u.high)
        # A result of 0 may have underflowed, unless the argument is 0 too.
        w = Interval.rounded(low - SMALLEST * (u.low != 0), high + SMALLEST * (u.high != 0), error)
        return w if image is EVERYTHING else w.clipped(image.low, image.high)

    return rule


def stairs(function: Function) -> tuple[Rule, Rule, Rule]:
    """The value and two derivatives of a rising function that is constant between jumps."""

    def slope(u: Interval) -> Interval:
        return ZERO.where(function(u.low) == function(u.high), EVERYTHING)

    return lambda u: Interval.of(function(u.low), function(u.high)), slope, slope


def kink(left: float) -> tuple[Rule, Rule]:
    """The two derivatives of a function that has the slope `left` below 0, and 1 above."""
    return (
        lambda u: Interval(np.where(u.low >= 0, 1, left), np.where((u.high > 0) | (u.low >= 0), 1, left)),
        lambda u: POSITIVE.where(u.has_zero(), ZERO),
    )


def either_sign(size: Interval, u: Interval) -> Interval:
    """The part of `u` whose absolute value is in `size`."""
    size = size & POSITIVE
    low = np.where(u.low > -size.low, size.low, -size.high)
    return Interval(low, np.where(u.high < size.low, -size.low, size.high))


def square(u: Interval) -> Interval:
    """`u²`."""
    size = abs(u)
    return Interval.rounded(size.low * size.low, size.high * size.high).clipped(0, np.inf)


@functools.lru_cache(maxsize=1024)
def power(p: Fraction | float) -> Rule:
    """The rule of `u^p`."""
    p = Fraction(p)
    if p in (0, 1, 2):
        return [lambda u: ONE, lambda u: u, square][int(p)]
    if p < 0:
        return lambda u: power(-p)(u).reciprocal()
    if p.denominator > 1:
        return rising(lambda u: np.power(u, float(p)), POSITIVE, POSITIVE, _EXPONENT_ERROR)
    error = _EXPONENT_ERROR if p > 2**53 else _LIBRARY_ERROR
    of_size = rising(lambda u: np.power(u, float(p)), image=POSITIVE, error=error)
    if p % 2 == 0:
        return lambda u: of_size(abs(u))
    return functools.partial(odd, of_size)


def odd(of_size: Rule, u: Interval) -> Interval:
    """The rule of a rising odd function, from its rule for positive numbers."""
    low, high = (of_size(Interval(np.abs(end), np.abs(end))) for end in (u.low, u.high))
    return Interval(np.where(u.low >= 0, low.low, -low.high), np.where(u.high > 0, high.high, -high.low))


def _wave(function: Function, peak: float) -> Rule:
    """The rule of a sine wave that is 1 at `peak` turns."""

    def rule(u: Interval) -> Interval:
        ends = function(u.low), function(u.high)
        w = Interval.rounded(np.minimum(*ends) - 4 * EPS, np.maximum(*ends) + 4 * EPS, _LIBRARY_ERROR)
        turns = u * (TWO * PI).reciprocal()
        low = np.where(_has_whole(turns - exactly(peak - 0.5)), -1, w.low)
        return Interval(low, np.where(_has_whole(turns - exactly(peak)), 1, w.high)) & UNIT

    return rule


def _has_whole(u: Interval) -> np.ndarray:
    return np.ceil(u.low) <= u.high


def _has_pole_of_tan(u: Interval) -> np.ndarray:
    """Where the interval may hold an odd multiple of `π / 2`."""
    return _has_whole(u * PI.reciprocal() - exactly(0.5))


def tan(u: Interval) -> Interval:
    """It rises between its poles."""
    return EVERYTHING.where(_has_pole_of_tan(u), rising(np.tan)(u))


def entropy(u: Interval) -> Interval:
    """`u log u`, which falls until `1 / e`."""
    u = u.clipped(0, np.inf)
    low, high = (Interval.of(end) * log(Interval.of(end)) for end in (u.low, u.high))
    least = np.where(u.low > _INVERSE_OF_E.high, low.low, _LEAST_ENTROPY)
    least = np.where(u.high < _INVERSE_OF_E.low, high.low, least)
    return Interval(least, np.maximum(low.high, high.high))


exp, log = rising(np.exp, image=POSITIVE), rising(np.log, POSITIVE)
sin, cos = _wave(np.sin, 0.25), _wave(np.cos, 0.0)
sinh, asinh, tanh = rising(np.sinh), rising(np.arcsinh), rising(np.tanh, image=UNIT)
acosh = rising(np.arccosh, Interval(1.0, np.inf))


def cosh(u: Interval) -> Interval:
    """It rises with the size of `u`."""
    return rising(np.cosh)(abs(u))


def tan_slope(u: Interval) -> Interval:
    """Across a pole, a secant may have any slope."""
    return EVERYTHING.where(_has_pole_of_tan(u), ONE + square(tan(u)))


def tanh_slope(u: Interval) -> Interval:
    """`1 / cosh² u`."""
    return square(cosh(u)).reciprocal()


def erf_slope(u: Interval) -> Interval:
    """`2 exp(-u²) / √π`."""
    return TWO * power(-0.5)(PI) * exp(-square(u))


def atan_inverse(w: Interval, _: Interval) -> Interval:
    """`tan w`, taken to be infinite near a right angle."""
    most = _NEARLY_RIGHT_ANGLE
    u = rising(np.tan)(w.clipped(-most, most))
    return Interval(np.where(w.low < -most, -np.inf, u.low), np.where(w.high > most, np.inf, u.high))
