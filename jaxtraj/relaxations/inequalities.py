"""Linear inequalities between a box's nodes that hold at its feasible points, and what they imply."""

from typing import TypeVar

import numpy as np
from scipy import sparse

from jaxtraj.expressions.intervals.arithmetic import ZERO, Interval, above, below, exactly, sum_error
from jaxtraj.expressions.intervals.contractor import Contractor
from jaxtraj.expressions.intervals.curves import Curve
from jaxtraj.expressions.intervals.layers import Curves, Layer, Products, Sums

ABOVE, SECANT = 1, 2
"""The bits of a curve's variant. With neither, its cut is a tangent below it."""
_FLATTEST, _STEEPEST = 1e-90, 1e90  # A cut's slope must stay within the range of an `Interval`.
_Number = TypeVar("_Number", float, np.ndarray)


def impose(z: Interval, weights: Interval, origin: Interval, constant: np.ndarray) -> None:
    """Narrow boxes in place by `constant + Σ weight · (z - origin) <= 0`, with ranges as weights."""
    least = (weights * (z - origin)).low
    is_open = np.isinf(least)
    least = np.where(is_open, 0, least)
    total = least.sum(0) + constant - sum_error(len(least)) * (np.abs(least).sum(0) + np.abs(constant))
    room = np.where(is_open.sum(0) > is_open, np.inf, above(least - total))
    z[:] = z & (Interval(-np.inf, room).solved_for(weights) + origin)
    z.low[0, (total > 0) & ~is_open.any(0)] = np.inf
    z.high[0, (total > 0) & ~is_open.any(0)] = -np.inf


def definitions(contractor: Contractor) -> tuple[sparse.csr_array, np.ndarray]:
    """`matrix @ z + constants == 0`, with a row a node. Only the rows of sums are filled."""
    count, constants = contractor.count, np.zeros(contractor.count)
    parts = [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]
    for layer in contractor.layers:
        if isinstance(layer, Sums) and layer.is_sure:
            own = np.arange(count)[layer.nodes]
            parts.append((layer.weights[:, 0], own[layer.owners], layer.arguments))
            parts.append((-np.ones(len(own)), own, own))
            constants[own] = layer.constants[:, 0]
    values, rows, columns = map(np.concatenate, zip(*parts))
    return sparse.csr_array((values, (rows, columns)), (count, count)), constants


def cuts(
    contractor: Contractor,
    z: Interval,
    boxes: np.ndarray,
    nodes: np.ndarray,
    variants: np.ndarray,
    places: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cuts `constant + Σ weight · z[row] <= 0` of three terms each: their rows, weights and constants.

    Each is for one node on one box, in one of four variants. One that does not hold there is `0 <= 0`.
    """
    rows, weights, constants = np.tile(nodes, (3, 1)), np.zeros((3, len(nodes))), np.zeros(len(nodes))
    for layer in contractor.layers:
        own = np.flatnonzero((nodes >= layer.nodes.start) & (nodes < layer.nodes.stop))
        if own.size and layer.is_sure and not isinstance(layer, Sums):
            arguments = layer.arguments.reshape(-1, layer.nodes.stop - layer.nodes.start)
            arguments = arguments[:, nodes[own] - layer.nodes.start]
            ranges = z[arguments, boxes[own]]
            terms, constants[own] = _cut(layer, arguments, ranges, variants[own], places[own])
            weights[0, own] = np.where(variants[own] & ABOVE, 1, -1)
            for k, (row, weight) in enumerate(terms, 1):
                rows[k, own], weights[k, own] = row, weight
    holds = np.isfinite(constants + weights.sum(0))
    return rows, np.where(holds, weights, 0), np.where(holds, constants, 0)


def _cut(
    layer: Layer, arguments: np.ndarray, u: Interval, variant: np.ndarray, place: np.ndarray
) -> tuple[list[tuple[np.ndarray, np.ndarray]], np.ndarray]:
    """The terms and the constant of a function that is at most `sign · node`."""
    sign, is_second = np.where(variant & ABOVE, -1.0, 1.0), variant & SECANT > 0
    if isinstance(layer, Curves):
        slope, constant = _line(layer.curve, u[0], sign, is_second, place)
        return [(arguments[0], slope)], constant
    if isinstance(layer, Products):  # Two opposite corners give the planes below, and the others those above.
        a = np.where(is_second, u.high[0], u.low[0])
        b = np.where(is_second == (sign > 0), u.high[1], u.low[1])
        (_, of_x, of_y), constant = mccormick(a, b, sign)
        return [(arguments[0], -of_x), (arguments[1], -of_y)], below(-constant)
    is_chosen = np.where(is_second, u.high[0] < 1, u.low[0] > 0)  # A `where` equals its chosen branch.
    return [(np.where(is_second, arguments[2], arguments[1]), sign)], np.where(is_chosen, 0, -np.inf)


def mccormick(a: _Number, b: _Number, sign: _Number) -> tuple[tuple[_Number, _Number, _Number], _Number]:
    """`sign · (x - a)(y - b)` multiplied out: the weights of `xy`, `x` and `y`, and the constant.

    At a corner `(a, b)` of a box, with the sign that makes it nonnegative there, this is McCormick's plane.
    """
    return (sign, -sign * b, -sign * a), sign * a * b


def _line(
    curve: Curve, u: Interval, sign: np.ndarray, is_secant: np.ndarray, place: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The slope and the intercept of a line below `sign · curve`. Whatever bends the wrong way lowers it."""

    def signed(values: Interval) -> Interval:
        return values.where(sign > 0, -values)

    place = np.clip(place, u.low, u.high)
    first, last = (Interval.of(np.where(is_secant, end, place)) for end in (u.low, u.high))
    at_first, at_last = signed(curve.value(first)), signed(curve.value(last))
    bend, slopes = signed(curve.bend(u)), signed(curve.slope(first))
    # Towards an open side, a tangent must not be steeper than the true one by even a rounding.
    of_tangent = np.where(np.isinf(u.high), slopes.low, slopes.high)
    of_secant = np.where(u.high > u.low, (at_last.low - at_first.low) / (u.high - u.low), 0)
    slope = np.where(is_secant, of_secant, of_tangent)
    slope = np.where(np.abs(slope) < _STEEPEST, slope, np.nan)
    slope = np.where(np.abs(slope) < _FLATTEST, 0, slope)
    tilt, offset = Interval(slope, slope), u - first
    start = at_first - tilt * first
    reach = abs(offset) * abs(offset)
    tangent = start + (slopes - tilt) * offset + (bend | ZERO) * reach * exactly(0.5)
    secant = (start | (at_last - tilt * last)) - (bend | ZERO) * reach * exactly(0.125)
    is_at_pole = ("nonzero" in curve.needs) & (first.has_zero() | last.has_zero())
    holds = curve.is_defined_on(u) & ~is_at_pole & ~(is_secant & np.isinf(u.high - u.low))
    return slope, np.where(holds, np.where(is_secant, secant.low, tangent.low), -np.inf)


def slopes_of(contractor: Contractor, z: Interval, seeds: np.ndarray) -> tuple[Interval, Interval]:
    """Ranges at the centre of each box, and the slopes from there of weighted sums of the outputs.

    `seeds` has the axes (output, sum, box), and the slopes have (leaf, sum, box).
    """
    centre = contractor.at(z[: contractor.leaves].middle())
    slopes = Interval(*np.zeros((2, contractor.count, *seeds.shape[1:])))
    for output, seed in zip(contractor.outputs, seeds):
        slopes[output] = slopes[output] + Interval(seed, seed)
    for layer in reversed(contractor.layers):
        terms = slopes[layer.nodes][layer.owners] * layer.slopes(z, centre)[:, None]
        error, shape = sum_error(len(layer.arguments)), (len(layer.targets), *seeds.shape[1:])
        low, high = (end.reshape(len(end), seeds[0].size) for end in (terms.low, terms.high))
        low = layer.gathering @ (low - error * np.abs(low))
        high = layer.gathering @ (high + error * np.abs(high))
        before = slopes[layer.targets]
        low, high = before.low + low.reshape(shape), before.high + high.reshape(shape)
        slopes[layer.targets] = Interval.rounded(low, high)
    return centre, slopes[: contractor.leaves]
