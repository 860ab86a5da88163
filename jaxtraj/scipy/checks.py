"""Whether a stand-in agrees with the user's own function: its trace by JAX, or a given `jac`."""

from collections.abc import Callable

import numpy as np

from jaxtraj.core.flat import FlatProblem

Values = Callable[[np.ndarray], np.ndarray]

_ROUNDING = 1e3  # Units in the last place, by which two orders of the same operations may differ.
_NEAR = 1e-3  # The step to the points at which a trace is compared, relative to the size of `x`.
_SLOPE_TOL = 1e-5  # Of a trace, relative to the change of the function over that step.
_MOST_NOISE = 1e-5  # Relative. A larger difference is a jump, and not rounding.
_JAC_TOL = 1e-4  # Relative to the size of the slope.
# Steps along which a `jac` is checked, each with the fraction of the change in slope that the secant may be
# off. The short step allows for a kink. The long ones see through noise, and need a smooth function.
_SECANTS = ((1e-6, 1.0), (1e-4, 0.01), (1e-2, 0.01))


class Probes:
    """Seeded points within the bounds of a problem, with its integer variables left as they are."""

    def __init__(self, box: FlatProblem) -> None:
        self._box = box
        self._fractions = np.random.default_rng(0).uniform(0.2, 1, (2, box.size))
        self._fractions[1] *= (-1) ** np.arange(box.size)

    def around(self, x: np.ndarray, step: float) -> list[np.ndarray]:
        """Two points in unlike directions, at up to `step` times the size of each variable."""
        box = self._box
        assert box.x0 is not None
        sizes = np.maximum(abs(x), abs(box.x0))
        lengths = np.minimum(np.where(sizes > 0, sizes, 1), box.upper - box.lower)
        lengths = np.where(box.is_integer, 0, lengths)
        steps = step * lengths * self._fractions
        return list(box.clip(np.where(box.clip(x + steps) == x + steps, x + steps, x - steps)))


def trace_agrees(own: Values, traced: Values, x: np.ndarray, probes: Probes) -> bool:
    """Whether the values agree at `x` and beside it, and so the slopes."""
    points = [x, *probes.around(x, _NEAR)]
    found = [own(point) for point in points]
    expected = np.array([traced(point) for point in points])
    if any(values.shape != expected[0].shape for values in found):
        return False
    values = np.array(found)
    finite = np.where(np.isfinite(values), values, 0)
    size, change = abs(finite).max(0), np.ptp(finite, axis=0)
    allowed = _ROUNDING * np.finfo(values.dtype).eps * size + _SLOPE_TOL * change

    def agree(allowed: np.ndarray) -> bool:
        return bool(np.isclose(values, expected, 0, allowed, equal_nan=True).all())

    if agree(allowed):
        return True
    # An ill-conditioned function magnifies rounding, which shows when only the last bits of `x` change.
    noise = abs(np.array([traced(point) for point in probes.around(x, 1e-14)]) - expected[0]).max(0)
    return agree(allowed + np.fmin(100 * noise, _MOST_NOISE * (size + change)))


def jac_agrees(own: Values, jac: Values, x: np.ndarray, probes: Probes) -> bool:
    """Whether each secant from `x` is the mean of the slopes at its ends, for some length of step."""
    value, slopes = own(x), jac(x)
    if slopes.size != value.size * x.size:
        return True  # It is not defined here, or has a wrong shape, which the solve reports.
    slopes, fits = slopes.reshape(-1, x.size), np.zeros((2, value.size), bool)
    for step, fraction in _SECANTS:
        for direction, point in enumerate(probes.around(x, step)):
            other, other_slopes, move = own(point), jac(point), point - x
            if other.shape != value.shape or other_slopes.size != slopes.size:
                fits[direction] = True
                continue
            first, last = slopes @ move, other_slopes.reshape(slopes.shape) @ move
            allowed = fraction * abs(last - first) + _JAC_TOL * abs(slopes) @ abs(move)
            allowed += _ROUNDING * np.finfo(value.dtype).eps * abs(value)
            fits[direction] |= ~(abs(other - value - (first + last) / 2) > allowed)  # NaN shows no fault.
        if fits.all():
            return True
    return False
