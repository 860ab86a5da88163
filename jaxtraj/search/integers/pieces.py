"""Functions of two pieces, made exact by a binary that chooses between them."""

from jaxtraj.expressions.intervals.curves import CURVES, Curve
from jaxtraj.search.integers.digits import LARGEST
from jaxtraj.search.integers.program import MixedIntegerProgram

# The slope and the intercept below 0, and above.
_LINES = {"abs": ((-1, 0), (1, 0)), "relu": ((0, 0), (1, 0)), "step": ((0, 0), (0, 1))}


def split_at_zero(program: MixedIntegerProgram, node: int, argument: int, curve: Curve) -> None:
    """If the curve is a line on each side of 0, and its argument is bounded."""
    lines = next((lines for name, lines in _LINES.items() if CURVES[name] is curve), None)
    low, high = program.lower[argument], program.upper[argument]
    if lines is None or not -LARGEST < low <= 0 <= high < LARGEST:
        return
    (left_slope, left), (right_slope, right) = lines
    is_right = program.add_column(0, 1, True)
    below, above = program.add_column(low, 0), program.add_column(0, high)
    program.add_row([(below, 1), (above, 1), (argument, -1)], 0, 0)
    program.add_row([(below, 1), (is_right, low)], low)
    program.add_row([(above, 1), (is_right, -high)], high=0)
    terms = [(below, left_slope), (above, right_slope), (is_right, right - left), (node, -1)]
    program.add_row(terms, -left, -left)


def choose(program: MixedIntegerProgram, node: int, condition: int, first: int, second: int) -> None:
    """A `where` equals its chosen branch, and may be as far from the other as their ranges allow."""
    for branch, chosen_at in ((first, 1), (second, 0)):
        for higher, lower in ((node, branch), (branch, node)):
            if (reach := max(program.upper[higher] - program.lower[lower], 0)) < LARGEST:
                slope = reach if chosen_at else -reach
                program.add_row([(higher, 1), (lower, -1), (condition, slope)], high=reach * chosen_at)
