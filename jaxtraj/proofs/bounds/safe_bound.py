"""A lower bound on a quadratic function over a box, which rounding cannot make false.

The function is split as `‖Vᵀz‖² + zᵀ R z`. The squares are dropped, and `R` is bounded term by term.
Eigenvalues only choose `V`: `R` is computed from it afterwards, so the bound does not rest on their accuracy.
"""

import numpy as np

from jaxtraj.base.rounding import EPS
from jaxtraj.proofs.bounds.intervals import least_of_parabola
from jaxtraj.proofs.quadratic.frame import UnitFrame


def least(frame: UnitFrame, matrix: np.ndarray, error: np.ndarray) -> float:
    """A lower bound on `zᵀ M z` for `z = (1, s)` in the box, and any `M` within `error` of `matrix`."""
    with np.errstate(all="ignore"):
        bound = _term_by_term(frame, matrix, error)
        try:
            roots = _squares(frame, matrix, error)
        except np.linalg.LinAlgError:
            return bound
        if not roots.size:
            return bound
        rounding = (roots.shape[1] + 4) * EPS * (np.abs(roots) @ np.abs(roots.T) + np.abs(matrix))
        return max(bound, _term_by_term(frame, matrix - roots @ roots.T, error + rounding))


def _term_by_term(frame: UnitFrame, matrix: np.ndarray, error: np.ndarray) -> float:
    if not np.isfinite(matrix + error).all():
        return -np.inf
    rounding, is_open = (len(matrix) + 8) * EPS, frame.is_open
    cross = (np.abs(matrix) + error)[1:, 1:] * (1 + rounding)
    cross = np.maximum(cross, cross.T)
    np.fill_diagonal(cross, 0)
    square = (matrix - error).diagonal()[1:] - rounding * np.abs(matrix.diagonal()[1:])
    linear = matrix[0, 1:] + matrix[1:, 0]
    spread = error[0, 1:] + error[1:, 0] + rounding * np.abs(linear)
    # An open variable takes its products with bounded ones into its slope, and those with open ones into its
    # square, by 2 |s t| <= k s² + t² / k.
    with_bounded = cross @ ~is_open
    spread = spread * (1 + rounding) + np.where(is_open, 2 * with_bounded, 0)
    scale = np.sqrt(np.where(square > 0, square, 1))
    square = square - np.where(is_open, scale * (cross @ (is_open / scale)), 0)
    parabolas = least_of_parabola(square, (linear - spread, linear + spread), frame.lower, frame.upper)
    terms = np.concatenate([[matrix[0, 0], -error[0, 0]], parabolas, -with_bounded[~is_open]])
    return float(terms.sum() - 2 * rounding * np.abs(terms).sum())


def _squares(frame: UnitFrame, matrix: np.ndarray, error: np.ndarray) -> np.ndarray:
    """`V`: first for the open variables, where the function must be strictly convex; then for the rest."""
    roots = np.zeros((len(matrix), 0))
    free = 1 + np.flatnonzero(frame.is_open & (matrix.diagonal()[1:] > 0))
    if free.size:
        block, scale = np.ix_(free, free), np.sqrt(matrix.diagonal()[free])
        values, vectors = np.linalg.eigh(matrix[block] / np.outer(scale, scale))
        if not values[0] > 0:
            return roots
        # This much curvature stays in R, to outweigh the errors.
        noise = (error[block] / np.outer(scale, scale)).sum(1).max() + free.size**2 * EPS
        kept = min(values[0] / 2, 30 * noise)
        columns = matrix[:, free].copy()
        columns[free, np.arange(free.size)] -= kept * scale**2
        roots = (columns / scale) @ vectors / np.sqrt(values - kept)
        matrix = matrix - roots @ roots.T
    held = 1 + np.flatnonzero(~frame.is_open & matrix[1:, 1:].any(0))
    if not held.size:
        return roots
    values, vectors = np.linalg.eigh(matrix[np.ix_(held, held)])
    slopes = matrix[0, held] @ vectors
    lengths = np.sqrt(_shifted(values, slopes))
    more = np.zeros((len(matrix), held.size))
    more[0], more[held] = slopes / lengths, vectors * lengths
    return np.hstack([roots, more])


def _shifted(values: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """The eigenvalues of `G + λI`, all positive, for the `λ >= 0` that gives the best bound.

    Adding `λ (s_i² - 1)`, which is not positive on the box, for every `i` costs `nλ` and adds `λ` to each
    eigenvalue.
    """
    scale = max(np.abs(values).max(), np.abs(slopes).max())
    values, exponent = values - min(values[0], 0), -9.0
    for span in (9.0, 0.6, 0.04, 0.003):
        exponents = exponent + span * np.linspace(-1, 1, 33)
        shifts = scale * 10**exponents
        loss = (slopes**2 / (values + shifts[:, None])).sum(1) + len(values) * shifts
        exponent = exponents[np.argmin(loss)]
    return values + scale * 10**exponent
