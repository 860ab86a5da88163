"""The rules of a proof on a quadratic problem. The search and `Certificate.verify` run this same code."""

import dataclasses
from typing import Any, TypedDict

import numpy as np

from jaxtraj.base.rounding import EPS, down, up
from jaxtraj.proofs.bounds.intervals import Propagator
from jaxtraj.proofs.bounds.safe_bound import least
from jaxtraj.proofs.quadratic.forms import Quadratic
from jaxtraj.proofs.quadratic.frame import Multipliers, UnitFrame, require_indices

Step = dict[str, Any]
"""A "rule", and the arguments of the `QuadraticRegion` method of that name."""

FAR = 1e5
"""The rule `ball` takes a side beyond this as open."""


class Side(TypedDict):
    """For the rule `tighten`: a side of the box, by the number of its factor, and what moves it."""

    factor: int
    multipliers: Multipliers


@dataclasses.dataclass(frozen=True, eq=False)
class QuadraticRegion:
    """What is proven of a node: its feasible points with `f <= cutoff` are in the box, and have `f >= bound`.

    Every rule keeps that true, whatever its arguments are. `steps` lists those that this node has applied,
    and `source` is the step, here or above, that gave `bound`.
    """

    forms: Quadratic
    propagator: Propagator
    lower: np.ndarray
    upper: np.ndarray
    bound: float = -np.inf
    cutoff: float = np.inf
    steps: tuple[Step, ...] = ()
    source: Step | None = None

    @classmethod
    def whole(cls, forms: Quadratic) -> "QuadraticRegion":
        """The problem's own box."""
        return cls(forms, Propagator(forms), forms.lower, forms.upper).within(forms.lower, forms.upper)

    @property
    def proven(self) -> float:
        """A bound on `f` over all the node's feasible points."""
        return min(self.bound, self.cutoff)

    @property
    def is_open(self) -> np.ndarray:
        """Which variables lack a bound."""
        return np.isinf(self.lower) | np.isinf(self.upper)

    def frame(self) -> UnitFrame:
        """The box in unit coordinates."""
        return UnitFrame(self.forms, self.lower, self.upper, self.cutoff)

    def frame_without_far_sides(self, variables: np.ndarray) -> UnitFrame:
        """The frame in which the sides of `variables` that lie far out are open."""
        listed = np.isin(np.arange(self.forms.size), variables)
        lower = np.where(listed & (self.lower < -FAR), -np.inf, self.lower)
        upper = np.where(listed & (self.upper > FAR), np.inf, self.upper)
        return UnitFrame(self.forms, lower, upper, self.cutoff)

    def after(self, rule: str, **arguments: object) -> "QuadraticRegion":
        """The region after one more step. An empty one stays as it is."""
        if self.bound == np.inf:
            return self
        step, result = {"rule": rule, **arguments}, getattr(self, f"_{rule}")(**arguments)
        source = step if result.bound > self.bound else self.source
        return dataclasses.replace(result, steps=(*self.steps, step), source=source)

    def needed_steps(self) -> list[Step]:
        """Its steps, without the cutoffs, and without the bounds that a later one has replaced."""
        return [step for step in self.steps if step is self.source or step["rule"] not in ("bound", "cutoff")]

    def split(self, variable: int, at: float) -> tuple["QuadraticRegion", "QuadraticRegion"]:
        """The parts below and above `at`, which together cover this region."""
        require_indices(variable, 0, self.forms.size, "split")
        chosen, parent = np.arange(self.forms.size) == variable, dataclasses.replace(self, steps=())
        below = parent.within(-np.inf, np.where(chosen, at, np.inf))
        return below, parent.within(np.where(chosen, at, -np.inf), np.inf)

    def within(
        self, lower: np.ndarray | float, upper: np.ndarray | float, bound: float = -np.inf
    ) -> "QuadraticRegion":
        """The part in another box, on which `bound` is known to hold."""
        lower, upper = np.fmax(self.lower, lower), np.fmin(self.upper, upper)
        is_empty = np.any(lower > upper)
        lower, upper = self.forms.snapped(lower, upper)
        if is_empty or np.any(lower > upper):
            return dataclasses.replace(self, bound=np.inf)
        return dataclasses.replace(self, lower=lower, upper=upper, bound=max(self.bound, bound))

    def _cutoff(self, value: float) -> "QuadraticRegion":
        return dataclasses.replace(self, cutoff=min(self.cutoff, value))

    def _propagate(self) -> "QuadraticRegion":
        return self.within(*self.propagator.round(self.lower, self.upper, self.cutoff))

    def _widen(self) -> "QuadraticRegion":
        """Go back to the problem's own sides, where it has them."""
        lower, upper = self.forms.snapped(self.forms.lower, self.forms.upper)
        lower = np.where(np.isinf(lower), self.lower, np.minimum(lower, self.lower))
        upper = np.where(np.isinf(upper), self.upper, np.maximum(upper, self.upper))
        return dataclasses.replace(self, lower=lower, upper=upper)

    def _bound(self, multipliers: Multipliers) -> "QuadraticRegion":
        frame = self.frame()
        bound = least(frame, *frame.combination(multipliers, objective=1.0))
        return dataclasses.replace(self, bound=max(self.bound, bound))

    def _empty(self, multipliers: Multipliers) -> "QuadraticRegion":
        frame = self.frame()
        is_empty = least(frame, *frame.combination(multipliers)) > 0
        return dataclasses.replace(self, bound=np.inf) if is_empty else self

    def _ball(self, variables: np.ndarray, multipliers: Multipliers) -> "QuadraticRegion":
        """Bound the sum of the squares of some variables, and so each of them."""
        require_indices(variables, 0, self.forms.size, "variables")
        frame = self.frame_without_far_sides(variables)
        listed = np.isin(np.arange(self.forms.size), variables)
        matrix, error = frame.combination(multipliers)
        squares = np.diag(np.append(0.0, listed))
        bound = least(frame, matrix - squares, error + 2 * EPS * squares)
        limit = np.where(listed, up(np.sqrt(max(-bound, 0))), np.inf)
        return self._within_frame(frame, -limit, limit)

    def _tighten(self, sides: list[Side]) -> "QuadraticRegion":
        """Bound `s_i` or `-s_i` from below, for each side.

        Rounding leaves a small slope on the other open variables, so each side gives
        `±s_i >= offset - leak · R`, where `R` is the largest of them. If all their open sides are here, that
        bounds `R` itself.
        """
        frame, factors = self.frame(), np.array([side["factor"] for side in sides], int)
        size = self.forms.size
        require_indices(factors, 1, 2 * size + 1, "sides")
        is_closed = frame.is_positive[1 : 2 * size + 1] | np.isin(np.arange(1, 2 * size + 1), factors)
        enclosed = frame.is_open & is_closed.reshape(2, size).all(0)
        offsets, leaks = np.reshape([_side(frame, enclosed, **side) for side in sides], (-1, 2)).T
        needed = enclosed[(factors - 1) % size] & ~frame.is_positive[factors]
        leak = leaks[needed].max(initial=0)
        radius = 2.5 * max(1, (-offsets[needed]).max(initial=0)) if leak < 0.5 else np.inf
        limits = np.full(2 * size, -np.inf)
        np.maximum.at(limits, factors - 1, down(offsets - leaks * np.where(leaks == 0, 0, radius)))
        return self._within_frame(frame, limits[:size], -limits[size:])

    def _within_frame(self, frame: UnitFrame, lower: np.ndarray, upper: np.ndarray) -> "QuadraticRegion":
        with np.errstate(invalid="ignore"):  # A fixed variable has no width, and then NaN says nothing.
            lower, upper = down(frame.half * lower), up(frame.half * upper)
            return self.within(down(frame.centre + lower), up(frame.centre + upper))


def _side(
    frame: UnitFrame, enclosed: np.ndarray, factor: int, multipliers: Multipliers
) -> tuple[float, float]:
    """The offset and the leak of one side."""
    matrix, error = frame.combination(multipliers)
    index, sign = frame.side(factor)
    for place in ((0, index), (index, 0)):
        matrix[place] += sign / 2
        error[place] += EPS
    slope, spread = matrix[0, 1:], error[0, 1:]
    is_harmless = (frame.has_lower & (slope > 2 * spread)) | (frame.has_upper & (slope < -2 * spread))
    leaking = 1 + np.flatnonzero(enclosed & ~is_harmless)
    leak = 2.001 * float((np.abs(matrix[0, leaking]) + error[0, leaking]).sum())
    for array in (matrix, error):
        array[0, leaking] = array[leaking, 0] = 0
    return least(frame, matrix, error), leak
