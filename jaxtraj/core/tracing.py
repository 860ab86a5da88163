"""Tracing a user's functions, with errors that say what to change."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np

from jaxtraj.base.trees import Array, PyTree, as_numbers, is_array, is_key, is_traced, namespace
from jaxtraj.core.black_box import BlackBox, Function, rehearsing
from jaxtraj.core.layout import Held, Layout
from jaxtraj.expressions.tape import tape_of
from jaxtraj.symbolic.layout_ops import index_out_of_range
from jaxtraj.symbolic.program import Traced, from_jaxpr, jaxpr_of, trace
from jaxtraj.symbolic.rewrites.exposing import exposed
from jaxtraj.symbolic.rolling import rolled

_NOT_TRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


class TracedProblem(NamedTuple):
    """`functions` maps the flat `x` and the leaves of `args` that are data to `(f, rows)`."""

    functions: Traced
    exposed: Traced | None  # The same with its kinks in the open, if any may be hidden.
    ineq: Layout
    eq: Layout
    built_in: Held  # The other leaves of `args`.


def with_args(functions: Traced, built_in: Held, args: tuple[PyTree, ...]) -> Traced:
    """A `TracedProblem`'s `functions` as a function of `x` alone, with the data that `args` has now."""
    leaves, kinds = jax.tree.leaves(args), functions.program.input_types[1:]
    data = [as_numbers(leaf) for leaf, old in zip(leaves, built_in.leaves) if old is None]
    # Identity comes first, since `!=` on a table or a sparse matrix gives no truth value.
    changed = len(leaves) != len(built_in.leaves) or any(
        not (old is None or leaf is old or is_traced(leaf)) and leaf != old
        for leaf, old in zip(leaves, built_in.leaves)
    )
    if changed or [np.shape(leaf) for leaf in data] != [kind.shape for kind in kinds]:  # pyright: ignore
        raise ValueError("`args` no longer has the shapes and switches that were traced: make a new Problem.")

    def typed(leaf: Array, kind: jax.core.ShapedArray) -> Array:
        is_ready = isinstance(leaf, jax.Array) and leaf.dtype == kind.dtype
        return leaf if is_ready else namespace(leaf).asarray(leaf, kind.dtype)

    return functions.given(*map(typed, data, kinds))


def trace_problem(
    user: dict[str, Function | None],
    x: Layout,
    dtype: np.dtype,
    args: tuple[PyTree, ...],
    sign: float,
    points: Callable[[], Iterator[np.ndarray]] | None = None,
) -> TracedProblem:
    """Trace `fun`, `ineq` and `eq`, the entries of `user`. The objective is multiplied by `sign`.

    A function that holds a black box is first run at the first of the flat `points` where it is defined.
    """
    for name, function in user.items():
        if not callable(function) and (function is not None or name == "fun"):
            remedy = "" if name == "fun" else " Join several in one: `lambda x: [first(x), second(x)]`."
            raise TypeError(f"`{name}` must be a function, not a {type(function).__name__}.{remedy}")

    given = {name: function for name, function in user.items() if function is not None}

    def call(name: str, vector: jax.Array, arguments: tuple[PyTree, ...]) -> PyTree:
        def attempts() -> Iterator[Callable[[], object]]:
            for point in points() if points else [np.ones(x.size, dtype)]:
                known = point if isinstance(given[name], BlackBox) else jax.device_put(point)
                yield functools.partial(given[name], x.whole(x.unflatten(known)), *args)

        with rehearsing(attempts):
            return _call(name, given[name], x.whole(x.unflatten(vector)), arguments)

    if any(map(_is_whole, jax.tree.leaves(args))):
        # A whole number may be a size or a switch, which has to be known while tracing. JAX has many kinds of
        # error for that, and one that has another cause comes again below.
        with contextlib.suppress(Exception):
            return _trace(call, tuple(given), x, dtype, args, sign, whole_is_data=True)
    return _trace(call, tuple(given), x, dtype, args, sign, whole_is_data=False)


def _is_whole(leaf: object) -> bool:
    return type(leaf) in (int, bool) or isinstance(leaf, np.integer | np.bool_)


def _trace(
    call: Callable[[str, jax.Array, tuple[PyTree, ...]], PyTree],
    given: tuple[str, ...],
    x: Layout,
    dtype: np.dtype,
    args: tuple[PyTree, ...],
    sign: float,
    whole_is_data: bool,
) -> TracedProblem:
    def is_data(leaf: object) -> bool:
        if _is_whole(leaf):
            return whole_is_data
        holds_labels = isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "USOMm"
        return type(leaf) in (float, complex) or (is_array(leaf) and not holds_labels)

    leaves, structure = jax.tree.flatten(args)
    built_in = Held(tuple(None if is_data(leaf) else leaf for leaf in leaves), structure)
    layouts: dict[str, Layout] = {}

    def flat(names: tuple[str, ...], vector: jax.Array, *data: Array) -> tuple[jax.Array, jax.Array]:
        arguments = built_in.around(data)
        results = {"fun": 0.0, "ineq": None, "eq": None}
        results |= {name: call(name, vector, arguments) for name in names}
        rows = []
        for name in ("ineq", "eq"):
            layouts[name] = Layout.of(results[name])
            for leaf in jax.tree.leaves(results[name]):
                real = jnp.stack([jnp.real(leaf), jnp.imag(leaf)], -1) if np.iscomplexobj(leaf) else leaf
                rows.append(jnp.ravel(jnp.asarray(real, dtype)))
        objective = jnp.asarray(results["fun"], dtype).reshape(())
        return -objective if sign < 0 else objective, jnp.concatenate(rows) if rows else jnp.zeros(0, dtype)

    inputs = [jax.ShapeDtypeStruct((x.size,), dtype), *filter(is_data, leaves)]
    as_written = jaxpr_of(functools.partial(flat, given), *inputs)
    functions = from_jaxpr(as_written)
    if index_out_of_range(functions.program):
        for name in given:
            if fault := index_out_of_range(trace(functools.partial(flat, (name,)), *inputs).program):
                raise ValueError(f"In `{name}`, {fault}.")

    def finished(functions: Traced) -> Traced:
        return rolled(_without_keys(functions, inputs), lambda program: tape_of(program) is not None)

    opened = exposed(as_written)
    functions, opened = finished(functions), opened and finished(opened)
    return TracedProblem(functions, opened, layouts["ineq"], layouts["eq"], built_in)


def _without_keys(functions: Traced, inputs: list[object]) -> Traced:
    """The same with each JAX key among the data as its numbers, since NumPy cannot hold a key."""
    given = [*inputs, *functions.arrays]
    if not any(map(is_key, given)):
        return functions
    numbers = list(map(as_numbers, given))

    def of_numbers(*values: jax.Array) -> list[Array]:
        keyed = [
            jax.random.wrap_key_data(value, impl=jax.random.key_impl(like)) if is_key(like) else value
            for value, like in zip([*values, *numbers[len(inputs) :]], given)
        ]
        return dataclasses.replace(functions, arrays=tuple(keyed[len(inputs) :]))(*keyed[: len(inputs)])

    return trace(of_numbers, *numbers[: len(inputs)])


def _call(name: str, function: Function, x: PyTree, args: tuple[PyTree, ...]) -> PyTree:
    label = getattr(function, "__name__", "<lambda>")
    title = f"`{name}`" if label in ("<lambda>", name) else f"`{name}` ({label})"
    try:
        result = function(x, *args)
    except (*_NOT_TRACEABLE, ValueError) as error:
        if not isinstance(error, _NOT_TRACEABLE) and not isinstance(error.__cause__, _NOT_TRACEABLE):
            raise
        needed = "`x`, or of an array in `args`," if args else "`x`"
        raise TypeError(
            f"{title} is not a JAX function: it needs the value of {needed} while it is traced. "
            "Use `jax.numpy` in place of `numpy` and `math` (`jnp.sin`), arrays in place of pandas objects, "
            "and `jnp.where` or `jnp.maximum` in place of `if` and `max`. "
            f"Or leave it as it is, and pass `jt.black_box({name if label == '<lambda>' else label})`."
        ) from error
    except TypeError as error:
        if error.__traceback__ and error.__traceback__.tb_next:  # It arose within the function.
            raise
        call = f"{name}(x, *args)" if args else f"{name}(x)"
        raise TypeError(f"{title} is called as `{call}`, with all the variables in `x`: {error}.") from error
    return _checked(name, title, result)


def _checked(name: str, title: str, result: PyTree) -> PyTree:
    """What a function returned, if that is numbers of the right kind. Of the objective, its one leaf."""
    leaves = jax.tree.leaves(result)
    if result is None and name != "fun":
        raise TypeError(f"{title} returned None. Is a `return` missing? For no constraints, return [].")
    for leaf in leaves or [None] * (name == "fun"):
        if not (is_array(leaf) or isinstance(leaf, int | float | complex)):
            raise TypeError(f"{title} must return numbers, not {type(leaf).__name__}.")
        if np.iscomplexobj(leaf) and name != "eq":
            raise ValueError(f"{title} must return real numbers, not complex ones: use `abs` or `.real`.")
        if jnp.result_type(leaf) == np.bool_:
            sign = "<=" if name == "ineq" else "=="
            remedy = "" if name == "fun" else f" For `x[0] {sign} 1`, return `x[0] - 1`."
            raise TypeError(f"{title} returned a comparison, which has no slope to follow.{remedy}")
    if name == "fun" and Layout.of(result).size != 1:
        shapes = ", ".join(str(np.shape(leaf)) for leaf in leaves)
        raise ValueError(f"{title} must return one number, but returned shape {shapes}.")
    return leaves[0] if name == "fun" else result
