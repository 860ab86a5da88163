"""The rules of a proof. The search and `Certificate.verify` run this same code.

A box says: each feasible point of its part of the problem that has `f <= cutoff` has every node in its range.
Every rule keeps that true, whatever its arguments are.
"""

import dataclasses
import functools
from typing import Any

import numpy as np

from jaxtraj.base.rounding import usable
from jaxtraj.core.evaluation import values_at
from jaxtraj.core.flat import Tolerances
from jaxtraj.core.problem import Problem
from jaxtraj.expressions.intervals.arithmetic import ZERO, Interval, below, sum_error
from jaxtraj.expressions.intervals.contractor import Contractor, is_empty
from jaxtraj.proofs.certificate.region import QuadraticRegion, Step
from jaxtraj.proofs.quadratic.extraction import extract
from jaxtraj.proofs.quadratic.forms import sums
from jaxtraj.proofs.quadratic.frame import require_indices
from jaxtraj.relaxations import inequalities
from jaxtraj.verdict.judge import is_feasible

MOST_RANGES = 2**23
"""Nodes times boxes, in one round or step."""
MOST_STORE_BYTES = 2**29
"""The most memory that the boxes which wait to be processed may take."""

_BOX_OVERHEAD_BYTES = 400


class Rules:
    """Each method `by_name` is the rule `name`. It narrows the boxes `z` in place."""

    def __init__(
        self,
        problem: Problem,
        contractor: Contractor,
        tolerances: Tolerances | None,
        whole: QuadraticRegion | None = None,
    ) -> None:
        """A point is feasible within the `tolerances`. With None, as in format 2, its rows hold exactly."""
        self.problem, self.contractor, self._tolerances, self._whole = problem, contractor, tolerances, whole
        self._flat = flat = problem.flatten().replace(tolerances=tolerances)
        self.is_discrete = bool(np.all(flat.is_integer | (flat.lower == flat.upper)))
        self.definitions, self.constants = inequalities.definitions(contractor)
        self.objective, self.cutoff = int(contractor.outputs[0]), np.inf

    def apply(self, z: Interval, rule: str, lanes: np.ndarray, **arguments: object) -> None:
        """Narrow the listed boxes. One that is listed twice gets what both copies get."""
        require_indices(lanes, 0, z.low.shape[1], "lanes")
        _require(0 < len(lanes) * self.contractor.count <= MOST_RANGES)
        part = Interval(z.low.take(lanes, 1), z.high.take(lanes, 1))
        getattr(self, f"by_{rule}")(part, **arguments)
        if np.all(np.diff(lanes) > 0):
            z[:, lanes] = part
        else:
            np.maximum.at(z.low.T, lanes, part.low.T)
            np.minimum.at(z.high.T, lanes, part.high.T)

    def by_contract(self, z: Interval) -> None:
        """A forward pass, a backward one, and another forward."""
        self.contractor.narrow(z)

    def by_slopes(self, z: Interval, weights: np.ndarray) -> None:
        """The mean-value form of a weighted sum of the outputs, with a weight for each output and box."""
        contractor, outputs, leaves = self.contractor, self.contractor.outputs, self.contractor.leaves
        _require(weights.size == len(outputs) * z.low.shape[1])
        weights = usable(weights).reshape(len(outputs), -1)
        centre, slopes = inequalities.slopes_of(contractor, z, weights[:, None])
        # Σ slope · (leaf - its centre) - Σ weight · (output - its centre) = 0. Outputs may share a node.
        rows = np.append(np.arange(leaves), outputs)
        terms = Interval(np.vstack([slopes.low[:, 0], -weights]), np.vstack([slopes.high[:, 0], -weights]))
        copies = z[rows]
        inequalities.impose(copies, terms, centre[rows], np.zeros(weights.shape[1]))
        z[rows] = copies

    def by_cuts(
        self,
        z: Interval,
        boxes: np.ndarray,
        nodes: np.ndarray,
        variants: np.ndarray,
        places: np.ndarray,
        weights: np.ndarray,
    ) -> None:
        """For each box a weighted sum of cuts, and of the equations that define sums."""
        count, width = z.low.shape
        _require(len(boxes) == len(nodes) == len(variants) == len(places) == len(weights))
        require_indices(boxes, 0, width, "boxes")
        require_indices(nodes, 0, count, "nodes")
        rows, terms, constants = inequalities.cuts(self.contractor, z, boxes, nodes, variants, places)
        weights = usable(weights)
        positive = np.maximum(weights, 0)  # A cut is an inequality, while a definition takes either sign.

        def table(rows: np.ndarray, values: np.ndarray) -> np.ndarray:
            return sums((rows * width + boxes).ravel(), values.ravel(), count * width).reshape(count, width)

        def total(size: Any) -> tuple[np.ndarray, np.ndarray]:
            y = table(nodes, size(weights))
            of_nodes = size(self.definitions).T @ y + table(rows, size(terms) * positive)
            of_cuts = sums(boxes, size(constants) * positive, width)
            return of_nodes, (size(self.constants)[:, None] * y).sum(0) + of_cuts

        (slopes, constant), (sizes, size) = total(lambda values: values), total(abs)
        error = sum_error(4 * np.bincount(boxes, minlength=width) + 4)
        slopes = Interval.rounded(slopes - error * sizes, slopes + error * sizes)
        inequalities.impose(z, slopes, ZERO, below(constant - error * size))

    def by_evaluate(self, z: Interval) -> None:
        """Empties each box of one point at which the user's own functions fail the rows or the cutoff.

        No interval can settle a point that is within rounding of a jump, or of the tolerance.
        """
        _require(self.is_discrete and self._tolerances is not None)
        box = z[: self.contractor.size]
        x = box.low.T.astype(self._flat.dtype)
        values, rows = values_at(self._flat, x)
        passes = is_feasible(self._flat, x, rows) & (values.astype(float) <= self.cutoff)
        z[0, (box.low == box.high).all(0) & ~passes] = Interval(np.inf, -np.inf)

    def by_quadratic(self, z: Interval, steps: list[Step]) -> None:
        """Steps of a `QuadraticRegion`, on one box."""
        _require(z.low.shape[1] == 1 and all(step["rule"] != "cutoff" for step in steps))
        # A region takes a variable of two values to the nearer one, which the other nodes do not follow.
        _require(self._tolerances is None or not self.contractor.outputs[1:].size)
        region = functools.reduce(lambda region, step: region.after(**step), steps, self.region(z[:, 0]))
        origin, size = region.forms.origin, self.contractor.size
        found = Interval.of(region.lower, region.upper)
        z[:size, 0] = z[:size, 0] & found.where(origin == 0, found + Interval.of(origin))
        z[self.objective] = z[self.objective] & Interval.of(region.bound, np.inf)
        if region.bound == np.inf:
            z[0] = Interval(np.inf, -np.inf)

    def region(self, box: Interval) -> QuadraticRegion:
        """One box of a quadratic problem."""
        self._whole = whole = self._whole or QuadraticRegion.whole(extract(self.problem, self._tolerances))
        x, origin = box[: self.contractor.size], whole.forms.origin
        x = x.where(origin == 0, x - Interval.of(origin))
        region = whole.within(x.low, x.high, float(box.low[self.objective]))
        return dataclasses.replace(region, cutoff=self.cutoff)


class Cover:
    """Boxes that cover the problem, numbered in the order of their making. The first is the whole problem."""

    def __init__(self, rules: Rules) -> None:
        self.rules, limits = rules, rules.contractor.limits
        self.waiting = {0: np.stack([limits.low[:, 0], limits.high[:, 0]])}
        self.made, self.settled = 1, np.inf

    @property
    def fullness(self) -> float:
        """The share of `MOST_STORE_BYTES` that is in use."""
        return len(self.waiting) * (16 * self.rules.contractor.count + _BOX_OVERHEAD_BYTES) / MOST_STORE_BYTES

    def take(self, numbers: np.ndarray, cutoff: float) -> Interval:
        """Take boxes out, and lower the cutoff. They must then go to `split`."""
        _require(0 < len(numbers) == len({number for number in numbers.tolist() if number in self.waiting}))
        _require(len(numbers) * self.rules.contractor.count <= MOST_RANGES and self.fullness <= 1)
        z = Interval(*np.stack([self.waiting.pop(number) for number in numbers.tolist()], -1))
        self.rules.cutoff = min(self.rules.cutoff, cutoff)
        self.rules.contractor.cut_off(z, self.rules.cutoff)
        return z

    def split(self, z: Interval, lanes: np.ndarray, nodes: np.ndarray, places: np.ndarray) -> None:
        """Put back the parts of the listed boxes below and above a place. The others are leaves."""
        contractor = self.rules.contractor
        _require(len(lanes) == len(nodes) == len(places) <= z.low.shape[1])
        require_indices(lanes, 0, z.low.shape[1], "lanes")
        require_indices(nodes, 0, contractor.count, "nodes")
        _require(contractor.is_sure[nodes].all())
        self.settled = min(self.settled, float(np.delete(self.bounds(z), lanes).min(initial=np.inf)))
        parts, at, first = z[:, np.repeat(lanes, 2)], Interval.of(places), 2 * np.arange(len(lanes))
        parts[nodes, first] = parts[nodes, first] & Interval(-np.inf, at.high)
        parts[nodes, first + 1] = parts[nodes, first + 1] & Interval(at.low, np.inf)
        contractor.round_inwards(parts)
        self.waiting.update(enumerate(map(np.array, np.stack([parts.low.T, parts.high.T], 1)), self.made))
        self.made += 2 * len(lanes)

    def bounds(self, z: Interval) -> np.ndarray:
        """The least objective in each box."""
        return np.where(is_empty(z), np.inf, z.low[self.rules.objective])

    def proven(self) -> float:
        """A bound on the objective at every feasible point."""
        waiting = (box[0, self.rules.objective] for box in self.waiting.values())
        return float(min(self.rules.cutoff, self.settled, min(waiting, default=np.inf)))


def _require(condition: bool | np.bool_) -> None:
    if not condition:
        raise ValueError(
            "The certificate does not fit this problem: its lists do not agree, or are too long."
        )
