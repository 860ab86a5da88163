"""Any diffrax solver under diffrax's step control, one attempted step at a time."""

import dataclasses
import numbers
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxtraj.base.trees import Array, PyTree, choose, is_array, is_float
from jaxtraj.local.lagrangian_flow.rosenbrock import Rosenbrock


class Stepping(NamedTuple):
    """What the solver and the controller keep between steps."""

    size: Array  # Of the next step.
    solver: PyTree
    controller: PyTree
    time: Array | None  # For a solver that remembers when its last steps were.


class TrialStep(NamedTuple):
    """A step that is not yet kept or rejected."""

    size: Array
    end: Array
    error: Array
    solver: PyTree
    succeeded: bool | Array


class Integrator:
    """A solver with its tolerances. One that has no error estimate keeps to the first size of step."""

    def __init__(self, solver: diffrax.AbstractSolver, rtol: float | Array, atol: float | Array) -> None:
        self._controller = diffrax.PIDController(rtol=rtol, atol=atol, norm=_largest, factormax=5.0)
        self._solver = _with_tolerances(solver, rtol, atol)
        self.is_adaptive = isinstance(solver, diffrax.AbstractAdaptiveSolver)

    def begin(self, term: diffrax.AbstractTerm, y: Array, size: Array) -> Stepping:
        """Before the first step."""
        zero = jnp.zeros_like(size)
        _, controller = self._controller.init(term, zero, size, y, size, None, self._solver.func, None)
        kept = (self._solver.init(term, zero, size, y, None), controller)
        solver, controller = jax.tree.map(jnp.asarray, kept)
        # Whatever it keeps besides points and slopes may be a time.
        keeps_time = any(is_float(leaf) and leaf.shape != y.shape for leaf in jax.tree.leaves(solver))
        return Stepping(size, solver, controller, zero if keeps_time else None)

    def attempt(self, term: diffrax.AbstractTerm, y: Array, stepping: Stepping, longest: Array) -> TrialStep:
        """Try a step of at most `longest`, from the term's time 0.

        Unless the solver keeps time, its clock starts at 0 too, so that a short step is not lost in rounding.
        """
        size = jnp.minimum(stepping.size, longest)
        now = jnp.zeros_like(size) if stepping.time is None else stepping.time
        clocked = (
            term if stepping.time is None else diffrax.ODETerm(lambda t, y, _: term.vf(t - now, y, None))
        )
        # The caller may have changed the field since the last step, so the solver must not reuse a slope.
        end, error, _, solver, result = self._solver.step(
            clocked, now, now + size, y, None, stepping.solver, True
        )
        error = jnp.zeros_like(y) if error is None or not self.is_adaptive else error
        return TrialStep(size, end, error, solver, result == diffrax.RESULTS.successful)

    def accept_or_reject(
        self,
        term: diffrax.AbstractTerm,
        y: Array,
        stepping: Stepping,
        attempt: TrialStep,
        is_usable: bool | Array = True,
    ) -> tuple[Array, Stepping]:
        """Whether to keep an attempt, and the stepping after it."""
        size, end, error, _, succeeded = attempt
        is_usable = is_usable & succeeded & jnp.all(jnp.isfinite(end + error))
        if not self.is_adaptive:
            return is_usable, _after(stepping, attempt, is_usable)
        if not step_cost(self._solver).jacobians:
            error *= self._strictness(y, end)
        end, error = jnp.where(is_usable, end, y), jnp.where(is_usable, error, np.inf)
        order = self._solver.error_order(term)
        assert order is not None
        keep, now, then, _, controller, _ = self._controller.adapt_step_size(
            jnp.zeros_like(size), size, y, end, None, error, order, stepping.controller
        )
        # A step that was cut short to meet `longest` says nothing against a longer one.
        following = jnp.where(keep, jnp.maximum(then - now, stepping.size), then - now).astype(size.dtype)
        stepping = _after(stepping, attempt, keep)._replace(size=following, controller=controller)
        return jnp.asarray(keep), stepping

    def _strictness(self, y: Array, end: Array) -> Array:
        """What multiplies an explicit solver's error, so that it must also be small beside the step's move.

        Otherwise such a solver oscillates at the edge of its stability, as widely as the tolerance allows,
        and never comes to rest.
        """
        limits = np.finfo(y.dtype)
        allowed = 0.01 * _largest(end - y) + limits.eps * _largest(y) + limits.tiny**0.5
        return jnp.maximum((self._controller.atol + self._controller.rtol * jnp.abs(y)) / allowed, 1)


class StepCost(NamedTuple):
    """Evaluations of the vector field, and of its Jacobian."""

    fields: int
    jacobians: int


def step_cost(solver: diffrax.AbstractSolver) -> StepCost:
    """The cost of a step. diffrax does not count a root finder's, so an implicit stage counts once."""
    if isinstance(solver, diffrax.HalfSolver):
        return StepCost(*(3 * count for count in step_cost(solver.solver)))
    if isinstance(solver, Rosenbrock):
        return StepCost(solver.stages, 1)
    stages = getattr(getattr(solver, "tableau", None), "num_stages", 1)
    return StepCost(stages, int(isinstance(solver, diffrax.AbstractImplicitSolver)))


def require_solver(solver: object) -> None:
    """Raise `TypeError` unless an option is a diffrax solver for a plain ODE."""
    if not isinstance(solver, diffrax.AbstractSolver):
        raise TypeError(f"`solver` must be a diffrax solver such as `diffrax.Tsit5()`, not {solver!r}.")
    if solver.term_structure not in (diffrax.AbstractTerm, diffrax.ODETerm):
        raise TypeError(
            f"`solver` must take a single ODE term, but {type(solver).__name__} is for a split or stochastic "
            "equation. Use `Rosenbrock()`, or one such as `diffrax.Tsit5()` or `diffrax.Kvaerno3()`."
        )


def _after(stepping: Stepping, attempt: TrialStep, keep: bool | Array) -> Stepping:
    time = None if stepping.time is None else stepping.time + jnp.where(keep, attempt.size, 0)
    return stepping._replace(solver=choose(keep, attempt.solver, stepping.solver), time=time)


def _largest(errors: Array) -> Array:
    # Not the root mean square, which the many multipliers that rest at zero would dilute.
    return jnp.max(jnp.abs(errors))


def _with_tolerances(
    solver: diffrax.AbstractSolver, rtol: float | Array, atol: float | Array
) -> diffrax.AbstractSolver:
    """An implicit solver's root finder takes the controller's tolerances by default, as in `diffeqsolve`."""
    if not isinstance(solver, diffrax.AbstractImplicitSolver):
        return solver
    if isinstance(solver, diffrax.AbstractWrappedSolver):
        return eqx.tree_at(lambda outer: outer.solver, solver, _with_tolerances(solver.solver, rtol, atol))
    finder: Any = solver.root_finder
    if isinstance(finder.rtol, numbers.Real) or is_array(finder.rtol):
        return solver
    finder = dataclasses.replace(finder, rtol=rtol, atol=atol, norm=_largest)
    return eqx.tree_at(lambda outer: outer.root_finder, solver, finder)
