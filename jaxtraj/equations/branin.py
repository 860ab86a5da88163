"""Branin's method (1972): the Newton trajectory, (8) of the 2019 survey."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp

from jaxtraj.base.options import require_count
from jaxtraj.base.trees import Array, choose
from jaxtraj.core.flat import FlatProblem
from jaxtraj.equations.system import RootMethod, System

# Lengths are fractions of the box.
_FIRST_STEP, _LONGEST_STEP, _SHORTEST_STEP = 0.005, 0.03, 1e-6
# A curve is followed this far outside, on the values at the bound, to see a root that lies on it.
_MARGIN = 1e-3


class _BraninState(NamedTuple):
    x: Array
    tangent: Array  # In x and then in λ; of unit length in x.
    level: Array  # λ
    length: Array  # Of the next step.
    direction: Array  # The direction of F, which (7) keeps.
    start: Array  # This and the next two are kept for following the curve the other way.
    first_tangent: Array
    first_level: Array
    travelled: Array  # The arc length since `start`.
    second_half: Array  # Whether the curve is being followed the other way.
    found: Array  # The candidates for roots, in its first `found_count` rows.
    found_count: Array
    done: Array


class Branin(RootMethod[_BraninState]):
    """Follows the curve on which `F(x)` keeps its direction, and notes each root that it passes.

    That curve is the path of `ẋ = ∓J⁻¹F`. It is followed by its length, as the solutions of `F(x) = λ F(x₀)`,
    so the changes of sign at a singular Jacobian and at a root need no special step. Each curve is followed
    both ways, until it leaves the box or closes. The system must be square.

    Attributes:
        starts: The number of curves. The first passes through `x0`.
        roots_per_start: The most roots that one curve notes.
        max_steps: The most steps along one curve.
    """

    roots_per_start: int = eqx.field(default=16, kw_only=True)

    def __check_init__(self) -> None:
        require_count("roots_per_start", self.roots_per_start)

    def check(self, problem: FlatProblem) -> None:
        """Refuse a system that is not square."""
        if problem.rows != problem.size:
            raise ValueError(
                f"Branin needs as many equations as variables, but `fun` has {problem.rows} and `x` has "
                f"{problem.size}. Use InertialNewton."
            )

    def init(self, system: System, x: Array) -> _BraninState:
        """Set off as Newton's method would."""
        residual, jacobian = system.linearised(x)
        level = jnp.linalg.norm(residual)
        direction = jnp.where(level > 0, residual / level, len(x) ** -0.5)
        # The last column of Q spans the null space, even where J is singular.
        tangent = jnp.linalg.qr(jnp.column_stack([jacobian, -direction]).T, mode="complete")[0][:, -1]
        tangent = _unit_in_x(jnp.where(tangent[-1] > 0, -tangent, tangent))
        zero = jnp.zeros_like(level)
        # The start is a candidate too: Newton's steps from it find a root at which λ only touches zero.
        found = jnp.broadcast_to(x, (self.roots_per_start + 1, len(x)))
        return _BraninState(
            x, tangent, level, zero + _FIRST_STEP, direction, x, tangent, level, zero, zero > 0, found,
            jnp.ones((), jnp.int32), ~jnp.isfinite(tangent.sum()),
        )  # fmt: skip

    def step(self, system: System, state: _BraninState) -> _BraninState:
        """Predict along the tangent, and correct by one Newton step across it."""
        unit, problem = system.unit, system.problem
        guess = state.x + state.length * state.tangent[:-1] * unit
        guess_level, inside = state.level + state.length * state.tangent[-1], problem.clip(guess)
        residual, jacobian = system.linearised(inside)
        residual += jacobian @ _in_units(guess - inside, unit)
        across = jnp.asarray(state.tangent).at[-1].set(0)  # Keeps the correction normal to the tangent.
        matrix = jnp.vstack([jnp.column_stack([jacobian, -state.direction]), across])
        right_side = jnp.append(guess_level * state.direction - residual, 0)
        last = jnp.zeros_like(right_side).at[-1].set(1)
        correction, tangent = jnp.linalg.solve(matrix, jnp.column_stack([right_side, last])).T
        tangent = _unit_in_x(tangent)
        x, level = guess + correction[:-1] * unit, guess_level + correction[-1]

        # The curve must turn little, and λ be as predicted, or a pair of roots may hide in the step.
        level_size = jnp.maximum(jnp.abs(level), jnp.abs(state.level))
        level_error = jnp.abs(correction[-1]) + state.length * jnp.abs(tangent[-1] - state.tangent[-1]) / 2
        turn = jnp.linalg.norm(tangent[:-1] - state.tangent[:-1])
        turn += jnp.linalg.norm(correction[:-1]) / state.length
        shortest = state.length <= _SHORTEST_STEP
        level_ratio = jnp.where(shortest, 0, jnp.sqrt(level_error / (0.25 * level_size)))
        error_ratio = jnp.maximum(turn / 0.3, level_ratio)
        accepted = error_ratio <= 2
        length = state.length * jnp.where(accepted, jnp.clip(1 / error_ratio, 0.5, 2), 0.3)
        moved = self._record_roots(state, x, level, tangent)._replace(
            x=x, tangent=tangent, level=level, travelled=state.travelled + state.length
        )
        new = choose(accepted, moved, state)
        new = new._replace(length=jnp.clip(length, _SHORTEST_STEP, _LONGEST_STEP))

        outside = jnp.max(jnp.abs(_in_units(new.x - problem.clip(new.x), unit))) > _MARGIN
        is_at_start = jnp.linalg.norm(_in_units(new.x - state.start, unit)) < 0.6 * state.length
        closed = accepted & is_at_start & (state.travelled > 4 * state.length)
        return self._turn_back_or_stop(new, outside | (shortest & ~accepted), closed)

    def _record_roots(self, state: _BraninState, x: Array, level: Array, tangent: Array) -> _BraninState:
        """Add a candidate if λ has crossed or touched zero in this step."""
        crosses = (level > 0) != (state.level > 0)
        # At a double root λ turns round without crossing. Steps shrink as they near one.
        turns = (tangent[-1] * level > 0) & (state.tangent[-1] * state.level < 0)
        touches = turns & (jnp.abs(level) <= 4 * state.length * jnp.abs(tangent[-1] - state.tangent[-1]))
        fraction = jnp.where(crosses, state.level / (state.level - level), 0.5)
        noted = crosses | touches
        here = noted & (jnp.arange(len(state.found)) == state.found_count)
        found = jnp.where(here[:, None], state.x + fraction * (x - state.x), state.found)
        return state._replace(found=found, found_count=state.found_count + noted)

    def _turn_back_or_stop(self, state: _BraninState, ended: Array, closed: Array) -> _BraninState:
        """Where the first half of a curve ends, go back to the start and take the other."""
        back = state._replace(
            x=state.start,
            tangent=-state.first_tangent,
            level=state.first_level,
            length=jnp.full_like(state.length, _FIRST_STEP),
            travelled=jnp.zeros_like(state.travelled),
            second_half=jnp.ones_like(state.second_half),
        )
        done = closed | (ended & state.second_half) | (state.found_count >= len(state.found))
        return choose(ended & ~done, back, state)._replace(done=done)

    def candidates(self, state: _BraninState) -> tuple[Array, Array]:
        """The start, and the points at which λ met zero."""
        return state.found, jnp.arange(len(state.found)) < state.found_count


def _unit_in_x(tangent: Array) -> Array:
    return tangent / jnp.linalg.norm(tangent[:-1])


def _in_units(offset: Array, unit: Array) -> Array:
    return offset / jnp.where(unit > 0, unit, 1)
