"""Operations on each element. They broadcast, and keep JAX's dtypes."""

import functools
import importlib
import math

import numpy as np
from jax.extend.core import JaxprEqn

from jaxtraj.base.jaxprs import dtype_of
from jaxtraj.symbolic.numeric import Function, NoRule, NumpyRule, plainly

_SAME_NAME = (
    "abs acos acosh add asin asinh atan atan2 atanh cbrt ceil conj cos cosh exp exp2 expm1 floor imag"
)
_SAME_NAME += " log log1p log2 nextafter real sign sin sinh sqrt square tan tanh"
_FUNCTIONS: dict[str, Function] = {name: getattr(np, name) for name in _SAME_NAME.split()} | {
    "add_any": np.add,
    "sub": np.subtract,
    "neg": np.negative,
    "max": np.maximum,
    "min": np.minimum,
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "lt_to": lambda a, b: (a < b) | ((a == a) & (b != b)),  # The order of a sort, in which NaN is last.
    "le_to": lambda a, b: (a <= b) | (b != b),
    "eq_to": lambda a, b: (a == b) | ((a != a) & (b != b)),
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "not": np.invert,
    "shift_left": np.left_shift,
    "shift_right_logical": lambda a, b: _shifted(a, b, "u"),
    "shift_right_arithmetic": lambda a, b: _shifted(a, b, "i"),
    "is_finite": np.isfinite,
    "complex": lambda a, b: a + 1j * b,
    "clamp": lambda low, a, high: np.minimum(np.maximum(a, low), high),
    "rsqrt": lambda a: 1 / np.sqrt(a),
    "logistic": lambda a: 1 / (1 + np.exp(-a)),
    "sinpi": lambda a: (1 - 2 * (np.rint(a) % 2)) * np.sin(math.pi * (a - np.rint(a))),
    "cospi": lambda a: (1 - 2 * (np.rint(a) % 2)) * np.sin(math.pi * (0.5 - abs(a - np.rint(a)))),
}
_IN_SCIPY = {
    "erf": "erf",
    "erfc": "erfc",
    "erf_inv": "erfinv",
    "lgamma": "gammaln",
    "digamma": "digamma",
    "polygamma": "polygamma",
    "igamma": "gammainc",
    "igammac": "gammaincc",
    "regularized_incomplete_beta": "betainc",
    "zeta": "zeta",
    "bessel_i0e": "i0e",
    "bessel_i1e": "i1e",
}


def _shifted(a: np.ndarray, places: np.ndarray, kind: str) -> np.ndarray:
    dtype = f"{kind}{a.dtype.itemsize}"
    return (a.astype(dtype) >> places.astype(dtype)).astype(a.dtype)


def _special(equation: JaxprEqn) -> Function:
    # Imported here, since that takes a tenth of a second.
    function = getattr(importlib.import_module("scipy.special"), _IN_SCIPY[equation.primitive.name])
    dtype = dtype_of(equation.outvars[0])
    return lambda *operands: np.asarray(function(*operands), dtype)


def _polygamma(equation: JaxprEqn) -> Function:
    """By reflection below zero, where SciPy takes a step for each whole number that it passes."""
    direct = _special(equation)

    def polygamma(order: np.ndarray, a: np.ndarray) -> np.ndarray:
        if not np.any(a < 0):
            return direct(order, a)
        part, sign = a - np.floor(a), 2 * (order % 2) - 1
        mirrored = sign * (direct(order, 1 - part) - direct(order, 1 + abs(a)))
        return direct(order, np.where(a < 0, part, a)) + np.where(a < 0, mirrored, 0)

    return polygamma


def _in_result_type(ufunc: np.ufunc) -> NumpyRule:
    def rule(equation: JaxprEqn) -> Function:
        dtype = dtype_of(equation.outvars[0])
        alike = all(dtype_of(atom) == dtype for atom in equation.invars)
        return ufunc if alike else lambda a, b: ufunc(a.astype(dtype), b.astype(dtype))

    return rule


def _divide(equation: JaxprEqn) -> Function:
    if dtype_of(equation.outvars[0]).kind in "fc":
        return np.divide
    # Towards zero. XLA sets every bit of a quotient by zero.
    return lambda a, b: np.where(b == 0, ~np.zeros_like(a), (a - np.fmod(a, b)) // b)


def _remainder(equation: JaxprEqn) -> Function:
    if dtype_of(equation.outvars[0]).kind == "f":
        return np.fmod
    return lambda a, b: np.where(b == 0, a, np.fmod(a, b))


def _integer_power(equation: JaxprEqn) -> Function:
    """By products, which are many times faster than `pow`."""

    def power(exponent: int, a: np.ndarray) -> np.ndarray:
        if exponent <= 1:
            return a if exponent == 1 else np.ones_like(a) if exponent == 0 else 1 / power(-exponent, a)
        even = np.square(power(exponent // 2, a))
        return even * a if exponent % 2 else even

    return np.square if equation.params["y"] == 2 else functools.partial(power, equation.params["y"])


def _round(equation: JaxprEqn) -> Function:
    if equation.params["rounding_method"].name == "TO_NEAREST_EVEN":
        return np.rint
    return lambda a: np.where(abs(a - np.trunc(a)) == 0.5, np.trunc(a) + np.sign(a), np.rint(a))


def _convert(equation: JaxprEqn) -> Function:
    old, new = dtype_of(equation.invars[0]), dtype_of(equation.outvars[0])
    if old.kind == "c" and new.kind != "c":
        if new.kind != "f":
            raise NoRule
        return lambda a: a.real.astype(new)
    if old.kind == "f" and new.kind in "iu":  # JAX saturates, and takes NaN to 0.
        low, high = np.iinfo(new).min, new.type(np.iinfo(new).max)
        return lambda a: np.where(a >= high, high, np.where(a == a, np.maximum(a, low), 0).astype(new))
    return lambda a: a.astype(new, copy=False)


def _select(equation: JaxprEqn) -> Function:
    if len(equation.invars) == 3:
        return lambda which, first, second: np.where(which, second, first)
    return lambda which, *cases: np.choose(which.astype(int), cases, mode="clip")


RULES: dict[str, NumpyRule] = {
    **{name: plainly(function) for name, function in _FUNCTIONS.items()},
    **dict.fromkeys(_IN_SCIPY, _special),
    "polygamma": _polygamma,
    "mul": _in_result_type(np.multiply),
    "pow": _in_result_type(np.power),
    "div": _divide,
    "rem": _remainder,
    "integer_pow": _integer_power,
    "round": _round,
    "convert_element_type": _convert,
    "select_n": _select,
}
