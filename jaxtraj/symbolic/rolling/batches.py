"""Put nodes of one kind in batches, and evaluate each batch at once."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtraj.backend.vectors import take
from jaxtraj.base.trees import Array
from jaxtraj.symbolic.rolling.nodes import ArrayNode, Nodes, Operand


def in_batches(nodes: Nodes) -> list[list[ArrayNode]]:
    """The nodes that are needed, in an order in which they can run.

    Nodes of one kind share a batch only if some batch uses them together. So the batches are the statements
    of the loop's body, each feeds the next as it is, and the patterns of a norm or a `where` stay whole.
    """
    starts = np.array([result.start for result in nodes.results])
    owners = np.array([result.node for result in nodes.results])
    together: dict[int, list[list[int]]] = defaultdict(list)

    def need(operands: Sequence[Operand]) -> None:
        by_kind = defaultdict(list)
        if isinstance(operands[0].elements, int):
            results = [operand.elements for operand in operands]
        else:
            results = np.searchsorted(starts, [operand.elements for operand in operands], "right") - 1
        for node in np.unique(owners[results]).tolist():
            by_kind[nodes.nodes[node].kind].append(node)
        for kind, members in by_kind.items():
            together[kind].append(members)

    for output in nodes.outputs:
        need([output])
    batches = []
    for kind in sorted({node.kind for node in nodes.nodes if node.function}, reverse=True):
        for members in _merged(together[kind]):
            batches.append([nodes.nodes[member] for member in members])
            for operands in zip(*(node.operands for node in batches[-1])):
                need(operands)
    return batches[::-1]


def _merged(sets: list[list[int]]) -> list[list[int]]:
    """The unions of the sets that overlap."""
    union_of: dict[int, set[int]] = {}
    for members in sets:
        distinct = {id(u): u for u in (union_of.get(m, {m}) for m in members)}
        *others, largest = sorted(distinct.values(), key=len)
        for other in others:
            largest |= other
        union_of.update(dict.fromkeys(set(members).union(*others), largest))
    return sorted(map(sorted, {id(union): union for union in union_of.values()}.values()))


def evaluate(nodes: Nodes, batches: list[list[ArrayNode]], inputs: Sequence[Array]) -> list[Array]:
    """The program's outputs."""
    store = _Store(nodes, inputs)
    for batch in batches:
        columns = [store.operands(operands) for operands in zip(*(node.operands for node in batch))]
        function: Any = batch[0].function
        differ = any(axis == 0 for _, axis in columns)
        function = jax.vmap(function, tuple(axis for _, axis in columns)) if differ else function
        for position, array in enumerate(function(*(array for array, _ in columns))):
            store.put(array, [node.results[position] for node in batch], differ)
    return [store.operands([output])[0] for output in nodes.outputs]


class _Store:
    """The arrays so far, and where in them each result lies."""

    def __init__(self, nodes: Nodes, inputs: Sequence[Array]) -> None:
        self._starts = np.array([result.start for result in nodes.results])
        sizes = [np.prod(result.shape, dtype=int) if result.shape else 1 for result in nodes.results]
        self._sizes = np.array(sizes)
        self._array, self._offset = np.zeros((2, len(nodes.results)), int)
        self._arrays: list[Array] = []
        self._taken: dict[Hashable, Array] = {}
        known = defaultdict(list)
        for node in nodes.nodes:
            if isinstance(node.value, np.ndarray):
                known[node.kind].append(node)
            elif node.function is None:
                array = inputs[node.value] if isinstance(node.value, int) else node.value[0]
                self.put(array, [node.results[0]], False)
        for sources in known.values():
            joined = np.concatenate([n.value.ravel() for n in sources])
            self.put(joined, [n.results[0] for n in sources], True)

    def put(self, array: Array, results: list[int], differ: bool) -> None:
        """Keep an array that holds the results end to end, or one that they all equal."""
        sizes = self._sizes[results] * differ
        self._array[results], self._offset[results] = len(self._arrays), np.cumsum(sizes) - sizes
        self._arrays.append(array)

    def operands(self, operands: Sequence[Operand]) -> tuple[Array, int | None]:
        """The operands on a first axis, and 0; or the one that they all equal, and None."""
        if isinstance(operands[0].elements, int):
            return self._arrays[self._array[operands[0].elements]], None
        elements = np.array([operand.elements for operand in operands])
        results = np.searchsorted(self._starts, elements, "right") - 1
        where = np.array([self._array[results], self._offset[results] + elements - self._starts[results]])
        axis = None if np.all(where == where[:, :1]) else 0
        where = where[:, 0] if axis is None else where
        key = where.shape, where.tobytes()  # One variable for one value, by which a pattern knows `u * u`.
        if key not in self._taken:
            self._taken[key] = self._gathered(*where)
        return self._taken[key], axis

    def _gathered(self, arrays: np.ndarray, places: np.ndarray) -> Array:
        used, which = np.unique(np.ravel(arrays), return_inverse=True)
        parts = [self._arrays[index] for index in used]
        flat = np.cumsum([0, *(part.size for part in parts)])[which] + np.ravel(places)
        if all(isinstance(part, np.ndarray) for part in parts) and len(parts) == 1:
            return parts[0].ravel()[flat].reshape(np.shape(places))
        if len(parts) == 1 and np.array_equal(flat, np.arange(parts[0].size)):
            return parts[0].reshape(np.shape(places))
        return take(jnp.concatenate([part.ravel() for part in parts]), flat).reshape(np.shape(places))
