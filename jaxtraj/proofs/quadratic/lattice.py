"""Where the objective moves in whole steps, as the weight of a cut does, a bound can be rounded up."""

import numpy as np

from jaxtraj.base.rounding import EPS
from jaxtraj.proofs.quadratic.forms import Quadratic
from jaxtraj.proofs.quadratic.frame import transform

_MOST_BLUR = 0.1  # A unit is of use only if values lie within this fraction of it from its multiples.


def find_unit(forms: Quadratic) -> float:
    """The largest number of which all changes in the objective seem to be multiples, or 0."""
    coefficients = np.abs(_in_steps(forms)[0].ravel()[1:])
    if not coefficients.any():
        return 0.0
    # From the largest coefficient down, so that the objective's units do not matter.
    for step in 10.0 ** (np.ceil(np.log10(coefficients.max())) - np.arange(9)) / 8:
        scaled = coefficients / step
        allowed = 1e-6 * np.where(scaled < 1e4, np.maximum(scaled, 1), 1)
        if np.all(np.abs(scaled - np.round(scaled)) < allowed):
            unit = float(np.gcd.reduce(np.round(scaled).astype(np.int64)) * step)
            if unit and blur_of(forms, unit) < _MOST_BLUR * unit:
                return unit
    return 0.0


def blur_of(forms: Quadratic, unit: float) -> float:
    """How far the objective can be from its steps of `unit`."""
    return _blur(forms, unit)[1]


def rounded_up(forms: Quadratic, bound: float, unit: float) -> float:
    """The least value that the objective can take at or above `bound`. It holds for any `unit`."""
    if not (1e-30 < unit < 1e30 and np.isfinite(bound)):
        return bound
    constant, blur = _blur(forms, unit)
    blur += 8 * EPS * (abs(bound) + abs(constant) + unit)
    if not blur < unit:
        return bound
    return max(bound, float(constant + unit * np.ceil((bound - blur - constant) / unit) - blur))


def _blur(forms: Quadratic, unit: float) -> tuple[float, float]:
    """The objective's constant term, and how far the rest can be from a multiple of `unit`."""
    coefficients, error = _in_steps(forms)
    if (forms.spacing == 0)[(error[1:].any(1) | error[:, 1:].any(0))].any():
        return 0.0, np.inf
    distance = np.abs(coefficients - unit * np.round(coefficients / unit)) + error
    distance[0, 0] = 0
    reach = np.maximum(np.abs(forms.lower - forms.anchor), np.abs(forms.upper - forms.anchor))
    reach = np.append(1, np.minimum(reach / np.maximum(forms.spacing, 1), 1e100))
    return float(coefficients[0, 0]), 2 * float(reach @ distance @ reach) + 1.001 * float(error[0, 0])


def _in_steps(forms: Quadratic) -> tuple[np.ndarray, np.ndarray]:
    """The objective's coefficients and their errors, in the whole `k` of `x = anchor + spacing · k`."""
    change = transform(forms.anchor, np.maximum(forms.spacing, 1))
    objective = 1.0 * (np.arange(forms.count) == 0)
    errors = forms.radius + (2 * forms.size + 16) * EPS * np.abs(forms.value)
    matrix = change.T @ forms.matrix(objective) @ change
    error = np.abs(change.T) @ forms.matrix(objective, errors) @ np.abs(change)
    return np.triu(matrix) + np.triu(matrix, 1), np.triu(error) + np.triu(error, 1)
