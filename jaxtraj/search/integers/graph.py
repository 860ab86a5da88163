"""A problem's expressions, and the propagation of bounds through them."""

import numpy as np

from jaxtraj.base.trees import Array
from jaxtraj.core.flat import FlatProblem
from jaxtraj.engine.control import current_watch
from jaxtraj.expressions.intervals.arithmetic import Interval
from jaxtraj.expressions.intervals.contractor import Contractor, is_empty
from jaxtraj.expressions.intervals.curves import CURVES
from jaxtraj.expressions.intervals.layers import Choices, Curves
from jaxtraj.expressions.intervals.reading import box_of, contractor_of
from jaxtraj.relaxations.inequalities import definitions
from jaxtraj.search.auto.effort import seconds_to_read

_MOST_SECONDS = 2  # The longest that reading the functions into a graph may take.
_MOST_LAYERS = 100  # A pass through more, as of a recurrence, costs more than the steps that it saves.
_PASSES = 4
# HiGHS's points lie on the sides of the rows, so with the whole tolerance they would be just infeasible.
_SHARE_OF_TOLERANCE = 0.5
_KINKS = [CURVES[name] for name in ("abs", "relu", "step", "floor")]


def graph_of(problem: FlatProblem) -> Contractor:
    """The contractor, with rows that allow for the tolerance and rounding. If none, one of the box alone."""
    most = min(current_watch().seconds_left(), _MOST_SECONDS)
    try:
        contractor = contractor_of(problem, None) if seconds_to_read(problem) <= most else None
    except ValueError:
        contractor = None
    if contractor is None or len(contractor.layers) > _MOST_LAYERS:
        return box_of(problem)
    if (z := ranges(contractor, problem.lower, problem.upper)) is None:
        return box_of(problem)
    rows, slack = contractor.outputs[1:], _row_slack(problem, contractor, z)
    least = np.where(problem.is_inequality[:, None], -np.inf, -slack)
    contractor.limits[rows] = contractor.limits[rows] & Interval.of(least, slack)
    contractor.round_inwards(contractor.limits)
    # Rows that can be met only by using the tolerance would now refute every box.
    return box_of(problem) if ranges(contractor, problem.lower, problem.upper) is None else contractor


def _row_slack(problem: FlatProblem, contractor: Contractor, z: Interval) -> np.ndarray:
    """By how much each row may be violated in the box `z`, both in propagation and in the master's programs.

    A row of integers alone needs the feasibility tolerance, or its best point may be cut off. A continuous
    variable would only use the tolerance up, so its rows allow just for the rounding of their constants.
    """
    rows, constants = contractor.outputs[1:], definitions(contractor)[1]
    rounding = 8 * np.finfo(problem.dtype).eps * np.abs(constants[rows, None])
    has_continuous = _has_continuous(contractor, problem.is_integer)[rows, None]
    return np.where(has_continuous, rounding, _SHARE_OF_TOLERANCE * contractor.slack(z))


def _has_continuous(contractor: Contractor, is_integer: np.ndarray) -> np.ndarray:
    """Which nodes depend on a continuous variable."""
    depends = np.append(~is_integer, np.zeros(contractor.count - contractor.size, bool))
    for layer in contractor.layers:
        depends[layer.nodes] = layer.adding @ depends[layer.arguments] > 0
    return depends


def has_functions(contractor: Contractor) -> bool:
    """Whether it knows more than the box."""
    return contractor.leaves == contractor.size or contractor.count > contractor.size + 2


def may_have_kinks(contractor: Contractor, z: Interval) -> bool:
    """Whether a box may hold a kink or a jump. A root, which may be a norm, has one only at 0."""
    return not has_functions(contractor) or any(
        isinstance(layer, Choices)
        or (
            isinstance(layer, Curves)
            and (layer.curve in _KINKS or (layer.curve.needs and z[layer.arguments].has_zero().any()))
        )
        for layer in contractor.layers
    )


def ranges(contractor: Contractor, lower: Array, upper: Array, cutoff: float = np.inf) -> Interval | None:
    """The range of each node in one box, as a column, or None if no point there is below the cutoff."""
    z = contractor.limits.copy()
    z[: contractor.size, 0] = z[: contractor.size, 0] & Interval.of(*np.array([lower, upper], float))
    contractor.cut_off(z, cutoff)
    for _ in range(_PASSES):
        contractor.narrow(z)
        if is_empty(z)[0]:
            return None
    return z
