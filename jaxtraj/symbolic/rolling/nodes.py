"""A program as nodes that compute, each of a *kind*: nodes of one kind do the same to operands of one kind.

Every element of every result has a number. An operation that only moves data is no node, but an array of
those numbers, so `x[0]` and `x[1]` are of one kind.
"""

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Literal, Var

from jaxtraj.base.jaxprs import CALLS, FORMULAS, UNCHANGED, Atom, bind, dtype_of, nested, read_known, shape_of
from jaxtraj.base.trees import Array
from jaxtraj.symbolic import layout_ops
from jaxtraj.symbolic.numeric.plan import RULES, is_native
from jaxtraj.symbolic.program import Traced
from jaxtraj.symbolic.rolling.chains import Chain, chains
from jaxtraj.symbolic.structure import parameters_of

_LARGEST = 4096  # Elements. A larger array is worth an equation of its own.
_LARGEST_SOURCE = 2**22  # Of a move.
# Under `vmap` a branch would evaluate both its sides, and a callback may not allow it at all.
_BATCHABLE = frozenset([*RULES, *UNCHANGED, *CALLS, *FORMULAS, "custom_linear_solve"]) - {"custom_vmap_call"}
_COMBINE = {"sum": jnp.add, "prod": jnp.multiply, "max": jnp.maximum, "min": jnp.minimum}


class Result(NamedTuple):
    """An array that a node gives. Its elements are numbered from `start`."""

    node: int
    start: int
    shape: tuple[int, ...]


class Operand(NamedTuple):
    """The numbers of some elements; or, for a large array or a key, the index of a whole `Result`."""

    elements: Any
    kinds: Hashable


class ArrayNode(NamedTuple):
    """A source has no `function`, but a `value`: a small known array, an input's index, or `[array]`."""

    kind: int
    function: Callable[..., list[Array]] | None
    operands: list[Operand]
    results: range
    value: Any = None


class Nodes:
    """Kinds are numbered so that each comes after those of its operands."""

    def __init__(self, traced: Traced) -> None:
        program = traced.program
        self.nodes: list[ArrayNode] = []
        self.results: list[Result] = []
        self._kinds: dict[Hashable, int] = {}
        self._operands: dict[Var, Operand] = {}
        self._numbered, self._all_elements = 0, functools.cache(self.elements)
        self._keys: dict[Hashable, Hashable] = {}
        self._known = layout_ops.known_indices(program)
        self._sources = traced.sources([]) | self._known
        for index, variable in enumerate(program.inputs):
            self._add(variable, None, [], [variable], index)
        long, needless = chains(program)
        for equation in program.equations:
            result = equation.outvars[0]
            is_idle = all(v in self._known for v in equation.outvars)
            is_idle |= result in needless and _is_small(result)
            if result in long and _is_small(result):
                self._add_chain(result, long[result])
            elif not (is_idle or self._moved(equation)):
                operands = list(map(self._operand, equation.invars))
                key = self._key(equation), *((a.kinds, np.shape(a.elements)) for a in operands)
                self._add(key, functools.partial(_bind, equation), operands, equation.outvars)
        self.outputs = list(map(self._operand, program.outputs))

    def _add(
        self,
        key: Hashable,
        function: Callable[..., list[Array]] | None,
        operands: list[Operand],
        atoms: Sequence[Atom],
        value: object = None,
    ) -> list[Operand]:
        kind, first, added = self._kinds.setdefault(key, len(self._kinds)), len(self.results), []
        for position, atom in enumerate(atoms):
            self.results.append(Result(len(self.nodes), self._numbered, shape_of(atom)))
            self._numbered += math.prod(shape_of(atom))
            elements = self.elements(first + position) if _is_small(atom) else first + position
            added.append(Operand(elements, frozenset([(kind, position)])))
            if not isinstance(atom, Literal):
                self._operands[atom] = added[-1]
        self.nodes.append(ArrayNode(kind, function, operands, range(first, len(self.results)), value))
        return added

    def elements(self, result: int) -> np.ndarray:
        """The numbers of a result's elements."""
        _, start, shape = self.results[result]
        return np.arange(start, start + math.prod(shape)).reshape(shape)

    def _operand(self, atom: Atom) -> Operand:
        if not isinstance(atom, Literal) and atom in self._operands:
            return self._operands[atom]
        value = atom.val if isinstance(atom, Literal) else self._sources[atom]
        if _is_small(atom) and not isinstance(value, jax.core.Tracer):
            return self._add(dtype_of(atom), None, [], [atom], np.asarray(value, dtype_of(atom)))[0]
        return self._add(object(), None, [], [atom], [value])[0]

    def _moved(self, equation: JaxprEqn) -> bool:
        """If the equation only moves elements to known places, note their numbers, and say so."""
        positions = layout_ops.data_positions(equation)
        is_selection = equation.primitive.name == "select_n"
        if not positions or not all(map(_is_small, equation.outvars)) or is_selection:
            return False
        arguments = read_known(self._known, equation.invars)
        if any(a is None for position, a in enumerate(arguments) if position not in positions):
            return False
        if any(math.prod(shape_of(equation.invars[position])) > _LARGEST_SOURCE for position in positions):
            return False
        kinds: set[Hashable] = set()
        for position in positions:
            elements, more = self._operand(equation.invars[position])
            arguments[position] = self._all_elements(elements) if isinstance(elements, int) else elements
            kinds.update(more)  # pyright: ignore
        results = layout_ops.moved(equation, arguments)
        for variable, elements in zip(equation.outvars, results or ()):
            self._operands[variable] = Operand(np.asarray(elements), frozenset(kinds))
        return results is not None

    def _add_chain(self, result: Var, chain: Chain) -> None:
        name, groups = chain[0], {}
        for sign, atom in chain[1]:
            elements, kinds = self._operand(atom)
            groups.setdefault((sign, kinds), []).append(elements)
        operands = [Operand(np.array(terms), kinds) for (_, kinds), terms in groups.items()]
        signs = [sign for sign, _ in groups]

        def reduce(*stacks: Array) -> list[Array]:
            parts = [getattr(jnp, name)(stack, 0) for stack in stacks]
            return [functools.reduce(_COMBINE[name], [a if s > 0 else -a for s, a in zip(signs, parts)])]

        key = name, *groups, *(operand.elements.shape for operand in operands)
        self._add(key, reduce, operands, [result])

    def _key(self, equation: JaxprEqn) -> Hashable:
        """Equal for equations that one `vmap` can stand for."""
        if not all(map(_is_small, equation.outvars)):
            return object()
        call = equation.primitive, id(equation.params)  # The calls of one `jit` function share these.
        if call not in self._keys:
            is_batchable = all(inner.primitive.name in _BATCHABLE for inner in nested([equation]))
            self._keys[call] = (parameters_of(equation),) if is_batchable else None
        return equation.primitive, self._keys[call] or object()


def _bind(equation: JaxprEqn, *operands: Array) -> list[Array]:
    return bind(equation, operands)


def _is_small(atom: Atom) -> bool:
    return is_native(atom) and 0 < math.prod(shape_of(atom)) <= _LARGEST
