"""How near a bound must be to the value of a point, to prove it global.

Everything here is in proportion to the objective, so that its units do not matter.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxtraj.base.rounding import EPS, rounded_down
from jaxtraj.core.evaluation import values_at
from jaxtraj.core.flat import FlatProblem, lengths
from jaxtraj.expressions.intervals.arithmetic import Interval
from jaxtraj.expressions.intervals.contractor import Contractor
from jaxtraj.linalg.operators import probes
from jaxtraj.proofs.quadratic.forms import Quadratic
from jaxtraj.relaxations.highs import load, run, silent_highs
from jaxtraj.relaxations.inequalities import definitions, slopes_of
from jaxtraj.relaxations.rows import LinearRows

# Shares of the objective's variation around the point.
_ZERO, _SIZE_OF_ZERO = 1e-10, 1e-4  # A value below the first counts as 0, whose size is the second.
_SMALL = 0.01  # The tolerance of the rows may be worth more than the gap of a smaller value.

# The steps, in each variable's length, over which that variation is measured.
_STEPS = np.array([1, 0.1, 0.01])
_MOST_AXES = 16  # It is measured along this many coordinates at a time.
_STEEP = 30  # No variable adds more to it than this many times what a typical one does.
_PRICES = 1.5  # The gap may be this many times the price of the tolerance, which is only an estimate.
_TRUST_RADIUS = 1e-3  # The step for that estimate, in each variable's length.
_PROOF_ROUNDINGS = 64  # A bound allows for about this many times the rounding of one value in float64.
_MOST_ROUNDINGS = 1e4  # The gap allows for at most this many roundings of the objective's own size.
_SLOPES_AT_ONCE = 10**6
_STEEPEST = 1e50  # A steeper slope is that of a pole.


class _Linearization(NamedTuple):
    """The objective and the rows at a point, in exact arithmetic."""

    objective: Interval
    rows: np.ndarray
    slopes: np.ndarray
    slack: np.ndarray  # How far a proof lets each row miss there.
    terms: float  # Times the relative error of one rounding, this bounds the error of the objective.


class Gap:
    """The gap is a `share` of the objective's size. That is the size of its value, with these exceptions.

    - A constant that is added to the objective does not count, nor more than it varies around the point.
    - A value of 0 counts as a small share of that variation.
    - A bound holds also for points that use the tolerance of the rows, so the gap leaves room for what that
      gains beside the point, and for rounding.
    """

    def __init__(
        self, flat: FlatProblem, share: float, forms: Quadratic | None, contractor: Contractor | None
    ) -> None:
        """At least one of `forms` and `contractor` describes the problem."""
        self.flat, self.share, self.forms, self.contractor = flat, share, forms, contractor
        self._lower, self._upper = np.asarray(flat.lower, float), np.asarray(flat.upper, float)
        self._constants = [0.0]
        if forms is not None:
            self._constants.append(float(forms.affine[0, 0, 0]))
        if contractor is not None:
            self._constants.append(float(definitions(contractor)[1][contractor.outputs[0]]))
        self._known: dict[bytes, float] = {}

    def at(self, x: np.ndarray) -> float:
        """The most by which a bound may lie below the value of a feasible point."""
        x = np.asarray(x, self.flat.dtype).astype(float)
        if x.tobytes() not in self._known:
            with np.errstate(all="ignore"):
                self._known[x.tobytes()] = float(np.nan_to_num(self._measure(x), posinf=0))
        return self._known[x.tobytes()]

    def closes(self, x: np.ndarray, value: float, bound: float) -> bool:
        """Whether a bound proves a feasible point global, also once it is rounded to be reported."""
        return bool(np.isfinite(value) and value - rounded_down(bound, self.flat.dtype) <= self.at(x))

    def rounding_at(self, x: np.ndarray) -> float:
        """How much lower JAX's rounding can make the value of an equally good point, within the gap."""
        with np.errstate(all="ignore"):
            return min(float(np.finfo(self.flat.dtype).eps) * self._model(x).terms, self.at(x) / 2)

    def _measure(self, x: np.ndarray) -> float:
        flat, model = self.flat, self._model(x)
        value = float(values_at(flat, x.astype(flat.dtype))[0])
        reach = np.asarray(lengths(x, self._lower, self._upper, np.asarray(flat.units, float)))
        variation = self._changes(x, value, probes(flat.size, float) * reach).max()
        variation = min(variation, _STEEP * flat.size * self._typical_change(x, value, reach) or np.inf)
        size = min(abs(value - constant) for constant in self._constants)
        least = self._typical_change(x, value, np.minimum(np.asarray(flat.units, float), reach))
        size = _SIZE_OF_ZERO * least if size <= _ZERO * least else size
        if size < _SMALL * variation:
            size = max(size, _PRICES * self._price(x, model, reach) / self.share)
        size = min(size, variation or size)
        if self.forms is not None:  # Its bounds let each variable of two values miss them.
            misses = _PRICES * self.forms.slack(x - self.forms.origin)[0]
            size = max(size, min(misses / self.share, abs(value)))
        # The proof's own rounding is no excuse if it comes from terms far larger than the objective.
        most = max(self.share * least, _MOST_ROUNDINGS * EPS * (variation + abs(value)))
        of_the_proof = min(_PROOF_ROUNDINGS * EPS * model.terms, most)
        of_jax = _MOST_ROUNDINGS * float(np.finfo(flat.dtype).eps) * (variation + abs(value))
        return max(self.share * size, of_the_proof + min(self._noise(x, value, model), max(most, of_jax)))

    def _noise(self, x: np.ndarray, value: float, model: _Linearization) -> float:
        """The error of JAX's value, and what it loses since `x` is rounded."""
        roundoff, exact = float(np.finfo(self.flat.dtype).eps), model.objective
        error = max(value - exact.high, exact.low - value, 0)
        moves = np.abs(model.slopes[0] * x)[~self.flat.is_integer].sum()
        return min(2 * error, roundoff * model.terms) + 2 * roundoff * (abs(value) + min(moves, model.terms))

    def _changes(self, x: np.ndarray, value: float, steps: np.ndarray) -> np.ndarray:
        """How much each step changes the objective, in the direction in which it changes more."""
        steps = np.where(self.flat.is_integer, np.sign(steps) * np.ceil(np.abs(steps)), steps)
        points = np.clip(x + np.array([steps, -steps]), self._lower, self._upper)
        values = values_at(self.flat, points.astype(self.flat.dtype))[0]
        return np.nan_to_num(np.abs(values.astype(float) - value), posinf=0).max(0)

    def _typical_change(self, x: np.ndarray, value: float, units: np.ndarray) -> float:
        """The change over one of these units of the median variable, were the objective a parabola.

        Neither one steep variable nor a steep wall further off can raise it.
        """
        felt = np.zeros(0)
        for axes in np.array_split(np.diag(units), -(-len(x) // _MOST_AXES)):
            changes = self._changes(x, value, _STEPS[:, None, None] * axes) / _STEPS[:, None] ** 2
            least = np.where(changes > 0, changes, np.inf).min(0)
            felt = np.append(felt, least[least < np.inf])
            if len(felt) >= _MOST_AXES / 2:
                break
        return float(np.quantile(felt, 0.5, method="lower")) if len(felt) else 0.0

    def _model(self, x: np.ndarray) -> _Linearization:
        if self.contractor is None:
            assert self.forms is not None
            forms, at = self.forms, x - self.forms.origin
            terms = np.sqrt(forms.size) * forms.magnitudes(at)[0]
            values, error = forms.values(at), 4 * EPS * terms
            exact = Interval(values[0] - error, values[0] + error)
            return _Linearization(exact, values[1:], forms.jacobian(at), forms.slack(at)[1:], terms)
        contractor, outputs = self.contractor, self.contractor.outputs
        z = contractor.at(np.append(x, contractor.limits[len(x) : contractor.leaves, 0].middle())[:, None])
        seeds = np.eye(len(outputs))[:, :, None]
        parts = np.array_split(seeds, 1 + contractor.count * len(seeds) // _SLOPES_AT_ONCE, axis=1)
        slopes = np.hstack([slopes_of(contractor, z, part)[1].middle()[: len(x), :, 0] for part in parts]).T
        terms = contractor.errors(z)[outputs[0], 0] / np.finfo(self.flat.dtype).eps
        slopes = np.where(np.abs(slopes) < _STEEPEST, slopes, 0)
        objective, rows = z[outputs[0], 0], z[outputs[1:], 0].middle()
        return _Linearization(objective, rows, slopes, contractor.slack(z)[:, 0], float(terms))

    def _price(self, x: np.ndarray, model: _Linearization, reach: np.ndarray) -> float:
        """What a short step gains, to first order, once the rows may miss by their slack."""
        flat, slopes = self.flat, model.slopes * (_TRUST_RADIUS * reach * ~self.flat.is_integer)
        norms, rows = np.abs(slopes).max(1), model.rows
        if not (norms[0] and norms[1:].any()):
            return 0.0
        slopes, norms = slopes / np.where(norms > 0, norms, 1)[:, None], np.where(norms > 0, norms, 1)
        sides = (np.nan_to_num((side - x) / (_TRUST_RADIUS * reach)) for side in (self._lower, self._upper))
        lower, upper = (np.clip(side, -1, 1) for side in sides)
        misses, least = np.asarray(flat.excess(rows)), []
        for slack in (misses, np.maximum(misses, model.slack)):
            low, high = np.where(flat.is_inequality, -np.inf, -slack - rows), slack - rows
            highs = silent_highs({"presolve": "off", "primal_feasibility_tolerance": 1e-9})
            lines = LinearRows.of(low / norms[1:], sparse.csr_array(slopes[1:]), high / norms[1:])
            is_solved = load(highs, slopes[0], lower, upper, lines) and run(highs) == "kOptimal"
            least.append(highs.getObjectiveValue() if is_solved else np.nan)
        return float(np.nan_to_num(norms[0] * (least[0] - least[1])))
