"""The weight of the objective in a Lagrangian search, continuous or discrete, and how it adapts.

Figures 4 and 5 of Wah, Wang, Shang and Wu (1997), and section 3.1 of Wah and Wang (1999).
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxtraj.base.options import as_data, require_range
from jaxtraj.base.trees import Array, choose
from jaxtraj.core.flat import FlatProblem

# The weight stays within this factor of its first value, so that it neither vanishes nor overflows.
_WIDEST_CHANGE = 1e15


class WeightState(NamedTuple):
    """The weight, and what has been seen of the search since it last changed. Time is in iterations."""

    weight: Array
    first_weight: Array
    age: Array  # The time from the last restart to the opening of this window.
    elapsed: Array  # The time within this window.
    sums: Array  # The integrals of the violation, the objective and MaxQ's violation over this window.
    means: Array  # Their means over the window before; NaN if that had another weight.
    violation: Array  # At the last point.
    rising: Array  # Whether that was above the one before.
    points: Array  # How many this window has seen.
    peaks: Array  # Of the violation, in this window.
    earlier_peaks: Array  # Likewise in the window before.
    raises: Array
    cuts: Array
    restarts: Array

    def counts(self) -> dict[str, Array]:
        """What the lane adds to `stats`."""
        return {"weight_raises": self.raises, "weight_cuts": self.cuts, "restarts": self.restarts}


class WeightAdaptation(eqx.Module):
    """Compares the mean violation and objective of successive windows, and changes the weight by two rules.

    Rule 1 raises the weight where the search is feasible and the objective falls slowly. Rule 2 cuts it
    where the violation does not fall, and oscillates. The 1999 rule cuts it where MaxQ nears the boundary
    slowly. The defaults are those of the 1997 paper for continuous problems.

    Each start has its own weight. After a change, two whole windows pass before the next. The numbers are
    data, so a new one compiles nothing.

    Attributes:
        window: `N_w`, the iterations in a window.
        stretch: A window lasts at least this fraction of the time so far, so that a slow search is judged at
            its own pace. With 0 all windows are alike, as in the papers.
        most_steps: A window also closes after this many steps of the solver for each of its iterations, so
            that a fast oscillation is judged soon.
        raise_by: `1/α0`. With 1, rule 1 is off.
        cut_by: `1/α1`.
        restart_cut_by: What divides the weight when the search diverges, and starts again.
        fast_gain: `β0` in rule 1: an objective that falls by a larger fraction in a window needs no help.
        least_gain: `β1`: one that falls by a smaller fraction has converged.
        least_fall: `β0` in rule 2: a violation that falls by no more than this fraction is not falling.
        oscillations: `ε`, the peaks of the violation that rule 2 needs in a window.
        slow_fall: The 1999 rule holds where the violation of MaxQ's inequalities falls by no more than this.
    """

    window: float | Array = eqx.field(default=100, converter=as_data)
    stretch: float | Array = eqx.field(default=0.05, converter=as_data)
    most_steps: float | Array = eqx.field(default=3, converter=as_data)
    raise_by: float | Array = eqx.field(default=2.0, converter=as_data)
    cut_by: float | Array = eqx.field(default=2.0, converter=as_data)
    restart_cut_by: float | Array = eqx.field(default=10.0, converter=as_data)
    fast_gain: float | Array = eqx.field(default=1e-2, converter=as_data)
    least_gain: float | Array = eqx.field(default=1e-3, converter=as_data)
    least_fall: float | Array = eqx.field(default=1e-2, converter=as_data)
    oscillations: float | Array = eqx.field(default=5, converter=as_data)
    slow_fall: float | Array = eqx.field(default=0.1, converter=as_data)

    def __check_init__(self) -> None:
        require_range(self, "window", "most_steps", "raise_by", "cut_by", least=1)
        require_range(self, "restart_cut_by", above=1)
        require_range(self, "stretch", "fast_gain", "least_gain", "oscillations", least=0)
        require_range(self, "least_fall", "slow_fall", least=0, most=1)

    def begin(self, weight: Array) -> WeightState:
        """Before the first iteration."""
        zero, none = jnp.zeros_like(weight), jnp.zeros((), jnp.int32)
        sums = jnp.zeros(3, weight.dtype)
        return WeightState(
            weight, weight, zero, zero, sums, sums + np.nan, zero + np.inf, none > 0, *[none] * 6
        )

    def time_left(self, state: WeightState) -> Array:
        """The iterations until this window closes."""
        return jnp.maximum(self.window, self.stretch * state.age) - state.elapsed

    def observe(
        self,
        state: WeightState,
        time: float | Array,
        fun: Array,
        violation: Array,
        tolerance: float | Array,
        adaptive: bool | Array,
        maxq_violation: float | Array = 0,
    ) -> WeightState:
        """Take in a point that was reached after `time` more iterations.

        `tolerance` is the paper's `δ`, and `maxq_violation` is the violation of the inequalities in MaxQ's
        form.
        """
        peaked = state.rising & (violation < state.violation) & (state.violation >= tolerance)
        state = state._replace(
            elapsed=state.elapsed + time,
            sums=state.sums + time * jnp.stack([violation, fun, maxq_violation]),
            violation=violation,
            rising=jnp.where(violation == state.violation, state.rising, violation > state.violation),
            points=state.points + 1,
            peaks=state.peaks + peaked,
        )
        is_over = self.time_left(state) <= 1e-4 * state.elapsed
        is_over |= state.points >= self.most_steps * self.window
        return choose(is_over, self._closed(state, tolerance, adaptive), state)

    def _closed(self, state: WeightState, tolerance: float | Array, adaptive: bool | Array) -> WeightState:
        """Apply the rules at the end of a window, and open the next."""
        means = state.sums / state.elapsed
        (old_violation, old_fun, old_maxq), (violation, fun, maxq) = state.means, means
        gain, size = old_fun - fun, jnp.abs(old_fun)
        feasible = (old_violation < tolerance) & (violation < tolerance)
        falls_slowly = (self.fast_gain * size > gain) & (gain > self.least_gain * size)
        stuck = (violation >= tolerance) & (old_violation - violation <= self.least_fall * old_violation)
        raises = adaptive & feasible & falls_slowly & (self.raise_by > 1)
        raises &= state.weight < state.first_weight * _WIDEST_CHANGE
        # A flow at rest aims well within the tolerance, since clipping it to the bounds adds to the rows.
        aim = jnp.where(gain > self.least_gain * size, tolerance, tolerance / 100)
        maxq_is_slow = (maxq >= aim) & (old_maxq - maxq <= self.slow_fall * old_maxq)
        cuts = adaptive & ((stuck & (state.peaks >= self.oscillations)) | maxq_is_slow) & self.can_cut(state)
        return state._replace(
            weight=state.weight * jnp.where(raises, self.raise_by, jnp.where(cuts, 1 / self.cut_by, 1)),
            age=state.age + state.elapsed,
            elapsed=jnp.zeros_like(state.elapsed),
            sums=jnp.zeros_like(means),
            # No rule holds for a NaN, so two whole windows pass after a change.
            means=jnp.where(raises | cuts, np.nan, means),
            points=jnp.zeros_like(state.points),
            peaks=jnp.zeros_like(state.peaks),
            earlier_peaks=state.peaks,
            raises=state.raises + raises,
            cuts=state.cuts + cuts,
        )

    def can_cut(self, state: WeightState) -> Array:
        """Whether the weight may still fall."""
        return state.weight > state.first_weight / _WIDEST_CHANGE

    def restarted(self, state: WeightState) -> WeightState:
        """After the search has diverged."""
        return self.begin(state.weight / self.restart_cut_by)._replace(
            first_weight=state.first_weight,
            raises=state.raises,
            cuts=state.cuts,
            restarts=state.restarts + 1,
        )


def is_oscillating(state: WeightState) -> Array:
    """Whether the violation has peaked several times of late."""
    return state.peaks + state.earlier_peaks >= 5


def has_diverged(violation: Array) -> Array:
    """The papers' test: a violation past 1e20, or in float32 past what can be squared safely."""
    return violation > (1e12 if violation.dtype == jnp.float32 else 1e20)


class Incumbent(NamedTuple):
    """The best finite point that a search has passed: the lowest feasible, or else the least infeasible."""

    x: Array
    fun: Array
    violation: Array

    @classmethod
    def before(cls, x: Array) -> "Incumbent":
        """What any finite point beats."""
        worst = jnp.full((), np.inf, x.dtype)
        return cls(x, worst, worst)

    @classmethod
    def at(cls, problem: FlatProblem, x: Array) -> "Incumbent":
        """Evaluate a point."""
        fun, rows = problem.values(x)
        return cls(x, fun, problem.violation(x, rows))

    def or_better(self, other: "Incumbent", tolerance: float | Array) -> "Incumbent":
        """The better of two."""
        mine, theirs = jnp.maximum(self.violation, tolerance), jnp.maximum(other.violation, tolerance)
        wins = (theirs < mine) | ((theirs == mine) & (other.fun < self.fun))
        return choose(wins & jnp.isfinite(other.fun), other, self)


def require_adaptation(value: object) -> None:
    """Raise `TypeError` unless an option is a `WeightAdaptation`."""
    if not isinstance(value, WeightAdaptation):
        raise TypeError(f"`adaptation` must be a `WeightAdaptation`, not {value!r}.")
