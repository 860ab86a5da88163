"""Running JAX functions in NumPy, which needs no compiling, for as long as that is the cheaper way."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.core
import numpy as np
from jax.extend.core import jaxpr_as_fun

from jaxtraj.backend.compiling import Static, compiled, join, split
from jaxtraj.backend.forks import can_compile
from jaxtraj.base.caches import cached
from jaxtraj.base.jaxprs import Atom, Shape
from jaxtraj.base.trees import Array, PyTree
from jaxtraj.symbolic.numeric import NoRule
from jaxtraj.symbolic.numeric.plan import Plan, TooSlow, allowance, evaluate
from jaxtraj.symbolic.program import Traced

Function = TypeVar("Function", bound=Callable[..., Any])
_Types = tuple[tuple[Shape, np.dtype], ...]

_FEWEST_CALLS = 30  # A function is compiled at once if so many calls in NumPy would cost more.
_PATIENCE = 2  # Or once NumPy has cost this many times more. The compiled calls are not free either.

_may_switch = contextvars.ContextVar("may_switch", default=True)


@contextlib.contextmanager
def switching(allowed: bool) -> Iterator[None]:
    """Whether a `hosted` function may compile because it has been called often.

    Where not, its values do not depend on earlier calls, to the bit; unless one had a very long `while` loop.
    """
    token = _may_switch.set(allowed)
    try:
        yield
    finally:
        _may_switch.reset(token)


def hosted(function: Function) -> Function:
    """Like `compiled`, but it runs in NumPy and returns NumPy arrays, which the caller may change.

    It compiles where an operation has no rule, or where counts of the work say that this pays. Given traced
    arrays it is `compiled`.
    """
    in_a_trace = compiled(function)

    @cached
    def version(rest: Static, types: _Types, _x64: bool, _can_compile: bool) -> _Version:
        return _Version(function, rest, types)

    @functools.wraps(function)
    def call(*positional: PyTree, **keywords: PyTree) -> PyTree:
        arrays, rest = split((positional, keywords))
        if any(isinstance(array, jax.core.Tracer) for array in arrays):
            return in_a_trace(*positional, **keywords)
        types = tuple([(array.shape, array.dtype) for array in arrays])
        return version(rest, types, jax.config.jax_enable_x64, can_compile())(arrays)  # pyright: ignore

    return call  # pyright: ignore


class _Version:
    """A function for arguments of one structure."""

    def __init__(self, function: Callable[..., PyTree], rest: Static, types: _Types) -> None:
        def flat(*arrays: Array) -> PyTree:
            positional, keywords = join(arrays, rest)
            return function(*positional, **keywords)

        inputs = [
            jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(dtype, True)) for shape, dtype in types
        ]
        self._jaxpr, shapes = jax.make_jaxpr(flat, return_shape=True)(*inputs)
        self._structure, self._spent = jax.tree.structure(shapes), 0.0
        self._dtypes = [each.dtype for each in inputs]
        self._plan: Plan | None = None
        with contextlib.suppress(NoRule), np.errstate(all="ignore"):
            if all(isinstance(dtype, np.dtype) for dtype in self._dtypes):  # A key is no NumPy array.
                plan = Plan(self._jaxpr)
                self._plan = plan if _FEWEST_CALLS * plan.cost <= plan.compiling else None

    def __call__(self, arrays: list[Array]) -> PyTree:
        plan = self._plan
        if plan is not None and not (_may_switch.get() and self._spent > _PATIENCE * plan.compiling):
            left = [plan.compiling]
            allowance.set(left)
            try:
                with np.errstate(all="ignore"):
                    outputs = plan(*map(np.asarray, arrays, self._dtypes))
                self._spent += plan.cost + plan.compiling - left[0]
                return self._structure.unflatten([np.array(output, order="C") for output in outputs])
            except TooSlow:
                self._plan = None
        with jax.core.eval_context():
            return self._structure.unflatten(map(np.array, self._compiled(*arrays)))

    @functools.cached_property
    def _compiled(self) -> Callable[..., list[jax.Array]]:
        run = jaxpr_as_fun(self._jaxpr)
        return compiled(lambda *arrays: run(*arrays))


def evaluate_on_host(
    traced: Traced, inputs: Sequence[Array], outputs: Sequence[Atom] | None = None
) -> list[np.ndarray]:
    """One evaluation, in NumPy but for the operations that have no rule. `outputs` is as for `interpret`."""
    known = Traced(traced.program, np.asarray(traced.scalars), traced.arrays)
    return list(map(np.asarray, known.interpret(inputs, evaluate, outputs)))
