"""Constraints that agree only to the rounding of their data.

They have no exact solution. Any bound is then true, and says nothing of the points that are feasible to the
tolerance. So a proof has to let them miss by as much as the best point does.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxtraj.base.highs import silent_highs
from jaxtraj.base.rounding import EPS
from jaxtraj.core.flat import FlatProblem
from jaxtraj.proofs.quadratic.forms import Quadratic
from jaxtraj.symbolic.intervals.arithmetic import Interval
from jaxtraj.symbolic.intervals.contractor import Contractor
from jaxtraj.symbolic.intervals.inequalities import slopes_of

# In units of the point's distance from the row that it misses most.
_LONGEST_STEP = 1e5
_CURVING = 1e-5  # What a step may leave, since the rows are not straight.
_SLOPES_AT_ONCE = 10**6


class RowsAt(NamedTuple):
    """The constraints at the point `x`: a range around each value, and a gradient for each."""

    x: np.ndarray
    values: Interval
    slopes: np.ndarray

    @classmethod
    def of_forms(cls, forms: Quadratic, x: np.ndarray) -> "RowsAt":
        """From the coefficients of a quadratic problem."""
        at = x - forms.origin
        values, error = forms.values(at)[1:], 4 * EPS * forms.magnitudes(at)[1:]
        return cls(x, Interval(values - error, values + error), forms.jacobian(at)[1:])

    @classmethod
    def of_expressions(cls, contractor: Contractor, x: np.ndarray) -> "RowsAt":
        """From the graph of any problem."""
        z = contractor.at(np.append(x, contractor.limits[len(x) : contractor.leaves, 0].middle())[:, None])
        seeds = np.eye(len(contractor.outputs))[:, 1:, None]
        parts = np.array_split(seeds, 1 + contractor.count * len(seeds) // _SLOPES_AT_ONCE, axis=1)
        slopes = np.hstack([slopes_of(contractor, z, part)[1].middle()[: len(x), :, 0] for part in parts])
        return cls(x, z[contractor.outputs[1:], 0], slopes.T)

    def misses(self, flat: FlatProblem) -> np.ndarray:
        """The most by which the point may miss each row."""
        misses = np.maximum(self.values.high, np.where(flat.is_inequality, 0, -self.values.low))
        return np.where(np.isfinite(misses), misses, 0)

    def conflict(self, flat: FlatProblem, slack: np.ndarray | float = 0.0) -> bool:
        """Whether no short step along the slopes brings every row within its slack."""
        lengths = np.abs(self.slopes).max(1, initial=0)
        known = np.flatnonzero(np.isfinite(lengths + self.values.low + self.values.high))
        lengths = np.where(lengths > 0, lengths, 1)
        least = (np.where(flat.is_inequality, -np.inf, -slack - self.values.high) / lengths)[known]
        most = ((slack - self.values.low) / lengths)[known]
        unit = max(least.max(initial=0), -most.min(initial=0))
        if unit == 0:
            return False
        import highspy

        reach = np.where(flat.is_integer, 0, _LONGEST_STEP)
        sides = (
            np.clip((np.asarray(s, float) - self.x) / unit, -reach, reach) for s in (flat.lower, flat.upper)
        )
        rows, highs = sparse.csr_array(self.slopes[known] / lengths[known, None]), silent_highs({})
        highs.addVars(len(self.x), *sides)
        least, most = least / unit - _CURVING, most / unit + _CURVING
        highs.addRows(len(known), least, most, rows.nnz, rows.indptr, rows.indices, rows.data)
        highs.run()
        return highs.getModelStatus() == highspy.HighsModelStatus.kInfeasible
