"""The master's programs: the linear relaxation of the graph, with binaries that make parts of it exact."""

import collections

import numpy as np
from scipy import sparse

from jaxtraj.expressions.intervals.arithmetic import Interval
from jaxtraj.expressions.intervals.contractor import Contractor
from jaxtraj.expressions.intervals.layers import Curves, Layer, Products, Sums
from jaxtraj.relaxations.builder import RelaxationBuilder
from jaxtraj.relaxations.inequalities import ABOVE, SECANT
from jaxtraj.relaxations.rows import LinearRows
from jaxtraj.search.integers import pieces
from jaxtraj.search.integers.digits import LARGEST, BinaryExpansions, Form
from jaxtraj.search.integers.program import MixedIntegerProgram, column_scales

_TANGENTS = 12  # Each curve gets this many before any point is known.
_MOST_LEARNT = 1500  # The most tangents at points that were found, for all curves together. The latest stay.
_OPEN_PLACES = np.array([0, 0.1, 1, 10, 100, 1000])  # Offsets from an open range's finite side, or from 0.
_FAR = 1e9  # An open side counts as this far off: a tangent's rounding would else leave nothing of it.


class Lifting:
    """Sums are equations. Other nodes get tangents, secants and McCormick's planes, or are made exact.

    Attributes:
        unit: The objective's largest coefficient. That of a tiny variable is taken in its column's scale.
        is_well_scaled: Whether HiGHS can be expected to hold every coefficient.
        has_product: Which outputs depend on a product.
        is_loose: The nodes for which the last program lacked more than tangents.
    """

    def __init__(self, contractor: Contractor, is_integer: np.ndarray) -> None:
        self._contractor, self.objective = contractor, int(contractor.outputs[0])
        self._is_integer = np.append(is_integer, np.zeros(contractor.count - contractor.size, bool))
        self._layers = [layer for layer in contractor.layers if layer.is_sure]
        self._builder = builder = RelaxationBuilder(contractor)
        is_sum = np.isin(np.arange(contractor.count), builder.sums)
        # A row that nothing else uses needs no column.
        self._is_row = is_sum & (np.arange(contractor.count) != self.objective)
        has_product = np.zeros(contractor.count, bool)
        for layer in contractor.layers:
            self._is_row[layer.arguments] = False
            in_an_argument = layer.adding @ has_product[layer.arguments] > 0
            has_product[layer.nodes] = isinstance(layer, Products) | in_an_argument
        self.has_product = has_product[contractor.outputs]
        weights = sparse.csr_array(builder.definitions + sparse.diags_array(1.0 * is_sum))
        weights.eliminate_zeros()
        widths = (contractor.limits.high - contractor.limits.low)[:, 0]
        costs, scales = weights[[self.objective]], column_scales(weights, widths, self._is_integer)
        # Only a program's cuts show whether a column's entries are all small, so no cost is raised here.
        self.unit = float(np.abs(costs.data * np.minimum(scales[costs.indices], 1)).max(initial=0)) or 1.0
        sizes = np.abs(weights.data) / np.repeat(
            np.where(np.arange(contractor.count) == self.objective, self.unit, 1), np.diff(weights.indptr)
        )
        self.is_well_scaled = bool(np.all((sizes > 0.1 / LARGEST) & (sizes < 10 * LARGEST)))
        self.is_loose = np.zeros(contractor.count, bool)
        self._forms = self._find_forms(weights)
        is_wanted = ~self._is_row[builder.sums] | np.isin(builder.sums, contractor.outputs)
        rows = self._rows(contractor.limits, [(node, 0, 0) for node in builder.sums[is_wanted]])
        limits = contractor.limits[:, 0]
        self._equations = rows.without(self._is_row[rows.indices], limits.low, limits.high)
        self._learnt: dict[tuple[int, float], None] = {}

    def _find_forms(self, weights: sparse.csr_array) -> dict[int, Form]:
        """Each sum, and each variable that an equality gives in terms of plainer ones, such as binaries."""
        limits, size, forms = self._contractor.limits[:, 0], self._contractor.size, {}
        plainness = self._is_integer * (1 + (limits.high - limits.low <= 1))
        for node in self._builder.sums.tolist():
            row = slice(*weights.indptr[node : node + 2])
            columns, values, constant = weights.indices[row], weights.data[row], self._builder.constants[node]
            forms[node] = constant, list(zip(columns.tolist(), values.tolist()))
            if np.isfinite(limits.high[node] - limits.low[node]) and len(columns) and columns.max() < size:
                own = plainness[columns] == plainness[columns].min()
                if own.sum() == 1 and self._is_row[node]:
                    scale = -1 / values[own][0]
                    terms = list(zip(columns[~own].tolist(), (scale * values[~own]).tolist()))
                    forms[int(columns[own][0])] = scale * constant, terms
        return forms

    def learn(self, nodes: np.ndarray) -> None:
        """Keep for tangents the places of the curves that a program's point, by its `nodes`, is not on."""
        for layer in self._builder.curve_layers:
            places, own = nodes[layer.arguments], nodes[layer.nodes]
            values = layer.curve.value(Interval.of(places)).middle()
            self._keep(layer, places, np.abs(values - own) > 1e-7 * np.abs(values))

    def learn_at(self, x: np.ndarray) -> None:
        """Keep the places of all curves at a point of the problem."""
        leaves = np.append(x, np.zeros(self._contractor.leaves - len(x)))
        nodes = self._contractor.at(leaves[:, None]).middle()[:, 0]
        for layer in self._builder.curve_layers:
            self._keep(layer, nodes[layer.arguments], np.ones(len(layer.arguments), bool))

    def _keep(self, layer: Layer, places: np.ndarray, chosen: np.ndarray) -> None:
        for node, place in zip(layer.nodes.start + np.flatnonzero(chosen), places[chosen]):
            self._learnt[int(node), float(f"{place:.5g}")] = None

    def program(self, box: Interval) -> tuple[MixedIntegerProgram, BinaryExpansions]:
        """The relaxation in one box of the nodes' ranges."""
        z, is_row = box[:, 0], self._is_row
        lower, upper = np.where(is_row, 0, z.low), np.where(is_row, 0, z.high)
        # HiGHS finds more points with no cutoff as a row.
        upper[self.objective] = self._contractor.limits.high[self.objective, 0]
        program = MixedIntegerProgram(lower, upper, self._is_integer, self.objective, self.unit)
        program.add_rows(self._equations)
        digits = BinaryExpansions(program, z, self._contractor.is_whole, self._forms)
        is_needed, wanted, self.is_loose = self._needed_sides(box), [], ~self._contractor.is_sure
        is_convex = self._builder.convexity(box)[..., 0]
        products = [layer for layer in self._layers if isinstance(layer, Products)]
        uses = collections.Counter(k for layer in products for k in layer.arguments.tolist())
        for layer in self._layers:
            if isinstance(layer, Curves):
                wanted += self._for_curves(layer, z, is_needed, is_convex, digits)
            elif not isinstance(layer, Sums):
                arguments = layer.arguments.reshape(-1, layer.nodes.stop - layer.nodes.start).T.tolist()
                for node, factors in enumerate(arguments, layer.nodes.start):
                    if is_needed[:, node].any():
                        wanted += [(node, variant, 0) for variant in range(4)]
                        is_exact = isinstance(layer, Products) and digits.multiply(node, factors, uses)
                        self.is_loose[node] = not is_exact
                        if not isinstance(layer, Products):
                            pieces.choose(program, node, *factors)
        self._add_cuts(program, box, wanted)
        return program, digits

    def cover(self, is_loose: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        """Continuous variables that leave no node loose if they are fixed. A product needs one factor."""
        is_marked, is_inner, turns = is_loose.copy(), np.zeros_like(is_loose), generator.random(len(is_loose))
        for layer in reversed(self._contractor.layers):
            edges = is_marked[layer.nodes][layer.owners]
            if isinstance(layer, Products):
                others = np.roll(layer.arguments, len(edges) // 2)
                edges &= (turns[layer.arguments] > turns[others]) | is_inner[layer.nodes][layer.owners]
            is_marked[layer.arguments[edges]] = is_inner[layer.arguments[edges]] = True
        return (is_marked & ~self._is_integer)[: self._contractor.size]

    def _needed_sides(self, box: Interval) -> np.ndarray:
        """Which nodes the objective or a row presses down, and which up. Only those sides need cuts."""
        contractor = self._contractor
        outputs, is_needed = contractor.outputs, np.zeros((2, contractor.count), bool)
        is_needed[0, outputs], is_needed[1, outputs] = True, np.isfinite(contractor.limits.low[outputs, 0])
        for layer in reversed(contractor.layers):
            slopes, own = layer.slopes(box, box)[:, 0], is_needed[:, layer.nodes][:, layer.owners]
            pressed = (own & (slopes.high > 0)) | (own[::-1] & (slopes.low < 0))
            is_needed[:, layer.targets] |= (layer.gathering @ pressed.T > 0).T
        return is_needed

    def _for_curves(
        self,
        layer: Curves,
        z: Interval,
        is_needed: np.ndarray,
        is_convex: np.ndarray,
        digits: BinaryExpansions,
    ) -> list[tuple[int, int, float]]:
        """The node, the variant and the place of each cut. It marks the nodes that stay loose."""
        u, wanted, learnt = z[layer.arguments], [], collections.defaultdict(list)
        for node, place in list(self._learnt)[-_MOST_LEARNT:]:
            learnt[node].append(place)
        for own, argument in enumerate(layer.arguments.tolist()):
            node = layer.nodes.start + own
            bends_away = (is_needed[:, node] & ~is_convex[:, node]).any() and u.low[own] < u.high[own]
            if bends_away and digits.tabulate(node, argument, layer.curve):
                continue
            if bends_away:
                self.is_loose[node] = True
                pieces.split_at_zero(digits.program, node, argument, layer.curve)
            places = np.append(_spread(u.low[own], u.high[own]), learnt[node])
            places = places.round() if self._contractor.is_whole[argument] else places
            places = np.clip(places, u.low[own], u.high[own])
            for side in (0, ABOVE):
                if is_needed[side, node] and not is_convex[side, node]:
                    wanted.append((node, SECANT | side, 0))
                if is_needed[side, node] and (is_convex[side, node] or not is_convex[1 - side, node]):
                    wanted += [(node, side, place) for place in np.unique(places).tolist()]
        return wanted

    def _rows(self, box: Interval, wanted: list[tuple[int, int, float]]) -> LinearRows:
        nodes, variants, places = np.reshape(wanted, (-1, 3)).T
        return self._builder.rows(box, nodes.astype(int), variants[None].astype(int), places[None]).member(0)

    def _add_cuts(
        self, program: MixedIntegerProgram, box: Interval, wanted: list[tuple[int, int, float]]
    ) -> None:
        closed = Interval(np.maximum(box.low, box.middle() - _FAR), np.minimum(box.high, box.middle() + _FAR))
        closed = closed.where(np.isinf(box.high - box.low), box)
        rows = self._rows(closed, wanted)
        # HiGHS's tolerances would swamp a tiny weight, or the other terms beside a huge one.
        rows = rows.without(np.abs(rows.data) < 0.1 / LARGEST, closed.low[:, 0], closed.high[:, 0])
        largest = np.maximum.reduceat(np.abs(rows.data), rows.indptr[:-1])
        program.add_rows(rows.take((largest > 0) & (largest < LARGEST) & (np.abs(rows.high) < LARGEST**2)))


def _spread(low: float, high: float) -> np.ndarray:
    """Places for the first tangents."""
    if high - low > LARGEST:
        return np.clip(0, low, high) + np.append(_OPEN_PLACES, -_OPEN_PLACES)
    return np.geomspace(low, high, _TANGENTS) if 0 < high < 1000 * low else np.linspace(low, high, _TANGENTS)
