"""The linear relaxations of a batch of boxes: which cuts they have, their scaling, and their solution."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxtraj.engine.control import current_watch
from jaxtraj.expressions.intervals.arithmetic import Interval
from jaxtraj.expressions.intervals.contractor import Contractor
from jaxtraj.relaxations.builder import RelaxationBuilder
from jaxtraj.relaxations.highs import dual_ray, load, run, silent_highs
from jaxtraj.relaxations.inequalities import ABOVE, SECANT

if TYPE_CHECKING:
    from highspy import HighsBasis

GIVEN_PLACES = 3
"""How many tangents a curve gets, beside those at the ends and the middle of its range."""

_CURVE_CUTS = GIVEN_PLACES + 4
_CONVEX = np.append(np.zeros(_CURVE_CUTS - 1, int), SECANT | ABOVE)  # Tangents below, and a secant above.
# For a curve that bends both ways: the variants, and which of the usual places each takes.
_MIXED, _MIXED_PLACES = np.array([SECANT, SECANT | ABOVE, 0, ABOVE, 0, ABOVE, 0]), [6, 6, 2, 2, 5, 5, 3]
_FAR = 1e7  # A scaled bound beyond this counts as infinite.
# A wrong sign of 1e-16 in the reduced cost of an open variable would spoil the bound, so its cost is tilted.
_TILT, _RAY_LENGTH = 1e-8, 1e5
_OPTIONS = {"presolve": "off", "solver": "simplex", "simplex_scale_strategy": 0}
_OPTIONS |= {"simplex_dual_edge_weight_strategy": 1}  # Devex, whose weights cost nothing to start.
_OPTIONS |= {"dual_feasibility_tolerance": 1e-9, "primal_feasibility_tolerance": 1e-8}


class CutPattern:
    """The `nodes` of the rows, which are the same for every box, so that one box's basis suits the next."""

    def __init__(self, contractor: Contractor) -> None:
        self.builder = builder = RelaxationBuilder(contractor)
        self.objective, self.highs = int(contractor.outputs[0]), silent_highs(_OPTIONS)
        of_curves = np.repeat(builder.curves, _CURVE_CUTS)
        of_others = np.repeat(np.union1d(builder.products, builder.choices), 4)
        self.nodes = np.concatenate([builder.sums, of_curves, of_others])
        self.curve_rows = slice(len(builder.sums), len(builder.sums) + len(of_curves))
        layers = builder.curve_layers
        self._has_domain = np.array([bool(a.curve.needs) for a in layers for _ in a.arguments], bool)

    def choose_cuts(self, z: Interval, given: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The variant and the place of each row, by box. `given` has the axes (box, curve, place)."""
        u, shape = z[self.builder.curve_arguments], (len(given), len(self.nodes))
        middle = u.middle().T
        reach = np.maximum(1, np.abs(middle))
        low = np.where(np.isinf(u.low.T), middle - reach, u.low.T)
        high = np.where(np.isinf(u.high.T), middle + reach, u.high.T)
        near = 1e-4 * (high - low)  # The slope may be infinite at 0, where a domain ends.
        low = np.where(self._has_domain & (np.abs(low) < near), near, low)
        at = np.dstack([low, high, middle, np.where(np.isnan(given), middle[..., None], given), 0 * low])
        is_convex, is_concave = (a[self.builder.curves].T[..., None] for a in self.builder.convexity(z))
        is_mixed, rows = ~is_convex & ~is_concave, self.curve_rows
        variants, places = np.zeros(shape, np.uint8), np.zeros(shape)
        variants[:, rows] = np.where(is_mixed, _MIXED, _CONVEX ^ (ABOVE * ~is_convex)).reshape(len(given), -1)
        places[:, rows] = np.where(is_mixed, at[..., _MIXED_PLACES], at).reshape(len(given), -1)
        variants[:, rows.stop :] = np.arange(len(self.nodes) - rows.stop) % 4
        return variants, places


class LinearSolution(NamedTuple):
    """`y` has a weight for each row. Unless the program has an optimum, they show that it is infeasible."""

    y: np.ndarray
    point: np.ndarray | None = None
    reduced_costs: np.ndarray | float = 0.0


class ScaledPrograms:
    """The programs of some boxes, each with its variables and rows scaled. None of this is trusted."""

    def __init__(self, pattern: CutPattern, z: Interval, given: np.ndarray, size_of_f: float) -> None:
        self.pattern, self.highs = pattern, pattern.highs
        self.variants, self.places = pattern.choose_cuts(z, given)
        rows = pattern.builder.rows(z, pattern.nodes, self.variants, self.places)
        low, high = z.low.T, z.high.T
        self.shift = np.clip(0, low, high)
        usual = np.where(np.arange(len(z.low)) == pattern.objective, max(size_of_f, 1), 1)
        largest_scale = 100 * np.maximum(usual, np.abs(self.shift))
        self.scale = np.clip(high - low, 1e-9 * np.abs(self.shift) + 1e-30, largest_scale)
        sides = rows.high - np.add.reduceat(rows.data * self.shift[:, rows.indices], rows.indptr[:-1], 1)
        data = rows.data * self.scale[:, rows.indices]
        self.lengths = np.maximum.reduceat(np.abs(data), rows.indptr[:-1], 1)
        self.lengths[self.lengths == 0] = 1
        data = np.ascontiguousarray(data / self.lengths[:, rows.row_of_entry])
        sides = np.clip(sides / self.lengths, -1e15, 1e15)
        self.rows = rows._replace(low=np.where(np.isinf(rows.low), -np.inf, sides), high=sides, data=data)
        lower, upper = (low - self.shift) / self.scale, (high - self.shift) / self.scale
        self.lower = np.ascontiguousarray(np.where(lower < -_FAR, -np.inf, lower))
        self.upper = np.ascontiguousarray(np.where(upper > _FAR, np.inf, upper))
        self.tilt = _TILT * (1.0 * np.isinf(self.lower) - np.isinf(self.upper))
        self.box, self.iterations, self.solves, self._is_loaded = 0, 0, 0, False
        self._all = np.arange(len(z.low), dtype=np.int32)

    def load(self, box: int, basis: "HighsBasis | None") -> None:
        """Hand one box's program to HiGHS, without the cutoff, so that it has an optimum more often."""
        self.box, objective = box, self.pattern.objective
        lower, upper = self.lower[box].copy(), self.upper[box].copy()
        lower[objective], upper[objective] = -np.inf, np.inf
        rows = self.rows.member(box)
        self._is_loaded = load(self.highs, self.tilt[box], lower, upper, rows)
        self.highs.setOptionValue("simplex_iteration_limit", 10 * len(rows.low) + 100)
        # HiGHS's clock runs on from one program to the next.
        seconds = max(current_watch().seconds_left(), 0.1)
        self.highs.setOptionValue("time_limit", self.highs.getRunTime() + seconds)
        if basis is not None:
            self.highs.setBasis(basis)

    def add_cutoff(self) -> None:
        """Give the objective its range again."""
        objective = self.pattern.objective
        self.highs.changeColBounds(objective, -np.inf, self.upper[self.box, objective])

    def minimise(self, node: int, sign: float = 1.0) -> LinearSolution | None:
        """Minimise `sign · node` in the program that is loaded."""
        if not self._is_loaded:
            return None
        highs, box = self.highs, self.box
        tilt = self.tilt[box] * (self._all != self.pattern.objective)
        for share in (1, 0) if tilt.any() else (0,):
            highs.changeColsCost(len(self._all), self._all, share * tilt + sign * (self._all == node))
            status, solution = run(highs), highs.getSolution()
            self.solves += 1
            if status in ("kOptimal", "kInfeasible"):
                self.iterations += max(highs.getInfo().simplex_iteration_count, 0)
            y = -np.array(solution.row_dual) / self.lengths[box]
            if status == "kOptimal":
                point = self.shift[box] + self.scale[box] * solution.col_value
                return LinearSolution(y, point, np.array(solution.col_dual) / self.scale[box])
            if status == "kInfeasible":
                if (ray := dual_ray(highs)) is None:
                    return None
                return LinearSolution(share * y - _RAY_LENGTH * ray / np.abs(ray).max() / self.lengths[box])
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
        rows, shape = self.pattern.curve_rows, (len(y), len(self.pattern.builder.curves), _CURVE_CUTS)
        weights = (np.maximum(y, 0) * (self.variants & SECANT == 0))[:, rows].reshape(shape)
        return (weights * self.places[:, rows].reshape(shape)).sum(2) / weights.sum(2)
