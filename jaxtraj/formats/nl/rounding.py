"""`round`, `trunc` and `div`, with the values that AMPL's solver library gives.

It rounds a number as it would print it. So `round(2.5, 0)` is 2, a true tie that goes to the even digit;
`round(0.15, 1)` is 0.1, since that float is below 0.15; and `trunc(0.29, 2)` is 0.29, though it is too.
"""

from jaxtraj.expressions.folded import Expr
from jaxtraj.formats.algebra import apply, call, divide, exact_power, less, quotient, rounded
from jaxtraj.formats.graph import as_written, choose, is_negative, plus, rounded_once, sum_in_order


class _Decimals:
    """The size of a number, and that size `counted` in units of its last decimal place."""

    def __init__(self, u: Expr, places: Expr) -> None:
        u, places = as_written(u), rounded_once(rounded(0.0, places))
        self.sign, self.size = call("sign", u), call("abs", u)
        zero, ten = u.graph.constant(0.0), u.graph.constant(10.0)
        self.after_point = call("max", places, zero)
        # One of the two is 1. The other is exact, as a negative power of ten would not be.
        self.up = exact_power(ten, self.after_point)
        self.down = exact_power(ten, call("max", -places, zero))
        self.counted = rounded_once(quotient(self.size * self.up, self.down))
        self.nearest = call("floor", plus(self.counted, 0.5))

    def size_of(self, count: Expr) -> Expr:
        return rounded_once(quotient(count * self.down, self.up))

    def excess_over(self, count: Expr) -> Expr:
        """It has the exact sign of `counted - count`: the size is split in two, whose products are exact."""
        grid = exact_power(count.graph.constant(64.0), self.after_point)
        high = rounded_once(quotient(call("floor", self.size * grid), grid))
        low = sum_in_order(self.size, -high)
        return sum_in_order(sum_in_order(high * self.up, -rounded_once(count) * self.down), low * self.up)


def nearest(u: Expr, places: Expr) -> Expr:
    """`round(u, places)`."""
    number = _Decimals(u, places)
    count = number.nearest
    excess = number.excess_over(plus(count, -0.5))
    is_odd = count - call("floor", count.scaled(0.5)).scaled(2)
    goes_down = choose(excess, is_negative(excess), is_odd)
    return number.sign * number.size_of(choose(goes_down, call("floor", number.counted), count))


def truncated(u: Expr, places: Expr) -> Expr:
    """`trunc(u, places)`."""
    if places.value() == 0:
        return rounded(0.0, u)
    number = _Decimals(u, places)
    above = call("ceil", number.counted)
    count = choose(less(number.size, number.size_of(above)), plus(above, -1), above)
    # The least of the two is always `count`, but it has a narrower range in a proof.
    return number.sign * number.size_of(call("min", count, number.nearest))


def whole_quotient(u: Expr, v: Expr) -> Expr:
    """`u div v`."""
    return rounded(0.0, apply(divide, u, v))
