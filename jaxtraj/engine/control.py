"""Control flow that runs in Python outside `jit`, and is traced inside it.

In Python the clock and Ctrl-C are heeded between compiled pieces, and a piece that is never reached is never
compiled. A global method written with `repeat` and `when` gets both forms from one body.
"""

import contextlib
import contextvars
import numbers
import signal
import threading
import time
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from jax import lax

from jaxtraj.backend.blas import users_threads
from jaxtraj.backend.compiling import is_staged
from jaxtraj.base.trees import Array
from jaxtraj.core.runs import FlatRuns
from jaxtraj.core.status import StoppedBy

if TYPE_CHECKING:
    from tqdm.auto import tqdm

State = TypeVar("State")
Listener = Callable[[FlatRuns], None]


class Watch:
    """What one solve heeds as it goes: the time limit, Ctrl-C, the progress bar and the choice to compile."""

    def __init__(self, time_limit: float | None = None, compile: bool | None = None) -> None:
        self.deadline = float("inf") if time_limit is None else time.monotonic() + time_limit
        self.compile = compile
        self.compiled = False
        self.bar: tqdm | None = None
        self.listener: Callable[[FlatRuns, bool], None] | None = None
        self.prover: Any = None  # A `search.auto.proving.ProofSchedule`, which only that package uses.
        self.interrupted = False
        self.cut_short: StoppedBy | None = None

    def tell(self, runs: FlatRuns, only_a_gain: bool = False) -> None:
        """Pass runs to the user's `callback`. Its `StopIteration` acts as Ctrl-C does."""
        if self.listener is not None and not self.interrupted:
            try:
                with users_threads():
                    self.listener(runs, only_a_gain)
            except StopIteration:
                self.interrupted, self.cut_short = True, StoppedBy.interrupt

    def seconds_left(self) -> float:
        """The time until the limit, which is infinite if there is none."""
        return self.deadline - time.monotonic()

    def should_stop(self) -> bool:
        """Ask only when there is more work to do: a yes is remembered as the reason for stopping."""
        if self.interrupted or self.seconds_left() <= 0:
            self.cut_short = StoppedBy.interrupt if self.interrupted else StoppedBy.time_limit
        return self.cut_short is not None

    def plan(self, active: Array) -> None:
        """Lengthen the progress bar, which counts local runs, by those that are active."""
        if self.bar is not None:
            self.bar.total += int(np.sum(np.asarray(active)))

    def count(self, finished: int) -> None:
        """Move the progress bar."""
        if self.bar is not None:
            self.bar.update(finished)


_watch: contextvars.ContextVar[Watch | None] = contextvars.ContextVar("watch", default=None)


def current_watch() -> Watch:
    """The watch of the solve that is running, or one with no limit."""
    return _watch.get() or Watch()


@contextlib.contextmanager
def watching(
    time_limit: float | None, progress: bool = False, compile: bool | None = None
) -> Iterator[Watch]:
    """Run a solve under a watch. The first Ctrl-C asks it to stop, and a second raises as usual."""
    if time_limit is not None and not (isinstance(time_limit, numbers.Real) and float(time_limit) >= 0):
        raise ValueError(f"`time_limit` must be a number of seconds, not {time_limit!r}.")
    outer = _watch.get()
    with contextlib.ExitStack() as cleanup:
        watch = Watch(time_limit, outer.compile if outer and compile is None else compile)
        if progress:
            from tqdm.auto import tqdm

            watch.bar = cleanup.enter_context(tqdm(total=0, unit="start", desc="jaxtraj"))
        if outer is not None:
            watch.deadline = min(watch.deadline, outer.deadline)
            cleanup.callback(lambda: setattr(outer, "interrupted", outer.interrupted or watch.interrupted))

        def interrupt(*_: object) -> None:
            if watch.interrupted:
                raise KeyboardInterrupt
            watch.interrupted = True

        is_main = threading.current_thread() is threading.main_thread()
        if is_main and callable(signal.getsignal(signal.SIGINT)):
            cleanup.callback(signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, interrupt))
        cleanup.callback(_watch.reset, _watch.set(watch))
        yield watch


@contextlib.contextmanager
def unheard() -> Iterator[None]:
    """Keep from the user's `callback` the rounds of a search that serves another."""
    watch = current_watch()
    listener, watch.listener = watch.listener, None
    try:
        yield
    finally:
        watch.listener = listener


def repeat(
    unfinished: Callable[[State], Array | np.bool_ | bool], body: Callable[[State], State], state: State
) -> State:
    """`lax.while_loop`. Outside `jit` the watch may end it, once the body has run.

    If the state has a field `runs`, the user's `callback` hears of them after each pass.
    """
    if is_staged(state):
        return lax.while_loop(unfinished, body, state)
    watch, started = current_watch(), False
    while unfinished(state) and not (started and watch.should_stop()):
        state, started = body(state), True
        if isinstance(runs := getattr(state, "runs", None), FlatRuns):
            watch.tell(runs)
    return state


def when(condition: Array, body: Callable[[State], State], state: State) -> State:
    """`body(state)` if the condition holds and there is time, else `state`."""
    if is_staged(condition, state):
        # A loop and not `lax.cond`, which under `vmap` would run the body even if no instance needs it.
        return lax.while_loop(
            lambda both: both[0], lambda both: (both[0] & False, body(both[1])), (condition, state)
        )[1]
    return body(state) if condition and not current_watch().should_stop() else state
