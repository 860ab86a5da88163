"""The linear relaxations of a batch of boxes, which all have one pattern, and their solution by HiGHS."""

from typing import Any, NamedTuple

import numpy as np

from jaxtraj.engine.control import current_watch
from jaxtraj.expressions.intervals.arithmetic import Interval
from jaxtraj.expressions.intervals.layers import Curves, Products, Sums
from jaxtraj.proofs.certificate.rules import Rules
from jaxtraj.relaxations.highs import Rows, dual_ray, load, run, silent_highs
from jaxtraj.relaxations.inequalities import ABOVE, SECANT, cuts

GIVEN_PLACES = 3
"""How many tangents a curve gets, beside those at the ends and the middle of its range."""

_CURVE_CUTS = GIVEN_PLACES + 4
# For a curve that bends both ways: the variants, and which of the usual places each takes.
_MIXED, _MIXED_PLACES = np.array([SECANT, SECANT | ABOVE, 0, ABOVE, 0, ABOVE, 0]), [6, 6, 2, 2, 5, 5, 3]
_FAR = 1e7  # In scaled units, beyond which a side counts as open.
# A wrong sign of 1e-16 in the reduced cost of an open variable would spoil the bound, so its cost is tilted.
_TILT, _RAY_LENGTH = 1e-8, 1e5
_OPTIONS = {"presolve": "off", "solver": "simplex", "simplex_scale_strategy": 0}
_OPTIONS |= {"simplex_dual_edge_weight_strategy": 1}  # Devex, whose weights cost nothing to start.
_OPTIONS |= {"dual_feasibility_tolerance": 1e-9, "primal_feasibility_tolerance": 1e-8}


class Pattern:
    """The rows: the equation of each sum, and then the cuts of each other node. A column is a node."""

    def __init__(self, rules: Rules) -> None:
        self.rules, self.contractor = rules, rules.contractor
        self.highs: Any = silent_highs(_OPTIONS)
        numbers = np.arange(self.contractor.count)
        layers = [layer for layer in self.contractor.layers if layer.is_sure]
        self.curves = [layer for layer in layers if isinstance(layer, Curves)]
        others = [layer for layer in layers if not isinstance(layer, Curves | Sums)]

        def nodes_of(chosen: list[Any]) -> np.ndarray:
            return np.concatenate([numbers[:0], *(numbers[layer.nodes] for layer in chosen)])

        self.sums = nodes_of([layer for layer in layers if isinstance(layer, Sums)])
        self.curve_arguments = np.concatenate([numbers[:0], *(layer.arguments for layer in self.curves)])
        self.cut_nodes = np.append(
            np.repeat(nodes_of(self.curves), _CURVE_CUTS), np.repeat(nodes_of(others), 4)
        )
        self.nodes = np.append(self.sums, self.cut_nodes)
        self.equations = rules.definitions[self.sums]
        self.has_term = np.ones((len(self.cut_nodes), 3), bool)
        self.has_term[:, 2] = np.isin(
            self.cut_nodes, nodes_of([a for a in others if isinstance(a, Products)])
        )
        self.starts = np.append(self.equations.indptr, self.equations.nnz + np.cumsum(self.has_term.sum(1)))
        self.starts = self.starts.astype(np.int32)
        self.row_of_term = np.repeat(np.arange(len(self.nodes)), np.diff(self.starts))

    def choose_cuts(self, z: Interval, given: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The variant and the place of each row, by box. `given` has the axes (box, curve, place)."""
        width = z.low.shape[1]
        variants, places = np.zeros((width, len(self.nodes)), np.uint8), np.zeros((width, len(self.nodes)))
        row, done = len(self.sums), 0
        for layer in self.curves:
            u, count = z[layer.arguments], len(layer.arguments)
            bend, middle = layer.curve.bend(u), u.middle()
            reach = np.maximum(1, np.abs(middle))
            low = np.where(np.isinf(u.low), middle - reach, u.low)
            high = np.where(np.isinf(u.high), middle + reach, u.high)
            if layer.curve.needs:  # The slope may be infinite at 0.
                low = np.where(np.abs(low) < 1e-4 * (high - low), 1e-4 * (high - low), low)
            own = np.where(
                np.isnan(given[:, done : done + count]), middle.T[..., None], given[:, done : done + count]
            )
            is_convex, is_concave = (
                np.broadcast_to(a, low.shape).T[..., None] for a in (bend.low >= 0, bend.high <= 0)
            )
            one_way = np.append(np.zeros(_CURVE_CUTS - 1, int), SECANT | ABOVE) ^ (ABOVE * ~is_convex)
            at = np.concatenate([np.stack([low.T, high.T, middle.T], -1), own, 0 * own[..., :1]], -1)
            is_mixed = ~is_convex & ~is_concave
            rows = slice(row, row + count * _CURVE_CUTS)
            variants[:, rows] = np.where(is_mixed, _MIXED, one_way).reshape(width, -1)
            places[:, rows] = np.where(is_mixed, at[..., _MIXED_PLACES], at).reshape(width, -1)
            row, done = rows.stop, done + count
        variants[:, row:] = np.arange(len(self.nodes) - row) % 4
        return variants, places


class Solved(NamedTuple):
    """`y` has a weight for each row. The rest is None unless the program has an optimum."""

    y: np.ndarray
    point: np.ndarray | None = None
    reduced_costs: Any = None


class Programs:
    """The programs of some boxes, each with its variables and rows scaled. None of this is trusted."""

    def __init__(self, pattern: Pattern, z: Interval, given: np.ndarray, size_of_f: float) -> None:
        self.pattern, self.highs = pattern, pattern.highs
        width, first = z.low.shape[1], len(pattern.sums)
        self.variants, self.places = pattern.choose_cuts(z, given)
        boxes, nodes = np.repeat(np.arange(width), len(pattern.cut_nodes)), np.tile(pattern.cut_nodes, width)
        columns, terms, constants = cuts(
            pattern.contractor,
            z,
            boxes,
            nodes,
            self.variants[:, first:].ravel(),
            self.places[:, first:].ravel(),
        )

        def after(of_sums: np.ndarray, of_cuts: np.ndarray) -> np.ndarray:
            return np.hstack(
                [np.tile(of_sums, (width, 1)), of_cuts.T.reshape(width, -1, 3)[:, pattern.has_term]]
            )

        self.columns = after(pattern.equations.indices, columns)[0].astype(np.int32)
        values = after(pattern.equations.data, terms)
        constants = np.hstack(
            [np.tile(pattern.rules.constants[pattern.sums], (width, 1)), constants.reshape(width, -1)]
        )
        low, high = z.low.T, z.high.T
        self.shift = np.clip(0, low, high)
        usual = np.where(np.arange(len(z.low)) == pattern.rules.objective, max(size_of_f, 1), 1)
        self.scale = np.clip(
            high - low, 1e-9 * np.abs(self.shift) + 1e-30, 100 * np.maximum(usual, np.abs(self.shift))
        )
        constants = constants + np.add.reduceat(values * self.shift[:, self.columns], pattern.starts[:-1], 1)
        values = values * self.scale[:, self.columns]
        self.lengths = np.maximum.reduceat(np.abs(values), pattern.starts[:-1], 1)
        self.lengths[self.lengths == 0] = 1
        self.values = np.ascontiguousarray(values / self.lengths[:, pattern.row_of_term])
        self.row_upper = np.clip(-constants / self.lengths, -1e15, 1e15)
        self.row_lower = np.where(np.arange(len(pattern.nodes)) < first, self.row_upper, -np.inf)
        lower, upper = (low - self.shift) / self.scale, (high - self.shift) / self.scale
        self.lower = np.ascontiguousarray(np.where(lower < -_FAR, -np.inf, lower))
        self.upper = np.ascontiguousarray(np.where(upper > _FAR, np.inf, upper))
        self.tilt = _TILT * (1.0 * np.isinf(self.lower) - np.isinf(self.upper))
        self.box, self.iterations, self.solves, self._is_loaded = 0, 0, 0, False
        self._all = np.arange(len(z.low), dtype=np.int32)

    def load(self, box: int, basis: Any) -> None:
        """Hand one box's program to HiGHS, without the cutoff, so that it has an optimum more often."""
        self.box, objective = box, self.pattern.rules.objective
        lower, upper = self.lower[box].copy(), self.upper[box].copy()
        lower[objective], upper[objective] = -np.inf, np.inf
        sides = self.row_lower[box], self.row_upper[box]
        rows = Rows(*sides, self.pattern.starts, self.columns, self.values[box])
        self._is_loaded = load(self.highs, self.tilt[box], lower, upper, rows)
        self.highs.setOptionValue("simplex_iteration_limit", 10 * len(rows.low) + 100)
        # HiGHS's clock runs on from one program to the next.
        self.highs.setOptionValue(
            "time_limit", self.highs.getRunTime() + max(current_watch().seconds_left(), 0.1)
        )
        if basis is not None:
            self.highs.setBasis(basis)

    def add_cutoff(self) -> None:
        """Give the objective its range again."""
        objective = self.pattern.rules.objective
        self.highs.changeColBounds(objective, -np.inf, self.upper[self.box, objective])

    def minimise(self, node: int, sign: float = 1.0) -> Solved | None:
        """Minimise `sign · node` in the program that is loaded."""
        if not self._is_loaded:
            return None
        highs, box = self.highs, self.box
        tilt = self.tilt[box] * (self._all != self.pattern.rules.objective)
        for share in (1, 0) if tilt.any() else (0,):
            highs.changeColsCost(len(self._all), self._all, share * tilt + sign * (self._all == node))
            status, solution = run(highs), highs.getSolution()
            self.solves += 1
            if status in ("kOptimal", "kInfeasible"):
                self.iterations += max(highs.getInfo().simplex_iteration_count, 0)
            y = -np.array(solution.row_dual) / self.lengths[box]
            if status == "kOptimal":
                point = self.shift[box] + self.scale[box] * solution.col_value
                return Solved(y, point, np.array(solution.col_dual) / self.scale[box])
            if status == "kInfeasible":
                if (ray := dual_ray(highs)) is None:
                    return None
                return Solved(share * y - _RAY_LENGTH * ray / np.abs(ray).max() / self.lengths[box])
        return None

    def step(self, boxes: np.ndarray, y: np.ndarray) -> dict[str, np.ndarray]:
        """The arguments of the rule `cuts`, for a row of weights on each of the listed boxes."""
        which, rows = np.nonzero(np.abs(np.nan_to_num(y, posinf=0, neginf=0)) * self.lengths[boxes] > 1e-14)
        return {
            "boxes": which.astype(np.int32),
            "nodes": self.pattern.nodes[rows].astype(np.int32),
            "variants": self.variants[boxes[which], rows],
            "places": self.places[boxes[which], rows],
            "weights": y[which, rows],
        }

    def mean_places(self, y: np.ndarray) -> np.ndarray:
        """For each box and curve, the place of one tangent that is as good as all those with a weight."""
        first, curves = len(self.pattern.sums), len(self.pattern.curve_arguments)
        rows, shape = slice(first, first + curves * _CURVE_CUTS), (len(y), curves, _CURVE_CUTS)
        weights = (np.maximum(y, 0) * (self.variants & SECANT == 0))[:, rows].reshape(shape)
        return (weights * self.places[:, rows].reshape(shape)).sum(2) / weights.sum(2)
