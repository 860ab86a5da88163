"""The linear relaxation of an expression graph, which the prover and the integer search both solve."""

import numpy as np

from jaxtraj.expressions.intervals.arithmetic import Interval
from jaxtraj.expressions.intervals.contractor import Contractor
from jaxtraj.expressions.intervals.layers import Choices, Curves, Layer, Products, Sums
from jaxtraj.relaxations.inequalities import cuts, definitions
from jaxtraj.relaxations.rows import LinearRows


class RelaxationBuilder:
    """Makes the rows of linear programs that have a column for each node of the graph.

    A sum gives its equation. A curve, which is a function of one node, gives tangents and secants. A product
    gives McCormick's four planes, and a `where` equals a branch that is surely chosen. Each of these cuts
    is named by its node, its variant and the place of its tangent, and the caller says which it wants.

    Attributes:
        sums, curves, products, choices: The nodes of each kind that are defined at every feasible point.
        curve_layers: The layers of those curves, in their order.
        curve_arguments: The argument of each curve.
        definitions, constants: The equations of the sums, as `inequalities.definitions` gives them.
    """

    def __init__(self, contractor: Contractor) -> None:
        self.contractor, numbers = contractor, np.arange(contractor.count)
        layers = [layer for layer in contractor.layers if layer.is_sure]

        def nodes_of(kind: type[Layer]) -> np.ndarray:
            return np.concatenate([numbers[:0], *(numbers[a.nodes] for a in layers if isinstance(a, kind))])

        self.sums, self.curves, self.products, self.choices = map(nodes_of, (Sums, Curves, Products, Choices))
        self.curve_layers = [layer for layer in layers if isinstance(layer, Curves)]
        self.curve_arguments = np.concatenate([numbers[:0], *(a.arguments for a in self.curve_layers)])
        self.definitions, self.constants = definitions(contractor)
        self._terms_of_cut = np.zeros(contractor.count, int)
        self._terms_of_cut[self.curves] = self._terms_of_cut[self.choices] = 2
        self._terms_of_cut[self.products] = 3

    def convexity(self, z: Interval) -> np.ndarray:
        """Whether each curve is convex on each box, and whether concave. The axes are (side, node, box)."""
        found = np.zeros((2, *z.low.shape), bool)
        for layer in self.curve_layers:
            u = z[layer.arguments]
            bend, is_defined = layer.curve.bend(u), layer.curve.is_defined_on(u)
            found[0, layer.nodes] = (bend.low >= 0) & is_defined
            found[1, layer.nodes] = (bend.high <= 0) & is_defined
        return found

    def rows(self, z: Interval, nodes: np.ndarray, variants: np.ndarray, places: np.ndarray) -> LinearRows:
        """For each box, the equation or the cut of each of the `nodes`. A cut that fails there is `0 <= 0`.

        `variants`, `places`, and the sides and entries of the result have the box as their first axis. The
        boxes share one sparsity pattern, so a `where` must have the same variant in all.
        """
        (width, count), equations, terms = variants.shape, self.definitions[nodes], self._terms_of_cut[nodes]
        names = np.repeat(np.arange(width), count), np.tile(nodes, width), variants.ravel(), places.ravel()
        columns, weights, constants = cuts(self.contractor, z, *names)
        lengths, has_term = np.diff(equations.indptr) + terms, np.arange(3) < terms[:, None]
        of_cut = np.repeat(terms > 0, lengths)
        indices, data = np.zeros(len(of_cut), np.int32), np.zeros((width, len(of_cut)))
        indices[~of_cut], indices[of_cut] = equations.indices, columns.T[:count][has_term]
        data[:, ~of_cut], data[:, of_cut] = equations.data, weights.T.reshape(width, count, 3)[:, has_term]
        high = -constants.reshape(width, count) - self.constants[nodes]
        indptr = np.append(0, np.cumsum(lengths)).astype(np.int32)
        return LinearRows(np.where(terms > 0, -np.inf, high), high, indptr, indices, data)
