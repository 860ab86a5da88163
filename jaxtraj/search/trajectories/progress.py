"""What a search in rounds has gathered, and the loop over its rounds."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtraj.base.trees import Array, PyTree, choose
from jaxtraj.core.runs import FlatRuns, Outcome
from jaxtraj.core.status import StoppedBy
from jaxtraj.engine.control import repeat


class RoundsState(NamedTuple):
    """A search between two rounds."""

    memory: PyTree = None  # The method's own.
    number: Array = np.array(0, np.int32)
    due: Array = np.array(True)
    stopped_by: Array = np.array(StoppedBy.budget, np.int32)
    # These take their shapes from the first round.
    runs: Any = None
    stats: Any = None
    path: dict[str, Array] | None = None

    def with_round(
        self, rounds: int, new: FlatRuns, stats: Mapping[str, Array], path: dict[str, Array] | None
    ) -> "RoundsState":
        """With one more of at most `rounds` rounds. The path that is kept is that of the best round."""
        first = self.number * len(new.x)
        if self.runs is None:
            runs = new.blank(rounds * len(new.x)).put(first, new)
        else:
            runs, stats = self.runs.put(first, new), jax.tree.map(jnp.add, stats, self.stats)
            path = choose(runs.best() >= first, path, self.path)
        return self._replace(number=self.number + 1, runs=runs, stats=stats, path=path)

    def decided(self, done: Array, has_budget: Array) -> "RoundsState":
        """With another round due if there is budget for it, unless the search's own test says `done`."""
        stopped_by = jnp.where(done, StoppedBy.test, StoppedBy.budget).astype(jnp.int32)
        return self._replace(due=~done & has_budget, stopped_by=stopped_by)

    def outcome(self, confidence: Array | None = None) -> Outcome:
        """What the search hands back."""
        stats = self.stats | {"rounds": self.number}
        return Outcome(self.runs, self.stopped_by, confidence, stats, self.path)


def run_rounds(round_: Callable[[RoundsState], RoundsState], state: RoundsState, staged: bool) -> RoundsState:
    """Run rounds for as long as one is due."""
    if staged:
        # A traced loop needs its shapes beforehand. Running the first round apart would compile it twice.
        empty = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: round_(state)))
        state = state._replace(runs=empty.runs.blank(len(empty.runs.x)), stats=empty.stats, path=empty.path)
    return repeat(lambda so_far: so_far.due, round_, state)
