"""A GPU beside one core of the same machine, after the tests that must pass there. It needs no data or peer.

Each case has a process of its own on each side. They compile side by side, and are then timed one at a time.
The quick form runs the accelerator's backend on a CPU.
"""

import concurrent.futures
import contextlib
import functools
import itertools
import multiprocessing
import os
import platform
import re
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import jaxtraj as jt
from experiments.harness import common
from experiments.races import batched
from jaxtraj import backend
from jaxtraj.engine.callback import Best

CEC = ["g01", "g04", "g05", "g06", "g07", "g09", "g10", "g13", "g18", "g23"]
TESTS = ["tests/test_contract.py", "tests/test_hard_inputs.py", "tests/backend/test_accelerator.py"]
_TOLERANCE = {32: 1e-3, 64: 1e-4}  # Of a value, beside the larger of itself and 1.
_BYTES_A_PROCESS = 3 * 2**30


class Case(NamedTuple):
    name: str  # Of a problem, or "arm", or "arm, with a gradient".
    bits: int
    count: int  # Starts or instances. Those of the CPU are the first of the GPU's.


class Result(NamedTuple):
    first_call: float
    seconds: float
    hits: int
    statuses: np.ndarray
    values: np.ndarray


def _start_process(core: int | None, is_quick: bool) -> None:
    """The GPU's side if there is no `core`."""
    jax.config.update("jax_enable_compilation_cache", False)
    if core is not None:
        os.sched_setaffinity(0, {core})
        jax.config.update("jax_platforms", "cpu")
        common.pin_to_cores(1)
    elif is_quick:
        _forever.enter_context(backend.using(backend.ACCELERATOR))


_forever = contextlib.ExitStack()


def _process(core: int | None, is_quick: bool) -> concurrent.futures.Executor:
    context = multiprocessing.get_context("spawn")
    return concurrent.futures.ProcessPoolExecutor(1, context, _start_process, (core, is_quick))


@functools.cache
def _compiled(case: Case) -> tuple[Callable[[], tuple[jax.Array, jax.Array]], float]:
    """The call that is timed, which returns statuses and values; and the seconds of the first."""
    with jax.enable_x64(case.bits == 64):
        if case.name in CEC:
            problem, method = jt.problems.get(case.name), jt.Multistart(starts=case.count)

            def call() -> tuple[jax.Array, jax.Array]:
                runs = jax.block_until_ready(jt.solve(problem, method=method, compile=True)).runs
                return runs.status, runs.fun
        else:

            def solve(scene: jax.Array) -> tuple[jax.Array, jax.Array]:
                solution = jt.solve(batched.arm(scene), method=jt.InteriorFlow())
                return batched.joints(solution.x)[4, 1], solution.status_code

            def one(scene: jax.Array) -> tuple[jax.Array, jax.Array]:
                value, status = solve(scene) if case.name == "arm" else jax.grad(solve, has_aux=True)(scene)
                return status, value

            call = functools.partial(jax.jit(jax.vmap(one)), jax.numpy.asarray(batched.scenes(case.count)))
        return call, common.timed(call)[1]


def _compile(cases: list[Case]) -> None:
    for case in cases:
        _compiled(case)


def _measure(case: Case) -> Result:
    call, first_call = _compiled(case)
    with jax.enable_x64(case.bits == 64):
        results, seconds = common.timed(call, 3)
    statuses, values = jax.device_get(results)
    hits = statuses == jt.Status.converged
    if case.name in CEC:
        hits &= _are_close(values, jt.problems.best_known(case.name), case.bits)
    return Result(first_call, seconds, int(hits.sum()), statuses, values.reshape(len(values), -1))


def _are_close(values: np.ndarray, others: np.ndarray | float, bits: int) -> np.ndarray:
    return abs(values - others) <= _TOLERANCE[bits] * np.maximum(abs(others), 1)


def _measured(groups: list[list[Case]], on_cpu: bool, together: int, is_quick: bool) -> Iterator[Result]:
    """The results in order. The cases of a group share a process."""
    cores = sorted(os.sched_getaffinity(0))
    for first in range(0, len(groups), together):
        wave = groups[first : first + together]
        with contextlib.ExitStack() as stack:
            processes = [
                stack.enter_context(_process(core if on_cpu else None, is_quick))
                for core in cores[: len(wave)]
            ]
            for compiling in [process.submit(_compile, cases) for process, cases in zip(processes, wave)]:
                compiling.result()
            for process, cases in zip(processes, wave):
                yield from (process.submit(_measure, case).result() for case in cases)


def _row(case: Case, gpu: Result, cpu: Result) -> list[str | float]:
    statuses, values = gpu.statuses[: len(cpu.statuses)], gpu.values[: len(cpu.values)]
    both = (statuses == jt.Status.converged) & (cpu.statuses == jt.Status.converged)
    same_values = _are_close(values[both], cpu.values[both], case.bits).all(1)
    rates = [side.hits / side.seconds for side in (gpu, cpu)]
    agreement = [f"{np.mean(same):.2%}" for same in (statuses == cpu.statuses, same_values)]
    timing = [1e3 * gpu.seconds, *rates, rates[0] / rates[1], gpu.first_call, cpu.first_call]
    return [case.name, f"float{case.bits}", *timing, *agreement]


def _seconds_to_the_best_cluster(atoms: int, keys: int) -> list[float]:
    jax.config.update("jax_enable_x64", True)
    problem, best = (get("lennard_jones", size=atoms) for get in (jt.problems.get, jt.problems.best_known))

    def stop_at_the_best(point: Best) -> None:
        if point.fun <= best + 1e-4:
            raise StopIteration

    def seconds(key: int) -> float:
        began = time.perf_counter()
        found = jt.solve(problem, key=jax.random.key(key), time_limit=60, callback=stop_at_the_best).fun
        return time.perf_counter() - began if found <= best + 1e-4 else np.inf

    return list(map(seconds, range(keys)))


def _tested(workers: int) -> str:
    """pytest's last line. The tests of `CanonicalDual` are left out, since it runs on the host."""
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:benchmark", "-n", str(workers), *TESTS]
    command += ["--dist", "loadgroup", "--tb", "short", "-k", "not CanonicalDual"]
    command += ["-W", "ignore::DeprecationWarning"]  # The machine's libraries may be of any age.
    flags = {"XLA_FLAGS": "--xla_gpu_autotune_level=0"}  # In place of the tests' flags for a CPU.
    output = subprocess.run(
        command, cwd=common.ROOT, env=os.environ | flags, stdout=subprocess.PIPE, text=True
    ).stdout
    print(output, flush=True)
    return output.strip().splitlines()[-1]


def _machine() -> str:
    names = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text()) or [platform.machine()]
    return f"{backend.device().device_kind}, beside one core of {names[0]}, with JAX {jax.__version__}"


def main() -> None:
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # Several processes share the GPU.
    is_quick = common.parser(__doc__).parse_args().quick
    if not (is_quick or backend.current().is_accelerator):
        return print("JAX finds no GPU here, so there is nothing to run.")
    began, cores = time.perf_counter(), len(os.sched_getaffinity(0))
    memory = (backend.device().memory_stats() or {}).get("bytes_limit", _BYTES_A_PROCESS)
    together = int(np.clip(memory // _BYTES_A_PROCESS, 1, cores))
    parts = [f"# A GPU beside one CPU core\n\n`make gpu` wrote this page on {_machine()}."]
    parts += ["[The manual](../../docs/gpu.md#speed) has the method."]

    def save() -> None:
        if not is_quick:
            (common.RESULTS / "gpu.md").write_text("\n\n".join(parts) + "\n")

    if not is_quick:
        parts += ["## Tests", f"The contract, the hard inputs and the backend: {_tested(together)}."]
        save()

    def groups(starts: int, instances: int) -> list[list[Case]]:
        arms = itertools.product(["arm", "arm, with a gradient"], [32, 64])
        cec = [[Case(name, bits, starts) for bits in (32, 64)] for name in CEC]
        return [cec[3][:1]] if is_quick else cec + [[Case(name, bits, instances)] for name, bits in arms]

    cpu = list(_measured(groups(64 if is_quick else 2**14, 2000), True, cores, is_quick))
    cases, rows = groups(128 if is_quick else 2**20, 100_000), []
    header = ["problem", "precision", "GPU call, ms", "GPU hits a second", "CPU hits a second", "lead"]
    header += ["GPU first call, s", "CPU first call, s", "same status", "same value"]
    parts += ["## Many starts, and many instances", ""]
    for case, *results in zip(itertools.chain(*cases), _measured(cases, False, together, is_quick), cpu):
        rows.append(_row(case, *results))
        parts[-1] = common.table(header, rows)
        save()
    for name in dict.fromkeys(row[1] for row in rows):
        lead = common.geometric_mean(row[5] for row in rows if row[0] in CEC and row[1] == name)
        parts += [f"On the CEC problems in {name}, the lead's geometric mean is **{lead:.3g} times**."]

    atoms, keys = (5, 1) if is_quick else (55, 3)
    with _process(None, is_quick) as one, _process(max(os.sched_getaffinity(0)), is_quick) as other:
        running = [side.submit(_seconds_to_the_best_cluster, atoms, keys) for side in (one, other)]
        rows = [[name, *side.result()] for name, side in zip(("GPU", "CPU"), running)]
    header = ["seconds to the best known energy", "first call", *(f"key {key}" for key in range(1, keys))]
    parts += [f"## A cluster of {atoms} atoms", common.table(header, rows)]
    parts += [f"The whole run took {time.perf_counter() - began:.0f} s."]
    save()
    print(*parts, sep="\n\n")


if __name__ == "__main__":
    main()
