"""One start of `SnymanFatti`: a leap-frog trajectory and its auxiliary trajectories, (35) to (45).

A step is one evaluation. Slopes and velocities are in units of the box, in which the particle has unit mass.
Energies are measured from the best point, so that they keep their digits as the particle settles.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxtraj.base import noise
from jaxtraj.base.trees import Array, choose
from jaxtraj.core.flat import FlatProblem
from jaxtraj.core.method import LocalMethod
from jaxtraj.core.status import RUNNING, Status
from jaxtraj.search.snyman_fatti.evolution import Population
from jaxtraj.search.trajectories.landscape import reflected, units

_LONGEST_STEP = 0.2  # As a fraction of the box.
_ACCURACY = 0.1  # The drift in energy that a step aims for, as a fraction of the trajectory's depth.


class ParticlePoint(NamedTuple):
    """A point with its value, which is infinite where it or the slope is not finite."""

    x: Array
    fun: Array
    slope: Array


class ParticleState(NamedTuple):
    """The particle, the trajectory that it is on, and the best of all its trajectories."""

    here: ParticlePoint
    velocity: Array
    time_step: Array  # Δt
    energy: Array  # Kinetic and potential: what (36) conserves.
    origin: Array  # x_0
    lowest_velocity: Array  # The velocity at this trajectory's lowest point, ẋ_n
    lowest: Array  # That point's height, F_n
    reach: Array  # How far this trajectory has been from its origin.
    idle: Array  # Steps since its lowest point.
    candidates: Array  # Points still to try as the next origin; 0 during a trajectory.
    best: ParticlePoint
    trajectories: Array
    unit: Array
    seed: Array
    population: Population | None
    status: Array  # A particle that has settled claims nothing: it is `stalled`.

    @property
    def x(self) -> Array:
        """Where the particle is."""
        return self.here.x


class Particle(LocalMethod[ParticleState]):
    """Rolls without friction, and starts again with less energy, until it settles. See `SnymanFatti`."""

    climb: float | Array = 0.95
    patience: int = 30
    resolution: float | Array = 1e-3
    reenters: bool = eqx.field(default=False, static=True)
    population: int = eqx.field(default=0, static=True)

    def init(self, problem: FlatProblem, x: Array) -> ParticleState:
        """At rest. The first step evaluates the start."""
        zero, count = jnp.zeros((), x.dtype), jnp.zeros((), jnp.int32)
        unknown = ParticlePoint(x, zero + jnp.inf, jnp.zeros_like(x))
        return ParticleState(
            here=unknown,
            velocity=jnp.zeros_like(x),
            time_step=zero + jnp.inf,
            energy=zero + jnp.inf,
            origin=x,
            lowest_velocity=jnp.zeros_like(x),
            lowest=zero,
            reach=zero,
            idle=count,
            candidates=count + 1,
            best=unknown,
            trajectories=count,
            unit=units(problem, x),
            seed=noise.seed_of(x),
            population=Population.empty(self.population, x) if self.population else None,
            status=count + RUNNING,
        )

    def step(self, problem: FlatProblem, state: ParticleState) -> ParticleState:
        """Take a leap-frog step, or try a point as the origin of the next trajectory."""
        is_moving = state.candidates == 0
        # (42) in its synchronised form, which lets Δt change. From rest, the half kick is (43) with λ = 2.
        drift = state.velocity - state.here.slope * state.time_step / 2
        x, drift, jumped = self._within_bounds(problem, state, drift)
        point = _evaluated(problem, jnp.where(is_moving, x, self._candidate(problem, state)), state.unit)
        moved = self._leapfrog_step(state, point, drift, jumped)
        state = choose(is_moving, moved, self._try_origin(state, point))
        return state._replace(seed=noise.next_seed(state.seed))

    def _within_bounds(
        self, problem: FlatProblem, state: ParticleState, drift: Array
    ) -> tuple[Array, Array, bool | Array]:
        x = state.x + state.unit * drift * state.time_step
        if not self.reenters:
            return *reflected(problem, x, drift), False
        outside = (x < problem.lower) | (x > problem.upper)
        fractions = noise.uniform(state.seed, len(x), x.dtype)
        anywhere = problem.lower * (1 - fractions) + problem.upper * fractions
        return problem.clip(jnp.where(outside, anywhere, x)), drift, jnp.any(outside)

    def _leapfrog_step(
        self, state: ParticleState, point: ParticlePoint, drift: Array, jumped: bool | Array
    ) -> ParticleState:
        """Finish a step that has reached `point`, if its drift in energy is small enough, and adapt Δt."""
        velocity = drift - point.slope * state.time_step / 2
        level, kinetic = _height(point, state), _kinetic(velocity)
        depth = state.energy - jnp.minimum(state.lowest, level)
        error = jnp.where(jumped, 0, jnp.abs(level + kinetic - state.energy) / (_ACCURACY * depth))
        # From rest `depth` is 0 unless the step descends, so Δt is cut until it does, as the paper asks.
        accepted = (error <= 4) & (point.fun < jnp.inf)
        growth = jnp.where(accepted, jnp.clip(jax.lax.rsqrt(error), 0.5, 1.2), 0.3)

        # Long steps are cheap but drift in energy, so the speed is set by (36).
        kinetic_left = jnp.maximum(state.energy - level, 0)
        velocity *= jnp.sqrt(kinetic_left / jnp.where(kinetic > 0, kinetic, 1))
        lower = level < state.lowest
        moved = state._replace(
            here=point,
            velocity=velocity,
            lowest_velocity=jnp.where(lower, velocity, state.lowest_velocity),
            lowest=jnp.minimum(level, state.lowest),
            reach=jnp.maximum(state.reach, _distance(point.x, state.origin, state.unit)),
            idle=jnp.where(lower, -1, state.idle),
        )
        state = choose(accepted, _with_best(moved, point, level), state)
        time_step = _limited_time_step(state.time_step * growth, state)
        state = state._replace(idle=state.idle + 1, time_step=time_step)

        # With the energy conserved, (44) and (45) are one test.
        spent = accepted & (kinetic_left < (1 - self.climb) * depth)
        return choose(spent | (state.idle >= self.patience), self._end_trajectory(state), state)

    def _end_trajectory(self, state: ParticleState) -> ParticleState:
        """End a trajectory, and aim the next one by (38) and (39)."""
        population, candidates = state.population, jnp.ones_like(state.candidates)
        if population is not None:
            is_new = ~jnp.any(population.fun == state.best.fun)
            population = population.admit(state.best.x, jnp.where(is_new, state.best.fun, jnp.inf))
            candidates = jnp.where(population.can_breed(), population.members(), 1)
        return state._replace(
            velocity=state.lowest_velocity / 2,
            candidates=candidates,
            lowest=state.lowest + jnp.inf,
            population=population,
            status=jnp.where(state.reach <= self.resolution, Status.stalled, state.status).astype(jnp.int32),
        )

    def _candidate(self, problem: FlatProblem, state: ParticleState) -> Array:
        """The midpoint (38), or an offspring of each member of the population in turn."""
        middle = state.origin / 2 + state.best.x / 2
        if state.population is None:
            return middle
        parent = jnp.maximum(state.candidates - 1, 0)
        child = state.population.offspring(parent, noise.next_seed(state.seed, 1))
        return jnp.where(state.population.can_breed(), problem.clip(child), middle)

    def _try_origin(self, state: ParticleState, point: ParticlePoint) -> ParticleState:
        """Keep the lowest candidate, and set off from it once all are tried."""
        state = state._replace(best=choose(state.trajectories == 0, point, state.best))
        level = _height(point, state)
        state = choose(level < state.lowest, state._replace(lowest=level), state)._replace(
            here=choose((level < state.lowest) | (state.trajectories == 0), point, state.here)
        )
        state = _with_best(state, point, level)
        energy = state.lowest + _kinetic(state.velocity)
        launched = state._replace(
            time_step=_limited_time_step(state.time_step, state),
            energy=energy,
            origin=state.x,
            lowest_velocity=state.velocity,
            reach=jnp.zeros_like(state.reach),
            idle=jnp.zeros_like(state.idle),
            candidates=jnp.zeros_like(state.candidates),
            trajectories=state.trajectories + 1,
            population=state.population and state.population.admit(state.x, state.here.fun),
        )
        # An origin on a ridge would leave the level set of Theorem 2, so the distance is halved again.
        halved = state._replace(origin=point.x, lowest=state.lowest + jnp.inf)
        low_enough = state.lowest <= state.energy
        if state.population is not None:
            low_enough |= state.population.can_breed() & (state.lowest < jnp.inf)
        waiting = state._replace(candidates=state.candidates - 1)
        state = choose(state.candidates > 1, waiting, choose(low_enough, launched, halved))
        undefined = state.best.fun == jnp.inf
        return state._replace(status=jnp.where(undefined, Status.nonfinite, state.status).astype(jnp.int32))

    def result(self, problem: FlatProblem, state: ParticleState) -> tuple[Array, None]:
        """The lowest point of all the trajectories."""
        return state.best.x, None

    def series(self, problem: FlatProblem, state: ParticleState) -> dict[str, Array]:
        """The total energy, Δt, and the number of the trajectory."""
        energy = state.best.fun + state.energy
        return {"energy": energy, "time_step": state.time_step, "leg": state.trajectories}

    def counts(self, problem: FlatProblem, state: ParticleState, steps: Array) -> dict[str, Array]:
        """One value and one gradient a step."""
        return {"fun_evals": steps, "grad_evals": steps, "trajectories": state.trajectories}


def _evaluated(problem: FlatProblem, x: Array, unit: Array) -> ParticlePoint:
    fun, gradient = jax.value_and_grad(problem.objective)(x)
    slope = jnp.where(unit > 0, gradient * unit, 0)
    finite = jnp.isfinite(fun + jnp.sum(slope))
    return ParticlePoint(x, jnp.where(finite, fun, jnp.inf), slope)


def _height(point: ParticlePoint, state: ParticleState) -> Array:
    """A point's value above the best point's.

    Where rounding hides that difference, the work of the force between them (24) is used in its place.
    """
    best, difference = state.best, point.fun - state.best.fun
    unit = jnp.where(state.unit > 0, state.unit, 1)
    work = jnp.sum((point.slope + best.slope) * (point.x - best.x) / unit) / 2
    hidden = jnp.abs(difference) + jnp.abs(work) < 256 * np.finfo(point.x.dtype).eps * jnp.abs(best.fun)
    return jnp.where(hidden, work, difference)


def _with_best(state: ParticleState, point: ParticlePoint, level: Array) -> ParticleState:
    """Keep `point` if it is the best so far. Energies are measured from the best, so they shift too."""
    fall = jnp.minimum(level, 0)
    best = choose(level < 0, point, state.best)
    return state._replace(best=best, energy=state.energy - fall, lowest=state.lowest - fall)


def _limited_time_step(time_step: Array, state: ParticleState) -> Array:
    """Δt, cut so that neither the speed nor the force carries the particle too far in a step."""
    speed, force = jnp.max(jnp.abs(state.velocity)), jnp.max(jnp.abs(state.here.slope))
    pace = jnp.maximum(speed + jnp.sqrt(force * _LONGEST_STEP / 2), np.finfo(speed.dtype).tiny ** 0.5)
    return jnp.minimum(time_step, _LONGEST_STEP / pace)


def _kinetic(velocity: Array) -> Array:
    return jnp.sum(velocity**2) / 2


def _distance(a: Array, b: Array, unit: Array) -> Array:
    return jnp.max(jnp.abs(a - b) / jnp.where(unit > 0, unit, 1))
