"""Shrinking boxes by forward and backward passes over a problem's expressions (HC4), many at once."""

import collections
from fractions import Fraction
from typing import Any

import numpy as np

from jaxtraj.base.rounding import share_of_terms
from jaxtraj.expressions.graph import Node
from jaxtraj.expressions.intervals import layers
from jaxtraj.expressions.intervals.arithmetic import LARGEST, SMALLEST, ZERO, Interval
from jaxtraj.expressions.intervals.curves import DOMAINS, curve
from jaxtraj.expressions.intervals.errors import Errors
from jaxtraj.expressions.intervals.exact import ALWAYS_DEFINED, ExactGraph, Need, Sum
from jaxtraj.expressions.intervals.rewriting import horner_links
from jaxtraj.expressions.intervals.rounded import RoundedGraph

_NEGLIGIBLE = 1.01  # A row's slack need not be narrowed once it is within this many times the tolerance.


class Contractor:
    """A problem as nodes: its variables, then other unknowns, then layers computed from earlier rows.

    A *box* gives a range to every node, and is a column of an `Interval`.

    Attributes:
        size: The number of variables.
        leaves: The number of variables and other unknowns.
        outputs: The nodes of the objective and of each row.
        limits: The one box that the bounds, the rows and the functions' domains give.
        is_sure: The nodes that are defined at every feasible point. Others lie in a branch of a `where`.
        is_whole: The nodes that are whole numbers at every feasible point.
        equalities: The nodes of those rows.
    """

    def __init__(
        self, graph: ExactGraph, outputs: list[Sum], problem: Any, slack: np.ndarray | float = 0.0
    ) -> None:
        """`problem` is a `FlatProblem`, and `outputs` are its objective and then any of its first rows.

        Each row may miss by its `slack`. If the graph is a `RoundedGraph`, it may instead miss by
        the problem's tolerance and its own rounding error, which shrinks with the box.
        """
        self.size = problem.size
        roots = [graph.sum_node(output) for output in outputs]
        needs = frozenset().union(*(output.needs for output in outputs))
        is_open = np.isinf(np.asarray(problem.upper) - np.asarray(problem.lower))
        links = list(map(graph.sum_node, horner_links(graph, graph.used(roots), is_open)))
        nodes = graph.nodes
        wanted = [*range(self.size), *roots, *links, *(k for need, k in needs if need != "nonzero")]
        is_rounded = isinstance(graph, RoundedGraph)
        roundings, blurs = (graph.roundings, graph.blurs) if is_rounded else ({}, {})
        # A term that has cancelled is still rounded.
        wanted += [k for number in graph.used(wanted) for k in roundings.get(number, ()) if k >= 0]
        groups = _groups(nodes, graph.used(wanted), needs)
        order = [number for group in groups.values() for number in group]
        row = dict(zip(order, range(len(order))))
        self.count, self.leaves = len(order), len(next(iter(groups.values())))
        self.outputs = np.array([row[root] for root in roots])
        self.layers = [
            _layer(kind, [nodes[k] for k in group], slice(row[group[0]], row[group[-1]] + 1), row, is_sure)
            for (_, kind, is_sure), group in groups.items()
            if kind != "leaf"
        ]
        self.is_sure = np.ones(self.count, bool)
        for layer in self.layers:
            self.is_sure[layer.nodes] = layer.is_sure
        whole = _whole_nodes(nodes, order, set(problem.integers))
        self.is_whole = np.array([number in whole for number in order])
        self._whole = np.flatnonzero(self.is_whole)
        ranges = np.array(
            [nodes[k].data[1:] if nodes[k].kind == "leaf" else (-np.inf, np.inf) for k in order]
        )
        ranges[: self.size] = np.column_stack([problem.lower, problem.upper])
        limits = Interval.of(ranges[:, 0], ranges[:, 1])
        is_inequality = problem.is_inequality[: len(roots) - 1]
        self.equalities = self.outputs[1:][~is_inequality]
        slacks = np.broadcast_to(np.inf if is_rounded else slack, len(problem.is_inequality)).tolist()
        for number, is_one_sided, most in zip(self.outputs[1:], is_inequality, slacks):
            limits[number] = limits[number] & Interval.of(-np.inf if is_one_sided else 0.0 - most, most)
        limits[[row[link] for link in links]] = ZERO
        for need, number in needs:
            if need in DOMAINS and number in row:
                limits[row[number]] = limits[row[number]] & DOMAINS[need]
        self.limits = limits[:, None]
        self._errors, self._tolerances = Errors(self.layers, roundings, row), problem.tolerances
        pairs = [(row[blur], row[number]) for blur, number in blurs.items() if blur in row]
        self._blurs, self._blurred = np.reshape(pairs, (-1, 2)).astype(int).T
        self._is_rounded, self._roundoff = is_rounded, float(np.finfo(problem.dtype).eps)
        # The ranges of what follows a jump are known only once its blur has one.
        for chosen in (self._blurs, self.outputs[1:]) if is_rounded else ():
            self.forward(z := self.limits.copy())
            self.limits[chosen] = self._allowed(z)[chosen]

    def contract(
        self, lower: np.ndarray, upper: np.ndarray, cutoff: float = np.inf, passes: int = 2
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Shrink boxes of the variables, one a row, around their feasible points with `f <= cutoff`.

        Returns the new `lower` and `upper`, and a mask of the boxes that have no such point.
        """
        z = self.limits[:, np.zeros(len(lower), int)]
        z[: self.size] = z[: self.size] & Interval.of(np.asarray(lower, float).T, np.asarray(upper, float).T)
        self.cut_off(z, cutoff)
        with np.errstate(all="ignore"):
            for _ in range(passes):
                self.narrow(z)
        return z.low[: self.size].T, z.high[: self.size].T, is_empty(z)

    def cut_off(self, z: Interval, cutoff: float) -> None:
        """Add `f <= cutoff` to boxes, in place."""
        z[self.outputs[0]] = z[self.outputs[0]] & Interval.of(-np.inf, cutoff)

    def narrow(self, z: Interval) -> None:
        """One pass backward between two forward, in place."""
        self.forward(z)
        if self._is_rounded:
            self._narrow_errors(z)
        for layer in reversed(self.layers):
            if layer.is_sure:
                layer.narrow_arguments(z)
        self.forward(z)

    def errors(self, z: Interval) -> np.ndarray:
        """For each node and box, how far JAX's value may be from the exact one, were `x` rounded too."""
        return self._errors.over(z, self.size, self._roundoff)

    def slack(self, z: Interval) -> np.ndarray:
        """For each row and box, how far the exact value may miss at a point that passes as feasible."""
        return self._allowed(z).high[self.outputs[1:]]

    def _allowed(self, z: Interval) -> Interval:
        """The ranges that the errors in some boxes leave to the rows and the blurs."""
        # To allow a share of each term `|x ∂row/∂x|` is to allow that share as an error in each variable.
        errors = self._errors.over(z, self.size, share_of_terms(self._tolerances))
        slack = float(self._tolerances.feasibility) + errors[self.outputs[1:]]
        allowed = Interval(np.full(errors.shape, -np.inf), np.full(errors.shape, np.inf))
        allowed[self._blurs] = Interval.of(-errors[self._blurred], errors[self._blurred])
        allowed.high[self.outputs[1:]] = slack
        allowed.low[self.equalities] = -allowed.high[self.equalities]
        return allowed

    def _narrow_errors(self, z: Interval) -> None:
        misses = np.vstack([z.high[self.outputs[1:]], -z.low[self.equalities]])
        if self._blurs.size or np.any(misses > _NEGLIGIBLE * float(self._tolerances.feasibility)):
            z[:] = z & self._allowed(z)

    def forward(self, z: Interval) -> None:
        """Narrow each node to what its arguments allow, in place."""
        self.round_inwards(z)
        for layer in self.layers:
            found = layer.forward(z)
            # A node that may be undefined says nothing about the box, so it must never come out empty.
            z[layer.nodes] = z[layer.nodes] & found if layer.is_sure else found
        self.round_inwards(z)

    def round_inwards(self, z: Interval) -> None:
        """Narrow the whole nodes to whole ends, in place."""
        if self._whole.size:
            z[self._whole] = Interval(np.ceil(z.low[self._whole]), np.floor(z.high[self._whole]))

    def at(self, leaves: np.ndarray) -> Interval:
        """Narrow ranges around every node's value, for points with a row a leaf. The rows are not imposed."""
        z = Interval(*np.empty((2, self.count, leaves.shape[1])))
        z[: self.leaves] = Interval.of(leaves)
        for layer in self.layers:
            z[layer.nodes] = layer.forward(z)
        return z


def is_empty(z: Interval) -> np.ndarray:
    """Which boxes hold no point."""
    return (z.low > z.high).any(0)


def _groups(
    nodes: list[Node], used: list[int], needs: frozenset[Need]
) -> dict[tuple[int, str | Fraction, bool], list[int]]:
    """The nodes in use, by depth, kind, and whether they are defined at every feasible point."""
    depth: dict[int, int] = {}
    sure: set[int] = set()
    groups = collections.defaultdict(list)
    for number in used:
        kind, arguments, data = nodes[number]
        depth[number] = 0 if kind == "leaf" else 1 + max((depth[k] for k in arguments), default=0)
        is_sure = sure.issuperset(arguments)
        if kind == "where":
            is_sure = is_sure or ("chosen", number) in needs or data == ALWAYS_DEFINED
        elif kind not in ("leaf", "sum", "product"):
            is_sure = is_sure and all((need, arguments[0]) in needs for need in curve(kind).needs)
        if is_sure:
            sure.add(number)
        groups[depth[number], kind, is_sure].append(number)
    return dict(sorted(groups.items(), key=lambda group: group[0][0]))


def _whole_nodes(nodes: list[Node], order: list[int], integers: set[int]) -> set[int]:
    whole = set(integers)
    for number in order:
        kind, arguments, data = nodes[number]
        is_whole_power = isinstance(kind, Fraction) and kind.denominator == 1 and kind > 0
        keeps_whole = kind in ("product", "abs", "relu") or is_whole_power
        keeps_whole = keeps_whole or (kind == "sum" and all(c.denominator == 1 for _, c in data))
        if kind in ("step", "floor") or (keeps_whole and whole.issuperset(arguments)):
            whole.add(number)
    return whole


def _layer(
    kind: str | Fraction, nodes: list[Node], rows: slice, row: dict[int, int], is_sure: bool
) -> layers.Layer:
    if kind == "sum":
        arguments = np.array([row[k] for node in nodes for k in node.arguments], int)
        owners = np.repeat(np.arange(len(nodes)), [len(node.arguments) for node in nodes])
        weights = _floats([c for node in nodes for _, c in node.data[:-1]], SMALLEST)
        constants = _floats([node.data[-1][1] for node in nodes], float(np.finfo(float).tiny))
        return layers.Sums(rows, arguments, owners, is_sure, weights=weights, constants=constants)
    arguments = np.array([[row[k] for k in node.arguments] for node in nodes]).T
    layer = rows, arguments.ravel(), np.tile(np.arange(len(nodes)), len(arguments)), is_sure
    if kind in ("product", "where"):
        return (layers.Products if kind == "product" else layers.Choices)(*layer)
    return layers.Curves(*layer, curve=curve(kind))


def _floats(numbers: list[Fraction], smallest: float) -> np.ndarray:
    """The nearest floats. Their error is relative only within these limits."""
    try:
        values = np.array([float(number) for number in numbers])
    except OverflowError:
        values = np.full(len(numbers), np.inf)
    is_too_small = (np.abs(values) < smallest) & np.array(list(map(bool, numbers)), bool)
    if np.any(is_too_small | (np.abs(values) > LARGEST)):
        raise ValueError(
            f"A proof takes coefficients from {SMALLEST:g} to {LARGEST:g} in size: rescale the problem."
        )
    return values
