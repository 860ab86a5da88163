"""When to smooth kinks, and when to do without.

A smoothed problem has no tape, and a large one costs twenty times as much to solve.

A problem that `has_kinks` gets a method that smooths them. If it `is_tried_unsmoothed`, each start first runs
without, since most end nowhere near a kink: atoms repel long before the distance between them is zero. Only a
run that fails `has_avoided_kinks`, or a lone one that gives up, is then run again, smoothed.
"""

import jax.numpy as jnp

from jaxtraj.base.trees import Array, is_traced
from jaxtraj.core.evaluation import at_points
from jaxtraj.core.flat import FlatProblem
from jaxtraj.core.runs import FlatRuns
from jaxtraj.core.status import Status
from jaxtraj.expressions.tape import tape_of
from jaxtraj.nonsmooth import surrogate
from jaxtraj.nonsmooth.blunt import has_only_blunt_kinks
from jaxtraj.nonsmooth.smoothing import size_of
from jaxtraj.symbolic.kinks.sites import has_only_roots, survey
from jaxtraj.symbolic.steep import STEEP_AT

# The least work of a Jacobian by autodiff for an unsmoothed try. Below it, a try that fails wastes as much as
# one that succeeds saves.
_LEAST_WORK = 10_000
_NEAR = 1e-3  # A point is near a kink within this fraction of the kink's `Gauge.scale`.
_POINTS_PER_CALL = 64


def has_kinks(problem: FlatProblem) -> bool:
    """Whether the functions have a kink or a jump that a point could reach."""
    return any(survey(problem.functions.program)) and not has_only_blunt_kinks(problem)


def is_tried_unsmoothed(problem: FlatProblem) -> bool:
    """Whether the problem has kinks, but is first tried as if it had none.

    That pays where it gains a tape, or where the kinks are distances, whose apex a run seldom meets.
    """
    program = problem.functions.program
    found, is_large = survey(program), problem.size * program.work() >= _LEAST_WORK
    is_candidate = found.has_sites and not found.has_switches and is_large
    return is_candidate and (has_only_roots(program) or bool(tape_of(program)))


def has_avoided_kinks(problem: FlatProblem, runs: FlatRuns) -> Array:
    """Which of the unsmoothed runs can be kept. Outside a trace only.

    A run that ends away from every kink is kept. So is one that has converged beside the kink of an `abs`,
    since its gradient is truly that of one side. Beside the apex of a norm it is not, since the curvature
    there lets any gradient pass the optimality test. Any root or power may be a norm.
    """
    near_any, near_a_norm = at_points(_nearness, problem, runs.x, _POINTS_PER_CALL)
    return ~near_any | (~near_a_norm & (runs.status == Status.converged))


def may_lie_on_a_kink(problem: FlatProblem, x: Array) -> bool:
    """False if it is known, at little cost, that one point is near no kink that could be smoothed."""
    if not survey(problem.functions.program).has_sites or not has_kinks(problem):
        return False
    if is_traced((problem, x)) or not is_tried_unsmoothed(problem):
        return True
    return bool(at_points(_nearness, problem, x, _POINTS_PER_CALL)[0])


def _nearness(problem: FlatProblem, x: Array) -> tuple[Array, Array]:
    """Whether `x` is near any kink, and whether it is near one that may be the apex of a norm."""
    gauges = surrogate.gauges(problem, x)
    found = surrogate.smoothed(problem, x, gauges, _NEAR, lifted=False)[1]
    # A kink that nothing moves, such as the distance of a point from itself, is in nobody's way.
    reaches = [_NEAR * jnp.where(gauge.moves, gauge.scale, 0)[..., None, None] for gauge in gauges]
    near = [~(size_of(kinks.offsets) > reach).all() for kinks, reach in zip(found, reaches)]
    has_roots = not problem.functions.program.operations.isdisjoint(STEEP_AT)
    is_norm = jnp.array([has_roots or kinks.offsets.shape[-1] > 1 for kinks in found])
    return jnp.stack(near).any(), (jnp.stack(near) & is_norm).any()
