"""A smooth problem that has the same solution as one with kinks, and whose solution moves in the same way.

A solution that lies on a kink stays on it when the data change a little, as it does on an active constraint.
So such a kink is "pinned": `|u|` is replaced by the augmented Lagrangian term `w u + u² / 2c` of `u = 0`.

The multipliers `w` are the kink's `weights`: the subgradient that balances the rest of the Lagrangian. The
kink holds the solution only while they lie in the unit ball, and otherwise it is released. The quadratic
penalty acts as a stiff spring, and the small number `c` is its compliance.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.sparse.linalg import cg

from jaxtraj.base.trees import Array, choose
from jaxtraj.core.flat import FlatProblem
from jaxtraj.linalg import operators
from jaxtraj.nonsmooth import surrogate
from jaxtraj.nonsmooth.avoiding import may_lie_on_a_kink
from jaxtraj.nonsmooth.smoothing import size_of
from jaxtraj.nonsmooth.surrogate import Expansion
from jaxtraj.symbolic.hosted import hosted
from jaxtraj.symbolic.kinks import sites
from jaxtraj.symbolic.kinks.forms import Site, moved
from jaxtraj.verdict import active_set, optimality
from jaxtraj.verdict.active_set import ExactPoint, KKTPoint

# Kinks are smoothed over the first of these times `tol`, and one is near if its smoothed slope is then off by
# the second. So a kink within about 100 `tol` of its scale counts as lying at the point.
_SMOOTHING_LEVEL, _NEARNESS = 5, 1e-3
_REACH = 100  # Likewise a bound or a row within this many `tol` times a length.
_MOST_RELEASES = 16
_PASSES = 4  # The gradient is linear in the weights unless kinks are nested, or a weight reaches its limit.

_Multipliers = tuple[list[Array], Array]  # The weights of each site, and `y`.
# The pins, the point, whether to try again, and the tries so far.
_ReleaseState = tuple["Pins", ExactPoint, Array, int]


class Pins(NamedTuple):
    """The kinks of each site near a solution."""

    expansions: list[Expansion]  # These hold the weights.
    compliances: list[Array]  # Infinite for a kink that is not pinned.

    def smooth(self, problem: FlatProblem) -> FlatProblem:
        """The problem with its springs, which pull a point onto the kinks. It holds near the solution."""
        if not self.expansions:
            return problem
        return problem.with_functions(lambda x: self._evaluate(problem, x)[0], problem.inequalities)

    def exact_point(
        self, problem: FlatProblem, start: KKTPoint, reach: Array, wanted: Array
    ) -> tuple["Pins", ExactPoint]:
        """The pins that truly hold, and the exact point. It is not valid on a kink that has no pin."""
        if self.expansions:
            pins, found = self._stiffened(problem, start)._released(problem, start, reach, wanted)
        else:
            pins, found = self, active_set.exact_point(problem, start, reach, wanted)
        if sites.survey(problem.functions.program).has_switches:
            found = found._replace(valid=found.valid & _is_smooth_at(pins.smooth(problem), found.point))
        return pins, found

    def _stiffened(self, problem: FlatProblem, point: KKTPoint) -> "Pins":
        """With springs that are stiff beside the Lagrangian's curvature, however little a kink counts."""
        x, y = jnp.split(point.unknowns, [problem.size])
        length, lifts = problem.continuous_lengths(x), [each.kinks.excess for each in self.expansions]

        def lagrangian(x: Array, lifts: list[Array]) -> Array:
            return surrogate.lagrangian(surrogate.expanded(problem, x, self.expansions, lifts)[0], y)

        (_, sensitivities), jvp = jax.linearize(lambda x: jax.grad(lagrangian, (0, 1))(x, lifts), x)
        length = jnp.where(point.side[: problem.size] == 0, length, 0)
        curvature = jnp.nan_to_num(operators.row_sizes(lambda step: jvp(step)[0], length) * length).max()

        def stiffened(compliance: Array, sensitivity: Array) -> Array:
            ratio = abs(sensitivity)[..., None, None] * compliance / _relative_compliance(x.dtype) / curvature
            return compliance * jnp.where((ratio > 0) & (ratio < 1), ratio, 1)

        return self._replace(compliances=list(map(stiffened, self.compliances, sensitivities)))

    def _released(
        self, problem: FlatProblem, start: KKTPoint, reach: Array, wanted: Array
    ) -> tuple["Pins", ExactPoint]:
        """Find the exact point, release the kinks whose weights leave the unit ball furthest, and repeat."""

        def attempt(state: _ReleaseState) -> _ReleaseState:
            pins, _, _, count = state
            found = active_set.exact_point(pins.smooth(problem), start, reach, wanted)
            x = found.point.unknowns[: problem.size]
            members, jvp = jax.linearize(lambda x: pins._evaluate(problem, x)[1], x)
            terms = jax.vmap(jvp)(operators.probes(problem.size, x.dtype) * x)
            updated, excesses = zip(*map(_updated_weights, *pins, members, terms))
            worst = jnp.stack([excess.max() for excess in excesses]).max()
            released = [(excess > 0) & (excess >= worst / 2) for excess in excesses]
            expansions, compliances = map(list, zip(*map(_release, *pins, updated, released)))
            is_consistent = jnp.stack(list(map(_has_consistent_sides, *pins, members, self.compliances)))
            again = found.valid & (worst > 0) & (count < _MOST_RELEASES)
            found = found._replace(valid=found.valid & (worst <= 0) & is_consistent.all())
            return Pins(expansions, compliances), found, again, count + 1

        nothing = ExactPoint(start, jnp.ones_like(start.unknowns), jnp.array(False))
        return lax.while_loop(lambda state: state[2], attempt, (self, nothing, wanted, 0))[:2]

    def _evaluate(self, problem: FlatProblem, x: Array) -> tuple[tuple[Array, Array], list[Array]]:
        """The exact objective and rows, with the derivatives of the springs; and each site's members."""
        parts, found = zip(*self), []

        def visit(site: Site) -> tuple[Array, Array]:
            (kinks, side, weights, _), compliance = next(parts)
            members = jnp.where(side[..., None] == 0, 0, side[..., None] * site.members)
            found.append(members.reshape(weights.shape))
            members = jnp.where(jnp.isfinite(members), members, 0)
            spring = kinks.quadratic(0 * weights, 0 * weights, compliance, members)
            return side * moved(kinks.linear(weights, members) + spring), side != 0

        objective, rows = sites.evaluate(problem.functions, x, visit)
        return (objective, rows), found


def pinned(problem: FlatProblem, x: Array, y: Array | None) -> tuple[FlatProblem, Pins | None]:
    """The problem as the multipliers of its solution `x` should see it, and its pins if it has kinks.

    `y` holds the method's multipliers, if it has any.
    """
    if may_lie_on_a_kink(problem, x):
        return _pinned(problem, x, y)
    return problem, Pins([], []) if sites.survey(problem.functions.program).has_switches else None


@hosted
def _pinned(problem: FlatProblem, x: Array, y: Array | None) -> tuple[FlatProblem, Pins]:
    gauges, level = surrogate.gauges(problem, x), _SMOOTHING_LEVEL * problem.tolerances.optimality
    found = surrogate.smoothed(problem, x, gauges, level, lifted=False)[1]
    expansions, masks, compliances = [], [], []
    for kinks, gauge in zip(found, gauges):
        (weights, _), near = kinks.snapped(kinks.slopes, _NEARNESS)
        side = gauge.side * (near.any((-2, -1)) if kinks.balance is None else 1)  # A far norm stays as it is.
        expansions.append(Expansion(kinks._replace(excess=jnp.zeros_like(kinks.excess)), side, weights))
        masks.append(near)
        compliance = _relative_compliance(x.dtype) * gauge.scale[..., None, None]
        compliances.append(jnp.where(near, compliance, jnp.inf))
    expansions = _balanced(problem, x, y, expansions, masks)
    return surrogate.as_problem(problem, expansions), Pins(expansions, compliances)


def _balanced(
    problem: FlatProblem, x: Array, y: Array | None, expansions: list[Expansion], masks: list[Array]
) -> list[Expansion]:
    """The near kinks' weights that leave the least gradient on the free variables, by Gauss–Newton steps.

    If the method has no multipliers `y`, those of the rows that are nearly active are found along with them.
    """
    length, reach = problem.lengths(x), _REACH * problem.tolerances.optimality
    room = jnp.minimum(x - problem.lower, problem.upper - x)
    free_length = jnp.where((room > reach * length) & ~problem.is_integer, length, 0)
    y_unit = jnp.zeros(problem.rows, x.dtype)
    if y is None:
        rows, jvp = jax.linearize(lambda x: problem.values(x)[1], x)
        sizes = abs(jax.vmap(jvp)(operators.probes(problem.size, x.dtype) * length)).max(0)
        slope = jnp.nan_to_num(abs(jax.grad(problem.objective)(x)) * length).max()
        is_active = (sizes > 0) & (~problem.is_inequality | (rows >= -reach * sizes))
        y, y_unit = y_unit, jnp.where(is_active, slope / sizes, 0)

    def residual(state: _Multipliers) -> Array:
        changed = [each._replace(weights=weights) for each, weights in zip(expansions, state[0])]
        slope = jax.grad(lambda x: surrogate.lagrangian(surrogate.expanded(problem, x, changed)[0], state[1]))
        return jnp.where(free_length > 0, slope(x) * free_length, 0)

    def after(state: _Multipliers, movable: list[Array], step: _Multipliers) -> _Multipliers:
        def changed(expansion: Expansion, weights: Array, mask: Array, change: Array) -> Array:
            if expansion.kinks.balance is not None:  # A group's weights keep their sum.
                change -= _spread_evenly(change * mask, mask)
            return weights + change * mask

        return list(map(changed, expansions, state[0], movable, step[0])), state[1] + y_unit * step[1]

    def improve(_: int, carry: tuple[_Multipliers, list[Array]]) -> tuple[_Multipliers, list[Array]]:
        state, movable = carry
        zero = jax.tree.map(jnp.zeros_like, state)
        misfit, jvp = jax.linearize(lambda step: residual(after(state, movable, step)), zero)
        vjp = jax.linear_transpose(jvp, zero)
        accuracy = float(np.finfo(x.dtype).eps) ** 0.7
        step = cg(lambda step: vjp(jvp(step))[0], vjp(-misfit)[0], tol=accuracy, maxiter=4 * len(x) + 20)[0]
        trial = after(state, movable, step)
        weights, y = choose(jnp.sum(residual(trial) ** 2) < jnp.sum(misfit**2), trial, state)
        # Where more kinks meet than are needed, the others can take over from a weight that is at its limit.
        movable = [mask & (size_of(each) <= 1) for mask, each in zip(movable, weights)]
        limited = [expansion.kinks.feasible(each) for expansion, each in zip(expansions, weights)]
        return (limited, y), movable

    weights = lax.fori_loop(0, _PASSES, improve, (([each.weights for each in expansions], y), masks))[0][0]
    return [each._replace(weights=found) for each, found in zip(expansions, weights)]


def _relative_compliance(dtype: np.dtype) -> float:
    """The relative error that the springs leave in a derivative. Stiffer ones would lose more to rounding."""
    return 1e-3 if dtype == np.float32 else 1e-6


def _updated_weights(
    expansion: Expansion, compliance: Array, members: Array, terms: Array
) -> tuple[Array, Array]:
    """The multiplier update `w + u / c`, and how far it ends outside the unit ball, beyond rounding."""
    near = jnp.isfinite(compliance) & (expansion.side != 0)[..., None, None]
    if expansion.kinks.balance is not None:
        members -= _spread_evenly(jnp.where(near, members, 0), near)
    updated = expansion.weights + jnp.where(near, members / compliance, 0)
    noise = optimality.rounding(updated.dtype) * (1 + size_of(terms).max(0) / compliance)
    return updated, jnp.where(near, size_of(updated) - 1 - noise, 0)


def _release(
    expansion: Expansion, compliance: Array, updated: Array, released: Array
) -> tuple[Expansion, Array]:
    """The site with its `released` kinks unpinned, on the side that their `updated` weights point to."""
    compliance = jnp.where(released, jnp.inf, compliance)
    if updated.shape[-1] > 1:  # A norm is smooth beside its apex, and is left as it is.
        return expansion._replace(side=expansion.side * ~released[..., 0, 0]), compliance
    change = jnp.where(released, jnp.sign(updated) - expansion.weights, 0)
    if expansion.kinks.balance is not None:
        change -= _spread_evenly(change, jnp.isfinite(compliance))
    return expansion._replace(weights=expansion.weights + change), compliance


def _spread_evenly(amounts: Array, among: Array) -> Array:
    """Each group's total, in equal parts among some of its members."""
    return among * amounts.sum(-2, keepdims=True) / jnp.maximum(among.sum(-2, keepdims=True), 1)


def _has_consistent_sides(
    expansion: Expansion, compliance: Array, members: Array, first_compliance: Array
) -> Array:
    """Whether each kink that is not pinned is on the side that its weight says."""
    (kinks, side, weights, _), far = expansion, jnp.isinf(compliance)
    # A kink that was released may still be held by others, to within the give of their springs.
    give = jnp.where(far & jnp.isfinite(first_compliance), first_compliance, 0)
    members += weights * give * _relative_compliance(members.dtype)
    if kinks.balance is None:
        return jnp.all((weights * members >= 0) | ~far | (side == 0)[..., None, None])
    top, rest = far & (weights > 0), far & (weights < 0)
    is_balanced = (abs(weights.sum(-2, keepdims=True) - kinks.balance) < 0.5).all((-2, -1))
    is_ordered = _is_above(members, top, ~top) & _is_above(members, ~rest, rest)
    return ((is_balanced & is_ordered) | (side == 0)).all()


def _is_above(members: Array, high: Array, low: Array) -> Array:
    return jnp.where(high, members, jnp.inf).min((-2, -1)) >= jnp.where(low, members, -jnp.inf).max((-2, -1))


def _is_smooth_at(problem: FlatProblem, point: KKTPoint) -> Array:
    """Whether the KKT residuals change on both sides of a point as their derivative says.

    This finds the kinks and jumps that have no site, and that the problem therefore still holds.
    """
    unknowns, is_free = point.unknowns, point.side == 0
    x = unknowns[: problem.size]
    reach = _REACH * jnp.maximum(problem.tolerances.optimality, optimality.rounding(x.dtype))
    room = jnp.minimum(x - problem.lower, problem.upper - x)
    radius = jnp.pad(jnp.minimum(reach * problem.lengths(x), room / 100), (0, problem.rows)) * is_free
    probes = operators.probes(len(unknowns), x.dtype, 2)
    here = active_set.lagrangian(problem, unknowns)[1]

    def linearisation_error(step: Array) -> Array:
        there = active_set.lagrangian(problem, unknowns + step)[1]
        return abs(there - here - active_set.kkt_times(problem, unknowns, step))

    errors = jax.vmap(linearisation_error)(radius * np.concatenate([probes, -probes])).max(0)
    return ((errors <= reach / 10 * active_set.term_sizes(problem, unknowns)) | ~is_free).all()
