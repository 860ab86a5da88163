"""A linearly implicit solver for diffrax."""

import abc
from collections.abc import Callable
from typing import ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import lu_factor, lu_solve

from jaxtraj.base.trees import Array, PyTree

# RODAS3. Stage i solves (I/γ − hJ) k_i = h f(t + α_i h, y + Σ a_ij k_j) + Σ c_ij k_j + γ_i h² ∂f/∂t.
_GAMMA = 0.5
_POINTS = np.array([[0, 0, 0, 0], [0, 0, 0, 0], [2, 0, 0, 0], [2, 0, 1, 0]])  # a
_COUPLINGS = np.array([[0, 0, 0, 0], [4, 0, 0, 0], [1, -1, 0, 0], [1, -1, -8 / 3, 0]])  # c
_TIMES = np.array([0, 0, 1, 1])  # α
_DRIFTS = np.array([0.5, 1.5, 0, 0])  # γ_i


class StructuredTerm(diffrax.AbstractTerm):
    """An autonomous ODE in one vector that solves the linear systems of `Rosenbrock` itself."""

    def contr(self, t0: float | Array, t1: float | Array, **kwargs: object) -> float | Array:
        """The length of the step."""
        return t1 - t0

    def prod(self, vf: Array, control: float | Array) -> Array:
        """The change over a step at a constant velocity."""
        return vf * control

    @abc.abstractmethod
    def factor(self, shift: float | Array) -> Callable[[Array], Array]:
        """A function that solves with `shift I − J`, for `J` where the step begins. NaN refuses the step."""


class Rosenbrock(diffrax.AbstractAdaptiveSolver):
    """RODAS3: an L-stable Rosenbrock method of order 3, with an error estimate of order 2.

    A step takes one Jacobian, one factorisation and four linear solves. It has no inner iteration, so the
    lanes of a batch all do the same work. It is a solver for any stiff ODE, and works in `diffeqsolve`.
    """

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar = diffrax.ThirdOrderHermitePolynomialInterpolation
    stages: ClassVar[int] = len(_TIMES)

    def order(self, terms: diffrax.AbstractTerm) -> int:
        """The order of convergence."""
        return 3

    def init(
        self, terms: diffrax.AbstractTerm, t0: float | Array, t1: float | Array, y0: PyTree, args: PyTree
    ) -> None:
        """Nothing is kept between steps."""

    def func(self, terms: diffrax.AbstractTerm, t0: float | Array, y0: PyTree, args: PyTree) -> PyTree:
        """The vector field."""
        return terms.vf(t0, y0, args)

    def step(
        self,
        terms: diffrax.AbstractTerm,
        t0: float | Array,
        t1: float | Array,
        y0: PyTree,
        args: PyTree,
        solver_state: None,
        made_jump: bool | Array,
    ) -> tuple[PyTree, PyTree, dict[str, PyTree], None, diffrax.RESULTS]:
        """One step from `t0` to `t1`."""
        start, unravel = ravel_pytree(y0)
        control = terms.contr(t0, t1)

        def change(fraction: Array, y: jax.Array) -> jax.Array:
            """`h f`, at a fraction of the way through the step."""
            velocity = terms.vf_prod(t0 + fraction * (t1 - t0), unravel(y), args, control)
            return ravel_pytree(velocity)[0].astype(start.dtype)

        zero = jnp.zeros((), start.dtype)
        solve, drift = _linearised(terms, change, zero, start, control)

        def stage(slopes: jax.Array, row: tuple[Array, ...]) -> tuple[jax.Array, None]:
            is_this_stage, points, couplings, fraction, drifts = row
            point = start + jnp.sum(points[:, None] * slopes, axis=0)
            target = change(fraction, point) + jnp.sum(couplings[:, None] * slopes, axis=0) + drifts * drift
            return jnp.where(is_this_stage[:, None] > 0, solve(target), slopes), None

        # A loop evaluates the field once more than the tableau needs, but compiles it only once.
        tableau = [np.eye(self.stages), _POINTS, _COUPLINGS, _TIMES, _DRIFTS]
        empty = jnp.zeros((self.stages, len(start)), start.dtype)
        slopes, _ = lax.scan(stage, empty, tuple(part.astype(start.dtype) for part in tableau))
        end = start + 2 * slopes[0] + slopes[2] + slopes[3]
        y1, k0, k1 = map(unravel, (end, change(zero, start), change(zero + 1, end)))
        return y1, unravel(slopes[3]), dict(y0=y0, y1=y1, k0=k0, k1=k1), None, diffrax.RESULTS.successful


def _linearised(
    terms: diffrax.AbstractTerm,
    change: Callable[[Array, jax.Array], Array],
    zero: Array,
    y: jax.Array,
    control: float | Array,
) -> tuple[Callable[[Array], Array], float | Array]:
    """A function that solves with `I/γ − hJ`, and `h² ∂f/∂t`."""
    if isinstance(terms, StructuredTerm):
        solve = terms.factor(1 / (_GAMMA * control))
        return lambda target: solve(target / control), 0
    drift, jacobian = jax.jacfwd(change, (0, 1))(zero, y)
    factors = lu_factor(jnp.eye(len(y), dtype=y.dtype) / _GAMMA - jacobian)
    return lambda target: lu_solve(factors, target), drift
