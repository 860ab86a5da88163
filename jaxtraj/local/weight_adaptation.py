"""The weight of the objective in a Lagrangian search, continuous or discrete, and how it adapts.

Figures 4 and 5 of Wah, Wang, Shang and Wu (1997), and section 3.1 of Wah and Wang (1999).
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxtraj.base.options import as_data, require_range
from jaxtraj.base.trees import Array, choose

_WIDEST_CHANGE = 1e15  # From the first weight, so that it neither vanishes nor overflows.


class Windows(NamedTuple):
    """The weight, and what has been seen of the search since it last changed. Time is in iterations."""

    weight: Array
    first_weight: Array
    age: Array  # The time from the last restart to the opening of this window.
    elapsed: Array  # The time within this window.
    sums: Array  # The integrals of the violation, the objective and the lag over this window.
    means: Array  # Their means over the window before; NaN if that had another weight.
    violation: Array
    rising: Array
    points: Array  # How many this window has seen.
    peaks: Array  # Of the violation, in this window.
    earlier_peaks: Array  # Likewise in the window before.
    raises: Array
    cuts: Array
    restarts: Array

    def counts(self) -> dict[str, Array]:
        """The lane's share of `stats`."""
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
        stretch: A window lasts at least this share of the time so far, so that a slow search is judged at its
            own pace. With 0 all windows are alike, as in the papers.
        most_steps: A window also closes after this many steps of the solver for each of its iterations, so
            that a fast oscillation is judged soon.
        raise_by: `1/α0`. With 1, rule 1 is off.
        cut_by: `1/α1`.
        restart_cut_by: What divides the weight when the search diverges, and starts again.
        fast_gain: `β0` in rule 1: an objective that falls by a larger share in a window needs no help.
        least_gain: `β1`: one that falls by a smaller share has converged.
        least_fall: `β0` in rule 2: a violation that falls by no more than this share is not falling.
        oscillations: `ε`, the peaks of the violation that rule 2 needs in a window.
        slow_fall: The 1999 rule holds where the violation of MaxQ's inequalities falls by no more than this.
    """

    window: Any = eqx.field(default=100, converter=as_data)
    stretch: Any = eqx.field(default=0.05, converter=as_data)
    most_steps: Any = eqx.field(default=3, converter=as_data)
    raise_by: Any = eqx.field(default=2.0, converter=as_data)
    cut_by: Any = eqx.field(default=2.0, converter=as_data)
    restart_cut_by: Any = eqx.field(default=10.0, converter=as_data)
    fast_gain: Any = eqx.field(default=1e-2, converter=as_data)
    least_gain: Any = eqx.field(default=1e-3, converter=as_data)
    least_fall: Any = eqx.field(default=1e-2, converter=as_data)
    oscillations: Any = eqx.field(default=5, converter=as_data)
    slow_fall: Any = eqx.field(default=0.1, converter=as_data)

    def __check_init__(self) -> None:
        require_range(self, "window", "most_steps", "raise_by", "cut_by", least=1)
        require_range(self, "restart_cut_by", above=1)
        require_range(self, "stretch", "fast_gain", "least_gain", "oscillations", least=0)
        require_range(self, "least_fall", "slow_fall", least=0, most=1)

    def begin(self, weight: Array) -> Windows:
        """Before the first iteration."""
        zero, none = jnp.zeros_like(weight), jnp.zeros((), jnp.int32)
        sums = jnp.zeros(3, weight.dtype)
        return Windows(weight, weight, zero, zero, sums, sums + np.nan, zero + np.inf, none > 0, *[none] * 6)

    def time_left(self, windows: Windows) -> Array:
        """The iterations until this window closes."""
        return jnp.maximum(self.window, self.stretch * windows.age) - windows.elapsed

    def observe(
        self,
        windows: Windows,
        time: Any,
        fun: Array,
        violation: Array,
        tolerance: Any,
        adaptive: Any,
        lag: Any = 0,
    ) -> Windows:
        """Take in a point that was reached after `time` more iterations.

        `tolerance` is the paper's `δ`, and `lag` is the violation of the inequalities in MaxQ's form.
        """
        peaked = windows.rising & (violation < windows.violation) & (windows.violation >= tolerance)
        windows = windows._replace(
            elapsed=windows.elapsed + time,
            sums=windows.sums + time * jnp.stack([violation, fun, lag]),
            violation=violation,
            rising=jnp.where(violation == windows.violation, windows.rising, violation > windows.violation),
            points=windows.points + 1,
            peaks=windows.peaks + peaked,
        )
        is_over = self.time_left(windows) <= 1e-4 * windows.elapsed
        is_over |= windows.points >= self.most_steps * self.window
        return choose(is_over, self._closed(windows, tolerance, adaptive), windows)

    def _closed(self, windows: Windows, tolerance: Any, adaptive: Any) -> Windows:
        means = windows.sums / windows.elapsed
        (old_violation, old_fun, old_lag), (violation, fun, lag) = windows.means, means
        gain, size = old_fun - fun, jnp.abs(old_fun)
        feasible = (old_violation < tolerance) & (violation < tolerance)
        creeping = (self.fast_gain * size > gain) & (gain > self.least_gain * size)
        stuck = (violation >= tolerance) & (old_violation - violation <= self.least_fall * old_violation)
        raises = adaptive & feasible & creeping & (self.raise_by > 1)
        raises &= windows.weight < windows.first_weight * _WIDEST_CHANGE
        # A flow at rest aims well within the tolerance, since clipping it to the bounds adds to the rows.
        aim = jnp.where(gain > self.least_gain * size, tolerance, tolerance / 100)
        lagging = (lag >= aim) & (old_lag - lag <= self.slow_fall * old_lag)
        cuts = adaptive & ((stuck & (windows.peaks >= self.oscillations)) | lagging) & self.can_cut(windows)
        return windows._replace(
            weight=windows.weight * jnp.where(raises, self.raise_by, jnp.where(cuts, 1 / self.cut_by, 1)),
            age=windows.age + windows.elapsed,
            elapsed=jnp.zeros_like(windows.elapsed),
            sums=jnp.zeros_like(means),
            # No rule holds for a NaN, so two whole windows pass after a change.
            means=jnp.where(raises | cuts, np.nan, means),
            points=jnp.zeros_like(windows.points),
            peaks=jnp.zeros_like(windows.peaks),
            earlier_peaks=windows.peaks,
            raises=windows.raises + raises,
            cuts=windows.cuts + cuts,
        )

    def can_cut(self, windows: Windows) -> Array:
        """Whether the weight may still fall."""
        return windows.weight > windows.first_weight / _WIDEST_CHANGE

    def restarted(self, windows: Windows) -> Windows:
        """After the search has diverged."""
        return self.begin(windows.weight / self.restart_cut_by)._replace(
            first_weight=windows.first_weight,
            raises=windows.raises,
            cuts=windows.cuts,
            restarts=windows.restarts + 1,
        )


def is_oscillating(windows: Windows) -> Array:
    """Whether the violation has peaked several times of late."""
    return windows.peaks + windows.earlier_peaks >= 5


def has_diverged(violation: Array) -> Array:
    """The papers' test: a violation past 1e20, or in float32 past what can be squared safely."""
    return violation > (1e12 if violation.dtype == jnp.float32 else 1e20)


class Best(NamedTuple):
    """The best finite point that a search has passed: the lowest feasible, or else the least infeasible."""

    x: Array
    fun: Array
    violation: Array

    @classmethod
    def before(cls, x: Array) -> "Best":
        """What any finite point beats."""
        worst = jnp.full((), np.inf, x.dtype)
        return cls(x, worst, worst)

    def or_better(self, other: "Best", tolerance: Any) -> "Best":
        """The better of two."""
        mine, theirs = jnp.maximum(self.violation, tolerance), jnp.maximum(other.violation, tolerance)
        wins = (theirs < mine) | ((theirs == mine) & (other.fun < self.fun))
        return choose(wins & jnp.isfinite(other.fun), other, self)


def require_adaptation(value: Any) -> None:
    """Raise `TypeError` unless an option is a `WeightAdaptation`."""
    if not isinstance(value, WeightAdaptation):
        raise TypeError(f"`adaptation` must be a `WeightAdaptation`, not {value!r}.")
