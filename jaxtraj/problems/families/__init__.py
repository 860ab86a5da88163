"""One module a family of problems. Each has `ENTRIES`, a dict from a problem's name to its `Entry`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxtraj.base.trees import namespace
from jaxtraj.core.problem import Problem


class Entry(NamedTuple):
    """How to make a problem, and its best known value. That may be a function of `build`'s options."""

    build: Callable[..., Problem]
    best: float | Callable[..., float]
    summary: str


def shifted(
    function: Callable[[jax.Array], jax.Array], size: int, shift: ArrayLike, **keywords: Any
) -> Problem:
    """The problem of `function(x - shift)`. The shift is its one argument: a new one compiles nothing."""
    if np.shape(shift) not in ((), (size,)):
        raise ValueError(f"`shift` must be one number or {size}, but has shape {np.shape(shift)}.")
    shift = namespace(shift).asarray(shift) + np.zeros(size)
    return Problem(lambda x, shift: function(x - shift), args=(shift,), **keywords)
