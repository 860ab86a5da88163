"""The ways to drive the compiled loop: in slices on the clock, in one piece in a trace, or across devices."""

import concurrent.futures
import contextlib
import functools
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxtraj import backend
from jaxtraj.backend.blas import users_threads
from jaxtraj.backend.compiling import Static, compiled, compiled_for_one_use, is_staged, join, split
from jaxtraj.backend.forks import require_compiler
from jaxtraj.backend.kernels import in_one_kernel
from jaxtraj.backend.lapack import one_matrix_at_a_time
from jaxtraj.backend.memory import peak_bytes
from jaxtraj.base.caches import cached
from jaxtraj.base.trees import Array, PyTree
from jaxtraj.core.batch import Batch
from jaxtraj.core.flat import FlatProblem
from jaxtraj.core.method import LocalMethod
from jaxtraj.engine.control import Watch, current_watch
from jaxtraj.engine.devices import Devices
from jaxtraj.engine.jobs import Jobs
from jaxtraj.engine.loop import Ends, Loop, Progress
from jaxtraj.engine.unrolled_loop import UnrolledLoop
from jaxtraj.symbolic.opaque.parts import sources

_Parts = tuple[list[Array], Static, tuple[bool, ...]]

_SECONDS_BETWEEN_LOOKS = 0.1  # At the clock, and for Ctrl-C.
_LONGEST_SLICE = 2**20  # Steps.
_CAUTION = 3  # The first slice is sized for steps this many times slower than their estimate.


class Slice(NamedTuple):
    """The loop after some steps. The report holds whether any work is left, and how many runs have ended."""

    progress: Progress
    report: jax.Array


def run_compiled(
    method: LocalMethod,
    problem: FlatProblem,
    jobs: Jobs,
    lanes: int | None = None,
    mesh: Mesh | None = None,
    each_step: Callable[[Ends], None] | None = None,
    lane_step: float = 0,
    is_repeated: bool = False,
) -> Ends:
    """Run the jobs. `lane_step` estimates the seconds of one lane's step, or is 0.

    A call that `is_repeated` compiles for longer, and runs sooner.
    """
    require_compiler()
    lanes = lanes or lanes_for(method, problem, **jobs.own_fields())
    if mesh is not None:
        return _across_devices(method, problem, jobs, lanes, mesh)
    if is_staged(method, problem, jobs):
        return _in_one_piece(method, problem, jobs, lanes)
    seconds, at_first = min(_SECONDS_BETWEEN_LOOKS, current_watch().seconds_left()), 1
    if lane_step and not each_step:
        step = backend.current().step_latency + min(lanes, len(jobs.starts)) * lane_step
        at_first = int(np.clip(seconds / (_CAUTION * step), 1, _LONGEST_SLICE))
    has_python = any(source.in_python for source in sources(problem.functions.program))
    with users_threads() if has_python else contextlib.nullcontext():
        return _on_the_clock(method, problem, jobs, lanes, at_first, each_step, is_repeated)


def lanes_for(method: LocalMethod, problem: FlatProblem, **own_fields: Array) -> int:
    """How many starts advance together. `own_fields` are those of their `Jobs`."""

    def bytes_a_lane() -> int:
        own = tuple((name, _one_instance(rows, True)) for name, rows in own_fields.items())
        arrays, rest = split((method, problem.replace(x0=None)))
        return _bytes_a_lane(rest, tuple(_one_instance(array, False) for array in arrays), own)

    return backend.current().lanes(method.lanes(problem), bytes_a_lane)


@cached
def _bytes_a_lane(
    rest: Static, kinds: tuple[jax.ShapeDtypeStruct, ...], own: tuple[tuple[str, jax.ShapeDtypeStruct], ...]
) -> int:
    def first_step(arrays: list[Array], own: dict[str, Array]) -> PyTree:
        method, problem = join(arrays, rest)
        batch = Batch.of(method, problem.replace(**own))
        return method.step_lanes(batch, method.init_lanes(batch, problem.lower[:, None]))

    return peak_bytes(first_step, list(kinds), dict(own))


def _parts(method: LocalMethod, problem: FlatProblem, jobs: Jobs) -> _Parts:
    """`split((method, problem))` with the jobs' own fields, and which arrays those are."""
    own = jobs.own_fields()
    arrays, rest = split((method, problem.replace(x0=None, **own)))
    return arrays, rest, tuple(any(array is rows for rows in own.values()) for array in arrays)


def _loop(parts: _Parts, starts: Array, active: Array, lanes: int, is_repeated: bool = False) -> Loop:
    lanes = backend.current().lanes_in_use(lanes, len(starts))
    kind = UnrolledLoop if is_repeated and backend.current().unrolls(lanes) else Loop
    return kind(*parts, starts, active, lanes)


@compiled
def _advance(
    method: LocalMethod,
    problem: FlatProblem,
    jobs: Jobs,
    lanes: int,
    progress: Progress,
    budget: np.int32,
    is_repeated: bool = False,
) -> Slice:
    loop = _loop(_parts(method, problem, jobs), jobs.starts, jobs.active, lanes, is_repeated)
    progress = in_one_kernel(lambda progress: loop.advance(progress, budget), progress, whole=is_repeated)
    finished = progress.taken - jnp.sum(progress.status < 0)
    return Slice(progress, jnp.stack([loop.unfinished(progress), finished]))


@compiled_for_one_use
def _begin(method: LocalMethod, problem: FlatProblem, jobs: Jobs, lanes: int) -> Progress:
    return _loop(_parts(method, problem, jobs), jobs.starts, jobs.active, lanes).begin()


def _on_the_clock(
    method: LocalMethod,
    problem: FlatProblem,
    jobs: Jobs,
    lanes: int,
    at_first: int,
    each_step: Callable[[Ends], None] | None,
    is_repeated: bool,
) -> Ends:
    """Advance in slices of about a tenth of a second, with a share of the starts on each core."""
    watch, count, most = current_watch(), len(jobs.starts), backend.current().threads()
    watch.plan(jobs.active)
    shares = [jobs]
    threads = max(t for t in range(1, most + 1) if t == 1 or (count % t == 0 and count >= 2 * lanes * t))
    if threads > 1:
        columns = jax.tree.map(
            lambda column: np.asarray(column).reshape(threads, -1, *column.shape[1:]), jobs
        )
        shares = [jax.tree.map(lambda column, t=t: column[t], columns) for t in range(threads)]

    def advance(share: Jobs, progress: Progress, budget: np.int32) -> Slice:
        return _advance(method, problem, share, lanes, progress, budget, is_repeated)

    def first_slice(share: Jobs) -> Slice:
        return advance(share, _begin(method, problem, share, lanes), np.int32(at_first))

    def run(share: Jobs, started: Slice | None = None) -> Ends:
        started = started or first_slice(share)
        return _in_slices(functools.partial(advance, share), started, watch, each_step, max(at_first, 4))

    started = first_slice(shares[0])  # Compiles, once, before any thread starts.
    if threads == 1:
        return run(shares[0], started)
    with concurrent.futures.ThreadPoolExecutor(threads - 1) as pool:
        others = pool.map(backend.in_this_context(run), shares[1:])
        return jax.tree.map(lambda *parts: np.concatenate(parts), run(shares[0], started), *others)


def _in_slices(
    advance: Callable[[Progress, np.int32], Slice],
    last: Slice,
    watch: Watch,
    each_step: Callable[[Ends], None] | None = None,
    budget: int = 4,
) -> Ends:
    """Call `advance` until the work is done or the watch says stop. A report may have a row a device."""
    reported = 0
    while True:
        unfinished, finished = np.asarray(last.report).reshape(-1, 2).sum(0).tolist()
        watch.count(finished - reported)
        if each_step:
            each_step(last.progress.ends)
        if not unfinished or watch.should_stop():
            return last.progress.ends
        reported, began = finished, time.perf_counter()
        last = advance(last.progress, np.int32(1 if each_step else budget))
        last.report.block_until_ready()
        budget = int(
            np.clip(budget * _SECONDS_BETWEEN_LOOKS / (time.perf_counter() - began), 1, _LONGEST_SLICE)
        )


def _in_one_piece(method: LocalMethod, problem: FlatProblem, jobs: Jobs, lanes: int) -> Ends:
    arrays, rest, by_instance = _parts(method, problem, jobs)
    run = _joining_vmap(rest, by_instance, lanes)
    return run([jnp.asarray(array) for array in arrays], jobs.starts, jnp.asarray(jobs.active))


def _joining_vmap(
    rest: Static, by_instance: tuple[bool, ...], lanes: int
) -> Callable[[list[Array], Array, Array], Ends]:
    """The whole loop, as a function whose `vmap` puts the starts of all instances in one queue."""

    @jax.custom_batching.custom_vmap
    @one_matrix_at_a_time
    def run(arrays: list[Array], starts: Array, active: Array) -> Ends:
        loop = _loop((arrays, rest, by_instance), starts, active, lanes, is_repeated=True)
        return loop.advance(loop.begin(), np.int32(2**31 - 1)).ends

    @run.def_vmap
    def run_many(
        size: int, mapped: PyTree, arrays: list[Array], starts: Array, active: Array
    ) -> tuple[Ends, PyTree]:
        if size == 0:  # There is no start to give a lane.
            one = jax.tree.map(_one_instance, [arrays, starts, active], list(mapped))
            ends = jax.tree.map(lambda end: jnp.zeros((0, *end.shape), end.dtype), jax.eval_shape(run, *one))
            return ends, jax.tree.map(lambda _: True, ends)

        def merged(array: Array, is_mapped: bool, has_rows: bool = True) -> Array:
            if not has_rows:
                return array
            array = array if is_mapped else jnp.broadcast_to(array, (size, *array.shape))
            return array.reshape(size * array.shape[1], *array.shape[2:])

        inner = _joining_vmap(rest, tuple(a or b for a, b in zip(by_instance, mapped[0])), lanes)
        ends = inner(
            list(map(merged, arrays, mapped[0], by_instance)),
            merged(starts, mapped[1]),
            merged(active, mapped[2]),
        )
        ends = jax.tree.map(lambda column: column.reshape(size, len(column) // size, *column.shape[1:]), ends)
        return ends, jax.tree.map(lambda _: True, ends)

    return run


def _one_instance(array: Array, is_mapped: bool) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(array.shape[is_mapped:], array.dtype)


def _across_devices(method: LocalMethod, problem: FlatProblem, jobs: Jobs, lanes: int, mesh: Mesh) -> Ends:
    devices, shared = Devices(mesh), dict(method=method, problem=problem, lanes=lanes)
    count, jobs = len(jobs.starts), devices.deal(jobs)
    if is_staged(shared, jobs):
        return devices.gather(devices.map(_in_one_piece, shared, jobs=jobs), count)

    def advance(progress: Progress, budget: np.int32) -> Slice:
        return devices.map(_advance, shared | {"budget": budget}, jobs=jobs, progress=progress)

    watch = current_watch()
    watch.plan(jobs.active)
    started = advance(devices.map(_begin, shared, jobs=jobs), np.int32(1))
    return devices.gather(_in_slices(advance, started, watch), count)
