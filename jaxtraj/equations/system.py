"""A system of equations in balanced units, and what it takes to be its root."""

import abc
from typing import Generic, NamedTuple, Protocol, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular

from jaxtraj.base.options import require_count
from jaxtraj.base.trees import Array
from jaxtraj.core.flat import FlatProblem
from jaxtraj.linalg import operators
from jaxtraj.search.trajectories.landscape import units
from jaxtraj.verdict import optimality

_POLISHING_STEPS = 120  # At a triple root each step removes only a third of the error.


class System(NamedTuple):
    """The problem's rows as equations. Steps are in `unit`s, and residuals are divided by `size`."""

    problem: FlatProblem
    unit: Array
    size: Array
    is_trivial: Array  # Rows that were zero at every start.

    @classmethod
    def of(cls, problem: FlatProblem, starts: Array, balanced: bool) -> "System":
        """Measure the equations at the starts. Unless `balanced`, all share one size."""
        rows = jnp.abs(jax.vmap(problem.values)(starts)[1])
        size = jnp.nanmedian(jnp.where((rows > 0) & (rows < jnp.inf), rows, jnp.nan), axis=0)
        size = size if balanced else jnp.full_like(size, jnp.nanmax(size))
        is_trivial = jnp.all(rows == 0, axis=0)
        return cls(problem, units(problem, starts[0]), jnp.where(size > 0, size, 1), is_trivial)

    def residual(self, x: Array) -> Array:
        """F, divided by `size`."""
        return self.problem.values(x)[1] / self.size

    def linearised(self, x: Array) -> tuple[Array, Array]:
        """The residual, and its Jacobian for steps in `unit`s."""
        jacobian, residual = jax.jacfwd(lambda x: (self.residual(x),) * 2, has_aux=True)(x)
        return residual, jnp.where(self.unit > 0, jacobian * self.unit, 0)


class RootState(Protocol):
    """What the loop reads of a root method's state."""

    @property
    def done(self) -> Array:
        """Whether this trajectory has ended."""
        ...


State = TypeVar("State", bound=RootState)


class RootMethod(eqx.Module, Generic[State]):
    """Follows one trajectory from each start, and proposes points that may be roots.

    Write `init`, `step` and `candidates` for one start. The state is a pytree with a boolean field `done`.
    """

    starts: int = 64
    max_steps: int = eqx.field(default=400, kw_only=True)

    def __check_init__(self) -> None:
        require_count("starts", self.starts)
        require_count("max_steps", self.max_steps)

    def check(self, problem: FlatProblem) -> None:
        """Raise `ValueError` if this method cannot take the system."""

    @abc.abstractmethod
    def init(self, system: System, x: Array) -> State:
        """The state at a start."""

    @abc.abstractmethod
    def step(self, system: System, state: State) -> State:
        """The state one step on."""

    @abc.abstractmethod
    def candidates(self, state: State) -> tuple[Array, Array]:
        """A fixed number of points, and a mask of those that are not padding."""


def damped_solve(matrix: Array, target: Array, damping: float | Array, prior: Array) -> Array:
    """The `d` that minimises `‖matrix d − target‖² + damping ‖d − prior‖²`, by QR."""
    size, root = len(prior), jnp.sqrt(damping)
    below = root * jnp.column_stack([jnp.eye(size, dtype=prior.dtype), prior])
    factor = jnp.linalg.qr(jnp.concatenate([jnp.column_stack([matrix, target]), below]), mode="r")
    return solve_triangular(factor[:size, :size], factor[:size, size])


def polished(system: System, x: Array, wanted: Array) -> Array:
    """Newton's steps within the box, for as long as they lower the residual. They cannot end on a pole."""
    eps = float(np.finfo(x.dtype).eps)

    def improve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, step_size, steps = carry
        residual, jacobian = system.linearised(x)
        # Rows of one size keep a flat equation, as at a double root, from being lost in the damping.
        sizes = jnp.max(jnp.abs(jacobian), axis=1)
        sizes = jnp.where(sizes > 0, sizes, 1)
        step = damped_solve(jacobian / sizes[:, None], -residual / sizes, eps**1.7, jnp.zeros_like(x))
        trial = system.problem.clip(x + step_size * step * system.unit)
        is_lower = jnp.linalg.norm(system.residual(trial) / sizes) < jnp.linalg.norm(residual / sizes)
        step_size = jnp.where(is_lower, jnp.minimum(2 * step_size, 1), step_size / 4)
        return jnp.where(is_lower, trial, x), step_size, steps + 1

    first = (x, wanted.astype(x.dtype), jnp.zeros((), jnp.int32))
    return lax.while_loop(lambda carry: (carry[1] > 0.01) & (carry[2] < _POLISHING_STEPS), improve, first)[0]


def is_root(system: System, x: Array) -> Array:
    """Whether each residual is small in the user's units, and also tiny beside its values close by.

    The second test rejects a function that is merely small, such as a decaying exponential. A function that
    has underflowed is zero close by too, and fails it.
    """
    problem, limits = system.problem, np.finfo(x.dtype)
    radius, ratio, small = (1e-2, 1e-3, 1e-4) if x.dtype == np.float32 else (1e-4, 1e-6, 1e-8)
    probes = operators.probes(problem.size, x.dtype, 4)
    residual = jnp.abs(problem.values(x)[1])

    def growth(probe: Array) -> tuple[Array, Array]:
        offset = radius * probe * problem.lengths(x)
        sides = jnp.abs(jax.vmap(problem.values)(problem.clip(x + jnp.stack([offset, -offset])))[1])
        return jnp.fmax(sides[0], sides[1]), jnp.abs(jax.jvp(problem.values, (x,), (probe * x,))[1][1])

    nearby, terms = (jnp.nan_to_num(part, posinf=0.0).max(0) for part in jax.vmap(growth)(probes))
    noise = optimality.rounding(x.dtype) * terms
    stands_out = (residual <= ratio * nearby + noise) & (nearby > limits.tiny / limits.eps)
    passes = (residual <= small + noise) & (residual <= nearby / 8) & stands_out
    return jnp.all(passes | (system.is_trivial & (residual == 0)))
