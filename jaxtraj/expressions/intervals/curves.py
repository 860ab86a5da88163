"""The functions of one variable that a proof knows: the range of each, of its slopes and of its inverse."""

import dataclasses
import functools
from collections.abc import Callable
from fractions import Fraction

import numpy as np

from jaxtraj.expressions.intervals import ranges
from jaxtraj.expressions.intervals.arithmetic import EVERYTHING, POSITIVE, Interval
from jaxtraj.expressions.intervals.ranges import UNIT, Rule
from jaxtraj.expressions.primitives import OPERATIONS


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

    def is_defined_on(self, u: Interval) -> np.ndarray | np.bool_:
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


CURVES: dict[str, Curve] = {
    name: Curve(*line.ranges(ranges), needs=line.needs, has_jumps=line.has_jumps)
    for name, line in OPERATIONS.items()
    if line.ranges
}


def curve(kind: str | Fraction) -> Curve:
    """The function of that name, or the power with that exponent."""
    return power(kind) if isinstance(kind, Fraction) else CURVES[kind]
