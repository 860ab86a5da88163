"""One thread for BLAS while a solve works on small matrices.

Its threads spin as they wait for each other. If another program has one of their cores, each of a
factorisation's many small calls waits for the scheduler, and a step takes twenty times as long.
"""

import collections
import contextlib
import functools
import sys
import threading
from collections.abc import Iterator

import threadpoolctl

# The setting belongs to the whole process, so the blocks of all its threads are counted.
_lock, _open, _limit = threading.Lock(), collections.Counter[str](), contextlib.ExitStack()


def one_thread() -> contextlib.AbstractContextManager[None]:
    """A block in which each BLAS that is already loaded has one thread."""
    return _block("one thread")


def users_threads() -> contextlib.AbstractContextManager[None]:
    """A block of the user's own Python, which runs with the user's own setting."""
    return _block("user")


@contextlib.contextmanager
def _block(kind: str) -> Iterator[None]:
    _count(kind, 1)
    try:
        yield
    finally:
        _count(kind, -1)


def _count(kind: str, change: int) -> None:
    with _lock:
        was_limited = _is_limited()
        _open[kind] += change
        if not _is_limited():
            _limit.close()
        elif not was_limited:
            _limit.enter_context(_libraries("scipy.linalg" in sys.modules).limit(limits=1))


def _is_limited() -> bool:
    return _open["one thread"] > 0 and not _open["user"]


@functools.cache
def _libraries(_has_scipy: bool) -> threadpoolctl.ThreadpoolController:
    """Finding them takes milliseconds. SciPy brings a BLAS of its own."""
    return threadpoolctl.ThreadpoolController().select(user_api="blas")
