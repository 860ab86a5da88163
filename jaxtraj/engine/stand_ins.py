"""Checking what the search works on against the user's own functions.

The search runs a rewritten program, interprets it in NumPy, and smooths its kinks. Each of these is a
stand-in, and a verdict on one says nothing of a function that differs from it.
"""

import contextlib
import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxtraj.backend.compiling import compiled_for_one_use, constant, fetched, on_the_host
from jaxtraj.backend.forks import can_compile
from jaxtraj.base.trees import Array, is_traced, namespace
from jaxtraj.core.flat import FlatProblem
from jaxtraj.core.method import Method
from jaxtraj.core.problem import Problem
from jaxtraj.core.solution import Solution
from jaxtraj.core.starts import centre
from jaxtraj.core.status import Status
from jaxtraj.engine.control import current_watch
from jaxtraj.engine.handover import evaluating
from jaxtraj.linalg.operators import probes
from jaxtraj.nonsmooth import surrogate
from jaxtraj.symbolic.hosted import hosted
from jaxtraj.symbolic.kinks.sites import survey
from jaxtraj.symbolic.opaque.parts import calls
from jaxtraj.symbolic.operations import is_elementary
from jaxtraj.verdict.judge import is_feasible
from jaxtraj.verdict.probing import look_around

_LARGEST_JACOBIAN = 2**20  # Entries. That of a compiled part is dense.
_ASIDE = 0.01  # Slopes are compared so many lengths from a point, since on a kink they may rightly differ.
_ALLOWED = {"float32": 1e-2, "float64": 1e-5}  # Of a function's size, for rounding that has been magnified.


def reference_for(problem: Problem, flat: FlatProblem) -> FlatProblem | None:
    """The user's own functions, unless `flat` can differ from them by rounding only."""
    own, program = problem.as_written(flat), flat.functions.program
    may_differ = own.functions.program != program or survey(program).has_sites or _needs_xla(own)
    return own if may_differ else None


def _needs_xla(own: FlatProblem) -> bool:
    """Compiling even once would cost a first answer its speed, and a part would be compiled a second time."""
    program = own.functions.program
    if is_traced(own) or not can_compile() or any(not call.source.in_python for call in calls(program)):
        return False
    return not is_elementary(program) or survey(program).has_switches  # At a jump, the last bit counts.


def searched_soundly(
    search: Callable[[FlatProblem], Solution],
    problem: Problem,
    method: Method,
    own: FlatProblem | None,
    flat: FlatProblem,
) -> tuple[FlatProblem, Solution]:
    """Search `flat`, unless its stand-ins fail at the start or at the answer. Returns what was searched, too.

    The search then runs on the user's functions as one compiled part, which needs no second derivatives and
    takes the first in forward mode where it can. So that also serves where a derivative was NaN.
    """
    fails_at_the_start = own is not None and not _compared(own, flat, centre(flat))[0]
    opaque = _as_one_part(problem, method, flat) if fails_at_the_start else None
    solution, is_sound = None, False
    if opaque is None:
        solution = search(flat)
        solution, is_sound = confirmed(own, flat, solution, problem.maximize) if own else (solution, True)
        is_due = (not is_sound or _lacks_derivatives(solution)) and not current_watch().should_stop()
        if not is_due or (opaque := _as_one_part(problem, method, flat)) is None:
            return flat, solution
    with evaluating(opaque):
        again = search(opaque)
    return (flat, solution) if solution and is_sound and not again.success else (opaque, again)


def _as_one_part(problem: Problem, method: Method, flat: FlatProblem) -> FlatProblem | None:
    """None if the problem is too large for that, or the method refuses it."""
    if flat.size * (flat.rows + 1) <= _LARGEST_JACOBIAN:
        with contextlib.suppress(ValueError):
            method.check(opaque := problem.as_written(flat, opaque=True))
            return opaque


def _lacks_derivatives(solution: Solution) -> bool:
    """Whether the search failed, and most runs gave up at a NaN where the values were finite."""
    if solution.status not in (Status.nonfinite, Status.stalled):
        return False
    runs = jax.device_get(solution.runs)
    gave_up = np.isfinite(runs.fun) & np.isfinite(runs.violation) & (runs.status == Status.nonfinite)
    return 2 * gave_up.sum() > (runs.status != Status.not_run).sum()


def confirmed(
    own: FlatProblem, flat: FlatProblem, solution: Solution, maximize: bool
) -> tuple[Solution, Array]:
    """The solution with the user's own values, and whether the stand-ins held. If not, it is no success."""
    if is_traced((own, solution)):
        own, flat = constant((own, flat))
    shapes, xp = solution.shapes, namespace(own, solution)
    x = shapes.x.flatten(constant(solution.x) if xp is jnp else solution.x, own.dtype)
    if xp is np or survey(flat.functions.program).has_sites:
        agrees, values = _compared(own, flat, x)
    else:  # XLA runs both, so only an infinite limit can differ.
        values = jnp.append(*own.values(x))
        agrees = (~jnp.isinf(values) | _is_far(jnp.append(*flat.values(x)), values)).all()
    fun, rows = -values[0] if maximize else values[0], values[1:]
    if xp is np and not agrees:  # NumPy and XLA rightly differ on a value that has lost digits to rounding.
        with np.errstate(all="ignore"):
            (error,) = look_around(flat, x[None]).error
        agrees = max(abs(fun - solution.fun), _ALLOWED[own.dtype.name] / 100 * abs(fun)) < error
    success, status = xp.asarray(solution.success), xp.asarray(solution.status_code)
    is_sound = (agrees & (~success | is_feasible(own, x, rows))) | (status == Status.noisy)
    status = xp.where(success & ~is_sound, Status.stalled, status).astype(np.int32)
    found = {
        "fun": fun,
        "violation": own.violation(x, rows),
        **dict(zip(("ineq", "eq"), shapes.split_rows(rows))),
    }
    if xp is jnp:
        # These carry derivatives. In a trace they differ from the user's only by an infinite limit.
        old = {name: getattr(solution, name) for name in found}
        found = jax.tree.map(lambda new, old: jnp.where(jnp.isinf(new), new, old), found, old)
    found |= {"status_code": status, "success": status == Status.converged}
    return dataclasses.replace(solution, **(found if xp is jnp else jax.device_put(found))), is_sound


def _compared(own: FlatProblem, flat: FlatProblem, x: Array) -> tuple[Array, Array]:
    """Whether `flat` has the values of `own` at `x` and its slopes beside `x`; and those values."""
    xp, fractions = namespace(own, flat, x), abs(probes(own.size, own.dtype, 2))
    directions = own.inwards(x, fractions * own.continuous_lengths(x))
    points = xp.concatenate([x[None], x + own.dtype.type(_ASIDE) * directions])
    directions = xp.concatenate([0 * directions[:1], directions])
    own, flat = fetched((own.replace(x0=None), flat.replace(x0=None)))
    with on_the_host():
        theirs = xp.asarray((_by_xla if _needs_xla(own) else _as_the_search_runs)(own, points, directions))
        ours = _as_the_search_runs(flat, points, directions, survey(flat.functions.program).has_sites)
    with np.errstate(all="ignore"):
        sizes = xp.where(xp.isfinite(theirs), abs(theirs), 0).max(0)
        allowed = _ALLOWED[own.dtype.name] * xp.stack([sizes.sum(0), sizes[1]])
        allowed += np.finfo(own.dtype).eps ** 0.75 * sizes[0] + np.finfo(own.dtype).tiny ** 0.5
        same = (abs(ours - theirs) <= allowed) | (ours == theirs) | (xp.isnan(ours) & xp.isnan(theirs))
    has_no_limit = xp.isinf(theirs[:, 0]) & _is_far(ours[:, 0], theirs[:, 0])
    has_no_slope = ~xp.isfinite(theirs[1:]).all(1)
    return (same[:, 0] | has_no_limit).all() & (same[1:, 1] | has_no_slope).all(), theirs[0, 0]


def _is_far(row: Array, infinite: Array) -> Array:
    """Whether the huge number that stands for an infinite limit is still nowhere near to binding."""
    return row * namespace(infinite).sign(infinite) > 1e6


def _values_and_slopes(
    problem: FlatProblem, points: Array, directions: Array, smoothed: bool = False
) -> Array:
    """At each point, the objective and the rows, and below them their slopes."""

    def at(x: Array, direction: Array) -> Array:
        functions = surrogate.sharpened(problem, x) if smoothed else problem.values
        return jnp.stack([jnp.append(*pair) for pair in jax.jvp(functions, (x,), (direction,))])

    return jax.vmap(at)(points, directions)


_as_the_search_runs, _by_xla = hosted(_values_and_slopes), compiled_for_one_use(_values_and_slopes)
