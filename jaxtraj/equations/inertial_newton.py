"""The second-order trajectory (10) of the survey by Alexandropoulos, Pardalos and Vrahatis (2019)."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxtraj.base.options import as_data, require_range
from jaxtraj.base.trees import Array
from jaxtraj.equations.system import RootMethod, System, damped_solve


class _NewtonState(NamedTuple):
    x: Array
    velocity: Array
    time_step: Array
    done: Array


class InertialNewton(RootMethod[_NewtonState]):
    """A heavy particle on `G = ‖F‖²`, with friction that bends its path towards Newton's.

    It follows `μ ẍ + g (a I + (1 − a) JᵀJ) ẋ = −∇G` by linearly implicit Euler steps, which grow into
    Gauss–Newton steps. It takes any number of equations.

    Attributes:
        starts: The number of particles, each of which ends at one point. The first starts at `x0`.
        mass: μ.
        friction: g.
        isotropy: a, the fraction of the friction that is the same in every direction.
        least_squares: Whether to return every local minimum of `‖F‖` that is found, root or not.
        max_steps: The most steps of one particle.
    """

    starts: int = 256
    mass: float | Array = eqx.field(default=1.0, converter=as_data, kw_only=True)
    friction: float | Array = eqx.field(default=1.0, converter=as_data, kw_only=True)
    isotropy: float | Array = eqx.field(default=0.1, converter=as_data, kw_only=True)
    least_squares: bool = eqx.field(default=False, static=True, kw_only=True)

    def __check_init__(self) -> None:
        require_range(self, "mass", "friction", above=0)
        require_range(self, "isotropy", above=0, most=1)

    def init(self, system: System, x: Array) -> _NewtonState:
        """At rest."""
        return _NewtonState(x, jnp.zeros_like(x), jnp.full((), 0.05, x.dtype), jnp.zeros((), bool))

    def step(self, system: System, state: _NewtonState) -> _NewtonState:
        """One step, which is kept if it lowers the energy `G + μ ‖ẋ‖² / 2`, as the trajectory does."""
        problem, h, eps = system.problem, state.time_step, float(np.finfo(state.x.dtype).eps)
        residual, jacobian = system.linearised(state.x)
        free = ~problem.blocked(state.x, residual @ jacobian)
        # (α I + β JᵀJ) v = μ v₀ / h − 2 JᵀF
        alpha = self.mass / h + self.friction * self.isotropy
        beta = self.friction * (1 - self.isotropy) + 2 * h
        inertial_velocity = self.mass * state.velocity * free / (h * alpha)
        velocity = damped_solve(jacobian * free, -2 * residual / beta, alpha / beta, inertial_velocity)
        unclipped = state.x + h * velocity * system.unit
        x = problem.clip(unclipped)
        energy = residual @ residual + self.mass * state.velocity @ state.velocity / 2
        velocity = jnp.where(x == unclipped, velocity, 0)
        accepted = jnp.sum(system.residual(x) ** 2) + self.mass * velocity @ velocity / 2 < energy
        at_rest = ~jnp.any(state.velocity != 0)
        negligible = ~jnp.any(jnp.abs(x - state.x) > eps**0.75 * (jnp.abs(x) + eps**0.25 * system.unit))
        return _NewtonState(
            x=jnp.where(accepted, x, state.x),
            velocity=jnp.where(accepted, velocity, 0).astype(x.dtype),
            time_step=jnp.where(accepted, jnp.minimum(1.5 * h, eps**-2), h / 4),
            done=negligible & jnp.where(accepted, h > 1 / eps**0.25, at_rest),
        )

    def candidates(self, state: _NewtonState) -> tuple[Array, Array]:
        """Where the particle is."""
        return state.x[None], jnp.ones(1, bool)
