"""The operations of modelling languages, in terms of those of a `Graph`.

Constant arguments are worked out at once, which raises `ArithmeticError` or `ValueError` where that fails.
"""

import functools
import math
from collections.abc import Callable

from jaxtraj.expressions.folded import Expr
from jaxtraj.formats.graph import (
    Folded,
    Operation,
    as_written,
    choose,
    is_negative,
    negation,
    plus,
    truth,
)

MOST_NESTING = 200
# Deeper than this a sum becomes one node, or else each level around it would copy its terms.
DEEPEST_OPEN_SUM = 8

_LARGEST_WHOLE_EXPONENT = 2**31

# What `math` lacks, or has under another name.
_ON_NUMBERS: dict[str, Callable[..., float]] = {
    "abs": math.fabs,
    "max": max,
    "min": min,
    "rem": math.fmod,
    "div": lambda u, v: u / v,
    "sign": lambda u: float(u > 0) - float(u < 0),
    "logistic": lambda u: (1 + math.tanh(u / 2)) / 2,
}


def apply(operation: Operation, *operands: Expr) -> Expr:
    """An operation of the file: folded, and ready to be built as written."""
    return Folded(operation(*operands), _AS_WRITTEN.get(operation, operation), operands)


def call(name: str, *arguments: Expr) -> Expr:
    """One of `expressions.primitives.OPERATIONS`."""
    graph, numbers = arguments[0].graph, [argument.value() for argument in arguments]
    if None in numbers:
        return graph.call(name, *arguments)
    return graph.constant(float((_ON_NUMBERS.get(name) or getattr(math, name))(*numbers)))


def jump(name: str, *arguments: Expr) -> Expr:
    """`call`, for a function that is not continuous."""
    return call(name, *map(as_written, arguments))


def reciprocal(u: Expr) -> Expr:
    """`1 / u`."""
    number = u.value()
    return u**-1 if number is None else u.graph.constant(1 / number)


def divide(u: Expr, v: Expr) -> Expr:
    """`u / v`."""
    number = v.value()
    if number == 0:
        raise ZeroDivisionError
    return u * v**-1 if number is None else Expr(u.graph, {m: c / number for m, c in u.terms.items()})


def quotient(u: Expr, v: Expr) -> Expr:
    """`u / v` by a true division."""
    if v.value() == 0:
        raise ZeroDivisionError
    return u if v.value() == 1 else call("div", u, v)


def power(base: Expr, exponent: Expr) -> Expr:
    """`base ** exponent`. A whole exponent gives a product, so that a polynomial stays one."""
    fixed_base, fixed_exponent = base.value(), exponent.value()
    if fixed_base is None and fixed_exponent is not None:
        if fixed_exponent.is_integer() and abs(fixed_exponent) <= _LARGEST_WHOLE_EXPONENT:
            # In a high power the base stays whole, since its coefficient alone might underflow.
            whole = base.graph.atom(base.node()) if abs(fixed_exponent) > 3 else base
            return whole ** int(fixed_exponent)
        if fixed_exponent == 0.5:
            return call("sqrt", base)
    if fixed_exponent is None and fixed_base is not None and fixed_base > 0:
        return call("exp", exponent.scaled(math.log(fixed_base)))
    return call("pow", base, exponent)


def exact_power(base: Expr, exponent: Expr) -> Expr:
    """`base ** exponent` with a single rounding, so that `2 ** 3` is 8."""
    return power(base, exponent) if exponent.value() in (0, 0.5, 1, 2) else call("pow", base, exponent)


def signed_power(u: Expr, exponent: Expr, power: Operation = power) -> Expr:
    """`sign(u) * abs(u) ** exponent`."""
    return call("sign", u) * power(call("abs", u), exponent)


def _logarithm(base: int, u: Expr) -> Expr:
    number = u.value()
    if number is None:
        return call("log", u).scaled(1 / math.log(base))
    return u.graph.constant({2: math.log2, 10: math.log10}[base](number))


def _exact_logarithm(base: int, u: Expr) -> Expr:
    """It is whole at a whole power of the base, as in C's library. JAX's `log2` and `log10` are not."""
    near = _logarithm(base, u)
    if u.value() is not None:
        return near
    whole = call("floor", plus(near, 0.5))
    return choose(u - call("pow", u.graph.constant(float(base)), whole), near, whole)


log2, log10 = functools.partial(_logarithm, 2), functools.partial(_logarithm, 10)


def extreme(name: str, *arguments: Expr) -> Expr:
    """The "max" or the "min" of any number of arguments."""
    if len(arguments) == 1:
        return arguments[0]
    middle = len(arguments) // 2
    return call(name, extreme(name, *arguments[:middle]), extreme(name, *arguments[middle:]))


def rounded(offset: float, u: Expr, places: Expr | None = None) -> Expr:
    """`u` to some decimal places: towards zero for an `offset` of 0, and for 0.5 with halves away from it."""
    u, ten = as_written(u), u.graph.constant(10.0)
    scale = u.graph.constant(1.0) if places is None else as_written(apply(power, ten, places))
    return apply(divide, call("sign", u) * call("floor", plus(call("abs", u) * scale, offset)), scale)


def less(u: Expr, v: Expr) -> Expr:
    """`u < v`, as 1 or 0."""
    return is_negative(as_written(u) - as_written(v))


def differ(u: Expr, v: Expr) -> Expr:
    """`u != v`, as 1 or 0."""
    u, v = as_written(u), as_written(v)
    return u.graph.constant(0.0) if u.terms == v.terms else truth(u - v)  # Infinity equals itself.


# The operations whose folded form rounds otherwise than the file's.
_AS_WRITTEN: dict[Operation, Operation] = {
    divide: quotient,
    power: exact_power,
    signed_power: functools.partial(signed_power, power=exact_power),
    log2: functools.partial(_exact_logarithm, 2),
    log10: functools.partial(_exact_logarithm, 10),
}
COMPARISONS: dict[str, Callable[[Expr, Expr], Expr]] = {
    "<": less,
    ">": lambda u, v: less(v, u),
    "<=": lambda u, v: negation(less(v, u)),
    ">=": lambda u, v: negation(less(u, v)),
    "=": lambda u, v: negation(differ(u, v)),
    "<>": differ,
}
