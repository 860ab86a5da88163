"""`gather` and `scatter`, which read and write windows of an array at a set of starts."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax.extend.core import JaxprEqn
from numpy.typing import ArrayLike

from jaxtraj.base.jaxprs import dtype_of, shape_of
from jaxtraj.symbolic.numeric import Function, NoRule, NumpyRule

_COMBINE = {"add": np.add, "sub": np.add, "mul": np.multiply, "min": np.minimum, "max": np.maximum}
_Read = tuple[tuple[np.ndarray, ...], np.ndarray | None]
_Written = tuple[np.ndarray, np.ndarray | None, np.ndarray]


class Indexed(NamedTuple):
    """A function whose second operand, the indices, goes through `locate`: once, if they are constant."""

    locate: Function
    apply: Function

    def __call__(self, operand: np.ndarray, indices: np.ndarray, *updates: np.ndarray) -> np.ndarray:
        """Both parts."""
        return self.apply(operand, self.locate(indices), *updates)


class IndexWindows:
    """NumPy's index for the windows of a `gather` or a `scatter`.

    It applies to the operand transposed to `order`: arrays for the axes that are `picked`, and `slices` for
    the rest. What it selects, transposed to `layout`, is the result of a gather or the updates of a scatter.
    """

    def __init__(self, equation: JaxprEqn) -> None:
        self.shape, self.batch = shape_of(equation.invars[0]), shape_of(equation.invars[1])[:-1]
        numbers = equation.params["dimension_numbers"]
        window_axes, dropped, self._mapped, batching, index_batching = numbers[:5]
        kept = [axis for axis in range(len(self.shape)) if axis not in (*dropped, *batching)]
        if equation.primitive.name == "gather":
            self._sizes = dict(enumerate(equation.params["slice_sizes"]))
        else:
            updates = shape_of(equation.invars[2])
            self._sizes = {axis: updates[place] for axis, place in zip(kept, window_axes)}
        if not math.prod(self.shape):
            raise NoRule
        self._wide = [axis for axis in self._mapped if axis in kept]
        self._along = dict(zip(batching, index_batching))
        self.picked = list(dict.fromkeys([*self._mapped, *batching, *dropped]))
        rest = [axis for axis in kept if axis not in self._mapped]
        self.order, self.slices = [*self.picked, *rest], tuple(slice(self._sizes[axis]) for axis in rest)
        self.leading = (*self.batch, *(self._sizes[axis] for axis in self._wide))
        windows = iter(len(self.batch) + [*self._wide, *rest].index(axis) for axis in kept)
        batches = iter(range(len(self.batch)))
        rank = len(self.batch) + len(kept)
        self.layout = [next(windows if a in window_axes else batches) for a in range(rank)]

    def locate(self, indices: np.ndarray) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
        """The arrays of the index, with each start moved into range, and which starts were in range."""
        indices = indices.astype(int).reshape(*self.batch, *[1] * len(self._wide), len(self._mapped))
        arrays, inside = [], np.ones(self.leading, bool)
        for place, axis in enumerate(self.picked):
            array = self._counting(self._along[axis]) if axis in self._along else np.zeros((), int)
            if axis in self._mapped:
                last_start = self.shape[axis] - self._sizes.get(axis, 1)
                array = np.minimum(np.maximum(indices[..., place], 0), last_start)
                inside &= array == indices[..., place]
            if axis in self._wide:
                array = array + self._counting(len(self.batch) + self._wide.index(axis))
            arrays.append(array if self._mapped else np.broadcast_to(array, self.leading))
        return tuple(arrays), inside

    def select(self, operand: np.ndarray, arrays: Sequence[np.ndarray]) -> np.ndarray:
        """The windows, before they are transposed to `layout`."""
        found = operand.transpose(self.order)[(*arrays, *self.slices)]
        return found if arrays else np.broadcast_to(found, self.leading + found.shape)

    def where_inside(self, inside: np.ndarray, selected: np.ndarray, fill: ArrayLike) -> np.ndarray:
        """What `select` gave, with `fill` in the windows that are out of range."""
        return np.where(inside.reshape(self.leading + (1,) * len(self.slices)), selected, fill)

    def _counting(self, axis: int) -> np.ndarray:
        return np.arange(self.leading[axis]).reshape(-1, *[1] * (len(self.leading) - axis - 1))


def clips(equation: JaxprEqn) -> bool:
    """Whether a start that is out of range is moved into it. Otherwise its window is filled or dropped."""
    mode = equation.params["mode"].name
    return mode == "CLIP" or (equation.primitive.name == "gather" and mode != "FILL_OR_DROP")


def _gather(equation: JaxprEqn) -> Function:
    windows, clipped, fill = IndexWindows(equation), clips(equation), equation.params["fill_value"]

    def locate(indices: np.ndarray) -> _Read:
        arrays, inside = windows.locate(indices)
        return arrays, None if clipped or inside.all() else inside

    def apply(operand: np.ndarray, where: _Read) -> np.ndarray:
        found = windows.select(operand, where[0])
        if where[1] is not None:
            found = windows.where_inside(where[1], found, np.asarray(fill).astype(operand.dtype))
        return found.transpose(windows.layout)

    return Indexed(locate, apply)


def _scatter(equation: JaxprEqn) -> Function:
    windows, kind = IndexWindows(equation), equation.primitive.name.removeprefix("scatter").lstrip("-")
    if not kind and equation.params["update_jaxpr"] is not None:  # `x.at[i].apply(f)`
        raise NoRule
    picked, dtype = [windows.shape[axis] for axis in windows.picked], dtype_of(equation.outvars[0])
    combine, clipped = _COMBINE.get(kind), clips(equation)
    from_layout, from_order = np.argsort(windows.layout).tolist(), np.argsort(windows.order).tolist()

    def locate(indices: np.ndarray) -> _Written:
        """The updates that count, in the order of their targets; where each target's begin; the targets."""
        arrays, inside = windows.locate(indices)
        targets = np.broadcast_to(np.ravel_multi_index(arrays, picked) if arrays else 0, inside.shape).ravel()
        chosen = np.flatnonzero(inside | clipped)
        chosen = chosen[np.argsort(targets[chosen], kind="stable")]
        if combine is None:
            return chosen, None, targets[chosen]
        distinct, starts = np.unique(targets[chosen], return_index=True)
        return chosen, starts if len(starts) < len(chosen) else None, distinct

    def apply(operand: np.ndarray, where: _Written, updates: np.ndarray) -> np.ndarray:
        (chosen, starts, targets), result = where, np.array(operand.transpose(windows.order), order="C")
        rows, place = result.reshape(-1, *result.shape[len(picked) :]), (targets, *windows.slices)
        updates = updates.transpose(from_layout)
        updates = updates.reshape(math.prod(windows.leading), *updates.shape[len(windows.leading) :])[chosen]
        if combine is not None:
            updates = updates if starts is None else combine.reduceat(updates, starts, dtype=dtype)
            updates = combine(rows[place], -updates if kind == "sub" else updates)
        rows[place] = updates
        return result.transpose(from_order)

    return Indexed(locate, apply)


def _window(shape: Sequence[int], sizes: Sequence[int], starts: Sequence[np.ndarray]) -> tuple[slice, ...]:
    firsts = [min(max(int(start), 0), length - size) for start, length, size in zip(starts, shape, sizes)]
    return tuple(slice(first, first + size) for first, size in zip(firsts, sizes))


def _update_slice(operand: np.ndarray, update: np.ndarray, *starts: np.ndarray) -> np.ndarray:
    result = np.array(operand)
    result[_window(result.shape, update.shape, starts)] = update
    return result


RULES: dict[str, NumpyRule] = {
    "gather": _gather,
    **dict.fromkeys(["scatter", *(f"scatter-{kind}" for kind in _COMBINE)], _scatter),
    "dynamic_slice": lambda e: lambda a, *starts: a[_window(a.shape, e.params["slice_sizes"], starts)],
    "dynamic_update_slice": lambda _: _update_slice,
}
