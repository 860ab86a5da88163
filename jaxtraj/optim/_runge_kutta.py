"""Explicit Runge–Kutta steps of the gradient flow."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxtraj.base.options import require_number
from jaxtraj.base.trees import PyTree
from jaxtraj.optim._counting import Evaluations, counted
from jaxtraj.optim.arguments import rate_at, require, require_rate, transformation, with_keywords
from jaxtraj.optim.trees import combine


class RungeKuttaState(NamedTuple):
    """The state of `runge_kutta`."""

    count: Array  # pyright: ignore[reportIncompatibleMethodOverride]
    evaluations: Evaluations


def runge_kutta(
    learning_rate: optax.ScalarOrSchedule, c2: float | Array = 0.5, solver: object = None
) -> optax.GradientTransformationExtraArgs:
    """Follows `dx/dt = −∇f` by an explicit Runge–Kutta method. It needs `params` and `value_fn`.

    Later stages differentiate `value_fn`, so a transformation earlier in a chain, such as clipping, acts on
    the first stage alone.

    Args:
        learning_rate: The time step h.
        c2: Chooses from the second-order family (76): 1/2 is the midpoint rule, 1 is Heun's and 2/3 is
            Ralston's.
        solver: An explicit Runge–Kutta solver of diffrax, such as `diffrax.Tsit5()`, or a
            `diffrax.ButcherTableau`, to use in place of that family.
    """
    require_rate(learning_rate)
    require_number("c2", c2, above=0)
    stages, weights = ([[c2]], [1 - 1 / (2 * c2), 1 / (2 * c2)]) if solver is None else _coefficients(solver)

    def init(params: optax.Params) -> RungeKuttaState:
        return RungeKuttaState(jnp.zeros((), jnp.int32), counted())

    def update(
        updates: PyTree, state: RungeKuttaState, params: PyTree = None, **extra: PyTree
    ) -> tuple[optax.Updates, RungeKuttaState]:
        value_fn = extra.pop("value_fn", None)
        require("runge_kutta", params=params, value_fn=value_fn)
        gradient = jax.grad(with_keywords(value_fn, extra))
        time_step, slopes = rate_at(learning_rate, state.count, params), [updates]

        def terms(row: Sequence[float | Array]) -> list[tuple[Array, PyTree]]:
            return [(-time_step * entry, slope) for entry, slope in zip(row, slopes)]

        for row in stages:
            slopes.append(gradient(combine((1, params), *terms(row))))
        spent = counted(len(stages), len(stages))
        count = jnp.asarray(optax.safe_increment(state.count))
        return combine(*terms(weights)), RungeKuttaState(count, spent)

    return transformation(init, update)


def _coefficients(solver: object) -> tuple[list[list[float]], list[float]]:
    """The rows of a tableau and its weights, without the last stages if only the error estimate uses them."""
    import diffrax  # Slow to import, and only this option needs it.

    if isinstance(solver, diffrax.Euler):
        return [], [1.0]
    tableau = getattr(solver, "tableau", solver)
    if not isinstance(tableau, diffrax.ButcherTableau) or tableau.implicit:
        raise ValueError(
            f"`solver` must be an explicit Runge–Kutta solver or tableau of diffrax, not {solver!r}."
        )
    weights = np.trim_zeros(tableau.b_sol, "b").tolist()
    return [row.tolist() for row in tableau.a_lower[: len(weights) - 1]], weights
