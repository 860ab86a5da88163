"""Operations that rearrange, reduce or sort whole arrays."""

import functools
import operator
from collections.abc import Iterable, Sequence

import numpy as np
from jax.extend.core import JaxprEqn
from numpy.typing import ArrayLike

from jaxtraj.base.jaxprs import dtype_of, shape_of
from jaxtraj.symbolic.numeric import Function, NoRule, NumpyRule

_REDUCTIONS = {
    "sum": np.add,
    "prod": np.multiply,
    "max": np.maximum,
    "min": np.minimum,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "logsumexp": np.logaddexp,
}


def aligned(equation: JaxprEqn, shape: tuple[int, ...]) -> tuple[int, ...]:
    """The shape from which NumPy broadcasts an operand of `shape` as this `broadcast_in_dim` does."""
    sizes = dict(zip(equation.params["broadcast_dimensions"], shape))
    return tuple(sizes.get(axis, 1) for axis in range(len(equation.params["shape"])))


def _broadcast(equation: JaxprEqn) -> Function:
    before, after = aligned(equation, shape_of(equation.invars[0])), shape_of(equation.outvars[0])
    return lambda a: a.reshape(after) if before == after else np.broadcast_to(a.reshape(before), after)


def _slice(equation: JaxprEqn) -> Function:
    params = equation.params
    starts, limits, strides = params["start_indices"], params["limit_indices"], params["strides"]
    return operator.itemgetter(tuple(map(slice, starts, limits, strides or [1] * len(starts))))


def _reshape(equation: JaxprEqn) -> Function:
    shape = shape_of(equation.outvars[0])
    if equation.primitive.name == "reshape" and equation.params["dimensions"] is not None:
        return lambda a: a.transpose(equation.params["dimensions"]).reshape(shape)
    return operator.methodcaller("reshape", shape)


def _split(equation: JaxprEqn) -> Function:
    before, sizes = (slice(None),) * equation.params["axis"], equation.params.get("sizes")
    if sizes is None:  # `unstack`
        parts = [(*before, index) for index in range(len(equation.outvars))]
    else:
        parts = [(*before, slice(end - size, end)) for size, end in zip(sizes, np.cumsum(sizes).tolist())]
    return lambda a: [a[part] for part in parts]


def _stack(equation: JaxprEqn) -> Function:
    order = list(range(1, len(shape_of(equation.outvars[0]))))
    order.insert(equation.params["axis"], 0)
    return lambda *parts: np.array(parts).transpose(order)


def padding(shape: Sequence[int], config: Iterable[tuple[int, int, int]]) -> Function:
    """`lax.pad`: for each axis, how much to add before, after and between. Less than nothing crops."""
    whole, place, crop = [], [], []
    for size, (low, high, between) in zip(shape, config):
        spread = size + max(size - 1, 0) * between
        whole.append(max(low, 0) + spread + max(high, 0))
        place.append(slice(max(low, 0), max(low, 0) + spread, between + 1))
        crop.append(slice(max(-low, 0), whole[-1] + min(high, 0)))
    place, crop = tuple(place), tuple(crop)

    def pad(a: np.ndarray, value: ArrayLike) -> np.ndarray:
        result = np.empty(whole, a.dtype)
        result.fill(value)
        result[place] = a
        return result[crop]

    return pad


def _iota(equation: JaxprEqn) -> Function:
    shape, axis = shape_of(equation.outvars[0]), equation.params["dimension"]
    counting = np.arange(shape[axis], dtype=dtype_of(equation.outvars[0]))
    return lambda: np.broadcast_to(counting.reshape(shape[axis], *[1] * (len(shape) - axis - 1)), shape)


def _reduce(equation: JaxprEqn) -> Function:
    ufunc, dtype = _REDUCTIONS[equation.primitive.name.removeprefix("reduce_")], dtype_of(equation.outvars[0])
    is_of_nothing = 0 in shape_of(equation.invars[0]) and 0 not in shape_of(equation.outvars[0])
    if is_of_nothing and ufunc.identity is None:
        if dtype.kind != "f":
            raise NoRule
        return lambda _: np.full(shape_of(equation.outvars[0]), -ufunc(-np.inf, np.inf), dtype)
    return functools.partial(ufunc.reduce, axis=tuple(equation.params["axes"]), dtype=dtype)


def _accumulate(equation: JaxprEqn) -> Function:
    ufunc, axis = _REDUCTIONS[equation.primitive.name.removeprefix("cum")], equation.params["axis"]
    way = (*[slice(None)] * axis, slice(None, None, -1 if equation.params["reverse"] else 1))
    return lambda a: ufunc.accumulate(a[way], axis, a.dtype)[way]


def _extreme_place(equation: JaxprEqn) -> Function:
    find, (axis,) = getattr(np, equation.primitive.name), equation.params["axes"]
    return lambda a: find(a, axis).astype(equation.params["index_dtype"])


def _sort(equation: JaxprEqn) -> Function:
    axis, keys = equation.params["dimension"], equation.params["num_keys"]

    def sort(*operands: np.ndarray) -> list[np.ndarray]:
        order = np.lexsort(operands[:keys][::-1], axis)
        return [np.take_along_axis(operand, order, axis) for operand in operands]

    return sort if len(equation.invars) > 1 else lambda a: [np.sort(a, axis)]


def _top(equation: JaxprEqn) -> Function:
    axis, count = equation.params["axis"], equation.params["k"]

    def top(a: np.ndarray) -> list[np.ndarray]:
        # Flipped, so that the first of a tie wins.
        rising = a.shape[axis] - 1 - np.argsort(np.flip(a, axis), axis, kind="stable")
        order = rising.take(-1 - np.arange(count), axis)
        return [np.take_along_axis(a, order, axis), order.astype(dtype_of(equation.outvars[1]))]

    return top


def _bitcast(equation: JaxprEqn) -> Function:
    shape, dtype = shape_of(equation.outvars[0]), dtype_of(equation.outvars[0])
    return lambda a: np.ascontiguousarray(np.ravel(a)).view(dtype).reshape(shape)


def _platform(equation: JaxprEqn) -> Function:
    suits = [(names is None) + 2 * ("cpu" in (names or ())) for names in equation.params["platforms"]]
    return lambda: np.argmax(suits).astype(dtype_of(equation.outvars[0]))


RULES: dict[str, NumpyRule] = {
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
    "reshape": _reshape,
    "squeeze": _reshape,
    "transpose": lambda e: operator.methodcaller("transpose", e.params["permutation"]),
    "rev": lambda e: functools.partial(np.flip, axis=tuple(e.params["dimensions"])),
    "concatenate": lambda e: lambda *parts: np.concatenate(parts, e.params["dimension"]),
    "stack": _stack,
    "unstack": _split,
    "split": _split,
    "tile": lambda e: functools.partial(np.tile, reps=e.params["reps"]),
    "pad": lambda e: padding(shape_of(e.invars[0]), e.params["padding_config"]),
    "iota": _iota,
    **dict.fromkeys(
        ("empty", "empty2"), lambda e: lambda: np.zeros(shape_of(e.outvars[0]), e.params["dtype"])
    ),
    **dict.fromkeys((f"reduce_{name}" for name in _REDUCTIONS.keys() - {"logsumexp"}), _reduce),
    **dict.fromkeys(("cumsum", "cumprod", "cummax", "cummin", "cumlogsumexp"), _accumulate),
    "argmax": _extreme_place,
    "argmin": _extreme_place,
    "sort": _sort,
    "top_k": _top,
    "bitcast_convert_type": _bitcast,
    "platform_index": _platform,
}
