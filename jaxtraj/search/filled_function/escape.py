"""The filled function of Wang, Shang and Zhang (2010), and a descent of it."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp

from jaxtraj.base.trees import Array, PyTree
from jaxtraj.core.flat import FlatProblem
from jaxtraj.core.method import LocalMethod
from jaxtraj.core.status import RUNNING, Status

SHAPES: dict[str, Callable[[Array], Array]] = {
    "log": jnp.log1p,
    "ratio": lambda t: t / (1 + t),
    "exp": lambda t: -jnp.expm1(-t),
}
_PATIENCE = 4  # Steps with no move, after which a descent is over.


def filled_value(
    rise: float | Array,
    distance: float | Array,
    steepness: float | Array,
    margin: float | Array,
    shape: str = "log",
) -> Array:
    """Equation (3.1): `φ(q |f(x) − f(x*) + r|) / (1 + q ‖x − x*‖)`.

    Args:
        rise: `f(x) − f(x*)`.
        distance: `‖x − x*‖`.
        steepness: q.
        margin: r.
        shape: φ: "log" for `ln(1 + t)`, "ratio" for `t / (1 + t)`, or "exp" for `1 − exp(−t)`.
    """
    return SHAPES[shape](steepness * jnp.abs(rise + margin)) / (1 + steepness * distance)


class EscapeState(NamedTuple):
    """The local method's state, and what tells that its descent is over."""

    inner: PyTree
    inside: Array  # For each bound, whether the start was clear of it.
    idle: Array

    @property
    def x(self) -> Array:
        """The point."""
        return self.inner.x


class Escape(LocalMethod[EscapeState]):
    """Runs `local` until it meets a negative value, reaches a bound, or rests."""

    local: LocalMethod
    max_steps: int = eqx.field(default=40, kw_only=True)

    def suited_to(self, problem: FlatProblem) -> LocalMethod:
        """The same, around the variant of `local` for this problem."""
        return dataclasses.replace(self, local=self.local.suited_to(problem))

    def lanes(self, problem: FlatProblem) -> int:
        """As many as `local` takes."""
        return self.local.lanes(problem)

    def init(self, problem: FlatProblem, x: Array) -> EscapeState:
        """A minimum may itself lie on a bound, which then does not end the descent."""
        return EscapeState(self.local.init(problem, x), _inside(problem, x), jnp.zeros((), jnp.int32))

    def step(self, problem: FlatProblem, state: EscapeState) -> EscapeState:
        """A step of `local`."""
        inner = self.local.step(problem, state.inner)
        return EscapeState(inner, state.inside, jnp.where(jnp.any(inner.x != state.x), 0, state.idle + 1))

    def test(self, problem: FlatProblem, state: EscapeState) -> Array:
        """`converged` stands for a lower point."""
        over = (state.idle >= _PATIENCE) | jnp.any(state.inside & ~_inside(problem, state.x))
        over |= self.local.test(problem, state.inner) != RUNNING
        is_lower = problem.objective(state.x) < 0
        return jnp.where(is_lower, Status.converged, jnp.where(over, Status.stalled, RUNNING))

    def counts(self, problem: FlatProblem, state: EscapeState, steps: Array) -> dict[str, Array]:
        """Those of `local`, and a value for each test."""
        counts = self.local.counts(problem, state.inner, steps)
        return counts | {"fun_evals": counts["fun_evals"] + steps}


def _inside(problem: FlatProblem, x: Array) -> Array:
    return jnp.stack([x > problem.lower, x < problem.upper])
