"""The options of `Novel`, and their checks."""

from typing import Any

import diffrax
import equinox as eqx

from jaxtraj.base.options import as_data, as_switch, require_count, require_range
from jaxtraj.base.trees import Array, PyTree, is_traced
from jaxtraj.core.method import GlobalMethod, LocalMethod, require_local
from jaxtraj.local.interior_flow import InteriorFlow
from jaxtraj.local.lagrangian_flow.integrator import require_solver
from jaxtraj.local.lagrangian_flow.rosenbrock import Rosenbrock
from jaxtraj.local.lagrangian_terms import require_form
from jaxtraj.local.weight_adaptation import require_adaptation


class NovelOptions(GlobalMethod):
    """The options of `Novel`, which describes them."""

    local: LocalMethod | None = InteriorFlow()
    starts: int = 100
    search_range: PyTree = None
    solver: diffrax.AbstractSolver | str = Rosenbrock()
    stages: int = 3
    samples: int = 20
    time_step: float | Array = eqx.field(default=0.025, converter=as_data)
    descent: float | Array = eqx.field(default=1.0, converter=as_data)
    pull: float | Array = eqx.field(default=20.0, converter=as_data)
    threshold: float | Array = eqx.field(default=0.1, converter=as_data)
    # Where these are None, `Novel.flattened` fills them in before they are read.
    weight: Any = eqx.field(default=None, converter=as_data)
    inequality: Any = eqx.field(default=None, static=True)
    rounds: int = 6
    record: bool = False
    adaptive: Any = eqx.field(default=None, converter=lambda v: v if v is None else as_switch(v))
    adaptation: Any = None

    def __check_init__(self) -> None:
        require_local("local", self.local, optional=True)
        for name in ("starts", "stages", "samples", "rounds"):
            require_count(name, getattr(self, name))
        require_range(self, "time_step", "pull", "threshold", above=0)
        require_range(self, "descent", least=0)
        if self.weight is not None:
            require_range(self, "weight", above=0)
        if self.inequality is not None:
            require_form(self.inequality)
        if self.adaptation is not None:
            require_adaptation(self.adaptation)
        if not isinstance(self.solver, str):
            require_solver(self.solver)
        elif self.solver != "finite_difference":
            raise ValueError(
                f'`solver` must be a diffrax solver or "finite_difference", not {self.solver!r}.'
            )
        if not is_traced((self.pull, self.time_step)) and self.pull * self.time_step >= 2:
            raise ValueError("`pull` times `time_step` must be below 2, or a step overshoots the trace.")
