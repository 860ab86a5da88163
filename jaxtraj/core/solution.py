"""What a solve returns."""

from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxtraj.base.trees import Array, PyTree, is_traced
from jaxtraj.core import report
from jaxtraj.core.layout import Shapes
from jaxtraj.core.status import Status, StoppedBy


class Multipliers(eqx.Module):
    """Shaped like their constraints, in the user's units: `∇f + Jgᵀ ineq + Jhᵀ eq − lower + upper = 0`."""

    ineq: PyTree
    eq: PyTree
    lower: PyTree
    upper: PyTree

    def __repr__(self) -> str:
        return eqx.tree_pformat(self, short_arrays=False)


class Trajectory(eqx.Module):
    """A recorded path: `t`, `x`, `fun`, `violation` and the method's own series, with time on the first axis.

    Where its length must be fixed, as under `jit`, the last point is repeated to fill it.
    """

    series: dict[str, PyTree]

    def __getattr__(self, name: str) -> PyTree:
        series = vars(self).get("series", {})
        if name not in series:
            raise AttributeError(f"This trajectory has no {name!r}. It has: {', '.join(series)}.")
        return series[name]


class Runs(eqx.Module):
    """One row a start, in the order of the starts. `trajectory` is there if the local method recorded."""

    x: PyTree
    fun: Array
    violation: Array
    status: Array
    steps: Array
    trajectory: Trajectory | None = None


class Minima(eqx.Module):
    """The distinct solutions, best first. Rows from `count` on are padding: NaN, with no hits."""

    x: PyTree
    fun: Array
    hits: Array
    count: Array

    def __len__(self) -> int:
        return int(self.count)

    def __repr__(self) -> str:
        is_one = not is_traced(self) and np.ndim(self.count) == 0
        shown = (
            jax.tree.map(lambda a: np.asarray(a)[: len(self)] if a.ndim else int(a), self) if is_one else self
        )
        return eqx.tree_pformat(shown, short_arrays=not is_one)


class Solution(eqx.Module):
    """The best point that was found, and what is known of it. Print it for a short report.

    Attributes:
        x: The best point, shaped like `x0`. If no point is feasible, the least infeasible one.
        fun: Its value.
        violation: Its largest violation of a constraint, a bound or integrality, in the user's units.
        ineq: The values of the inequalities there.
        eq: The values of the equalities there.
        multipliers: Of the constraints and the bounds. For a maximum, those of minimising `-fun`.
        runs: Where each start ended.
        minima: The distinct converged points.
        confidence: An estimate that the best value is global. NaN where starts were not independent.
        bound: A proven bound on the optimum, or an infinite one.
        certified: Whether `gap` is within the gap that was asked for.
        certificate: The proof of `bound`, or None.
        stats: `steps`, `fun_evals`, `grad_evals` and what else the method counts.
        trajectory: The recorded path, with `record=True` on the method.
    """

    x: PyTree
    fun: Array
    violation: Array
    ineq: PyTree
    eq: PyTree
    multipliers: Multipliers
    runs: Runs
    minima: Minima
    confidence: Array
    bound: Array
    certified: Array
    stats: dict[str, Array]
    success: Array
    """`status == converged`: feasible, and optimal by the method's test. It is no global claim."""
    status_code: Array
    stopped_by_code: Array
    shapes: Shapes = eqx.field(static=True)
    method_name: str = eqx.field(static=True)
    trajectory: Trajectory | None = None
    certificate: Any = None  # Its classes are in `proofs`, which this package may not import.
    note: str = eqx.field(static=True, default="")
    """What a proof has to add to `message`."""
    derivatives: str = eqx.field(static=True, default="")
    """How loops, custom rules and black boxes were differentiated. Empty if JAX allowed every mode."""

    @property
    def status(self) -> Any:
        """A `Status`. Under `jit` or after `vmap` it is an array of them, which compares in the same way."""
        return _named(Status, self.status_code)

    @property
    def stopped_by(self) -> Any:
        """A `StoppedBy`, or an array of them."""
        return _named(StoppedBy, self.stopped_by_code)

    @property
    def gap(self) -> Array:
        """`abs(fun - bound)` over the objective's size: `abs(fun)`, unless a proof has measured it."""
        size = self.stats.get("gap_scale", abs(self.fun))
        return abs(self.fun - self.bound) / (size + (size == 0))

    @property
    def message(self) -> str:
        """What happened, and what to try."""
        return report.message(self)

    def __repr__(self) -> str:
        return report.text(self)

    def _repr_html_(self) -> str:
        return report.table(self)


def _named(kind: type[Status | StoppedBy], code: Array) -> Status | StoppedBy | Array:
    return code if is_traced(code) or np.ndim(code) else kind(int(code))
