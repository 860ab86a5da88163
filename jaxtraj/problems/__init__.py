"""The catalogue of test problems."""

import difflib
import functools
import importlib
import pkgutil

from jaxtraj.core.problem import Problem
from jaxtraj.problems import families
from jaxtraj.problems.families import Entry

__all__ = ["best_known", "get", "names", "summary"]


def names() -> list[str]:
    """The name of every problem."""
    return list(_entries())


def get(name: str, **options: object) -> Problem:
    """A problem by its name. Some take options, such as `size`."""
    return _entry(name).build(**options)


def best_known(name: str, **options: object) -> float:
    """The best value that is known for `get(name, **options)`, in the problem's own sense."""
    best = _entry(name).best
    return float(best(**options) if callable(best) else best)


def summary(name: str) -> str:
    """A few words on what the problem is."""
    return _entry(name).summary


@functools.cache
def _entries() -> dict[str, Entry]:
    modules = [f"{families.__name__}.{module.name}" for module in pkgutil.iter_modules(families.__path__)]
    return {
        name: entry for module in modules for name, entry in importlib.import_module(module).ENTRIES.items()
    }


def _entry(name: str) -> Entry:
    if name not in _entries():
        close = difflib.get_close_matches(str(name), names(), 3)
        hint = f"Did you mean {' or '.join(close)}?" if close else "`jaxtraj list` shows the names."
        raise ValueError(f"The catalogue has no problem {name!r}. {hint}")
    return _entries()[name]
