"""Evaluate scalar expressions as a few array operations: gather the factors, multiply, and sum.

The number of operations, and so the compile time, follows the depth of the expressions and not their number.
Every array may carry lanes on trailing axes. It calls `lax`, since
`jax.numpy` traces a `jit` for each new shape.
"""

import functools
import itertools
from collections import defaultdict
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtraj.backend.kernels import once
from jaxtraj.backend.vectors import is_wide, padded, stored, take, total
from jaxtraj.base.trees import Array
from jaxtraj.expressions.folded import Expr, FoldedGraph
from jaxtraj.expressions.primitives import OPERATIONS

# A coefficient, and for each table the rows that multiply it.
Term = tuple[float, tuple[Sequence[int], ...]]

# Sums of unlike length share one padded operation while that wastes fewer terms than this, or than a half.
_TOLERATED_PADDING = 96
# LLVM takes a vector of lanes at a time only if it has unrolled the sum. So a long one is taken in runs.
_GATHERS_A_RUN = 8


def sum_products(sums: Sequence[Sequence[Term]], tables: Sequence[Array]) -> tuple[Array, np.ndarray]:
    """Evaluate sums of products of table rows. Returns the values, and the row of each sum among them.

    A table may have one lane, which then serves for all. Such tables come first.
    """
    tables = list(map(stored, tables))
    widest = max(tables, key=lambda table: table.shape[1:])
    with_one = functools.cache(lambda which: stored(padded(tables[which], 1)))
    filled, empty = ([i for i, terms in enumerate(sums) if bool(terms) == kind] for kind in (True, False))
    groups = [[filled[i] for i in group] for group in group_by_length([len(sums[i]) for i in filled])]
    blocks = [_alike([sums[index] for index in group], tables, widest, with_one) for group in groups]
    blocks += [jnp.zeros((len(empty), *widest.shape[1:]), widest.dtype)] if empty or not blocks else []
    order = np.argsort([index for group in (*groups, empty) for index in group])
    return stored(lax.concatenate(blocks, 0)) if blocks[1:] else blocks[0], order


def _alike(
    sums: list[Sequence[Term]], tables: Sequence[Array], widest: Array, with_one: Callable[[int], Array]
) -> Array:
    """Sums of about one length, as one padded product with an axis for the term and one for the sum."""
    wide, lanes, length = is_wide(widest), widest.shape[1:], max(map(len, sums))
    degrees = [max(len(term[1][which]) for terms in sums for term in terms) for which in range(len(tables))]
    gathers = sum(degree for degree, table in zip(degrees, tables) if table.shape[1:] == lanes)
    runs = -(-length // max(1, _GATHERS_A_RUN // max(gathers, 2))) if wide else 1
    shape = (length + -length % runs, len(sums))
    # Repeating a term spares a copy of the table. It turns an infinite sum into NaN, which ends a lane too.
    filled = [[*terms, *[(0.0, terms[0][1] if wide else ((),) * len(tables))] * shape[0]] for terms in sums]
    coefficients, places = zip(*(terms[k] for k in range(shape[0]) for terms in filled))
    weights = np.array(coefficients, widest.dtype).reshape(shape + (1,) * len(lanes))
    factors: list[Array] = [] if np.all(weights == 1) else [weights]
    for which, (table, listed) in enumerate(zip(tables, zip(*places))):
        for rows in itertools.zip_longest(*listed, fillvalue=len(table)):
            factors.append(take(with_one(which) if len(table) in rows else table, np.reshape(rows, shape)))
        if wide and factors[1:] and table.shape[1:] != lanes:
            factors = [once(functools.reduce(lax.mul, factors))]
    product = jnp.broadcast_to(functools.reduce(lax.mul, factors or [weights]), shape + lanes)
    if runs == 1:
        return stored(lax.reduce_sum(product, (0,)))
    return total(lax.reduce_sum(product.reshape(-1, runs, len(sums), *lanes), (0,)))


def sums_in_order(sums: Sequence[Sequence[Term]], tables: Sequence[Array]) -> Array:
    """`sum_products`, with the values in the order of the sums."""
    return take(*sum_products(sums, tables))


def group_by_length(lengths: list[int]) -> list[list[int]]:
    """The places of sums that can share one padded operation."""
    by_length: dict[int, list[int]] = defaultdict(list)
    for index, length in enumerate(lengths):
        by_length[length].append(index)
    groups: list[list[int]] = []
    longest = useful = 0
    for length in sorted(by_length, reverse=True):
        members = by_length[length]
        useful += length * len(members)
        most_padding = max(_TOLERATED_PADDING, useful / 2)
        if groups and longest * (len(groups[-1]) + len(members)) - useful <= most_padding:
            groups[-1] += members
        else:
            groups.append(members)
            longest, useful = length, length * len(members)
    return [sorted(group) for group in groups]


def evaluate(
    graph: FoldedGraph, outputs: list[list[Expr]], inputs: dict[str, Array], parameters: Array
) -> list[Array]:
    """An array for each list of expressions. Nodes of one depth and kind are computed together."""
    blocks = list(inputs.values())
    lanes = blocks[0].shape[1:]
    block_of_input = {name: block for block, name in enumerate(inputs)}
    places: dict[int, tuple[int, int]] = {}

    def table_of(numbers: set[int]) -> tuple[Array, dict[int, int]]:
        if not numbers:  # What depends on the data alone is the same in every lane.
            return parameters[:0], {}
        used = sorted({places[number][0] for number in numbers})
        starts = dict(zip(used, np.cumsum([0] + [len(blocks[block]) for block in used]).tolist()))
        rows = {number: starts[places[number][0]] + places[number][1] for number in numbers}
        return lax.concatenate([blocks[block] for block in used], 0), rows

    def add_up(sums: list[Sequence[tuple[tuple[int, ...], float]]]) -> tuple[Array, np.ndarray]:
        data = graph.parameters
        table, rows = table_of({f for terms in sums for monomial, _ in terms for f in monomial} - data)
        indexed = [
            [
                (c, ([graph.nodes[f].data[0] for f in m if f in data], [rows[f] for f in m if f not in data]))
                for m, c in terms
            ]
            for terms in sums
        ]
        return sum_products(indexed, [parameters, table])

    for (_, kind), numbers in sorted(schedule(graph, outputs).items()):
        nodes = [graph.nodes[number] for number in numbers]
        if kind == "input":
            places.update({k: (block_of_input[n.data[0]], n.data[1]) for k, n in zip(numbers, nodes)})
            continue
        if kind == "sum":
            block, order = add_up([node.data for node in nodes])
        else:
            table, rows = table_of({argument for node in nodes for argument in node.arguments})
            table = stored(table)
            columns = np.array([[rows[argument] for argument in node.arguments] for node in nodes]).T
            function = OPERATIONS[kind].in_jax or getattr(lax, kind)
            block, order = function(*(take(table, column) for column in columns)), range(len(numbers))
        block = jnp.broadcast_to(block, block.shape[:1] + lanes)
        places.update({number: (len(blocks), int(row)) for number, row in zip(numbers, order)})
        blocks.append(block)
    return [take(*add_up([list(entry.terms.items()) for entry in output])) for output in outputs]


def schedule(graph: FoldedGraph, outputs: list[list[Expr]]) -> dict[tuple[int, str], list[int]]:
    """The nodes that the outputs need, by depth and kind."""
    roots = (factor for output in outputs for entry in output for term in entry.terms for factor in term)
    depths = dict.fromkeys(graph.parameters, 0)
    groups: dict[tuple[int, str], list[int]] = defaultdict(list)
    for number in graph.used(roots):
        kind, arguments, _ = graph.nodes[number]
        if kind != "parameter":
            depths[number] = 1 + max(map(depths.__getitem__, arguments), default=0)
            groups[depths[number], str(kind)].append(number)
    return groups
