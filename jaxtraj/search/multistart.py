"""Independent local runs from many starts."""

import dataclasses
import numbers
from typing import ClassVar, Self

import jax
import numpy as np
from jax.sharding import Mesh

from jaxtraj.base.options import require_count
from jaxtraj.base.trees import PyTree, is_traced, namespace
from jaxtraj.core import arguments
from jaxtraj.core.flat import FlatProblem
from jaxtraj.core.method import GlobalMethod, LocalMethod, require_local, require_runs_fit
from jaxtraj.core.problem import Problem
from jaxtraj.core.runs import Outcome
from jaxtraj.core.starts import spread
from jaxtraj.core.status import StoppedBy
from jaxtraj.engine.descend import descend
from jaxtraj.local.interior_flow import InteriorFlow


class Multistart(GlobalMethod):
    """Runs a local method from many starts at once, and keeps the best end.

    Attributes:
        local: The method that each start runs.
        starts: A count of low-discrepancy starts, the first of which is `x0`; or the starts themselves,
            like `x` with one more leading axis.
        mesh: Devices to share the starts among. They exchange nothing until the results are gathered.
        lanes: The most starts that advance together on a device or core, which sets the working memory.
            By default the local method chooses.
    """

    local: LocalMethod = InteriorFlow()
    starts: int | PyTree = 1024
    mesh: Mesh | None = None
    lanes: int | None = None

    is_compiled: ClassVar[bool] = False

    def __check_init__(self) -> None:
        require_local("local", self.local)
        if isinstance(self.starts, numbers.Number):
            require_count("starts", self.starts)
        if self.lanes is not None:
            require_count("lanes", self.lanes)
        if self.mesh is not None and not isinstance(self.mesh, Mesh):
            raise TypeError(f"`mesh` must be a `jax.sharding.Mesh`, not {self.mesh!r}.")

    def flattened(self, problem: Problem) -> Self:
        """The method with given starts as the rows of a matrix."""
        if isinstance(self.starts, numbers.Integral):
            return dataclasses.replace(self, starts=int(self.starts))
        layout, points = problem.shapes.x, self.starts
        if isinstance(points, list | tuple) and layout.structure.num_nodes == 1:
            points = namespace(points).array(points)
        points = arguments.as_arrays(points, "starts")
        shapes = [leaf.shape for leaf in jax.tree.leaves(points)]
        count = shapes[0][0] if shapes and shapes[0] else 0
        if not count or shapes != [(count, *shape) for shape in layout.shapes]:
            raise ValueError(
                f"`starts` has shapes {shapes}, but needs those of `x`, {list(layout.shapes)}, after a count."
            )
        points = layout.flatten(points, problem.dtype, (count,))
        if not is_traced(points) and not np.isfinite(points).all():
            raise ValueError("`starts` holds a point that is not finite.")
        return dataclasses.replace(self, starts=points)

    def check(self, problem: FlatProblem) -> None:
        """Refuse what the local method refuses, and results that cannot be held."""
        self.local.check(problem)
        count = self.starts if isinstance(self.starts, int) else len(self.starts)
        require_runs_fit(problem, count, "Solve the `starts` in parts, each with its own key.")

    def search(self, problem: FlatProblem, key: jax.Array) -> Outcome:
        """Run every start."""
        starts = spread(problem, key, self.starts) if isinstance(self.starts, int) else self.starts
        runs = descend(self.local, problem, starts, lanes=self.lanes, mesh=self.mesh)
        return Outcome(runs, StoppedBy.budget, independent=True)
