"""Feasible points from the coefficients alone, with nothing to compile."""

import contextlib

import numpy as np
import scipy  # It loads `optimize`, which is slow to import, on first use.

from jaxtraj.engine.control import current_watch
from jaxtraj.proofs.quadratic.forms import Quadratic

_NEWTON_STEPS, _SWEEPS = 12, 50


class Polisher:
    """Polishes points of one problem, and keeps the best that is feasible.

    Attributes:
        lengths: The scale of each variable.
    """

    def __init__(self, forms: Quadratic, tolerance: float) -> None:
        self.forms, self.tolerance = forms, tolerance
        self.x: np.ndarray | None = None
        self.value = np.inf
        self.has_rows = bool(np.any(forms.restates[1:] < 0))
        self.has_only_a_box = not self.has_rows and bool(np.isfinite(forms.upper - forms.lower).all())
        self.rescale(forms.lower, forms.upper)

    def rescale(self, lower: np.ndarray, upper: np.ndarray) -> None:
        """Take the variables' scales from a box."""
        width = upper - lower
        self.lengths = np.where((width > 0) & (width < 1e9), width, 1.0)

    def sizes(self, x: np.ndarray) -> np.ndarray:
        """The size of each row's terms around a point."""
        return np.maximum(self.forms.magnitudes(np.maximum(np.abs(x), np.minimum(self.lengths, 1))), 1e-200)

    def excess(self, x: np.ndarray) -> np.ndarray:
        """How far each constraint is violated."""
        rows = self.forms.values(x)
        return np.where(self.forms.is_equality, np.abs(rows), np.maximum(rows, 0))[1:]

    def infeasibility(self, x: np.ndarray) -> float:
        """The sum of the violations, each as a share of its row's size."""
        return float(np.sum(self.excess(x) / self.sizes(x)[1:]))

    def is_feasible(self, x: np.ndarray) -> bool:
        """To the tolerance, and also for the size of each row, so that a tiny row is not ignored."""
        return bool(np.all(self.excess(x) <= np.minimum(self.tolerance / 2, 1e-8 * self.sizes(x)[1:])))

    def offer(self, x: np.ndarray) -> None:
        """Keep a point, polished if that works, if it is feasible and clearly the best."""
        x = self.forms.nearest(x)
        if not (np.abs(x).max() < 1e15 and self._is_better(x)):
            return
        for polish in (self.settled, self.projected):
            point = polish(x)
            is_as_good = self.forms.values(point)[0] <= self.forms.values(x)[0] + 1e-9 * self.sizes(x)[0]
            if self.is_feasible(point) and (is_as_good or not self.is_feasible(x)):
                x = point
                break
        if self.is_feasible(x) and self._is_better(x):
            self.x, self.value = x, float(self.forms.values(x)[0])

    def _is_better(self, x: np.ndarray) -> bool:
        return self.x is None or self.forms.values(x)[0] < self.value - 1e-9 * abs(self.value)

    def sweep(self, starts: np.ndarray) -> None:
        """Descend from all the starts, one variable at a time. The bounds must be the only constraints."""
        self.offer(self._by_coordinates(self.forms.nearest(starts)))

    def least_infeasible(self) -> np.ndarray:
        """A local minimum of the squared violations, to report when no point is feasible."""
        forms = self.forms
        x = forms.nearest(np.nan_to_num(forms.lower / 2 + forms.upper / 2, posinf=0, neginf=0))

        def violation(x: np.ndarray) -> tuple[float, np.ndarray]:
            values = forms.values(x)[1:]
            excess = np.where(forms.is_equality[1:], values, np.maximum(values, 0))
            return float(excess @ excess) / 2, excess @ forms.jacobian(x)[1:]

        box = np.column_stack([forms.lower, forms.upper])
        end = scipy.optimize.minimize(violation, x, jac=True, bounds=box, options={"maxiter": 50})
        return forms.nearest(end.x) if np.isfinite(end.x).all() else x

    def active(self, x: np.ndarray, closeness: float = 1e-6) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Masks of the rows that bind at a point, and of the variables at their lower and upper bounds."""
        forms, near = self.forms, closeness * np.minimum(self.lengths, np.maximum(np.abs(x), 1))
        rows = forms.is_equality | (forms.values(x) > -closeness * self.sizes(x))
        rows[0] = False
        return rows, x - forms.lower <= near, forms.upper - x <= near

    def multipliers(self, x: np.ndarray, moving: np.ndarray) -> np.ndarray:
        """Those of the binding constraints that best cancel the slope of the `moving` variables."""
        forms, (rows, at_lower, at_upper) = self.forms, self.active(x, 1e-8)
        slopes, identity = (forms.jacobian(x) * self.lengths)[:, moving], np.eye(forms.size)[:, moving]
        of_bounds = [-identity[at_lower], identity[at_upper]]
        columns = np.vstack([slopes[rows], -slopes[forms.is_equality], *of_bounds])
        norms, y = np.maximum(np.linalg.norm(columns, axis=1), 1e-100), np.zeros(forms.count)
        if rows.any() and slopes[0].any():
            with contextlib.suppress(RuntimeError):  # Its iteration limit.
                weights = scipy.optimize.nnls(columns.T / norms, -slopes[0])[0] / norms
                y[rows] = weights[: rows.sum()]
                y[forms.is_equality] -= weights[rows.sum() :][: forms.is_equality.sum()]
        return y[1:]

    def settled(self, x: np.ndarray) -> np.ndarray:
        """The KKT point of the constraints that bind at `x`."""
        return self.newton(x, *self.active(x))

    def projected(self, x: np.ndarray) -> np.ndarray:
        """A nearby point on the constraints that bind or are violated."""
        for _ in range(3):
            if not self.is_feasible(x):
                x = self.newton(x, *self.active(x, 1e-9), is_stationary=False)
        return x

    def newton(
        self,
        x: np.ndarray,
        rows: np.ndarray,
        at_lower: np.ndarray,
        at_upper: np.ndarray,
        is_stationary: bool = True,
    ) -> np.ndarray:
        """Solve the KKT equations of the given constraints, or those alone, by least-squares steps."""
        forms = self.forms
        x = forms.nearest(np.where(at_lower, forms.lower, np.where(at_upper, forms.upper, x)))
        free = np.flatnonzero(~at_lower & ~at_upper & (forms.spacing == 0))
        lengths = np.minimum(self.lengths, 1e3 * np.maximum(np.abs(x), 1))[free]
        weights = np.zeros(forms.count)
        for _ in range(_NEWTON_STEPS if free.size else 0):
            slopes = forms.jacobian(x)[:, free] * lengths
            norms = np.linalg.norm(slopes, axis=1)
            used = rows & (norms > 0)
            system = slopes[used] / norms[used, None]
            # Aim a few roundings inside an inequality, since those of a large row may exceed the tolerance.
            aims = forms.values(x) + 1e-15 * ~forms.is_equality * forms.magnitudes(x)
            residual = aims[used] / norms[used]
            if is_stationary:
                y = np.linalg.lstsq(system.T, -slopes[0], 1e-10)[0]
                weights[0], weights[used] = 1, y / norms[used]
                hessian = 2 * forms.matrix(weights)[np.ix_(1 + free, 1 + free)] * np.outer(lengths, lengths)
                scale = max(np.abs(hessian).max(), norms[0], 1e-200)
                residual = np.append((slopes[0] + y @ system) / scale, residual)
                system = np.block([[hessian / scale, system.T], [system, np.zeros((len(y), len(y)))]])
            step = np.linalg.lstsq(system, -residual, 1e-13)[0][: free.size]
            if not np.abs(step).max() < 1e12:
                break
            x[free] = np.clip(x[free] + step * lengths, forms.lower[free], forms.upper[free])
            if np.abs(step).max() < 1e-12 or np.abs(x).max() > 1e15 or current_watch().seconds_left() < -1:
                break
        return x

    def _by_coordinates(self, starts: np.ndarray) -> np.ndarray:
        """The best end of exact minimisations along one variable after another, from all the starts."""
        forms = self.forms
        matrix = forms.matrix(1.0 * (np.arange(forms.count) == 0))
        lower, upper = forms.nearest(forms.lower), forms.nearest(forms.upper)
        z, values = np.vstack([np.ones(len(starts)), starts.T]), np.full(len(starts), np.inf)
        for _ in range(_SWEEPS):
            for i, (low, high, step) in enumerate(zip(lower, upper, forms.spacing), 1):
                square = matrix[i, i]
                slope = 2 * (matrix[i] @ z - square * z[i])
                if square > 0:
                    best = np.clip(-slope / (2 * square), low, high)
                    z[i] = low + step * np.round((best - low) / step) if step else best
                else:
                    z[i] = np.where(square * (low + high) + slope < 0, high, low)
            previous, values = values, np.sum(z * (matrix @ z), 0)
            if np.all(previous - values <= 1e-7 * np.abs(values)) or current_watch().should_stop():
                break
        return z[1:, np.argmin(values)]


def samples(moments: np.ndarray, generator: np.random.Generator, count: int) -> np.ndarray:
    """Points `s`: the mean of a relaxed solution, and then normal draws with its covariance."""
    mean = moments[0, 1:]
    values, vectors = np.linalg.eigh(moments[1:, 1:] - np.outer(mean, mean))
    draws = generator.standard_normal((count, len(mean))) * np.sqrt(np.maximum(values, 0)) @ vectors.T
    draws[0] = 0
    return mean + draws
