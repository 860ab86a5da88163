"""The compiled loop, which runs any local method.

A fixed number of lanes works through a queue of starts. When enough lanes have stopped, their results are
written out and they take the next starts, so the working memory does not grow with the number of starts and
few lanes idle. Lanes never read each other: a result does not depend on which starts shared its batch.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtraj import backend
from jaxtraj.backend.compiling import Static, join
from jaxtraj.backend.packed import Packed
from jaxtraj.backend.storing import with_stores
from jaxtraj.base.trees import Array, Namespace, PyTree, choose
from jaxtraj.core.batch import Batch
from jaxtraj.core.flat import FlatProblem
from jaxtraj.core.method import LocalMethod
from jaxtraj.core.status import RUNNING, Status


class Ends(NamedTuple):
    """Where each start ended, by the method's own account. Starts are on the first axis."""

    x: Array
    multipliers: Array | None
    status: Array
    steps: Array
    counts: dict[str, Array]
    trajectory: dict[str, Array] | None


class Progress(NamedTuple):
    """The loop's state. A lane whose `job` is past the last start is idle."""

    state: PyTree  # The lanes' states, in a container with `of` and `tree`, such as `Packed`.
    status: Array
    steps: Array
    job: Array
    queue: jax.Array  # The active starts, in order.
    taken: Array  # How many of them have had a lane.
    ends: Ends


class Loop:
    """Runs `starts` on `lanes` lanes.

    `arrays` and `rest` are `split((method, problem))`. Under `vmap`, those marked in `by_instance` have a
    leading axis of instances, each of which owns an equal run of consecutive starts. Starts that are not
    `active` are skipped.
    """

    def __init__(
        self,
        arrays: list[Array],
        rest: Static,
        by_instance: tuple[bool, ...],
        starts: Array,
        active: Array,
        lanes: int,
    ) -> None:
        self._arrays, self._rest, self._by_instance = arrays, rest, by_instance
        self._starts, self._lanes, self._jobs = starts, lanes, len(starts)
        self._method = join(arrays, rest)[0]
        self._active = active

    def begin(self) -> Progress:
        """Every lane idle, and no start run."""
        idle = jnp.full(self._lanes, self._jobs, jnp.int32)
        steps = jnp.zeros_like(idle)
        state = jax.eval_shape(self._fresh_state, idle)
        ends = jax.eval_shape(lambda state: ends_of(self._batch(idle), state, steps, steps), state)
        ends = jax.tree.map(lambda column: filled((self._jobs, *column.shape[1:]), column.dtype), ends)
        not_run = np.int32(Status.not_run)  # As an enum it is weakly typed in float32, and compiles twice.
        ends = ends._replace(status=jnp.full(self._jobs, not_run))
        if self._method.record:
            frame = jax.eval_shape(lambda state: frame_of(self._batch(idle), state, steps), state)
            length = (self._jobs, self._method.max_steps + 1)
            ends = ends._replace(
                trajectory={n: filled(length + c.shape[1:], c.dtype) for n, c in frame.items()}
            )
        state = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), state)
        active = lax.optimization_barrier(self._active)  # XLA would take seconds to sum a long constant.
        place = jnp.where(active, jnp.cumsum(active, dtype=jnp.int32) - 1, self._jobs)
        queue = jnp.full(self._jobs, self._jobs, jnp.int32)
        queue = queue.at[place].set(jnp.arange(self._jobs, dtype=jnp.int32), mode="drop")
        return Progress(
            Packed.of(state), jnp.full_like(idle, not_run), steps, idle, queue, jnp.int32(0), ends
        )

    def unfinished(self, progress: Progress) -> Array:
        """Whether a lane is running or a start is waiting."""
        return jnp.any(progress.status == RUNNING) | self._waiting(progress)

    def advance(self, progress: Progress, budget: np.int32 | Array) -> Progress:
        """Take up to `budget` steps of the whole batch. Running lanes are written out as `interrupted`."""

        def outer(both: tuple[Progress, Array]) -> tuple[Progress, Array]:
            progress = self._refill(both[0])
            batch = self._batch(progress.job)
            enough = jnp.where(
                self._waiting(progress),
                self._lanes - max(1, int(self._lanes * backend.current().most_idle)),
                0,
            )
            progress, budget = lax.while_loop(
                lambda both: (jnp.sum(both[0].status == RUNNING) > enough) & (both[1] > 0),
                lambda both: (self._step_and_test(batch, both[0]), both[1] - 1),
                (progress, both[1]),
            )
            return self._write_out(batch, progress), budget

        return lax.while_loop(
            lambda both: self.unfinished(both[0]) & (both[1] > 0), outer, (progress, jnp.asarray(budget))
        )[0]

    def _waiting(self, progress: Progress) -> Array:
        return self._job_at(progress, progress.taken) < self._jobs

    def _job_at(self, progress: Progress, place: Array) -> Array:
        return progress.queue.at[place].get(mode="fill", fill_value=self._jobs, wrap_negative_indices=False)

    def _batch(self, job: Array) -> Batch:
        def of_lanes(array: Array) -> Array:
            return jnp.moveaxis(
                jnp.asarray(array).at[job // (self._jobs // len(array))].get(mode="clip"), 0, -1
            )

        arrays = [of_lanes(array) if own else array for array, own in zip(self._arrays, self._by_instance)]
        return Batch(arrays, self._rest, self._by_instance)

    def _fresh_state(self, job: Array) -> PyTree:
        batch = self._batch(job)
        x = jnp.clip(jnp.asarray(self._starts).at[job].get(mode="clip").T, *batch.limits()[:2])
        return batch.method.init_lanes(batch, x)

    def _refill(self, progress: Progress) -> Progress:
        free = progress.status != RUNNING
        place = progress.taken + jnp.cumsum(free, dtype=jnp.int32) - 1
        job = jnp.where(free, self._job_at(progress, place), progress.job)
        progress = progress._replace(
            state=choose(free, progress.state.of(self._fresh_state(job)), progress.state),
            status=jnp.where(job < self._jobs, RUNNING, progress.status),
            steps=jnp.where(free, 0, progress.steps),
            job=job,
            taken=progress.taken + jnp.sum(free & (job < self._jobs), dtype=jnp.int32),
        )
        return self._record(self._batch(job), progress)

    def _step_and_test(self, batch: Batch, progress: Progress) -> Progress:
        method, running = batch.method, progress.status == RUNNING

        def step(_: int, progress: Progress) -> Progress:
            moving = running & (progress.steps < method.max_steps)
            state = self._stepped(batch, progress.state, moving)
            return self._record(batch, progress._replace(state=state, steps=progress.steps + moving))

        several = method.steps_per_test
        progress = lax.fori_loop(0, several, step, progress) if several > 1 else step(0, progress)
        status = method.test_lanes(batch, progress.state.tree())
        status = jnp.where(
            (status == RUNNING) & (progress.steps >= method.max_steps), Status.max_steps, status
        )
        return progress._replace(status=jnp.where(running, status, progress.status).astype(jnp.int32))

    def _stepped(self, batch: Batch, state: Packed, moving: Array) -> Packed:
        old = state.tree()
        return Packed.of(
            choose(moving, with_stores(functools.partial(batch.method.step_lanes, batch), old), old)
        )

    def _write_out(self, batch: Batch, progress: Progress) -> Progress:
        ends = jax.tree.map(
            lambda column, rows: column.at[progress.job].set(rows, mode="drop", wrap_negative_indices=False),
            progress.ends._replace(trajectory=None),
            ends_of(batch, progress.state.tree(), progress.status, progress.steps),
        )
        return progress._replace(ends=ends._replace(trajectory=progress.ends.trajectory))

    def _record(self, batch: Batch, progress: Progress) -> Progress:
        if progress.ends.trajectory is None:
            return progress
        trajectory = {
            name: jnp.asarray(progress.ends.trajectory[name])
            .at[progress.job, progress.steps]
            .set(rows, mode="drop")
            for name, rows in frame_of(batch, progress.state.tree(), progress.steps).items()
        }
        return progress._replace(ends=progress.ends._replace(trajectory=trajectory))


def ends_of(batch: Batch, state: PyTree, status: Array, steps: Array) -> Ends:
    """Where the lanes are. Those that are still running count as `interrupted`."""
    x, multipliers, counts = _lanes_first(batch, batch.method.end_lanes(batch, state, steps))
    status = batch.xp.where(status == RUNNING, Status.interrupted, status).astype(np.int32)
    return Ends(x, multipliers, status, steps, {name: n.astype(np.int32) for name, n in counts.items()}, None)


def frame_of(batch: Batch, state: PyTree, steps: Array) -> dict[str, Array]:
    """What `record=True` keeps of a step."""

    def frame(method: LocalMethod, problem: FlatProblem, state: PyTree, steps: Array) -> dict[str, Array]:
        fun, rows = problem.values(state.x)
        common = {"x": state.x, "fun": fun, "violation": problem.violation(state.x, rows)}
        return {"t": steps.astype(fun.dtype)} | common | method.series(problem, state)

    return _lanes_first(batch, batch.map(frame, state, steps))


def filled(shape: tuple[int, ...], dtype: np.dtype, xp: Namespace = jnp) -> Array:
    """A column of results before any is written."""
    return xp.full(shape, np.nan if jnp.issubdtype(dtype, jnp.floating) else 0, dtype)


def _lanes_first(batch: Batch, tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: batch.xp.moveaxis(leaf, -1, 0), tree)
