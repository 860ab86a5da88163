"""Where the operations that only move numbers put each element, found without compiling anything."""

import math
from collections.abc import Iterable, Sequence
from typing import TypeVar

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Var

from jaxtraj.base.jaxprs import dtype_of, inner_jaxprs, needed, read_known, run, shape_of, variables
from jaxtraj.base.trees import Array, is_float
from jaxtraj.symbolic.numeric import NoRule, elementwise, indexing
from jaxtraj.symbolic.numeric.plan import RULES, evaluate, is_native
from jaxtraj.symbolic.program import Program

AnyArray = TypeVar("AnyArray", np.ndarray, jax.Array, Array)
_MOVES = "broadcast_in_dim slice reshape squeeze transpose rev concatenate stack unstack split tile pad"
# Which operands of a move are its data. The others say where the data goes.
_DATA_OPERANDS = dict.fromkeys(_MOVES.split(), slice(None)) | {
    "select_n": slice(1, None),
    "gather": slice(0, 1),
    "dynamic_slice": slice(0, 1),
    "dynamic_update_slice": slice(0, 2),
    "scatter": slice(0, 3, 2),
}


def data_positions(equation: JaxprEqn) -> list[int]:
    """The positions of the operands that a move rearranges. Empty if the equation is no move."""
    return list(range(len(equation.invars)))[_DATA_OPERANDS.get(equation.primitive.name, slice(0))]


def is_elementwise(equation: JaxprEqn) -> bool:
    """Whether each element of the result comes from the same element of each operand, as in `softplus`."""
    if equation.primitive.name not in ("custom_jvp_call", "jit"):
        return equation.primitive.name in elementwise.RULES
    inside = (inner for body in inner_jaxprs(equation) for inner in body.eqns)
    return all(is_elementwise(inner) or _only_fills(inner) for inner in inside)


def _only_fills(equation: JaxprEqn) -> bool:
    return equation.primitive.name == "broadcast_in_dim" and not shape_of(equation.invars[0])


def origins(equation: JaxprEqn, operands: Sequence[object]) -> list[np.ndarray] | None:
    """For each element that a move returns, its place in the move's data operands, laid end to end.

    Only the operands that are not data are read. None if some element has no origin.
    """
    operands, count = list(operands), 0
    for position in data_positions(equation):
        shape = shape_of(equation.invars[position])
        operands[position] = count + places(shape)
        count += math.prod(shape)
    return moved(equation, operands)


def moved(equation: JaxprEqn, operands: Sequence[object]) -> list[np.ndarray] | None:
    """A move of whole numbers that stand for the elements of its data. None if some result has no origin."""
    if equation.primitive.name == "gather":
        equation = equation.replace(params=equation.params | {"fill_value": -1})
    try:
        results = RULES[equation.primitive.name](equation)(*map(np.asarray, operands))
    except NoRule:
        return None
    results = results if equation.primitive.multiple_results else [results]
    return None if equation.primitive.name == "gather" and np.any(results[0] < 0) else results


def scatter_targets(equation: JaxprEqn, indices: np.ndarray) -> np.ndarray:
    """For each update of a `scatter-add`, the flat place that it is added to, or -1 if it is dropped."""
    if 0 in shape_of(equation.invars[0]):
        return np.full(shape_of(equation.invars[2]), -1)
    windows = indexing.IndexWindows(equation)
    index, inside = windows.locate(np.asarray(indices))
    targets = windows.select(places(windows.shape), index)
    return windows.where_inside(inside | indexing.clips(equation), targets, -1).transpose(windows.layout)


def places(shape: tuple[int, ...]) -> np.ndarray:
    """The flat place of each element."""
    return np.arange(math.prod(shape)).reshape(shape)


def last_axis(array: AnyArray, axes: tuple[int, ...]) -> AnyArray:
    """The array with `axes` merged into one, which comes last."""
    kept = [axis for axis in range(array.ndim) if axis not in axes]
    shape = (*(array.shape[axis] for axis in kept), math.prod(array.shape[axis] for axis in axes))
    return array.transpose(*kept, *axes).reshape(shape)


def groups(shape: tuple[int, ...], axes: tuple[int, ...]) -> np.ndarray:
    """The places of the elements, with one row for each result of a reduction over `axes`."""
    merged = last_axis(places(shape), axes)
    return merged.reshape(math.prod(merged.shape[:-1]), merged.shape[-1])


def dot_places(equation: JaxprEqn) -> list[np.ndarray]:
    """The flat places in each operand of a `dot_general`, on the axes (batch, free, contracted)."""
    sides, numbers = [], equation.params["dimension_numbers"]
    for shape, contracted, batch in zip(map(shape_of, equation.invars), *numbers):
        free = [axis for axis in range(len(shape)) if axis not in (*contracted, *batch)]
        sizes = [math.prod(shape[axis] for axis in axes) for axes in (batch, free, contracted)]
        sides.append(places(shape).transpose(*batch, *free, *contracted).reshape(sizes))
    return sides


def known_values(program: Program, wanted: set[Var]) -> dict[Var, np.ndarray]:
    """The values of those `wanted` variables that follow from the program's structure alone."""
    unknown = program.dependents([*program.inputs, *program.scalars, *program.arrays])
    return run(needed(program.equations, wanted - unknown, effects=False), dict(program.fixed), evaluate)


def known_indices(program: Program) -> dict[Var, np.ndarray]:
    """The values of the whole numbers and masks that are read, where they follow from the structure alone."""
    used = variables(atom for equation in program.equations for atom in equation.invars)
    whole = {variable for variable in used if is_native(variable) and dtype_of(variable).kind in "iub"}
    return {variable: value for variable, value in known_values(program, whole).items() if variable in whole}


def elements_read(program: Program) -> np.ndarray:
    """A mask of the one input's elements that are computed with or returned, and not only moved about."""
    (x,) = program.inputs
    is_read = np.zeros(math.prod(shape_of(x)), bool)
    held = {x: places(shape_of(x))}  # The variables that only hold elements of `x`, and which.
    moves = [e for e in program.equations if data_positions(e) == [0]]
    known = known_values(program, {v for equation in moves for v in variables(equation.invars[1:])})
    for equation in program.equations:
        taken, indices = [v for v in variables(equation.invars) if v in held], equation.invars[1:]
        follows = data_positions(equation) == [0] and taken == [equation.invars[0]]
        operands = [held[taken[0]], *read_known(known, indices)] if follows else [None]
        if all(a is not None for a in operands) and (results := moved(equation, operands)):
            held.update(zip(equation.outvars, results))
        else:
            for variable in taken:
                is_read[held[variable]] = True
    for variable in variables(program.outputs):
        if variable in held:
            is_read[held[variable]] = True
    return is_read


def index_out_of_range(program: Program) -> str | None:
    """Describe the first constant index that lies outside its array, which JAX would clamp in silence."""
    lookups = [
        equation
        for equation in program.equations
        if equation.primitive.name == "dynamic_slice"
        or (equation.primitive.name == "gather" and equation.params["mode"].name == "PROMISE_IN_BOUNDS")
    ]
    indices = {v for equation in lookups for v in variables(equation.invars[1:]) if not is_float(v.aval)}
    known = known_values(program, indices)
    for equation in lookups:
        shape, sizes = shape_of(equation.invars[0]), equation.params["slice_sizes"]
        values = read_known(known, equation.invars[1:])
        starts: Iterable[tuple[int, np.ndarray | None]] = enumerate(values)
        if equation.primitive.name == "gather" and values[0] is not None:
            starts = zip(equation.params["dimension_numbers"].start_index_map, np.moveaxis(values[0], -1, 0))
        for axis, start in starts:
            if start is None or sizes[axis] != 1:
                continue
            start = np.ravel(start)
            for index in start[(start < 0) | (start >= shape[axis])]:
                written = index if index >= 0 else index - shape[axis]  # JAX has added the length to it.
                return f"index {written} is out of range for axis {axis} of an array of shape {shape}"
    return None
