"""From the dual variables back to a point, in the paper's three ways."""

import enum

import numpy as np

from jaxtraj.proofs.bounds.relaxation import MonomialRows
from jaxtraj.proofs.quadratic.points import Polisher

# In unit coordinates, with an objective of unit length. SCS leaves noise of about a hundredth of this.
_LEAST_EIGENVALUE = 1e-4
_LEAST_MULTIPLIER = 1e-5


class Recovery(enum.IntEnum):
    """How `CanonicalDual` got its point from the dual variables."""

    inverse = 0
    """`G` is well conditioned, and `x = G⁻¹F`."""
    kkt = 1
    """The constraints with positive multipliers were solved as equations."""
    perturbation = 2
    """The dual was solved again, with a small linear term added to the objective."""
    none = 3
    """The dual has no solution, and the polish started from the middle of the box."""

    def __str__(self) -> str:
        return self.name


def recover(
    points: Polisher, rows: MonomialRows, objective: np.ndarray, dual: np.ndarray
) -> tuple[Recovery, list[np.ndarray]]:
    """`G⁻¹F` if `G` allows it. Otherwise points from the KKT conditions, and a solution of `G x = F`."""
    relaxation, frame, forms = rows.relaxation, rows.relaxation.frame, points.forms
    matrix = np.zeros(relaxation.width**2)
    matrix[rows.monomials] = objective + dual @ rows.matrix
    matrix = matrix.reshape(relaxation.width, -1)
    live = np.flatnonzero(relaxation.is_live)[1:]
    values, vectors = np.linalg.eigh((matrix + matrix.T)[np.ix_(live, live)])
    is_firm = values > _LEAST_EIGENVALUE * values.max(initial=1)
    s = np.zeros(forms.size)
    s[live - 1] = vectors[:, is_firm] @ (-matrix[0, live] @ vectors[:, is_firm] / values[is_firm])
    x = forms.nearest(frame.centre + frame.half * s)
    if is_firm.all():
        return Recovery.inverse, [x]
    binding = rows.cuts[rows.is_equality | (dual > _LEAST_MULTIPLIER * np.abs(dual).max(initial=1))]
    is_active = np.isin(np.arange(forms.count), binding[binding[:, 1] < 0, 0])
    is_held = np.isin(np.arange(1, relaxation.width), frame.side(binding[binding[:, 1] > 0, 1])[0])
    return Recovery.kkt, [*_by_complementarity(points, x, is_active, is_held), x]


def _by_complementarity(
    points: Polisher, x: np.ndarray, is_active: np.ndarray, is_held: np.ndarray
) -> list[np.ndarray]:
    """Points at which the active rows are zero, and the held variables are at a bound.

    A multiplier on `(x - c)(x - d) <= 0` does not say which bound. Where `G x = F` does not either, the
    variable is first left free, and then goes to the end that violates the rows less.
    """
    forms = points.forms
    near = 0.1 * points.lengths
    at_lower, at_upper = is_held & (x - forms.lower < near), is_held & (forms.upper - x < near)
    found = [
        points.newton(x, is_active, at_lower, at_upper, is_stationary) for is_stationary in (False, True)
    ]
    x = found[0].copy()
    for index in np.flatnonzero(is_held & ~at_lower & ~at_upper & np.isfinite(forms.upper - forms.lower)):
        ends = [np.where(np.arange(forms.size) == index, side, x) for side in (forms.lower, forms.upper)]
        at_upper[index] = points.infeasibility(ends[1]) < points.infeasibility(ends[0])
        at_lower[index], x = not at_upper[index], ends[int(at_upper[index])]
    found.append(points.newton(x, is_active, at_lower, at_upper, False))
    return [points.projected(x) for x in found]
