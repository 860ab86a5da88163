"""Turn a Python loop whose passes feed each other, such as the steps of a simulation, into a `lax.scan`."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Var

from jaxtraj.base.jaxprs import Atom, bind, dtype_of, read, run, shape_of, variables
from jaxtraj.base.trees import Array, is_key, is_traced
from jaxtraj.symbolic.program import Program, Traced
from jaxtraj.symbolic.structure import parameters_of

_FEWEST_PASSES = 4
_MOST_PERIODS = 50  # That are tried.

Place = tuple[int, int]
"""An equation of the loop's body, and one of its operands or results."""


class _Link(NamedTuple):
    """An operand that is a `result` of the body, `lag` passes earlier. Until then it is one of `first`."""

    result: Place
    lag: int
    first: tuple[Atom, ...]


class Rollout(NamedTuple):
    """The equations of each pass. An operand that has no link comes from before the loop."""

    start: int
    passes: list[list[JaxprEqn]]
    links: dict[Place, _Link]


def find_rollout(program: Program) -> Rollout | None:
    """The loop that makes up most of a program, if it has one."""
    equations = program.equations
    if (found := _period(_kinds(equations))) is None:
        return None
    start, period, count = found
    passes = [equations[start + k * period : start + (k + 1) * period] for k in range(count)]
    made = {
        variable: (k, (line, place))
        for k, body in enumerate(passes)
        for line, equation in enumerate(body)
        for place, variable in enumerate(equation.outvars)
    }
    links = {}
    for line, alike in enumerate(zip(*passes)):
        for place, atoms in enumerate(zip(*(equation.invars for equation in alike))):
            origins = [made.get(atom) if isinstance(atom, Var) else None for atom in atoms]
            if (last := origins[-1]) is None and not any(origins):
                continue
            lag = 0 if last is None else count - 1 - last[0]
            if last is None or origins != [None] * lag + [(k, last[1]) for k in range(count - lag)]:
                return None
            links[line, place] = _Link(last[1], lag, atoms[:lag])
    return Rollout(start, passes, links) if any(link.lag for link in links.values()) else None


def _kinds(equations: Sequence[JaxprEqn]) -> np.ndarray:
    """Equal numbers for equations that one can stand for. `u[0]` and `u[1]` are alike."""
    numbers: dict[Hashable, int] = {}
    by_parameters: dict[Hashable, int] = {}  # The calls of one `jit` function share their parameters.

    def kind(equation: JaxprEqn) -> int:
        if (shared := (equation.primitive, id(equation.params))) not in by_parameters:
            parameters = None if _is_window(equation) else parameters_of(equation)
            by_parameters[shared] = numbers.setdefault((equation.primitive, parameters), len(numbers))
        types = [(shape_of(atom), dtype_of(atom)) for atom in (*equation.invars, *equation.outvars)]
        return numbers.setdefault((by_parameters[shared], *types), len(numbers))

    return np.array(list(map(kind, equations)))


def _is_window(equation: JaxprEqn) -> bool:
    return equation.primitive.name == "slice" and set(equation.params["strides"] or ()) <= {1}


def _period(kinds: np.ndarray) -> tuple[int, int, int] | None:
    """The start, the length and the number of repeats that cover over half of the kinds."""
    middle = len(kinds) // 2
    near = np.arange(middle - middle // _FEWEST_PASSES, middle + middle // _FEWEST_PASSES)
    anchor = near[np.bincount(kinds)[kinds[near]].argmin()]  # A rare kind leaves few periods to try.
    for period in (1 + np.flatnonzero(kinds[anchor + 1 :] == kinds[anchor])[:_MOST_PERIODS]).tolist():
        breaks = np.flatnonzero(np.pad(kinds[period:] != kinds[:-period], 1, constant_values=True)) - 1
        after = np.searchsorted(breaks, anchor)
        start = int(breaks[after - 1]) + 1
        count = (int(breaks[after]) - start) // period + 1
        if count >= _FEWEST_PASSES and count * period > middle:
            return start, period, count
    return None


def evaluate_rollout(traced: Traced, rollout: Rollout, inputs: Sequence[Array]) -> list[Array]:
    """The program's outputs."""
    program, (start, passes, links) = traced.program, rollout
    values = run(program.equations[:start], traced.sources(inputs))
    rest = program.equations[start + len(passes) * len(passes[0]) :]
    wanted = {*variables(program.outputs), *(v for equation in rest for v in variables(equation.invars))}
    kept = {
        (line, place): None
        for body in passes
        for line, equation in enumerate(body)
        for place, variable in enumerate(equation.outvars)
        if variable in wanted
    }
    held, scanned, windows = {}, {}, {}
    for line, alike in enumerate(zip(*passes)):
        for place, atoms in enumerate(zip(*(equation.invars for equation in alike))):
            if (line, place) not in links:
                each = read(values, atoms)
                if all(_is_same(value, each[0]) for value in each):
                    held[line, place] = each[0]
                else:
                    scanned[line, place] = _stacked(each, dtype_of(atoms[0]))
        if _is_window(alike[0]) and any(equation.params != alike[0].params for equation in alike):
            windows[line] = np.array([equation.params["start_indices"] for equation in alike])

    def step(
        carry: dict[Place, list[Array]], own: tuple[dict[Place, Array], dict[int, Array]]
    ) -> tuple[dict[Place, list[Array]], list[Array]]:
        given, results = held | own[0] | {operand: history[0] for operand, history in carry.items()}, {}
        for line, equation in enumerate(passes[0]):
            places = [(line, place) for place in range(len(equation.invars))]
            operands = [given[at] if at in given else results[links[at].result] for at in places]
            if line in windows:
                found = [jax.lax.dynamic_slice(operands[0], own[1][line], shape_of(equation.outvars[0]))]
            else:
                found = bind(equation, operands)
            results.update({(line, place): result for place, result in enumerate(found)})
        carry = {at: [*history[1:], results[links[at].result]] for at, history in carry.items()}
        return carry, [results[at] for at in kept]

    first = {at: read(values, link.first) for at, link in links.items() if link.lag}
    for (line, place), column in zip(kept, jax.lax.scan(step, first, (scanned, windows), len(passes))[1]):
        for k, body in enumerate(passes):
            if (variable := body[line].outvars[place]) in wanted:
                values[variable] = jax.lax.index_in_dim(column, k, keepdims=False)
    return read(run(rest, values), program.outputs)


def _is_same(one: object, other: object) -> bool:
    if one is other or not (_is_numbers(one) and _is_numbers(other)):
        return one is other
    return np.asarray(one).tobytes() == np.asarray(other).tobytes()


def _stacked(values: list[Array], dtype: np.dtype) -> Array:
    return np.array(values, dtype) if all(map(_is_numbers, values)) else jnp.stack(values)


def _is_numbers(value: object) -> bool:
    return not (is_traced(value) or is_key(value))
