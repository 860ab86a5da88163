"""A node's constraints as linear rows in the monomials `s_i s_j`, scaled for a solver.

Nothing here has to be exact: a solver proposes multipliers, and `QuadraticRegion` works out what they prove.
"""

import copy

import numpy as np
from scipy import sparse

from jaxtraj.proofs.quadratic.forms import sums
from jaxtraj.proofs.quadratic.frame import INDICES, Multipliers, UnitFrame

Cuts = np.ndarray
"""One line each: `(k, -1, -1)` for row `k`, `(a, b, -1)` for a product, `(a, b, c)` for a triangle."""

NO_CUTS = np.zeros((0, 3), int)
_NOISE = 1e-11  # A width or a change below this share of its size counts as none.


def products(a: np.ndarray | int, b: np.ndarray) -> Cuts:
    """The cuts that multiply factors `a` and `b`."""
    a, b = (np.ravel(side) for side in np.broadcast_arrays(a, b))
    return np.column_stack([np.minimum(a, b), np.maximum(a, b), np.full(len(a), -1)]).astype(int)


def keys_of(cuts: Cuts) -> np.ndarray:
    """One number for each line."""
    return (cuts + 1) @ np.array([2**42, 2**21, 1])


class LiftedRelaxation:
    """The rows that a node's relaxation can state, and the variables that it *lifts* to a matrix `Z ≈ z zᵀ`.

    Variables too narrow to matter are left out. So is a row in which an open variable that is not lifted
    multiplies another, since nothing would bound that product.

    Attributes:
        is_live, is_lifted: Masks over `z = (1, s)`.
        is_stated, is_dropped: Masks over the problem's rows. A row that is neither says nothing on this box.
    """

    def __init__(
        self, frame: UnitFrame, lifts_open: np.ndarray | bool | None = None, lifts_linear: bool = False
    ) -> None:
        """`lifts_open` is a mask. By default it has the variables in which some row may be convex."""
        self.frame, forms = frame, frame.forms
        self.width = forms.size + 1
        self.is_live = np.append(True, frame.half > _NOISE * np.abs(frame.centre))
        is_square = (forms.i == forms.j) & ((forms.value > 0) | forms.is_equality[forms.row])
        may_be_convex = np.isin(np.arange(1, self.width), forms.j[is_square])
        lifts_open = may_be_convex if lifts_open is None else lifts_open
        wanted = np.where(frame.is_open, lifts_open, forms.is_curved | lifts_linear)
        self.is_lifted = self.is_live & np.append(True, wanted)
        self._terms = row, i, j, value = self._unit_terms()
        is_loose = (i > 0) & ~(self.is_lifted[i] & self.is_lifted[j])
        self.is_dropped = np.isin(np.arange(forms.count), row[is_loose])
        change = sums(row, np.abs(value) * (j > 0), forms.count)
        self.is_stated = ~self.is_dropped & (change > _NOISE * forms.magnitudes(frame.centre))
        is_open = np.append(False, frame.is_open)
        self.touches_open = np.isin(np.arange(forms.count), row[is_open[i] | is_open[j]])
        is_slack = (sums(row, value * (j == 0), forms.count) + change < 0) & ~self.touches_open
        self.is_stated[1:] &= (forms.is_equality | ~is_slack)[1:]

    def _unit_terms(self) -> tuple[np.ndarray, ...]:
        frame, forms = self.frame, self.frame.forms
        centre, half = np.append(1.0, frame.centre), np.append(0.0, frame.half) * self.is_live
        i, j, zero = forms.i, forms.j, np.zeros_like(forms.i)
        parts = [centre[i] * centre[j], half[i] * centre[j], centre[i] * half[j], half[i] * half[j]]
        value = (forms.value * np.array(parts)).ravel()
        first, second = np.concatenate([zero, zero, zero, i]), np.concatenate([zero, i, j, j])
        terms = (np.tile(forms.row, 4), first, second, value)
        return tuple(column[value != 0] for column in terms)

    def monomials(self) -> tuple[np.ndarray, np.ndarray]:
        """The pairs `i <= j` of lifted variables that the problem multiplies."""
        row, i, j, _ = self._terms
        return np.divmod(np.unique((i * self.width + j)[(i > 0) & self.is_stated[row]]), self.width)

    def usable_factors(self) -> np.ndarray:
        """A mask of the factors that may be multiplied: those in lifted variables alone."""
        frame, (factors, _) = self.frame, self.frame.factors
        is_stated = np.concatenate([[True], self.is_live[1:], self.is_live[1:], self.is_stated])
        return frame.is_positive & is_stated & ~factors[:, self.is_live & ~self.is_lifted].any(1)

    def basics(self) -> Cuts:
        """The problem's rows, and its bounds. Those of a lifted variable are `(1 + s)(1 - s) >= 0`."""
        frame, size = self.frame, self.width - 1
        rows = 1 + np.flatnonzero(self.is_stated[1:])
        is_paired = self.is_lifted[1:] & ~frame.is_open
        is_single = np.tile(self.is_live[1:] & ~is_paired, 2) & frame.is_positive[1 : 2 * size + 1]
        paired = 1 + np.flatnonzero(is_paired & ~np.isin(np.arange(size), frame.forms.restates[rows]))
        lines = np.column_stack([rows, np.full((len(rows), 2), -1)])
        return np.vstack([lines, products(paired, paired + size), products(0, 1 + np.flatnonzero(is_single))])

    def with_basics(self, *more: Cuts) -> Cuts:
        """`basics`, and those of the other cuts that this relaxation can state."""
        cuts = np.vstack([NO_CUTS, *more])
        cuts = cuts[cuts[:, 1] >= 0]
        is_usable = np.append(self.usable_factors(), True)  # The last is for -1.
        cuts = np.vstack([self.basics(), cuts[is_usable[cuts].all(1)]])
        return cuts[np.unique(keys_of(cuts), return_index=True)[1]]

    def state(self, cuts: Cuts) -> "MonomialRows":
        """The objective and the cuts, as rows."""
        kind = (cuts[:, 1:] >= 0).sum(1)
        places = [np.flatnonzero(kind == k) for k in range(3)]
        line_of_row = np.full(self.frame.forms.count, -1)
        line_of_row[cuts[places[0], 0]] = places[0] + 1
        line_of_row[0] = -1 if self.is_dropped[0] else 0
        row, *rest = self._terms
        parts = [
            [column[line_of_row[row] >= 0] for column in (line_of_row[row], *rest)],
            self._product_terms(places[1] + 1, *cuts[places[1], :2].T),
            self._triangle_terms(places[2] + 1, cuts[places[2]].T),
        ]
        line, i, j, value = (np.concatenate(column) for column in zip(*parts))
        keys = np.append(np.minimum(i, j) * self.width + np.maximum(i, j), np.flatnonzero(self.is_live))
        monomials, column = np.unique(keys, return_inverse=True)
        matrix = sparse.csr_array((value, (line, column[: len(line)])), shape=(len(cuts) + 1, len(monomials)))
        is_equality = np.zeros(len(cuts), bool)
        is_equality[places[0]] = self.frame.forms.is_equality[cuts[places[0], 0]]
        is_equality[places[1]] = self.frame.is_equation(*cuts[places[1], :2].T)
        return MonomialRows(self, cuts, is_equality, matrix, monomials)

    def _product_terms(self, lines: np.ndarray, a: np.ndarray, b: np.ndarray) -> list[np.ndarray]:
        factors = self.frame.factors[0] * self.is_live
        owner, index = np.nonzero(factors)
        lengths = np.bincount(owner, minlength=len(factors))
        starts, counts = np.cumsum(lengths) - lengths, lengths[a] * lengths[b]
        which = np.repeat(np.arange(len(a)), counts)
        place_in_product = np.arange(len(which)) - (np.cumsum(counts) - counts)[which]
        first, second = np.divmod(place_in_product, lengths[b][which])
        i, j = index[starts[a][which] + first], index[starts[b][which] + second]
        return [lines[which], i, j, -factors[a[which], i] * factors[b[which], j]]

    def _triangle_terms(self, lines: np.ndarray, corners: np.ndarray) -> list[np.ndarray]:
        index, sign = self.frame.side(corners)
        pairs = (np.tile(lines, 3), index, np.roll(index, 1, 0), -sign * np.roll(sign, 1, 0))
        ones = (lines, 0 * lines, 0 * lines, -np.ones(len(lines)))
        return [np.concatenate([pair.ravel(), one]) for pair, one in zip(pairs, ones)]


class MonomialRows:
    """Rows of unit length over the `monomials` (`i · width + j`, starting with 1), each `<= 0` or `== 0`.

    Attributes:
        objective: The objective's row, which is `f / scale`.
    """

    def __init__(
        self,
        relaxation: LiftedRelaxation,
        cuts: Cuts,
        is_equality: np.ndarray,
        matrix: sparse.csr_array,
        monomials: np.ndarray,
    ) -> None:
        self.relaxation, self.monomials = relaxation, monomials
        self.cuts, self.is_equality = cuts, is_equality
        line = np.repeat(np.arange(len(cuts) + 1), np.diff(matrix.indptr))
        lengths = np.sqrt(sums(line, (matrix.data * (matrix.indices > 0)) ** 2, len(cuts) + 1))
        lengths[lengths == 0] = 1
        matrix.data /= lengths[line]
        self.scale, self.lengths = float(lengths[0]), lengths[1:]
        self.objective, self.matrix = matrix[:1].toarray()[0], matrix[1:]

    def with_cutoff(self) -> "MonomialRows":
        """These rows and `f <= cutoff`, if that can be stated."""
        frame = self.relaxation.frame
        if not (frame.has_row[0] and self.relaxation.is_stated[0]):
            return self
        rows, line = copy.copy(self), self.objective - (self.monomials == 0) * frame.cutoff / self.scale
        rows.matrix = sparse.vstack([self.matrix, sparse.csr_array(line[None])], format="csr")
        rows.cuts, rows.lengths = np.vstack([self.cuts, [0, -1, -1]]), np.append(self.lengths, self.scale)
        rows.is_equality = np.append(self.is_equality, False)
        return rows

    def multipliers(self, y: np.ndarray, scale: float = 1.0) -> Multipliers:
        """A solver's multipliers of these rows, times `scale`, in the units of a certificate.

        The bounds of a variable that is not lifted need none, since a linear term is bounded exactly.
        """
        relaxation, cuts = self.relaxation, self.cuts
        y = np.where(np.isfinite(y), np.where(self.is_equality, y, np.maximum(y, 0)), 0)
        is_bound = (cuts[:, 0] == 0) & (cuts[:, 1] > 0) & (cuts[:, 1] < 2 * relaxation.width - 1)
        is_needed = ~is_bound | relaxation.is_lifted[relaxation.frame.side(cuts[:, 1])[0]]
        counts = np.where(is_needed & (np.abs(y) > 1e-13), (cuts >= 0).sum(1), 0)
        y = y * scale / self.lengths
        return {
            kind: np.column_stack([cuts[counts == count, :count], y[counts == count]])
            for kind, count in INDICES.items()
            if np.any(counts == count)
        }

    def variants(self, y: np.ndarray) -> list[np.ndarray]:
        """`y`, and copies with less of it, since any wrong slope on an open variable spoils a bound."""
        relaxation = self.relaxation
        is_open = np.append(False, relaxation.frame.is_open)
        if not is_open.any():
            return [y]
        i, j = np.divmod(self.monomials, relaxation.width)

        def without(marked: np.ndarray) -> np.ndarray:
            return np.where(abs(self.matrix) @ (1.0 * (marked[i] | marked[j])) > 0, 0, y)

        large = np.where(np.abs(y) > 1e-5 * max(1, np.abs(y).max(initial=0)), y, 0)
        return [y, large, without(is_open & ~relaxation.is_lifted), without(is_open)]
