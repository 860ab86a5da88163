"""Checking numeric options, and making them data: then a new value compiles nothing, and `vmap` sweeps it."""

import numbers
import operator
from typing import Any, TypeVar

import jax
import numpy as np
from jax.typing import DTypeLike

from jaxtraj.base.trees import is_array, is_float, is_traced

Options = TypeVar("Options")

_LIMITS = {
    "above": ("above", operator.gt),
    "least": ("at least", operator.ge),
    "below": ("below", operator.lt),
    "most": ("at most", operator.le),
}


def as_data(value: Any) -> Any:
    """A Python number as a NumPy one, which `compiled` traces. Anything else is left for `require_range`."""
    return np.float64(value) if isinstance(value, numbers.Real) and not isinstance(value, bool) else value


def as_switch(value: Any) -> Any:
    """Likewise for True or False."""
    if not isinstance(value, bool) and not (is_array(value) and value.dtype == bool and value.ndim == 0):
        raise ValueError(f"A switch such as `adaptive` must be True or False, not {value!r}.")
    return np.bool_(value) if isinstance(value, bool) else value


def in_precision(options: Options, dtype: DTypeLike) -> Options:
    """The options with their floating-point data in the problem's precision."""

    def cast(leaf: object) -> object:
        return leaf.astype(dtype) if is_array(leaf) and is_float(leaf) else leaf

    return jax.tree.map(cast, options)


def require_range(options: object, *names: str, **limits: float) -> None:
    """`require_number` for each of a method's options that is named."""
    for name in names:
        require_number(name, getattr(options, name), **limits)


def require_number(name: str, value: object, **limits: float) -> None:
    """Raise `ValueError` unless this is one finite number within `above`, `least`, `below` and `most`."""
    is_number = (isinstance(value, numbers.Real) or is_array(value)) and np.shape(value) == ()  # pyright: ignore
    if is_number and is_traced(value):
        return
    if not (is_number and np.isfinite(value) and all(_LIMITS[k][1](value, v) for k, v in limits.items())):  # pyright: ignore
        wanted = " and".join(f" {_LIMITS[kind][0]} {limit}" for kind, limit in limits.items())
        raise ValueError(f"`{name}` must be one finite number{wanted}, not {value!r}.")


def require_count(name: str, value: object) -> None:
    """Raise `ValueError` unless an option is a whole number of at least 1."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < 1:
        raise ValueError(f"`{name}` must be a whole number of at least 1, not {value!r}.")
