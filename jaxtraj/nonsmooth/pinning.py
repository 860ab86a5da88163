"""A smooth problem that has the same solution as one with kinks, and whose solution moves in the same way.

A solution that lies on a kink stays on it when the data change a little. So each such kink becomes a stiff
spring, with the slope that balances the rest of the Lagrangian. That slope is the kink's `weights`, which are
its multipliers: the kink holds the solution only while they lie in the unit ball.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.sparse.linalg import cg

from jaxtraj.base.trees import Array, choose
from jaxtraj.core.flat import FlatProblem
from jaxtraj.nonsmooth import surrogate
from jaxtraj.nonsmooth.avoiding import may_lie_on_a_kink
from jaxtraj.nonsmooth.smoothing import size_of
from jaxtraj.nonsmooth.surrogate import Expansion
from jaxtraj.symbolic.hosted import hosted
from jaxtraj.symbolic.kinks import sites
from jaxtraj.symbolic.kinks.forms import Site, moved
from jaxtraj.verdict import active_set, kkt, optimality
from jaxtraj.verdict.active_set import Point, Settled

_LEVEL, _NEARNESS = 5, 1e-3  # Together: a kink within about 100 `tol` of its scale is at the point.
_REACH = 100  # The same, in `tol` times a length.
_MOST_RELEASES = 16
_PASSES = 4  # The gradient is linear in the weights unless kinks are nested, or a weight reaches its limit.

_Multipliers = tuple[list[Array], Array]  # The weights of each site, and `y`.
_Attempt = tuple["Pins", Settled, Array, int]  # With whether to try again, and the count so far.


class Pins(NamedTuple):
    """The kinks of each site: their weights, and a spring's compliance where they are near, else infinity."""

    expansions: list[Expansion]
    compliances: list[Array]

    def smooth(self, problem: FlatProblem) -> FlatProblem:
        """The problem with its springs, which pull a point onto the kinks. It holds near the solution."""
        if not self.expansions:
            return problem
        return problem.with_functions(lambda x: self._evaluate(problem, x)[0], problem.inequalities)

    def settled(
        self, problem: FlatProblem, start: Point, reach: Array, wanted: Array
    ) -> tuple["Pins", Settled]:
        """The pins that truly hold, and the exact point. It is not valid on a kink that has no pin."""
        if self.expansions:
            pins, found = self._stiffened(problem, start)._released(problem, start, reach, wanted)
        else:
            pins, found = self, active_set.settled(problem, start, reach, wanted)
        if sites.survey(problem.functions.program).has_switches:
            found = found._replace(valid=found.valid & _is_smooth_at(pins.smooth(problem), found.point))
        return pins, found

    def _stiffened(self, problem: FlatProblem, point: Point) -> "Pins":
        """With springs that are stiff beside the Lagrangian's curvature, however little a kink counts."""
        x, y = jnp.split(point.unknowns, [problem.size])
        length, lifts = problem.continuous_lengths(x), [each.kinks.excess for each in self.expansions]

        def lagrangian(x: Array, lifts: list[Array]) -> Array:
            return surrogate.lagrangian(surrogate.expanded(problem, x, self.expansions, lifts)[0], y)

        (_, prices), times = jax.linearize(lambda x: jax.grad(lagrangian, (0, 1))(x, lifts), x)
        length = jnp.where(point.side[: problem.size] == 0, length, 0)
        curvature = jnp.nan_to_num(kkt.row_sizes(lambda step: times(step)[0], length) * length).max()

        def stiffened(compliance: Array, price: Array) -> Array:
            share = abs(price)[..., None, None] * compliance / _softness(x.dtype) / curvature
            return compliance * jnp.where((share > 0) & (share < 1), share, 1)

        return self._replace(compliances=list(map(stiffened, self.compliances, prices)))

    def _released(
        self, problem: FlatProblem, start: Point, reach: Array, wanted: Array
    ) -> tuple["Pins", Settled]:
        """Settle the point, release the kinks that their springs pull hardest beyond the ball, and repeat."""

        def attempt(state: _Attempt) -> _Attempt:
            pins, _, _, count = state
            found = active_set.settled(pins.smooth(problem), start, reach, wanted)
            x = found.point.unknowns[: problem.size]
            members, times = jax.linearize(lambda x: pins._evaluate(problem, x)[1], x)
            terms = jax.vmap(times)(optimality.probes(problem.size, x.dtype) * x)
            pulls, excesses = zip(*map(_pulled, *pins, members, terms))
            worst = jnp.stack([excess.max() for excess in excesses]).max()
            released = [(excess > 0) & (excess >= worst / 2) for excess in excesses]
            expansions, compliances = map(list, zip(*map(_without, *pins, pulls, released)))
            is_valid = (worst <= 0) & jnp.stack(
                list(map(_is_in_order, *pins, members, self.compliances))
            ).all()
            again = found.valid & (worst > 0) & (count < _MOST_RELEASES)
            return (
                Pins(expansions, compliances),
                found._replace(valid=found.valid & is_valid),
                again,
                count + 1,
            )

        nothing = Settled(start, jnp.ones_like(start.unknowns), jnp.array(False))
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
    gauges = surrogate.gauges(problem, x)
    found = surrogate.smoothed(problem, x, gauges, _LEVEL * problem.tolerances.optimality, lifted=False)[1]
    expansions, masks, compliances = [], [], []
    for kinks, gauge in zip(found, gauges):
        (weights, _), near = kinks.snapped(kinks.slopes, _NEARNESS)
        side = gauge.side * (near.any((-2, -1)) if kinks.balance is None else 1)  # A far norm stays as it is.
        expansions.append(Expansion(kinks._replace(excess=jnp.zeros_like(kinks.excess)), side, weights))
        masks.append(near)
        compliances.append(jnp.where(near, _softness(x.dtype) * gauge.scale[..., None, None], jnp.inf))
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
        rows, times = jax.linearize(lambda x: problem.values(x)[1], x)
        sizes = abs(jax.vmap(times)(optimality.probes(problem.size, x.dtype) * length)).max(0)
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
                change -= _shared(change * mask, mask)
            return weights + change * mask

        return list(map(changed, expansions, state[0], movable, step[0])), state[1] + y_unit * step[1]

    def improve(_: int, carry: tuple[_Multipliers, list[Array]]) -> tuple[_Multipliers, list[Array]]:
        state, movable = carry
        zero = jax.tree.map(jnp.zeros_like, state)
        left, jvp = jax.linearize(lambda step: residual(after(state, movable, step)), zero)
        vjp = jax.linear_transpose(jvp, zero)
        accuracy = float(np.finfo(x.dtype).eps) ** 0.7
        step = cg(lambda step: vjp(jvp(step))[0], vjp(-left)[0], tol=accuracy, maxiter=4 * len(x) + 20)[0]
        trial = after(state, movable, step)
        weights, y = choose(jnp.sum(residual(trial) ** 2) < jnp.sum(left**2), trial, state)
        # Where more kinks meet than are needed, the others can take over from a weight that is at its limit.
        movable = [mask & (size_of(each) <= 1) for mask, each in zip(movable, weights)]
        limited = [expansion.kinks.feasible(each) for expansion, each in zip(expansions, weights)]
        return (limited, y), movable

    weights = lax.fori_loop(0, _PASSES, improve, (([each.weights for each in expansions], y), masks))[0][0]
    return [each._replace(weights=found) for each, found in zip(expansions, weights)]


def _softness(dtype: np.dtype) -> float:
    """The relative error that the springs leave in a derivative. Stiffer ones would lose more to rounding."""
    return 1e-3 if dtype == np.float32 else 1e-6


def _pulled(expansion: Expansion, compliance: Array, members: Array, terms: Array) -> tuple[Array, Array]:
    """The weights with their springs' pull, and how far that takes each beyond the ball and its rounding."""
    near = jnp.isfinite(compliance) & (expansion.side != 0)[..., None, None]
    if expansion.kinks.balance is not None:
        members -= _shared(jnp.where(near, members, 0), near)
    pulled = expansion.weights + jnp.where(near, members / compliance, 0)
    noise = optimality.rounding(pulled.dtype) * (1 + size_of(terms).max(0) / compliance)
    return pulled, jnp.where(near, size_of(pulled) - 1 - noise, 0)


def _without(
    expansion: Expansion, compliance: Array, pulled: Array, released: Array
) -> tuple[Expansion, Array]:
    """A site whose `released` kinks lie on the side to which they were `pulled`."""
    compliance = jnp.where(released, jnp.inf, compliance)
    if pulled.shape[-1] > 1:  # A norm is smooth beside its apex, and is left as it is.
        return expansion._replace(side=expansion.side * ~released[..., 0, 0]), compliance
    change = jnp.where(released, jnp.sign(pulled) - expansion.weights, 0)
    if expansion.kinks.balance is not None:
        change -= _shared(change, jnp.isfinite(compliance))
    return expansion._replace(weights=expansion.weights + change), compliance


def _shared(amounts: Array, among: Array) -> Array:
    """Each group's total, in equal shares among some of its members."""
    return among * amounts.sum(-2, keepdims=True) / jnp.maximum(among.sum(-2, keepdims=True), 1)


def _is_in_order(expansion: Expansion, compliance: Array, members: Array, at_first: Array) -> Array:
    """Whether each kink with no spring is on the side that its weight says. `at_first` has every spring."""
    (kinks, side, weights, _), far = expansion, jnp.isinf(compliance)
    # A kink that was released may still be held by others, to within the give of their springs.
    members += weights * jnp.where(far & jnp.isfinite(at_first), at_first, 0) * _softness(members.dtype)
    if kinks.balance is None:
        return ((weights * members >= 0) | ~far | (side == 0)[..., None, None]).all()
    top, rest = far & (weights > 0), far & (weights < 0)
    is_balanced = (abs(weights.sum(-2, keepdims=True) - kinks.balance) < 0.5).all((-2, -1))
    return (
        (is_balanced & _is_above(members, top, ~top) & _is_above(members, ~rest, rest)) | (side == 0)
    ).all()


def _is_above(members: Array, high: Array, low: Array) -> Array:
    return jnp.where(high, members, jnp.inf).min((-2, -1)) >= jnp.where(low, members, -jnp.inf).max((-2, -1))


def _is_smooth_at(problem: FlatProblem, point: Point) -> Array:
    """Whether the KKT residuals change on both sides of a point as their derivative says.

    This finds the kinks and jumps that have no site, and that the problem therefore still holds.
    """
    unknowns, is_free = point.unknowns, point.side == 0
    x = unknowns[: problem.size]
    reach = _REACH * jnp.maximum(problem.tolerances.optimality, optimality.rounding(x.dtype))
    room = jnp.minimum(x - problem.lower, problem.upper - x)
    radius = jnp.pad(jnp.minimum(reach * problem.lengths(x), room / 100), (0, problem.rows)) * is_free
    probes = optimality.probes(len(unknowns), x.dtype, 2)
    here = active_set.lagrangian(problem, unknowns)[1]

    def surprise(step: Array) -> Array:
        there = active_set.lagrangian(problem, unknowns + step)[1]
        return abs(there - here - active_set.kkt_times(problem, unknowns, step))

    surprises = jax.vmap(surprise)(radius * np.concatenate([probes, -probes])).max(0)
    return ((surprises <= reach / 10 * active_set.term_sizes(problem, unknowns)) | ~is_free).all()
