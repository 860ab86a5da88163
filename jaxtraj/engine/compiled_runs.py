"""The ways to drive the compiled loop: in slices on the clock, in one piece in a trace, or across devices."""

import concurrent.futures
import contextlib
import functools
import os
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxtraj.backend.blas import users_threads
from jaxtraj.backend.compiling import compiled, compiled_for_one_use, is_staged, split
from jaxtraj.backend.forks import require_compiler
from jaxtraj.backend.kernels import in_one_kernel
from jaxtraj.backend.lapack import one_matrix_at_a_time
from jaxtraj.base.trees import Array
from jaxtraj.core.flat import FlatProblem
from jaxtraj.core.method import LocalMethod
from jaxtraj.engine.control import Watch, current_watch
from jaxtraj.engine.devices import Devices
from jaxtraj.engine.loop import Ends, Loop, Progress
from jaxtraj.symbolic.opaque.parts import sources

_SECONDS_BETWEEN_LOOKS = 0.1
_CAUTION = 3  # The first slice is sized for steps this many times slower than their estimate.
_ACCELERATOR_WIDENING = 64  # A guess: an accelerator wants many more lanes than fit a CPU's cache.


def run_compiled(
    method: LocalMethod,
    problem: FlatProblem,
    jobs: Any,
    lanes: int | None,
    mesh: Mesh | None,
    each_step: Callable[[Ends], None] | None,
    lane_step: float,
    is_repeated: bool = False,
) -> Ends:
    """Run the jobs. `lane_step` estimates the seconds of one lane's step, or is 0.

    A call that `is_repeated` compiles for longer, and runs sooner.
    """
    require_compiler()
    lanes = lanes or method.lanes(problem) * (1 if jax.default_backend() == "cpu" else _ACCELERATOR_WIDENING)
    if mesh is not None:
        return _across_devices(method, problem, jobs, lanes, mesh)
    if is_staged(method, problem, jobs):
        return _in_one_piece(method, problem, jobs, lanes)
    seconds = min(_SECONDS_BETWEEN_LOOKS, current_watch().seconds_left())
    at_first = int(seconds / (_CAUTION * lanes * lane_step)) if lane_step and not each_step else 1
    has_python = any(source.in_python for source in sources(problem.functions.program))
    with users_threads() if has_python else contextlib.nullcontext():
        return _on_the_clock(method, problem, jobs, lanes, max(at_first, 1), each_step, is_repeated)


def _parts(method: LocalMethod, problem: FlatProblem, bounds: Any) -> tuple[list[Any], Any, tuple[bool, ...]]:
    """`split((method, problem))`, and which of its arrays differ from start to start."""
    problem = problem.replace(x0=None)
    if bounds is not None:
        problem = problem.replace(lower=bounds[0], upper=bounds[1])
    arrays, rest = split((method, problem))
    return arrays, rest, tuple(any(array is bound for bound in bounds or ()) for array in arrays)


def _loop(method: LocalMethod, problem: FlatProblem, jobs: Any, lanes: int) -> Loop:
    starts, active, bounds = jobs
    return Loop(*_parts(method, problem, bounds), starts, active, min(lanes, len(starts)))


@compiled
def _advance(
    method: LocalMethod,
    problem: FlatProblem,
    jobs: Any,
    lanes: int,
    progress: Progress,
    budget: Any,
    is_repeated: bool = False,
) -> tuple[Progress, Array]:
    loop = _loop(method, problem, jobs, lanes)
    progress = in_one_kernel(lambda progress: loop.advance(progress, budget), progress, whole=is_repeated)
    finished = progress.taken - jnp.sum(progress.status < 0)
    return progress, jnp.stack([loop.unfinished(progress), finished])


@compiled_for_one_use
def _begin(method: LocalMethod, problem: FlatProblem, jobs: Any, lanes: int) -> Progress:
    return _loop(method, problem, jobs, lanes).begin()


def _cores() -> int:
    if jax.default_backend() != "cpu":
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _on_the_clock(
    method: LocalMethod,
    problem: FlatProblem,
    jobs: Any,
    lanes: int,
    at_first: int,
    each_step: Any,
    is_repeated: bool,
) -> Ends:
    """Advance in slices of about a tenth of a second, with a share of the starts on each core."""
    watch, count = current_watch(), len(jobs[0])
    watch.report(planned=int(np.sum(jobs[1])))
    shares = [jobs]
    workers = max(w for w in range(1, _cores() + 1) if w == 1 or (count % w == 0 and count >= 2 * lanes * w))
    if workers > 1:
        columns = jax.tree.map(
            lambda column: np.asarray(column).reshape(workers, -1, *column.shape[1:]), jobs
        )
        shares = [jax.tree.map(lambda column, w=w: column[w], columns) for w in range(workers)]

    def advance(share: Any, progress: Progress, budget: Any) -> tuple[Progress, Any]:
        return _advance(method, problem, share, lanes, progress, budget, is_repeated)

    def first_slice(share: Any) -> tuple[Progress, Any]:
        return advance(share, _begin(method, problem, share, lanes), np.int32(at_first))

    def run(share: Any, started: tuple[Progress, Any] | None = None) -> Ends:
        started = started or first_slice(share)
        return _in_slices(functools.partial(advance, share), *started, watch, each_step, max(at_first, 4))

    started = first_slice(shares[0])  # Compiles, once, before any thread starts.
    if workers == 1:
        return run(shares[0], started)
    x64 = jax.config.jax_enable_x64  # pyright: ignore

    def run_in_thread(share: Any) -> Ends:
        with jax.enable_x64(x64):  # The caller's setting may hold for its own thread only.
            return run(share)

    with concurrent.futures.ThreadPoolExecutor(workers - 1) as pool:
        others = pool.map(run_in_thread, shares[1:])
        return jax.tree.map(lambda *parts: np.concatenate(parts), run(shares[0], started), *others)


def _in_slices(
    advance: Callable[[Progress, Any], Any],
    progress: Progress,
    report: Any,
    watch: Watch,
    each_step: Any = None,
    budget: int = 4,
) -> Ends:
    """Call `advance` until the work is done or the watch says stop. `report` may have a row a device."""
    reported = 0
    while True:
        unfinished, finished = np.asarray(report).reshape(-1, 2).sum(0).tolist()
        watch.report(finished=finished - reported)
        if each_step:
            each_step(progress.ends)
        if not unfinished or watch.should_stop():
            return progress.ends
        reported, began = finished, time.perf_counter()
        progress, report = advance(progress, np.int32(1 if each_step else budget))
        report.block_until_ready()
        budget = int(np.clip(budget * _SECONDS_BETWEEN_LOOKS / (time.perf_counter() - began), 1, 2**20))


def _in_one_piece(method: LocalMethod, problem: FlatProblem, jobs: Any, lanes: int) -> Ends:
    starts, active, bounds = jobs
    arrays, rest, by_instance = _parts(method, problem, bounds)
    return _joining_vmap(rest, by_instance, lanes)(
        [jnp.asarray(array) for array in arrays], starts, jnp.asarray(active)
    )


def _joining_vmap(rest: Any, by_instance: tuple[bool, ...], lanes: int) -> Any:
    """The whole loop, as a function whose `vmap` puts the starts of all instances in one queue."""

    @jax.custom_batching.custom_vmap
    @one_matrix_at_a_time
    def run(arrays: list[Array], starts: Array, active: Array) -> Ends:
        loop = Loop(arrays, rest, by_instance, starts, active, min(lanes, len(starts)))
        return loop.advance(loop.begin(), np.int32(2**31 - 1)).ends

    @run.def_vmap
    def run_many(
        size: int, mapped: Any, arrays: list[Array], starts: Array, active: Array
    ) -> tuple[Ends, Any]:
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


def _across_devices(method: LocalMethod, problem: FlatProblem, jobs: Any, lanes: int, mesh: Mesh) -> Ends:
    devices, shared, count = Devices(mesh), dict(method=method, problem=problem, lanes=lanes), len(jobs[0])
    jobs = devices.deal(jobs)
    if is_staged(shared, jobs):
        return devices.gather(devices.map(_in_one_piece, shared, jobs=jobs), count)

    def advance(progress: Progress, budget: Any) -> tuple[Progress, Array]:
        return devices.map(_advance, shared | {"budget": budget}, jobs=jobs, progress=progress)

    watch = current_watch()
    watch.report(planned=int(np.asarray(jobs[1]).sum()))
    started = advance(devices.map(_begin, shared, jobs=jobs), np.int32(1))
    return devices.gather(_in_slices(advance, *started, watch), count)
