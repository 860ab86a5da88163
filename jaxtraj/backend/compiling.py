"""`jit` for the pieces of a solve."""

import contextlib
import functools
from collections.abc import Callable, Hashable, Iterable
from typing import NamedTuple, ParamSpec, TypeVar

import jax
import jax.core
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jax.tree_util import PyTreeDef

from jaxtraj import backend
from jaxtraj.backend.forks import require_compiler
from jaxtraj.backend.lapack import one_matrix_at_a_time
from jaxtraj.base.caches import cached
from jaxtraj.base.trees import Array, PyTree, is_array, is_traced

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_LARGE = 2**16  # Elements. An array of so many is worked on where it lies, and a smaller one on the host.

with jax.core.eval_context():
    _UNTRANSFORMED = get_opaque_trace_state()


def is_staged(*values: PyTree) -> bool:
    """Whether we are inside `jit` or a traced loop, or any of `values` is being transformed."""
    if get_opaque_trace_state() == _UNTRANSFORMED:  # The usual case, and the quick one.
        return False
    return is_traced(values) or isinstance(jax.device_put(np.False_), jax.core.Tracer)


class Static(NamedTuple):
    """All of a pytree but its arrays. It can be hashed, and so keys compiled code."""

    structure: PyTreeDef  # pyright: ignore[reportInvalidTypeForm]
    leaves: tuple[tuple[type, Hashable] | None, ...]  # With None in place of each array.


def split(tree: PyTree) -> tuple[list[Array], Static]:
    """The arrays of a pytree, and all the rest."""
    leaves, structure = jax.tree.flatten(tree)
    others = tuple(None if is_array(leaf) else (type(leaf), leaf) for leaf in leaves)
    return [leaf for leaf, other in zip(leaves, others) if other is None], Static(structure, others)


def join(arrays: Iterable[object], rest: Static) -> PyTree:
    """The inverse of `split`."""
    remaining = iter(arrays)
    return rest.structure.unflatten([next(remaining) if other is None else other[1] for other in rest.leaves])


def constant(tree: Result) -> Result:
    """`lax.stop_gradient`, but to arrays: under `grad(f)(2.0)` that leaves a static Python float."""
    return jax.tree.map(jax.numpy.asarray, jax.lax.stop_gradient(tree))


@functools.cache
def _accepted(options: backend.Options) -> backend.Options:
    """Those of the options that this release of XLA has. Asking takes about 10 ms."""
    try:
        jax.jit(lambda: (), compiler_options=dict(options)).lower().compile()
    except jax.errors.JaxRuntimeError:
        return tuple(option for option in options if options[1:] and _accepted((option,)))
    return options


def compiled(function: Callable[Arguments, Result], for_one_use: bool = False) -> Callable[Arguments, Result]:
    """Like `equinox.filter_jit`: arrays are traced and other arguments are static. Results must be arrays.

    A call from outside any trace also gets the backend's compiler options, which JAX accepts only there.
    """

    @cached  # A static argument of `jit` would keep its program, and so the user's data, for ever.
    def jitted(rest: Static, options: backend.Options | None) -> Callable[[list[Array]], Result]:
        def flat(arrays: list[Array]) -> Result:
            positional, keywords = join(arrays, rest)
            return function(*positional, **keywords)  # pyright: ignore[reportCallIssue]

        flat.__name__ = flat.__qualname__ = function.__name__
        if options is None:
            return jax.jit(flat)
        # Nothing batches this further.
        return jax.jit(one_matrix_at_a_time(flat), compiler_options=dict(_accepted(options)))

    @functools.wraps(function)
    def call(*positional: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        arrays, rest = split((positional, keywords))
        if is_staged(arrays):
            return jitted(rest, None)(arrays)
        require_compiler()
        where = backend.current()
        return jitted(rest, where.options_for_one_use if for_one_use else where.options)(arrays)

    return call


def compiled_for_one_use(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`compiled`, for a function that runs once in a solve."""
    return compiled(function, for_one_use=True)


def light(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For a function that costs less to run than to compile: outside a trace it gets NumPy arrays.

    Write it with `trees.namespace`. Large arrays on an accelerator would take longer to fetch, so with those
    it is compiled after all, and only its small results come to the host.
    """
    on_the_device = compiled(function)

    @functools.wraps(function)
    def call(*positional: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        arrays, rest = split((positional, keywords))
        if is_staged(arrays):
            return on_the_device(*positional, **keywords)
        if any(map(_stays_on_the_device, arrays)):
            results = on_the_device(*positional, **keywords)
            leaves, structure = jax.tree.flatten(results)
            small = iter(jax.device_get([leaf for leaf in leaves if not _stays_on_the_device(leaf)]))
            return structure.unflatten(
                [leaf if _stays_on_the_device(leaf) else next(small) for leaf in leaves]
            )
        positional, keywords = join(map(np.asarray, arrays), rest)
        with np.errstate(all="ignore"):  # A failed run may end on a NaN.
            return function(*positional, **keywords)

    return call


def on_the_host() -> contextlib.AbstractContextManager[object]:
    """A block of NumPy code. The few pieces that it has to compile then run beside it, on the CPU.

    In a trace it does nothing, and nor does it if `JAX_PLATFORMS` leaves the CPU out.
    """
    has_cpu = "cpu" in (jax.config.jax_platforms or "cpu")  # pyright: ignore
    is_elsewhere = backend.device().platform != "cpu" and has_cpu and not is_staged()
    return jax.default_device("cpu") if is_elsewhere else contextlib.nullcontext()


def is_for_the_device(elements: int) -> bool:
    """Whether an array of this size should be made, and kept, on an accelerator."""
    return elements >= _LARGE and backend.current().is_accelerator


def sent(tree: Result) -> Result:
    """The pytree with its large arrays on the accelerator, which are then not sent at each call."""
    if not backend.current().is_accelerator:
        return tree
    arrays, rest = split(tree)
    return join([jax.device_put(array) if is_for_the_device(array.size) else array for array in arrays], rest)


def fetched(tree: Result) -> Result:
    """The pytree in NumPy, unless it is traced. For bookkeeping, which would compile at each operation."""
    return tree if is_traced(tree) else jax.device_get(tree)


def _stays_on_the_device(array: Array) -> bool:
    return is_for_the_device(array.size) and isinstance(array, jax.Array)
