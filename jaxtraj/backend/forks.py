"""A child made by `fork` has none of XLA's threads, and would wait for them for ever."""

import os

from jax._src.xla_bridge import backends_are_initialized  # Any public way to ask would start them.

_is_forked = _had_started = False


def can_compile() -> bool:
    """False in a child whose parent had started JAX, as any solve does."""
    return not _is_forked


def require_compiler() -> None:
    """Raises `RuntimeError` where compiling, or running compiled code, could hang."""
    if _is_forked:
        raise RuntimeError(
            "This solve needs compiled code, which hangs in a process made by `fork` after JAX has started. "
            "Start the workers with `spawn`, as in `multiprocessing.get_context('spawn').Pool()`."
        )


def _before() -> None:
    global _had_started
    _had_started = backends_are_initialized()


def _in_child() -> None:
    global _is_forked
    _is_forked = _had_started


if hasattr(os, "register_at_fork"):  # Windows has no `fork`.
    os.register_at_fork(before=_before, after_in_child=_in_child)
