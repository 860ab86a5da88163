"""What a user's `callback` is told as the search goes."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxtraj.base.trees import PyTree
from jaxtraj.core.problem import Problem
from jaxtraj.core.runs import FlatRuns


class Best(NamedTuple):
    """The best point so far, or where a single local run is. `x` is shaped like `x0`."""

    x: PyTree
    fun: float
    violation: float


class Caller:
    """Hands the best of some runs to the callback, in the user's shapes and sense."""

    def __init__(self, callback: Callable[[Best], object], problem: Problem, remembers: bool) -> None:
        self._callback, self._problem, self._remembers = callback, problem, remembers
        self.told: FlatRuns | None = None

    def __call__(self, runs: FlatRuns, only_a_gain: bool) -> None:
        """Call back."""
        runs = jax.device_get(runs.replace(trajectory=None, multipliers=None, counts={}, margin=runs.margins))
        if self._remembers and self.told is not None:  # A search may tell of a few runs at a time.
            runs = jax.tree.map(lambda old, new: np.concatenate([old[None], new]), self.told, runs)
            if only_a_gain and runs.best() == 0:
                return
        best = self.told = runs.take(runs.best())
        sign = -1 if self._problem.maximize else 1
        layout = self._problem.shapes.x
        x = layout.whole(layout.unflatten(best.x.copy()))
        self._callback(Best(x, sign * float(best.fun), float(best.violation)))
