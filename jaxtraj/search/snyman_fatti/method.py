"""`SnymanFatti`: its options, its variants and its Bayesian stop."""

import functools
from typing import Any, Self

import equinox as eqx
import numpy as np

from jaxtraj.backend.compiling import compiled
from jaxtraj.base.options import as_data, require_count, require_range
from jaxtraj.base.trees import Array
from jaxtraj.core.flat import FlatProblem
from jaxtraj.core.method import LocalMethod
from jaxtraj.core.runs import FlatRuns
from jaxtraj.core.starts import spread
from jaxtraj.search.snyman_fatti.evolution import FEWEST_MEMBERS
from jaxtraj.search.snyman_fatti.particle import Particle
from jaxtraj.search.trajectories.rounds import Explored, TrajectorySearch, follow

# The local method takes over from a trajectory that stays within this fraction of the box.
_NEIGHBOURHOOD = 1e-3


class SnymanFatti(TrajectorySearch[None]):
    """Multistart of frictionless particles, which can roll through one basin into a lower one.

    Snyman and Fatti (1987), as (35) to (47) of the survey by Alexandropoulos, Pardalos and Vrahatis (2019).
    It suits smooth functions whose minima get lower towards the global one. `local=None` gives the original
    method, and `modified()` gives SF-M. With constraints it is SFCON.

    By default `local` takes over once a trajectory stays within a thousandth of the box. The hybrid's
    population holds the starts and best points of a particle's trajectories (54), and breeds once it has four
    members, by DE/rand/1/bin with `F = 0.8` and `CR = 0.5`.

    Attributes:
        starts: The starts of one round. The first of all is `x0`.
        confidence: The search ends when (47) reaches this. With 1 it runs every round.
        climb: κ. A trajectory ends when it has climbed this fraction of the way back to its energy.
        patience: It also ends after this many steps with no lower point.
        at_bounds: "reflect", or "reenter" to draw a variable afresh when it leaves the box, as SF-M does.
        population: If not 0, differential evolution on this many points proposes the auxiliary trajectories.
        max_steps: The most evaluations for all the trajectories of one start.
        record: Whether to keep the trajectories of the best start, with their `energy`, `time_step` and
            `leg`.
    """

    starts: int = 16
    confidence: float | Array = eqx.field(default=0.99, converter=as_data, kw_only=True)
    climb: float | Array = eqx.field(default=0.95, converter=as_data, kw_only=True)
    patience: int = eqx.field(default=30, kw_only=True)
    at_bounds: str = eqx.field(default="reflect", static=True, kw_only=True)
    population: int = eqx.field(default=0, kw_only=True)
    max_steps: int = eqx.field(default=3000, kw_only=True)
    record: bool = eqx.field(default=False, kw_only=True)

    def __check_init__(self) -> None:
        for name in ("starts", "patience", "max_steps"):
            require_count(name, getattr(self, name))
        require_range(self, "climb", above=0, below=1)
        require_range(self, "confidence", above=0, most=1)
        if self.at_bounds not in ("reflect", "reenter"):
            raise ValueError(f"`at_bounds` must be reflect or reenter, not {self.at_bounds!r}.")
        is_whole = type(self.population) is int
        if not (is_whole and (self.population == 0 or self.population >= FEWEST_MEMBERS)):
            raise ValueError(f"`population` must be 0, or a whole number from 4 up, not {self.population!r}.")

    @classmethod
    def modified(cls, **options: Any) -> Self:
        """SF-M: a global phase that re-enters the box at random, and a local phase of leap-frog steps."""
        return cls(**({"local": _local_phase(), "at_bounds": "reenter"} | options))

    @property
    def needs_box(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        """Only to re-enter it."""
        return self.at_bounds == "reenter"

    def refiner(self, problem: FlatProblem) -> LocalMethod:
        """With constraints and no local method that takes them, the later phases of SFCON."""
        if not problem.rows or (self.local is not None and self.local.takes_constraints):
            return super().refiner(problem)
        from jaxtraj.local.penalty import Penalty

        return Penalty(self.local or _local_phase())

    def batch_size(self, problem: FlatProblem) -> int:
        """One point a start."""
        return self.starts

    def begin(self, landscape: FlatProblem, key: Array) -> None:
        """Nothing is remembered: (47) needs independent starts."""

    def explore(
        self, landscape: FlatProblem, memory: None, key: Array, number: Array, due: Array
    ) -> tuple[None, Explored]:
        """Roll a particle from each of a fresh set of starts."""
        alone = self.local is None
        particle = Particle(
            self.climb,
            self.patience,
            16 * float(np.finfo(landscape.dtype).eps) if alone else _NEIGHBOURHOOD,
            reenters=self.at_bounds == "reenter",
            population=self.population,
            max_steps=self.max_steps,
            record=self.record,
        )
        return None, follow(particle, landscape, spread(landscape, key, self.starts, number), due)

    def review(
        self, landscape: FlatProblem, memory: None, new: FlatRuns, runs: FlatRuns
    ) -> tuple[None, Array]:
        """The Bayesian stop."""
        return None, (runs.confidence() >= self.confidence) & (self.confidence < 1)

    def estimate(self, runs: FlatRuns) -> Array:
        """(47)."""
        return _confidence(runs)


@functools.cache
def _local_phase() -> LocalMethod:
    """LFOP1(b), with a first step short enough to stay in its basin. One object, so that it compiles once."""
    from jaxtraj import optim  # These load optax, which the other variants do without.
    from jaxtraj.local.optax import Optax

    return Optax(optim.leapfrog(0.01), max_steps=3000)


_confidence = compiled(FlatRuns.confidence)
