"""What descents that are projected onto the bounds share: their point, and their test."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxtraj.base.trees import Array
from jaxtraj.core.flat import FlatProblem
from jaxtraj.core.status import Status
from jaxtraj.nonsmooth.stationarity import confirmed_at_norms
from jaxtraj.verdict import optimality


class ProjectedPoint(NamedTuple):
    """A point with its value, and its gradient less the components that a bound holds."""

    x: Array
    fun: Array
    gradient: Array
    held: Array

    @classmethod
    def at(cls, problem: FlatProblem, x: Array) -> "ProjectedPoint":
        """Evaluate the objective."""
        fun, gradient = jax.value_and_grad(problem.objective)(x)
        held = problem.blocked(x, gradient) | (problem.lower == problem.upper)
        return cls(x, fun, jnp.where(held, 0, gradient), held)

    @property
    def is_finite(self) -> Array:
        """Whether a descent can go on from here."""
        return jnp.isfinite(self.fun) & jnp.all(jnp.isfinite(self.gradient) & jnp.isfinite(self.x))


def descent_status(problem: FlatProblem, point: ProjectedPoint, stalled: Array) -> Array:
    """The status of a descent without constraints, whose best point this is."""
    endings = {
        Status.nonfinite: ~point.is_finite,
        Status.unbounded: optimality.looks_unbounded(problem, point.x, point.fun),
        Status.converged: optimality.error(problem, point.x) <= 1,
        Status.stalled: stalled,
    }
    return confirmed_at_norms(problem, point.x, None, optimality.first_status(endings))
