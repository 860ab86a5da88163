"""A problem as methods see it.

The pytrees inside a solve are plain dataclasses: an `equinox.Module` is slow to make and to call.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxtraj.base.options import require_number
from jaxtraj.base.trees import Array, Scalar, namespace
from jaxtraj.symbolic.program import Traced, trace

_ONE = cast(Array, np.float32(1))  # In float32, it widens no array that it meets.
_FLOAT32_ROUNDING = 8 * np.finfo(np.float32).eps  # Of a row, beside the size of its terms.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Tolerances:
    """`optimality` is the user's `tol`, and `feasibility` the `feasibility_tol`."""

    optimality: Array
    feasibility: Array
    # In float32 no one default suits every row, so each may also be violated by the rounding of its terms.
    allows_rounding: bool = dataclasses.field(metadata={"static": True}, default=False)

    @classmethod
    def of(cls, dtype: np.dtype, tol: Scalar | None, feasibility_tol: Scalar | None) -> "Tolerances":
        """The user's tolerances, or the defaults of the precision."""
        for name, value in (("tol", tol), ("feasibility_tol", feasibility_tol)):
            if value is not None:
                require_number(name, value, above=0)
        single = dtype == np.float32
        defaults = (1e-5, 1e-5) if single else (1e-8, 1e-6)
        values = [default if v is None else v for v, default in zip((tol, feasibility_tol), defaults)]
        optimality, feasibility = (namespace(value).asarray(value, dtype) for value in values)
        return cls(optimality, feasibility, bool(single and feasibility_tol is None))

    def for_rows(self, term_sizes: Callable[[], Array]) -> Array:
        """How far each row may be violated. `term_sizes` gives `|J| |x|`, and is called only if needed."""
        if not self.allows_rounding:
            return self.feasibility
        sizes = term_sizes()
        return self.feasibility + _FLOAT32_ROUNDING * namespace(sizes).nan_to_num(sizes, posinf=0.0)


class Warm(NamedTuple):
    """The multipliers with which a run that starts at `x` begins. No run does if `x` is NaN."""

    x: Array
    multipliers: Array
    bound_multipliers: Array  # The lower side, then the upper.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class FlatProblem:
    """Minimise `f(x)` over one vector, in the user's units. The inequalities are the first rows."""

    functions: Traced
    lower: Array
    upper: Array
    x0: Array | None
    tolerances: Tolerances
    inequalities: int = dataclasses.field(metadata={"static": True})
    integers: tuple[int, ...] = dataclasses.field(metadata={"static": True}, default=())
    units: Array = _ONE
    """The length of each variable where it is near zero: 1, or less if the problem shows a smaller scale."""
    reach: Array = _ONE
    """The size of each variable where it starts, or 1 if that is more. "Far" is measured against it."""
    warm: Warm | None = None
    seed: Array | None = None
    """For a run that draws random numbers, as `base.noise` takes it. Each run has its own."""
    cutoff: Array | None = None
    """A run may give up once it is sure to end above this value."""

    @property
    def size(self) -> int:
        """The number of variables."""
        return self.functions.program.input_types[0].shape[0]

    @property
    def rows(self) -> int:
        """The number of constraints, not counting bounds."""
        return self.functions.program.output_types[1].shape[0]

    @property
    def dtype(self) -> np.dtype:
        """The precision of `x`."""
        return np.dtype(self.lower.dtype)

    @property
    def is_inequality(self) -> np.ndarray:
        """A mask over the rows."""
        return np.arange(self.rows) < self.inequalities

    @property
    def is_integer(self) -> np.ndarray:
        """A mask over the variables."""
        mask = np.zeros(self.size, bool)
        mask[list(self.integers)] = True
        return mask

    def values(self, x: Array) -> tuple[Array, Array]:
        """The objective and the rows."""
        objective, rows = self.functions(x)
        return jnp.asarray(objective), jnp.asarray(rows)

    def objective(self, x: Array) -> Array:
        """The objective alone."""
        return jnp.asarray(self.functions.interpret([x], outputs=self.functions.program.outputs[:1])[0])

    def height(self, x: Array) -> Array:
        """The objective, with infinity where it is not defined."""
        fun = self.objective(x)
        return jnp.where(jnp.isnan(fun), jnp.inf, fun)

    def lagrangian(self, x: Array, multipliers: Array) -> Array:
        """`f + yᵀ rows`."""
        objective, rows = self.values(x)
        return objective + jnp.sum(multipliers * rows)

    def excess(self, rows: Array) -> Array:
        """How far each row is violated. Lanes may follow on further axes."""
        xp, is_inequality = namespace(rows), self.is_inequality.reshape((-1,) + (1,) * (rows.ndim - 1))
        return xp.where(is_inequality, xp.maximum(rows, 0), abs(rows))

    def violation(self, x: Array, rows: Array) -> Array:
        """The largest violation of a row, a bound or integrality. Points may lie along leading axes."""
        xp = namespace(self.lower, self.upper, x, rows)
        outside = xp.maximum(self.lower - x, x - self.upper)
        if self.integers:
            outside = xp.maximum(outside, xp.where(self.is_integer, abs(x - xp.round(x)), 0))
        return xp.maximum(self.excess(rows.T).max(0, initial=0).T, outside.max(-1, initial=0))

    def lengths(self, x: Array) -> Array:
        """The natural length of each variable at a point. It is 0 for a fixed one."""
        return lengths(x, self.lower, self.upper, self.units)

    def continuous_lengths(self, x: Array) -> Array:
        """`lengths`, with 0 also for an integer variable, which no small move can change."""
        return namespace(self.lower, self.upper, self.units, x).where(self.is_integer, 0, self.lengths(x))

    def inwards(self, x: Array, steps: Array) -> Array:
        """Positive steps, turned away from each variable's nearer bound."""
        xp = namespace(self.lower, self.upper, x, steps)
        return xp.where(self.upper - x >= x - self.lower, steps, -steps)

    def blocked(self, x: Array, gradient: Array, near: float | Array = 0) -> Array:
        """The variables that a bound, no further off than `near`, keeps from moving against the gradient."""
        return ((x - self.lower <= near) & (gradient > 0)) | ((self.upper - x <= near) & (gradient < 0))

    def clip(self, x: Array) -> Array:
        """The nearest point within the bounds."""
        return namespace(self.lower, self.upper, x).clip(x, self.lower, self.upper)

    def replace(self, **changes: object) -> "FlatProblem":
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)

    def with_functions(
        self, functions: Callable[[Array], tuple[Array, Array]], inequalities: int = 0, **changes: Any
    ) -> "FlatProblem":
        """A derived problem, such as a penalty. `functions` returns `(f, rows)`, and may close over data."""
        lower = changes.get("lower", self.lower)
        traced = trace(functions, jax.ShapeDtypeStruct(lower.shape, lower.dtype))
        if "lower" in changes:  # The variables are other ones.
            changes = {"units": _ONE, "reach": _ONE} | changes
        return self.replace(functions=traced, inequalities=inequalities, warm=None, **changes)


def lengths(x: Array, lower: Array, upper: Array, units: Scalar = 1.0) -> Array:
    """The size of `x`, or its unit if that is more, but no more than the width of its box."""
    xp = namespace(x, lower, upper, units)
    return xp.minimum(xp.maximum(abs(x), units), upper - lower)
