"""Where compiled code runs: on a CPU, or on an accelerator. No other package asks which platform it is on.

Either way, work that is too small to be worth compiling runs in NumPy, on the *host*.
"""

import contextlib
import dataclasses
import os
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.core

from jaxtraj.base.trees import PyTree

Argument = TypeVar("Argument")
Result = TypeVar("Result")
Place = tuple[str, int]
"""A platform, and the number of one of its devices. Unlike a device, it can be pickled."""
Options = tuple[tuple[str, str | int | bool], ...]

_SHARE_OF_MEMORY = 1 / 8  # That the lanes may take. The rest is for the results, and the user's own arrays.
_MOST_LANES = 2**16  # More are no quicker for each, and leave more idle while the last runs end.
_FEWEST_UNROLLED = 2**14  # Lanes. A smaller batch would seldom repay the compiling.
_MEMORY_IF_UNKNOWN = 2**31


@dataclasses.dataclass(frozen=True)
class Backend:
    """What suits one kind of device. Times are rough, and only ever compared with other estimates."""

    is_accelerator: bool
    options: Options
    """For XLA's compiler."""
    options_for_one_use: Options
    """The same, for a function that runs once in a solve, where optimising costs more than it saves."""
    speed: float
    """Of arithmetic on many lanes, in CPU cores."""
    step_latency: float
    """The seconds that a step takes however few its lanes are."""
    compile_time: float
    """As a multiple of a CPU's."""
    widening: int
    """How many times more starts a round of a search takes than on a CPU."""
    most_idle: float
    """The fraction of the lanes that may stop before they are refilled, which costs about a step."""
    largest_lanewise: int
    """The largest matrix that array operations across the lanes factorise sooner than the library does."""

    def threads(self) -> int:
        """How many loops run side by side, each with its share of the starts."""
        if self.is_accelerator:
            return 1
        return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1

    def lanes_in_use(self, most: int, jobs: int) -> int:
        """How many of `most` lanes a queue of so many jobs gets.

        While the slowest runs end, idle lanes cost an accelerator as much as busy ones. So it takes a short
        queue through as few as a quarter of its lanes.
        """
        enough = max(most // 4, 2 ** (jobs.bit_length() - 3), 1) if self.is_accelerator else most
        return int(min(most, enough, jobs))

    def unrolls(self, lanes: int) -> bool:
        """Whether a step on so many lanes gains from `symbolic.unrolling`, which is slow to compile."""
        return self.is_accelerator and lanes >= _FEWEST_UNROLLED

    def lanes(self, on_a_core: int, bytes_a_lane: Callable[[], int]) -> int:
        """How many lanes advance together: what suits a core's cache, or what fills an accelerator.

        That is a power of two, so that sizes repeat, and no more than the device's memory holds.
        """
        if not self.is_accelerator:
            return on_a_core
        memory = (device().memory_stats() or {}).get("bytes_limit", _MEMORY_IF_UNKNOWN)
        fitting = max(1, int(_SHARE_OF_MEMORY * memory / bytes_a_lane()))
        return min(2 ** (fitting.bit_length() - 1), _MOST_LANES)


# A solve is many small loops over lanes. XLA's library reductions are slower on those than plain loops are.
_LOOPS: Options = (
    ("xla_cpu_experimental_ynn_fusion_type", ""),
    ("xla_cpu_use_fusion_emitters", False),
    ("xla_cpu_prefer_vector_width", 512),
)
_LEVEL = "xla_backend_optimization_level"

CPU = Backend(
    is_accelerator=False,
    # At level 3, LLVM unrolls a short loop over lanes before it has vectorised it. A user's own level stands.
    options=_LOOPS if _LEVEL in os.environ.get("XLA_FLAGS", "") else (*_LOOPS, (_LEVEL, 2)),
    options_for_one_use=(*_LOOPS, (_LEVEL, 0)),
    speed=1,
    step_latency=0,
    compile_time=1,
    widening=1,
    most_idle=1 / 6,
    largest_lanewise=64,
)
ACCELERATOR = Backend(
    is_accelerator=True,
    options=(),
    options_for_one_use=(),
    speed=100,
    step_latency=2e-4,
    compile_time=4,
    widening=32,
    most_idle=1 / 3,
    largest_lanewise=14,
)

_chosen = jax.make_user_context()  # JAX keys its caches by this, so no trace serves the wrong backend.


def device() -> jax.Device:  # pyright: ignore
    """JAX's default device, which `jax.default_device` sets."""
    default = jax.config.jax_default_device  # pyright: ignore
    return default if isinstance(default, jax.Device) else jax.local_devices(backend=default)[0]


def current() -> Backend:
    """The backend of the default device, unless `using` has chosen another."""
    return _chosen.value or (CPU if device().platform == "cpu" else ACCELERATOR)


def using(backend: Backend) -> contextlib.AbstractContextManager[object]:
    """A block with this backend on whatever device there is, as for testing the accelerator's on a CPU."""
    return _chosen(backend)


def place_of(arrays: PyTree) -> Place | None:
    """The device that these arrays were put on, if there is just one. JAX calls such arrays *committed*."""
    places = {
        (each.platform, each.id)
        for leaf in jax.tree.leaves(arrays)
        if isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer) and leaf.committed
        for each in leaf.devices()
    }
    return places.pop() if len(places) == 1 else None


def at(place: Place | None) -> contextlib.AbstractContextManager[object]:
    """A block with this for the default device."""
    if place is None or place == (device().platform, device().id):
        return contextlib.nullcontext()
    return jax.default_device(next(each for each in jax.devices(place[0]) if each.id == place[1]))


def in_this_context(function: Callable[[Argument], Result]) -> Callable[[Argument], Result]:
    """The function, for another thread. JAX's contexts hold only for the thread that entered them."""
    x64, default, chosen = jax.config.jax_enable_x64, jax.config.jax_default_device, _chosen.value  # pyright: ignore

    def call(argument: Argument) -> Result:
        with jax.enable_x64(x64), jax.default_device(default), _chosen(chosen):
            return function(argument)

    return call
