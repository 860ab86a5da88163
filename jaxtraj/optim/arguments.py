"""Reading the options of a transformation, and the arguments of its `update`."""

import functools
import inspect
from collections.abc import Callable
from typing import TypeVar

import optax
from jax import Array

from jaxtraj.base.options import require_number
from jaxtraj.base.trees import PyTree
from jaxtraj.optim.trees import scalar

Result = TypeVar("Result")
State = TypeVar("State", bound=optax.OptState)

_MEANINGS = {
    "params": "the current parameters",
    "value": "the loss at `params`",
    "grad": "the gradient at `params`",
    "value_fn": "the loss as a function of the parameters",
}


def transformation(
    init: Callable[[optax.Params], State], update: Callable[..., tuple[optax.Updates, State]]
) -> optax.GradientTransformationExtraArgs:
    """An optax transformation. Unlike optax's own type, this lets `update` name the class of its state."""
    return optax.GradientTransformationExtraArgs(init, update)  # pyright: ignore[reportArgumentType]


def require(name: str, **arguments: object) -> None:
    """Raise `TypeError` if `update` was called without some of these arguments."""
    missing = [f"`{key}` ({_MEANINGS[key]})" for key, value in arguments.items() if value is None]
    if missing:
        call = ", ".join(["grads, state, params", *(f"{key}=..." for key in arguments if key != "params")])
        raise TypeError(f"`{name}` needs {' and '.join(missing)}. Call it as `update({call})`.")


def require_optimizer(given: object) -> None:
    """Raise `TypeError` unless this is an optax optimizer."""
    if not (hasattr(given, "init") and hasattr(given, "update")):
        raise TypeError(f"`optimizer` must be an optax optimizer such as `optax.adam(1e-3)`, not {given!r}.")


def require_rate(learning_rate: optax.ScalarOrSchedule) -> None:
    """Raise `ValueError` unless this is a schedule or a time step."""
    if not callable(learning_rate):
        require_number("learning_rate", learning_rate, least=0)


def rate_at(learning_rate: optax.ScalarOrSchedule, count: Array, like: PyTree) -> Array:
    """The value of a number or a schedule at this update."""
    return scalar(learning_rate(count) if callable(learning_rate) else learning_rate, like)


def keywords_of(function: Callable[..., object], extra: dict[str, PyTree]) -> dict[str, PyTree]:
    """The extra arguments of `update` that a function gets: as in optax, those that its signature names."""
    parameters = inspect.signature(function).parameters if extra else {}
    takes_all = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    return {name: value for name, value in extra.items() if takes_all or name in parameters}


def with_keywords(function: Callable[..., Result], extra: dict[str, PyTree]) -> Callable[[PyTree], Result]:
    """The function of the parameters alone."""
    return functools.partial(function, **keywords_of(function, extra))
