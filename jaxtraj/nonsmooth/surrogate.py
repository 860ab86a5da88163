"""A problem with all its kinks smoothed, and its local models at a point.

A site is one array of kinks in the traced function, such as one call of `abs` or `max`. Its members are the
values that the kink is taken of: see `symbolic.kinks.forms.Site`.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtraj.base.trees import Array
from jaxtraj.core.flat import FlatProblem
from jaxtraj.linalg.operators import probes
from jaxtraj.nonsmooth.smoothing import Rounded, largest, rounded
from jaxtraj.symbolic.kinks import sites
from jaxtraj.symbolic.kinks.forms import Site, moved

Part = TypeVar("Part")
_Arguments = tuple[Array, Array | None]  # A site's `members` and `switch`.


class Gauge(NamedTuple):
    """What is measured of each kink of a site before it is smoothed."""

    scale: Array  # How much its members change over one length of the variables.
    side: Array  # 1, but -1 where a `where` takes the smaller member, and 0 where there is no kink.
    moves: Array  # Whether they change at all.
    is_fixed: Array  # Whether only fixed variables move it. It then keeps its exact value.


class Expansion(NamedTuple):
    """A site's value to second order. Its curvature is that of `Rounded.quadratic`, times `stiffness`."""

    kinks: Rounded
    side: Array
    weights: Array
    # The weights, slopes and roots for `Rounded.quadratic`, and the stiffness.
    curvature: tuple[Array, Array, Array, float | Array] | None = None


def _evaluate(
    problem: FlatProblem,
    x: Array,
    parts: Sequence[Part],
    visit: Callable[[Site, Part], tuple[Array, bool | Array]],
) -> tuple[Array, Array]:
    """The objective and the rows, with `visit(site, part)` for each site and its entry of `parts`."""
    remaining = iter(parts)
    objective, rows = sites.evaluate(problem.functions, x, lambda site: visit(site, next(remaining)))
    return jnp.asarray(objective), jnp.asarray(rows)


def gauges(problem: FlatProblem, x: Array) -> list[Gauge]:
    """Measure every site along two directions."""

    def arguments(x: Array) -> tuple[list[_Arguments], list[Array]]:
        found, valid = [], []

        def visit(site: Site) -> tuple[Array, bool | Array]:
            found.append((site.members, site.switch))
            valid.append(site.valid & _is_defined(site))
            return _exact_change(site), False

        sites.evaluate(problem.functions, x, visit)
        return found, valid

    directions = probes(problem.size, x.dtype, 2) * problem.lengths(x)
    values, jvp, valid = jax.linearize(arguments, x, has_aux=True)
    any_fixed = jnp.any(problem.lower == problem.upper)
    return [_gauge(*site, any_fixed) for site in zip(values, jax.vmap(jvp)(directions), valid)]


def _is_defined(site: Site) -> Array:
    """Which kinks have usable members, unlike those at missing data or at a guard's infinity.

    Only a maximum or a sort can ignore an infinite member.
    """
    is_group = site.count is not None and site.switch is None
    return (~jnp.isnan(site.members) if is_group else jnp.isfinite(site.members)).all(-1)


def _exact_change(site: Site) -> Array:
    """A change that gives a group back its exact derivative."""
    if site.count is None or site.switch is not None:
        return jnp.zeros_like(site.members[..., 0])
    on_top = largest(lax.stop_gradient(site.members), site.count)
    return jnp.where(on_top, moved(site.members), 0).sum(-1)


def _gauge(values: _Arguments, changes: _Arguments, valid: Array, any_fixed: Array) -> Gauge:
    (members, switch), (member_changes, switch_changes) = values, changes
    scale = jnp.where(jnp.isfinite(member_changes), abs(member_changes), 0).max((0, -1))
    side = jnp.ones_like(scale) * valid
    if switch is not None and switch_changes is not None:
        # A `where` is a kink, not a jump or a smooth join, if its branches meet at an angle at the switch.
        gap, gap_changes = (pair[..., 1] - pair[..., 0] for pair in (members, member_changes))
        rate = (gap_changes * switch_changes).sum(0) / (switch_changes**2).sum(0)
        noise = 8 * jnp.finfo(members.dtype).eps * (abs(members).max(-1) + scale)
        meet = valid & (abs(gap - rate * switch) <= abs(gap) / 4 + noise)
        side = jnp.where(meet, jnp.sign(rate), 0)
    return Gauge(jnp.where(scale > 0, scale, 1), side, scale > 0, any_fixed & (scale == 0))


def smoothed(
    problem: FlatProblem,
    x: Array,
    measured: list[Gauge],
    level: float | Array | np.floating,
    lifted: bool = True,
) -> tuple[tuple[Array, Array], list[Rounded]]:
    """The objective and the rows with each kink smoothed over `level` times its scale, and the kinks.

    This gives values only. Smoothing raises a kink by its `excess`. Unless `lifted`, that is left out, so the
    functions keep their exact values.
    """
    found = []

    def visit(site: Site, gauge: Gauge) -> tuple[Array, bool | Array]:
        members = jnp.where(gauge.side[..., None] == 0, 0, gauge.side[..., None] * site.members)
        width = jnp.maximum(level * gauge.scale, jnp.finfo(x.dtype).tiny ** 0.4)
        kinks = rounded(members, site.count, width)
        # No step could win back the excess of a fixed kink, so a row that holds it would stay violated.
        found.append(kinks._replace(excess=jnp.where(gauge.is_fixed, 0, kinks.excess)))
        return gauge.side * found[-1].excess * lifted, gauge.side != 0

    return _evaluate(problem, x, measured, visit), found


def expanded(
    problem: FlatProblem, x: Array, expansions: list[Expansion], lifts: list[Array] | None = None
) -> tuple[tuple[Array, Array], list[Array]]:
    """The objective and the rows, right to second order at the expansions' point, and the sites' members.

    `lifts` are added to the kinks' values: the derivative by them says how much each kink counts.
    """
    found = []

    def visit(site: Site, part: tuple[Expansion, float | Array]) -> tuple[Array, bool | Array]:
        (kinks, side, weights, curvature), lift = part
        change = jnp.where(side[..., None] == 0, 0, side[..., None] * moved(site.members))
        found.append(change)
        value = kinks.excess + lift + kinks.linear(weights, change)
        if curvature is not None:
            value += curvature[3] * kinks.quadratic(*curvature[:3], change)
        return side * value, side != 0

    return _evaluate(problem, x, list(zip(expansions, lifts or [0] * len(expansions))), visit), found


def lagrangian(values: tuple[Array, Array], multipliers: Array) -> Array:
    """`f + yᵀ rows`."""
    return values[0] + jnp.sum(multipliers * values[1])


def as_problem(problem: FlatProblem, expansions: list[Expansion]) -> FlatProblem:
    """`expanded` as a problem, which holds at one point only."""
    return problem.with_functions(lambda x: expanded(problem, x, expansions)[0], problem.inequalities)


def sharpened(problem: FlatProblem, x: Array) -> Callable[[Array], tuple[Array, Array]]:
    """The smoothed functions about `x` as the width goes to zero, where they should be the problem's own."""
    measured = gauges(problem, x)
    found = smoothed(problem, x, measured, jnp.finfo(x.dtype).eps, lifted=False)[1]
    sharp = [
        Expansion(kinks._replace(excess=jnp.zeros_like(kinks.excess)), gauge.side, kinks.slopes)
        for kinks, gauge in zip(found, measured)
    ]
    return lambda x: expanded(problem, x, sharp)[0]
