"""The sizes of a problem's variables, from `x0`, the bounds and how the functions respond to steps."""

import numpy as np

from jaxtraj.base.trees import Array, is_traced, namespace
from jaxtraj.core.evaluation import host_tape, values_at
from jaxtraj.core.flat import FlatProblem
from jaxtraj.core.sparse import is_sparse
from jaxtraj.core.starts import centre
from jaxtraj.symbolic.opaque.parts import calls, in_units

_SMALL = 0.1  # A size above this is near enough to 1, for which the methods' constants were fitted.
_FELT = 1e-5  # A small `x0` that changes no function by this fraction of its size stands for zero.
# Where nothing hints at a size, these steps are tried in turn. One is *felt* if a function changes enough.
_DOWN, _UP = 10.0 ** np.arange(-5, -20, -1.5), 10.0 ** np.arange(3, 18, 1.5)
_FELT_IN_A_TRIAL = 0.03  # The fraction of a function's size that such a step must change.
_STEPS_A_UNIT = 10  # A unit is so many times the least step that is felt.
_QUICKLY_TAPED = 20_000  # Numbers. Up to here a tape is made in a moment, and is ten times quicker to call.
_MOST_WORK, _MOST_TRACED_WORK = 3e7, 3e5  # Past this many numbers, the hints are taken on trust, ...
_MANY = 0.05  # ... if this fraction of the variables has small ones. Fewer are a path that crosses zero.


def with_scales(problem: FlatProblem) -> FlatProblem:
    """The problem with its `units` and its `reach`."""
    xp, anchor = namespace(problem), centre(problem)
    work = problem.size * (problem.functions.program.work() + problem.size)
    can_probe = work <= (_MOST_WORK if xp is np else _MOST_TRACED_WORK) and not is_sparse(problem.functions)
    with np.errstate(all="ignore"):
        hints = _hints(problem, anchor)
        small = (hints > 0) & (hints < _SMALL)
        if not can_probe:
            usual = xp.exp(xp.log(xp.where(small, hints, 1)).sum() / xp.maximum(small.sum(), 1))
            small, hints = small & (small.mean() > _MANY), xp.maximum(hints, usual)
        elif is_traced(small) or small.any():
            small &= _is_borne_out(problem, anchor, xp.where(small, hints, abs(anchor)))
        units = xp.where(small, hints, 1).astype(problem.dtype)
        reach = xp.maximum(abs(anchor), 1)
        if can_probe and xp is np and (hints == 0).any():
            _lower(problem, anchor, units, np.flatnonzero(hints == 0))
            if not calls(problem.functions.program):  # A simulator may not bear such numbers.
                _raise(problem, anchor, reach, np.flatnonzero((hints == 0) & (units == 1)))
    return scaled(problem, units, reach)


def scaled(problem: FlatProblem, units: Array, reach: Array) -> FlatProblem:
    """The problem with scales that are known. Finite differences follow them."""
    return problem.replace(functions=in_units(problem.functions, units), units=units, reach=reach)


def _hints(problem: FlatProblem, anchor: Array) -> Array:
    """The size of each variable's start, or else of its bounds; 0 where neither has one."""
    xp = namespace(problem)
    bounds = xp.maximum(*(xp.where(xp.isfinite(b), abs(b), 0) for b in (problem.lower, problem.upper)))
    hints = bounds if problem.x0 is None else xp.where(anchor == 0, bounds, abs(anchor))
    return xp.where(problem.is_integer, 1, hints)


def _is_borne_out(problem: FlatProblem, anchor: Array, steps: Array) -> Array:
    """Whether some function feels each variable's step, so that its size is a scale of the problem."""
    xp, (changes, values) = namespace(problem), _changes(problem, anchor, steps, slice(None))
    sizes = xp.maximum(abs(values), xp.where(xp.isfinite(changes), changes, 0).max(0))
    unfelt = changes <= _FELT * sizes
    # A violated row that feels nothing asks for far larger moves.
    asks = unfelt[:, 1:].all(0) & (problem.excess(values[1:]) > problem.tolerances.feasibility)
    return ~unfelt.all(1) & ~asks.any()


def _lower(problem: FlatProblem, anchor: Array, units: np.ndarray, unknown: np.ndarray) -> None:
    """Lower the `unknown` units, for as long as the functions feel ever smaller steps."""
    for step in _DOWN:
        unknown = unknown[_is_felt(problem, anchor, step, unknown)]
        units[unknown] = _STEPS_A_UNIT * step
    units[unknown] = 1  # A jump, which is felt at any step.


def _raise(problem: FlatProblem, anchor: Array, reach: np.ndarray, unknown: np.ndarray) -> None:
    """Raise the `unknown` reaches to the first step that the functions feel, if the least is not."""
    for step in _UP:
        felt = _is_felt(problem, anchor, step, unknown)
        reach[unknown[felt]], unknown = step if step > _UP[0] else 1, unknown[~felt]


def _is_felt(problem: FlatProblem, anchor: Array, step: float, chosen: np.ndarray) -> np.ndarray:
    if not len(chosen):
        return np.zeros(0, bool)
    changes, values = _changes(problem, anchor, np.full_like(anchor, step), chosen)
    return np.any((changes > _FELT_IN_A_TRIAL * abs(values)) & (values != 0), axis=1)


def _changes(
    problem: FlatProblem, anchor: Array, steps: Array, chosen: np.ndarray | slice
) -> tuple[Array, Array]:
    """How much each function changes as each chosen variable steps, and the functions' own values."""
    xp, steps = namespace(problem, steps), problem.inwards(anchor, steps)
    moves = xp.concatenate([xp.zeros_like(steps)[None], xp.diag(steps)[chosen]])
    points, is_quick = problem.clip(anchor + moves), problem.functions.program.work() <= _QUICKLY_TAPED
    if xp is np and is_quick and (tape := host_tape(problem.functions)):
        values = np.vstack(tape.values(points.T)).T
    else:
        fun, rows = values_at(problem, points)
        values = xp.concatenate([fun[:, None], rows], axis=1)
    changes = abs(values[1:] - values[0])
    # The rows are in the user's units, and feel nothing within their tolerance.
    is_row = np.arange(values.shape[1]) > 0
    return xp.where(is_row & (changes <= problem.tolerances.feasibility), 0, changes), values[0]
