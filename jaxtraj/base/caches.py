"""Caches of what is made from a `Program`, with one limit in bytes for them all.

A program holds the user's index arrays and closures, and what is made from it holds more copies. So the
entries of a program, in whichever cache, are measured together and forgotten together.
"""

import collections
import dataclasses
import functools
import gc
import itertools
import sys
import types
import weakref
from collections.abc import Callable, Hashable, Iterator
from typing import Any, Generic, TypeVar

import jax
import numpy as np
from jax.extend.core import Primitive

Key = TypeVar("Key")
Value = TypeVar("Value")

MOST_BYTES = 2**27
_ALWAYS_KEPT = 4  # The latest programs, whatever their size. One solve may use several.
_MOST_PROGRAMS = 256  # XLA's compiled code cannot be measured.
_SHARED = (type, types.ModuleType, types.FrameType, types.CodeType, Primitive)

_clock = itertools.count()


class Owner:
    """The base of `symbolic.program.Program`. The entries whose keys hold one are forgotten together."""


@dataclasses.dataclass(eq=False)
class _Entry(Generic[Value]):
    cache: dict[Hashable, "_Entry[Value]"]
    key: Hashable
    value: Value
    last_used: int
    bytes: float | None = None  # Its share of its program's, once that has been measured.

    def forget(self) -> None:
        self.cache.pop(self.key, None)
        _programs.pop(self, None)


_programs: dict[_Entry, Owner] = {}  # Of each entry that has one in its key, the newest last.


def cached(function: Callable[..., Value], most: int = 256) -> Callable[..., Value]:
    """`functools.lru_cache(most)`, for positional arguments that may hold a `Program`, at any depth."""
    cache: dict[Hashable, _Entry[Value]] = {}

    def add(key: tuple[Hashable, ...]) -> _Entry[Value]:
        entry = cache[key] = _Entry(cache, key, function(*key), next(_clock))
        if len(cache) > most:
            min(list(cache.values()), key=lambda each: each.last_used).forget()
        program = next((each for each in _reachable(key) if isinstance(each, Owner)), None)
        if program is not None:
            is_another = [program] != list(_programs.values())[-1:]
            _programs[entry] = program
            if is_another:
                _trim()
        return entry

    @functools.wraps(function, updated=())
    def call(*key: Hashable) -> Value:
        entry = cache.get(key) or add(key)
        entry.last_used = next(_clock)
        return entry.value

    return call


def cached_while_alive(function: Callable[[Key], Value]) -> Callable[[Key], Value]:
    """Keep each result only for as long as its argument lives. A result must not refer to its argument."""
    cache: weakref.WeakKeyDictionary[Key, Value] = weakref.WeakKeyDictionary()

    @functools.wraps(function)
    def call(key: Key) -> Value:
        if key not in cache:
            cache[key] = function(key)
        return cache[key]

    return call


def _trim() -> None:
    """Forget the programs that were used longest ago, until the rest are within the limits."""
    by_program: dict[Owner, list[_Entry]] = {}
    for entry, program in sorted(_programs.copy().items(), key=lambda pair: -pair[0].last_used):
        by_program.setdefault(program, []).append(entry)
    total = 0.0
    for count, entries in enumerate(list(by_program.values())[_ALWAYS_KEPT:], _ALWAYS_KEPT + 1):
        if total <= MOST_BYTES:
            total += _bytes_of(entries)
        if total > MOST_BYTES or count > _MOST_PROGRAMS:
            for entry in entries:
                entry.forget()


def _bytes_of(entries: list[_Entry]) -> float:
    """Measuring takes milliseconds, so it waits until a program might be forgotten, and is remembered."""
    if any(entry.bytes is None for entry in entries):
        total = 0
        for thing in _reachable([(entry.key, entry.value) for entry in entries]):
            # `getsizeof` counts the data of a NumPy array that owns them, but not of a JAX array.
            total += thing.nbytes if issubclass(type(thing), jax.Array) else sys.getsizeof(thing, 0)
            if total > MOST_BYTES:
                break
        for entry in entries:
            entry.bytes = total / len(entries)
    return sum(entry.bytes or 0 for entry in entries)


def _reachable(root: object) -> Iterator[Any]:
    """What `root` keeps alive, the nearest first, but for what the whole process shares."""
    seen, queue = {id(root): root}, collections.deque[Any]([root])
    while queue:
        yield (thing := queue.popleft())
        kind = type(thing)
        if kind is types.FunctionType:
            held = [thing.__closure__, thing.__defaults__, thing.__kwdefaults__]
        elif issubclass(kind, np.ndarray):
            held = [thing.base]
        elif kind is _Entry or issubclass(kind, _SHARED):
            continue
        else:
            held = gc.get_referents(thing)
        for each in held:
            if id(each) not in seen:
                seen[id(each)] = each
                queue.append(each)
