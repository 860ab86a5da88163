"""Where to split a box of a quadratic problem, from the solution of its semidefinite relaxation."""

import numpy as np

from jaxtraj.proofs.bounds.conic import Relaxed
from jaxtraj.proofs.bounds.relaxation import MonomialRows
from jaxtraj.proofs.certificate.region import QuadraticRegion
from jaxtraj.proofs.quadratic.forms import sums
from jaxtraj.proofs.tree.batch import FARTHEST, LEAST_SHARE

_OPEN_REACH = 100  # An open side is split at this many times the closed one.


def choose_split(
    region: QuadraticRegion, root: QuadraticRegion, rows: MonomialRows, relaxed: Relaxed
) -> tuple[int, float] | None:
    """The variable and the place, or None if no split can help."""
    forms, frame = region.forms, rows.relaxation.frame
    moments = np.eye(forms.size + 1) if relaxed.moments is None else relaxed.moments
    x, is_discrete = frame.centre + frame.half * moments[0, 1:], forms.spacing > 0
    end = np.where(frame.has_lower, region.lower, np.where(frame.has_upper, region.upper, 0))
    is_wide = frame.half > 1e-10 * np.maximum(np.abs(end), 1e-10)
    has_room = np.where(frame.is_open, np.abs(end) < FARTHEST, is_wide)
    allowed = has_room & (forms.is_curved | is_discrete)
    if region.bound == -np.inf:
        if np.any(frame.is_open & ~has_room):
            return None
        allowed = frame.is_open
    # The error alone would have one variable split for ever: weigh it by what is left of its first width.
    first = root.upper - root.lower
    share = np.where(np.isfinite(first) & (first > 0), 2 * frame.half / first, 1)
    errors = _errors(rows, relaxed, moments)
    step = np.maximum(forms.spacing, 1)
    position = (np.clip(x, region.lower, region.upper) - forms.anchor) / step
    fraction = np.where(is_discrete, np.abs(position - np.round(position)), 0)
    score = (errors + 1e-12) * share
    if np.any(allowed & (fraction > 1e-3)):
        score = fraction * (errors + 0.1 * errors.max() + 1e-12)
    if not allowed.any():
        return None
    index = int(np.argmax(np.where(allowed, score, -1)))
    at = _place(region.lower[index], region.upper[index], x[index], is_discrete[index])
    if is_discrete[index]:
        at = forms.anchor[index] + step[index] * (np.floor((at - forms.anchor[index]) / step[index]) + 0.5)
    return index, float(at)


def _errors(rows: MonomialRows, relaxed: Relaxed, moments: np.ndarray) -> np.ndarray:
    """For each variable, `|Z - z zᵀ|` weighted by its products in the objective and the binding rows."""
    relaxation, frame = rows.relaxation, rows.relaxation.frame
    forms, z, is_row = frame.forms, moments[0], rows.cuts[:, 1] < 0
    weights = np.zeros(forms.count)
    weights[0] = 1 / rows.scale
    y = np.abs(relaxed.y) if relaxed.moments is not None else 0 * relaxed.y
    weights[rows.cuts[is_row, 0]] = ((y + 1e-3) / rows.lengths)[is_row]
    weights[forms.restates >= 0] = 0
    half = np.append(0, frame.half)
    products = forms.matrix(weights, np.abs(forms.value)) * np.outer(half, half)
    errors = (products * np.abs(moments - np.outer(z, z))).sum(1)[1:]
    # A row that was dropped for an open variable, and is violated, comes before all else.
    x = frame.centre + frame.half * z[1:]
    values = forms.values(x)
    excess = np.where(forms.is_equality, np.abs(values), values) / forms.magnitudes(np.maximum(np.abs(x), 1))
    excess[0] = 1
    violation = np.where(relaxation.is_dropped & (excess > 1e-6), excess, 0)[forms.row] * (forms.i > 0)
    violation = (sums(forms.i, violation, len(z)) + sums(forms.j, violation, len(z)))[1:]
    return errors + 1e6 * violation * frame.is_open


def _place(lower: float, upper: float, x: float, is_discrete: bool) -> float:
    if np.isinf(lower) and np.isinf(upper):
        return 0.0
    if np.isinf(upper):
        return lower + _OPEN_REACH * max(1, abs(lower))
    if np.isinf(lower):
        return upper - _OPEN_REACH * max(1, abs(upper))
    margin = (1e-6 if is_discrete else LEAST_SHARE) * (upper - lower)
    return float(np.clip(x, lower + margin, upper - margin))
