"""The quadratic model of a problem whose kinks are smoothed. Lanes are on the last axis.

A *site* is one operation with kinks, such as `abs` of an array. A kink's *weights* are dual variables that
stand for its slopes, as in a primal-dual method.
"""

# ruff: noqa: D102

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxtraj.base.trees import Array
from jaxtraj.core.batch import Batch, DerivedBatch
from jaxtraj.core.flat import FlatProblem
from jaxtraj.core.method import LocalMethod
from jaxtraj.linalg.operators import probes
from jaxtraj.local.interior_flow.models import QuadraticModel
from jaxtraj.nonsmooth import surrogate
from jaxtraj.nonsmooth.smoothing import Rounded
from jaxtraj.nonsmooth.surrogate import Expansion, Gauge
from jaxtraj.verdict.optimality import rounding

_MOST_HALVINGS = 24


class Smoothing(NamedTuple):
    """One lane's smoothing. The lists have an entry for each site, in which NaN asks for a new value."""

    level: Array  # The width ε of each kink, as a fraction of its scale.
    gauges: list[Gauge]
    weights: list[Array]


class KinkMeasures(NamedTuple):
    """One lane's kinks at its point."""

    gauges: list[Gauge]
    weights: list[Array]
    newton: list[Expansion]  # With the curvature for the step.
    broad: list[Expansion]  # With each near kink spread over its scale, to size the objective and the test.
    concave: list[Array]  # The near kinks with which the Lagrangian falls, as for `-abs(x)`.
    merit: Array  # The smoothed Lagrangian.
    slope: Array  # Its gradient.
    shift: Array  # That, minus the gradient that takes the weights as the kinks' slopes.
    noise: Array  # The rounding error of the merit.
    centred: Array  # The weights are about those of the smoothed problem.
    closed: Array  # The weights give a generalized gradient of the user's problem, to the tolerance.


class _WeightedSite(NamedTuple):
    """One site at the point."""

    kinks: Rounded
    gauge: Gauge
    weights: Array
    snapped: Array  # The weights and then the slopes, exact where the kink is far.
    near: Array


def measure(problem: FlatProblem, x: Array, y: Array, smoothing: Smoothing) -> KinkMeasures:
    """Smooth the kinks at `x`, and find the Lagrangian's derivative by the value of each."""
    gauges = [
        new._replace(scale=jnp.where(jnp.isnan(old.scale), new.scale, old.scale))
        for old, new in zip(smoothing.gauges, surrogate.gauges(problem, x))
    ]
    values, found = surrogate.smoothed(problem, x, gauges, smoothing.level)
    sites = []
    for kinks, kept, old, gauge in zip(found, smoothing.weights, smoothing.gauges, gauges):
        weights = jnp.where(jnp.isnan(kept) | _by_root(old.side != gauge.side), kinks.slopes, kept)
        sites.append(_WeightedSite(kinks, gauge, weights, *kinks.snapped(weights, smoothing.level / 10)))

    def gradients_with(weights: list[Array]) -> tuple[Array, list[Array]]:
        plain = [Expansion(site.kinks, site.gauge.side, each) for site, each in zip(sites, weights)]
        return jax.grad(
            lambda x, offsets: surrogate.lagrangian(surrogate.expanded(problem, x, plain, offsets)[0], y),
            (0, 1),
        )(x, [jnp.zeros_like(kinks.excess) for kinks in found])

    gradients, sensitivities = jax.vmap(gradients_with)([site.snapped for site in sites])
    with_weights, slope = jnp.where(problem.lower < problem.upper, gradients, 0)
    concave = [
        (sensitivity[0] < 0) & site.near.any((-2, -1)) for site, sensitivity in zip(sites, sensitivities)
    ]
    centred, closed, noise = _gaps(problem, x, values[1], sites, [each[0] for each in sensitivities])
    noise += rounding(x.dtype) * (abs(values[0]) + jnp.sum(abs(y * values[1])) + jnp.sum(abs(slope * x)))
    return KinkMeasures(
        gauges, [site.weights for site in sites], list(map(_newton, sites, concave)),
        list(map(_broad, sites, concave)), concave, surrogate.lagrangian(values, y), slope,
        slope - with_weights, noise, centred, closed,
    )  # fmt: skip


def _newton(site: _WeightedSite, concave: Array) -> Expansion:
    """The curvature of a concave kink is left out, since its tangent lies above it."""
    kinks = site.kinks
    curvature = (site.weights, kinks.offsets / kinks.roots, kinks.roots, ~concave)
    return Expansion(kinks, site.gauge.side, site.snapped[0], curvature)


def _broad(site: _WeightedSite, concave: Array) -> Expansion:
    slopes = jnp.where(site.near, 0, site.snapped[0])
    roots = jnp.where(site.near, _by_root(site.gauge.scale), site.kinks.roots)
    return Expansion(site.kinks, site.gauge.side, site.snapped[0], (slopes, slopes, roots, ~concave))


def _gaps(
    problem: FlatProblem,
    x: Array,
    smoothed_rows: Array,
    sites: list[_WeightedSite],
    sensitivities: list[Array],
) -> tuple[Array, Array, Array]:
    """`KinkMeasures`'s `centred` and `closed`, and the rounding of the kinks' values."""
    tolerances, totals, tight = problem.tolerances, jnp.zeros(3, x.dtype), True
    largest = jnp.zeros((), x.dtype)  # How much one kink changes the Lagrangian over its scale.
    for (kinks, gauge, _, snapped, _), sensitivity in zip(sites, sensitivities):
        noise = rounding(x.dtype) * gauge.scale
        gap = jnp.where(gauge.side == 0, 0, jnp.maximum(kinks.gap(snapped[0]) - noise, 0))
        terms = jnp.stack([gap, kinks.gap(kinks.offsets / kinks.roots), noise])
        totals += (abs(sensitivity) * terms).reshape(3, -1).sum(1)
        largest = jnp.maximum(largest, jnp.max(abs(sensitivity) * gauge.scale, initial=0))
        tight &= jnp.all(gap <= tolerances.optimality * gauge.scale)
    fun, rows = problem.values(x)
    tight &= jnp.all(problem.excess(rows) - problem.excess(smoothed_rows) <= tolerances.feasibility / 4)
    gap, central_gap, noise = totals
    closed = tight & (gap <= tolerances.optimality * jnp.maximum(abs(fun), largest))
    return gap <= 3 * central_gap, closed, noise


class SmoothedModel:
    """A `QuadraticModel` that takes the weights as the kinks' slopes, and so has a generalized gradient."""

    def __init__(
        self, batch: Batch, build: Callable[[Batch], QuadraticModel], x: Array, y: Array, smoothing: Smoothing
    ) -> None:
        self._batch, self._x, self._y, self._level = batch, x, y, smoothing.level
        self.measures: KinkMeasures = batch.map(lambda _, *lane: measure(*lane), x, y, smoothing)
        self.smoothing_error = batch.xp.where(self.measures.closed, 0, smoothing.level)
        self._inner = build(DerivedBatch(batch, _expanded, self.measures.newton))
        self.gradient = self._inner.gradient + 0 * self.measures.shift  # If either is NaN, there is no step.

    def __getattr__(self, name: str) -> object:
        return getattr(self._inner, name)

    def values(self, x: Array) -> tuple[Array, Array]:
        """The smoothed objective and rows at another point."""
        gauges = self.measures.gauges
        return self._batch.map(lambda _, *lane: surrogate.smoothed(*lane)[0], x, gauges, self._level)

    def own_curvature(self) -> float:
        return 0.0  # That of a smoothed kink shows only its width.

    def abs_hvp(self, lengths: Array) -> Array:
        def probed(
            _: LocalMethod, problem: FlatProblem, x: Array, y: Array, broad: list[Expansion], lengths: Array
        ) -> Array:
            slope = jax.grad(lambda x: surrogate.lagrangian(surrogate.expanded(problem, x, broad)[0], y))
            changes = jax.vmap(jax.linearize(slope, x)[1])(probes(len(x), x.dtype, 2) * lengths)
            # A fixed variable's infinite slope, times its step of zero, leaves NaN in the others.
            return jnp.where((lengths > 0) & ~jnp.isnan(changes), abs(changes), 0).max(0)

        return self._batch.map(probed, self._x, self._y, self.measures.broad, lengths)

    def newton(self, weights: Array, diagonal: Array, rhs: Array, rows: Array) -> tuple[Array, Array]:
        rhs = rhs - self.measures.shift
        self._condensed_rhs = rhs - self._inner.vjp(weights * rows)
        return self._inner.newton(weights, diagonal, rhs, rows)

    def max_step_size(self, step: Array) -> Array:
        """Halve the step until the kinks that it crosses take back less than it gains."""
        self._step = step
        lane = (self._x, self._y, self.measures, self._level, step, (step * self._condensed_rhs).sum(0))
        step_size, self.trials = self._batch.map(lambda _, *lane: _backtrack(*lane), *lane)
        return step_size

    def note_direction(self, step: Array) -> None:
        self._step, self.trials = step, 1  # What `max_step_size` left belongs to a loop that has ended.

    def stepped_weights(self) -> list[Array]:
        """The weights after the whole of the last step, however much of it the point took."""

        def stepped(
            _: LocalMethod, problem: FlatProblem, x: Array, measures: KinkMeasures, step: Array
        ) -> list[Array]:
            changes = jax.jvp(lambda x: surrogate.expanded(problem, x, measures.newton)[1], (x,), (step,))[1]
            sites = zip(measures.newton, measures.weights, changes)
            moved = [expansion.kinks.stepped(weights, change) for expansion, weights, change in sites]
            return [jnp.where(_by_root(mask), jnp.nan, new) for mask, new in zip(measures.concave, moved)]

        step = self._batch.xp.nan_to_num(self._step.astype(self._x.dtype))
        return self._batch.map(stepped, self._x, self.measures, step)


def _backtrack(
    problem: FlatProblem, x: Array, y: Array, measures: KinkMeasures, level: Array, step: Array, gain: Array
) -> tuple[Array, Array]:
    def halve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        step_size = state[0] / 2
        trial = problem.clip(x + step_size * step)
        merit = surrogate.lagrangian(surrogate.smoothed(problem, trial, measures.gauges, level)[0], y)
        nonlinearity = merit - measures.merit - jnp.sum(measures.slope * (trial - x))
        return step_size, nonlinearity <= 0.9 * step_size * gain + measures.noise, state[2] + 1

    start = (jnp.full((), 2, x.dtype), ~(gain > 0), jnp.zeros((), jnp.int32))
    step_size, _, trials = lax.while_loop(lambda state: ~state[1] & (state[2] < _MOST_HALVINGS), halve, start)
    return jnp.minimum(step_size, 1), trials


def _expanded(
    flow: LocalMethod, problem: FlatProblem, expansions: list[Expansion]
) -> tuple[LocalMethod, FlatProblem]:
    """One lane's problem, replaced by its expansion."""
    return flow, surrogate.as_problem(problem, expansions)


def _by_root(per_kink: Array) -> Array:
    """With the axes of the square roots that smooth each kink."""
    return per_kink[..., None, None]
