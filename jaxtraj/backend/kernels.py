"""Control over XLA's CPU kernels: a few large ones for a loop, and values that are computed only once.

XLA runs each fused operation as a task of its own, which costs more than the arithmetic of a few dozen lanes.
It can emit a call as a single function instead, but by itself does so only for tiny loops.
"""

import contextlib
import functools
import importlib
import itertools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np
from jax.core import Tracer, eval_context
from jax.extend.core import ClosedJaxpr, JaxprEqn, Var

from jaxtraj import backend
from jaxtraj.backend.compiling import compiled
from jaxtraj.base.jaxprs import bind, inner_jaxprs, read, run, shape_of, variables, while_parts
from jaxtraj.base.trees import Array, PyTree, as_numbers, is_float, is_traced

State = TypeVar("State")
Result = TypeVar("Result")

_LARGEST_KERNEL = 500  # Operations. Kernels compile in parallel, and a huge one compiles slowly.
_LARGEST_WHOLE_LOOP = 4000  # A larger one spends little of its time between kernels.
_SMALLEST_KERNEL = 20
_AS_KERNEL = {"xla_cpu_small_call": "true", "inlineable": "false"}
# Anything else (a sort, a matrix product, LAPACK) may need XLA's runtime, and is left to it.
_SELF_CONTAINED = frozenset(
    """abs add add_any and argmax argmin atan2 bitcast_convert_type broadcast_in_dim ceil clamp
    concatenate cond convert_element_type copy cos cumsum custom_jvp_call custom_vmap_call div
    dynamic_slice dynamic_update_slice eq erf exp expm1 floor gather ge gt integer_pow iota
    is_finite jit le log log1p logistic lt max min mul ne neg not or pad pow reduce_and reduce_max
    reduce_min reduce_or reduce_prod reduce_sum rem reshape rev round rsqrt scan scatter scatter-add
    select_n shift_left shift_right_logical sign sin slice split sqrt square squeeze stack
    stop_gradient sub tanh tile transpose unstack while xla_metadata_call xor""".split()  # noqa: SIM905
)


@functools.cache
def _call_with_attributes() -> Any:
    """JAX's `xla_metadata_call`, if this release has it and XLA takes our attributes. Else None."""
    for module in ("xla_metadata", "scheduling_groups"):
        with contextlib.suppress(ImportError, AttributeError, TypeError, jax.errors.JaxRuntimeError):
            wrap = importlib.import_module(f"jax.experimental.{module}").xla_metadata_call
            with eval_context():
                if jax.jit(wrap(jax.lax.neg, **_AS_KERNEL))(np.float32(1)).item() == -1:
                    return wrap
    return None


@functools.cache
def _takes_scatter() -> bool:
    """Whether a kernel may hold a scatter. In JAX 0.11, XLA cannot compile one that does."""
    scatter = _call_with_attributes()(lambda array, places: array.at[places].set(array), **_AS_KERNEL)
    try:
        with eval_context():
            compiled(scatter)(np.zeros(2, np.float32), np.arange(2, dtype=np.int32))
    except jax.errors.JaxRuntimeError:
        return False
    return True


def has_kernels() -> bool:
    """Whether this is a CPU, and a release of JAX that gives us control of its kernels."""
    return not backend.current().is_accelerator and _call_with_attributes() is not None


def once(*values: Array) -> Any:
    """The values, stored. XLA would else compile and compute cheap ones again inside each of their uses."""
    if type(values[0]) is np.ndarray and len(values) == 1:
        return values[0]
    places = [place for place, value in enumerate(values) if isinstance(value, Tracer) and value.size]
    if places and has_kernels():
        stored = _call_with_attributes()(_unchanged, inlineable="false")(*(values[place] for place in places))
        values = tuple(stored[places.index(p)] if p in places else value for p, value in enumerate(values))
    return values if len(values) > 1 else next(iter(values))


def _unchanged(*values: Array) -> tuple[Array, ...]:
    return values


def in_one_kernel(function: Callable[[State], Result], state: State, whole: bool = False) -> Result:
    """`function(state)`. Valid only in a `compiling.compiled` function that is called outside any trace.

    Under a user's own `jit`, XLA aborts the process on some such kernels. A loop that is kept `whole` is one
    kernel with all its turns, which is a sixth quicker and takes half as long again to compile.
    """
    if not has_kernels():
        return function(state)
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(state)
    largest = _LARGEST_WHOLE_LOOP if whole else _LARGEST_KERNEL
    return jax.tree.structure(shapes).unflatten(_evaluate(closed, *jax.tree.leaves(state), largest=largest))


def _evaluate(closed: ClosedJaxpr, *arguments: Array, largest: int = _LARGEST_KERNEL) -> list[Array]:
    jaxpr = closed.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arguments]))
    last_use = {v: place for place, equation in enumerate(jaxpr.eqns) for v in variables(equation.invars)}
    last_use |= dict.fromkeys(variables(jaxpr.outvars), len(jaxpr.eqns))
    done = 0
    for equations, is_kernel in _runs(jaxpr.eqns, largest):
        done += len(equations)
        if is_kernel:
            wanted = [v for equation in equations for v in equation.outvars if last_use.get(v, -1) >= done]
            values.update(zip(wanted, _kernel(equations, values, wanted)))
        else:
            run(equations, values, _loop if equations[0].primitive.name == "while" else bind)
    return read(values, jaxpr.outvars)


def _runs(equations: list[JaxprEqn], largest: int) -> Iterator[tuple[list[JaxprEqn], bool]]:
    """The equations in order: runs of about equal size that become kernels, and single ones that do not."""
    for fits, group in itertools.groupby(equations, functools.partial(_fits, largest)):
        run = list(group)
        if not fits or sum(map(_size, run)) < _SMALLEST_KERNEL:
            yield from (([equation], False) for equation in run)
            continue
        ends = np.cumsum([_size(equation) for equation in run])
        kernels = (ends - 1) * -(-ends[-1] // largest) // ends[-1]
        yield from (([run[i] for i in np.flatnonzero(kernels == k)], True) for k in np.unique(kernels))


def _fits(largest: int, equation: JaxprEqn) -> bool:
    return _size(equation) <= largest and not _updates_in_place(equation)


def _updates_in_place(equation: JaxprEqn) -> bool:
    """XLA would copy the whole array into the kernel, at each turn of the loop around it."""
    if equation.primitive.name == "jit":
        return any(map(_updates_in_place, equation.params["jaxpr"].eqns))
    return equation.primitive.name in ("scatter", "scatter-add", "dynamic_update_slice")


def _size(equation: JaxprEqn) -> float:
    """The number of operations, or infinity if one of them may not go in a kernel."""
    name = equation.primitive.name
    if (
        name not in _SELF_CONTAINED
        or equation.effects
        or (name.startswith("scatter") and not _takes_scatter())
    ):
        return np.inf
    inner = [each for jaxpr in inner_jaxprs(equation) for each in jaxpr.eqns]
    return max(1, sum(map(_size, inner)))


def _loop(equation: JaxprEqn, operands: list[Array]) -> list[Array]:
    (test, tested), (body, held), start = while_parts(equation, operands)
    if test.out_avals[0].ndim:  # Under `vmap` each lane has its own condition.
        return bind(equation, operands)
    return jax.lax.while_loop(
        lambda carry: _evaluate(test, *tested, *carry)[0], lambda carry: _evaluate(body, *held, *carry), start
    )


def _kernel(equations: list[JaxprEqn], outer: dict[Var, Array], wanted: list[Var]) -> list[Array]:
    needed = {v: outer[v] for equation in equations for v in variables(equation.invars) if v in outer}
    passed = [v for v, value in needed.items() if is_traced(value) and value.size]
    empty = {v: np.zeros(a.shape, a.dtype) for v, a in needed.items() if is_traced(a) and not a.size}

    def call(*arguments: Array) -> PyTree:
        known: dict[Var, Array] = {**needed, **empty, **dict(zip(passed, arguments))}
        values = run(equations, known, _with_quick_extremes)
        # XLA aborts on an argument that nothing reads. So each is read here, and empty ones are not passed.
        return read(values, wanted), sum(map(_first_element, arguments))

    results = _call_with_attributes()(call, **_AS_KERNEL)(*read(outer, passed))
    return jax.lax.optimization_barrier(results)[0]  # The barrier keeps JAX from pruning that reading.


def _first_element(array: Array) -> Array:
    array = as_numbers(array)
    first = jax.lax.slice(array, (0,) * array.ndim, (1,) * array.ndim)
    return jax.lax.convert_element_type(jax.numpy.real(jax.lax.reshape(first, ())), np.float32)


def _with_quick_extremes(equation: JaxprEqn, operands: list[Array]) -> list[Array]:
    """XLA's `max` and `min` take five instructions, to order 0 and -0. These pass on NaN too."""
    name, lax = equation.primitive.name, jax.lax
    if name not in ("max", "min") or not is_float(equation.outvars[0].aval) or not is_traced(operands):
        return bind(equation, operands)
    a, b = operands if is_traced(operands[0]) else operands[::-1]
    is_number = not is_traced(b) and not np.isnan(b).any()
    a, b = (jax.numpy.broadcast_to(each, shape_of(equation.outvars[0])) for each in (a, b))
    chosen = lax.select(lax.gt(b, a) if name == "max" else lax.lt(b, a), b, a)
    return [chosen if is_number else lax.select(lax.ne(b, b), b, chosen)]
