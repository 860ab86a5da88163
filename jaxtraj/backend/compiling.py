"""`jit` for the pieces of a solve."""

import functools
import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.core
import numpy as np
from jax.extend.core import get_opaque_trace_state

from jaxtraj.backend.forks import require_compiler
from jaxtraj.backend.lapack import one_matrix_at_a_time
from jaxtraj.base.caches import cached
from jaxtraj.base.trees import is_array, is_traced

Function = TypeVar("Function", bound=Callable[..., Any])

# A solve is many small loops over lanes. XLA's library reductions are slower on those than plain loops are.
_CPU_OPTIONS = {
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_prefer_vector_width": 512,
}
# At level 3, LLVM unrolls a short loop over lanes before it has vectorised it. A user's own choice stands.
if "xla_backend_optimization_level" not in os.environ.get("XLA_FLAGS", ""):
    _CPU_OPTIONS["xla_backend_optimization_level"] = 2

with jax.core.eval_context():
    _UNTRANSFORMED = get_opaque_trace_state()


def is_staged(*values: Any) -> bool:
    """Whether we are inside `jit` or a traced loop, or any of `values` is being transformed."""
    if get_opaque_trace_state() == _UNTRANSFORMED:  # The usual case, and the quick one.
        return False
    return is_traced(values) or isinstance(jax.device_put(np.False_), jax.core.Tracer)


def split(tree: Any) -> tuple[list[Any], Any]:
    """The arrays of a pytree, and a hashable description of all the rest."""
    leaves, structure = jax.tree.flatten(tree)
    others = tuple(None if is_array(leaf) else (type(leaf), leaf) for leaf in leaves)
    return [leaf for leaf, other in zip(leaves, others) if other is None], (structure, others)


def join(arrays: Any, rest: Any) -> Any:
    """The inverse of `split`."""
    structure, others = rest
    remaining = iter(arrays)
    return structure.unflatten([next(remaining) if other is None else other[1] for other in others])


def constant(tree: Any) -> Any:
    """`lax.stop_gradient`, but to arrays: under `grad(f)(2.0)` that leaves a static Python float."""
    return jax.tree.map(jax.numpy.asarray, jax.lax.stop_gradient(tree))


@functools.cache
def _accepted(*options: tuple[str, Any]) -> dict[str, Any]:
    """Those of the options that this release of XLA has. Asking takes about 10 ms."""
    try:
        jax.jit(lambda: (), compiler_options=dict(options)).lower().compile()
    except jax.errors.JaxRuntimeError:
        return {k: v for option in options for k, v in _accepted(option).items()} if options[1:] else {}
    return dict(options)


def compiled(function: Function, options: dict[str, Any] = _CPU_OPTIONS) -> Function:
    """Like `equinox.filter_jit`: arrays are traced and other arguments are static. Results must be arrays.

    A call from outside any trace also gets our compiler options, which JAX accepts only there.
    """

    @cached  # A static argument of `jit` would keep its program, and so the user's data, for ever.
    def jitted(rest: Any, is_nested: bool) -> Any:
        def flat(arrays: list[Any]) -> Any:
            positional, keywords = join(arrays, rest)
            return function(*positional, **keywords)

        flat.__name__ = flat.__qualname__ = function.__name__
        if is_nested:
            return jax.jit(flat)
        # Nothing batches this further.
        return jax.jit(one_matrix_at_a_time(flat), compiler_options=_accepted(*options.items()))

    @functools.wraps(function)
    def call(*positional: Any, **keywords: Any) -> Any:
        arrays, rest = split((positional, keywords))
        if not (is_nested := is_staged(arrays)):
            require_compiler()
        return jitted(rest, is_nested)(arrays)

    return call  # pyright: ignore


def compiled_for_one_use(function: Function) -> Function:
    """`compiled`, for a function that runs once in a solve: optimising it would cost more than it saves."""
    return compiled(function, _CPU_OPTIONS | {"xla_backend_optimization_level": 0})


def light(function: Function) -> Function:
    """For a function that costs less to run than to compile: outside a trace it gets NumPy arrays.

    Write it with `trees.namespace`.
    """
    in_a_trace = compiled(function)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        arrays, rest = split(arguments)
        if is_staged(arrays):
            return in_a_trace(*arguments)
        with np.errstate(all="ignore"):  # A failed run may end on a NaN.
            return function(*join(map(np.asarray, arrays), rest))

    return call  # pyright: ignore
