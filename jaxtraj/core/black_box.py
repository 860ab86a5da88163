"""Functions that JAX cannot trace."""

import contextlib
import contextvars
import dataclasses
import functools
import math
import re
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence

import jax
import jax.core
import jax.numpy as jnp
import numpy as np

from jaxtraj.base.options import require_number
from jaxtraj.base.trees import Array, PyTree, as_numbers, is_array, is_traced
from jaxtraj.core import arguments
from jaxtraj.core.layout import Held, Layout
from jaxtraj.symbolic.opaque.compiled import DIFFERENCES, GIVEN
from jaxtraj.symbolic.opaque.differences import open_frame
from jaxtraj.symbolic.opaque.primitive import Call
from jaxtraj.symbolic.opaque.source import Order, Source

Function = Callable[..., PyTree]
"""One that the user wrote, and that is called as `function(x, *args)`."""
Attempts = Callable[[], Iterator[Callable[[], object]]]

_USUAL_SECONDS = 1e-4
# What `math` says outside a function's domain. From Python 3.14 on it names the domain.
_OUTSIDE_THE_DOMAIN = re.compile(
    r"math domain|^expected a (positive input|nonnegative input|finite input|noninteger or)"
    r"|^expected a number (in range from|between) -1|^expected argument value >"
)


def black_box(
    fun: Function,
    jac: Function | None = None,
    *,
    shape: tuple[int, ...] | None = None,
    seconds: float | None = None,
) -> Function:
    """Make a JAX function of any Python function, to use as `fun`, `ineq` or `eq` or inside one of them.

    A point where `fun` returns NaN or fails in its arithmetic, as `math.log(-1)` does, is a rejected step.
    Any other exception reaches the caller.

    Args:
        fun: Called as `fun(x, *args)` with NumPy arrays in float64. It returns a number or an array.
            A JAX key among `args` comes as its numbers, which can seed NumPy's generator.
        jac: Called likewise, for the derivative by `x`: an array with the result's axes and then those of
            `x`. Without it, finite differences are taken, inside the bounds.
        shape: Of the result. By default `fun` is called once to find it.
        seconds: Roughly what one call takes, so that `Auto` can size its effort. The default is 1e-4.
    """
    return BlackBox(fun, jac, shape, seconds)


class BlackBox:
    """What `black_box` returns."""

    hess: Function | None = None
    """Second derivatives, which only SciPy's interface passes."""

    def __init__(
        self,
        fun: Function,
        jac: Function | None = None,
        shape: tuple[int, ...] | None = None,
        seconds: float | None = None,
    ) -> None:
        for name, function in (("fun", fun), ("jac", jac)):
            if not callable(function) and (function is not None or name == "fun"):
                raise TypeError(f"`{name}` must be a function, not a {type(function).__name__}.")
        if seconds is not None:
            require_number("seconds", seconds, above=0)
        functools.update_wrapper(self, fun, assigned=("__name__", "__doc__"), updated=())
        self.fun, self.jac, self.seconds = fun, jac, seconds or _USUAL_SECONDS
        self.shape = None if shape is None else np.empty(shape, bool).shape
        self.title = f"The black box `{getattr(fun, '__name__', type(fun).__name__)}`"
        self.lock = threading.RLock()  # Compiled code may call from several threads.

    def is_undefined(self, error: Exception) -> bool:
        """Whether an exception only says that the function has no value at this point."""
        is_domain = isinstance(error, ValueError) and bool(_OUTSIDE_THE_DOMAIN.search(str(error)))
        return is_domain or isinstance(error, ArithmeticError | np.linalg.LinAlgError)

    def numbers(self, result: PyTree, name: str = "returned") -> np.ndarray:
        """A copy of a result, in float64."""
        array = np.array(result.toarray() if hasattr(result, "toarray") else result)
        if array.dtype.kind not in "iuf":
            found = "a comparison" if array.dtype == bool else f"{result!r:.60}"
            raise TypeError(f"{self.title} {name} {found}, where real numbers are needed.")
        return array.astype(float, copy=False)

    def __call__(self, x: PyTree, *args: PyTree) -> Array:
        """At known values this is `fun` itself. In a trace it is one operation."""
        x, held = arguments.variables(x, "x")
        layout, (leaves, structure) = Layout.of(x, held), jax.tree.flatten(args)
        data = [as_numbers(leaf) for leaf in leaves if is_array(leaf)]
        others = Held(tuple(None if is_array(leaf) else leaf for leaf in leaves), structure)
        source = _BlackBoxSource(self, layout, others, tuple(leaf.shape for leaf in data), ())
        rehearsal = _REHEARSAL.get()
        if not is_traced((x, data)):
            value = source.first_value(x, data)
            if rehearsal:
                rehearsal.shapes[source.signature] = value.shape
            return value
        shape = rehearsal.shape_of(source) if rehearsal and self.shape is None else self.shape
        shape = source.first_value(x, data).shape if shape is None else shape
        source = dataclasses.replace(source, shape=shape)
        dtype = arguments.precision(x)
        operands = (layout.flatten(x, dtype), open_frame(layout.size, dtype), *map(jnp.ravel, data))
        return Call(source)(*operands).reshape(source.shape)


@dataclasses.dataclass(frozen=True)
class _BlackBoxSource(Source):
    box: BlackBox
    layout: Layout
    others: Held  # The leaves of `args` that are not arrays.
    data_shapes: tuple[tuple[int, ...], ...]
    shape: tuple[int, ...]
    in_python = True

    def __post_init__(self) -> None:
        mode = DIFFERENCES if self.box.jac is None else GIVEN
        vars(self).update(size=math.prod(self.shape), mode=mode, seconds=self.box.seconds)

    @property
    def signature(self) -> Hashable:
        return self.box, self.layout.shapes, self.data_shapes

    def knows(self, order: Order) -> bool:
        return self._function(order) is not None

    def _function(self, order: Order) -> Function | None:
        return {(): self.box.fun, (0,): self.box.jac, (0, 0): self.box.hess}.get(order)

    def _run(self, order: Order, x: Array, data: Sequence[Array]) -> PyTree:
        """Each call gets arrays of its own, which it may write into."""
        copies = (array.reshape(shape).copy()[()] for array, shape in zip(data, self.data_shapes))
        function, args = self._function(order), self.others.around(copies)
        assert function is not None
        with self.box.lock:
            return function(self.layout.whole(self.layout.unflatten(x.copy())), *args)

    def first_value(self, x: PyTree, data: list[Array]) -> np.ndarray:
        """With ones for whatever is traced."""

        def known(leaf: Array) -> np.ndarray:
            return np.ones(leaf.shape, leaf.dtype) if is_traced(leaf) else np.asarray(leaf)

        x = self.layout.flatten(jax.tree.map(known, x), float)
        with jax.core.eval_context(), np.errstate(all="ignore"):
            return self.box.numbers(self._run((), x, list(map(known, data))))

    def evaluate(self, order: Order, operands: Sequence[Array]) -> dict[Order, Array]:
        box, (x, _, *data) = self.box, operands
        shape, name = (self.size, *[len(x)] * len(order)), ("fun", "jac", "hess")[len(order)]
        try:
            result = self._run(order, x, data)
        except Exception as error:
            if not box.is_undefined(error):
                raise
            return {order: np.full(shape, np.nan)}
        if order and self.layout.structure.num_nodes > 1:  # Like `x`, with the result's axes first.
            result = self.layout.flatten(result, float, self.shape)
        array = box.numbers(result, f"has a `{name}` that returned" if order else "returned")
        if array.size == 1 and not np.isfinite(array).all():  # A bare NaN says that there is no value here.
            return {order: np.full(shape, array.item())}
        is_transposed = array.shape == shape[::-1] != shape and 1 not in shape
        if order and (array.size != math.prod(shape) or is_transposed):
            raise ValueError(f"{box.title} has a `{name}` of shape {array.shape}, where {shape} is needed.")
        if not order and array.shape != self.shape and not array.size == self.size == 1:
            raise ValueError(f"{box.title} returned shape {array.shape}, but had returned {self.shape}.")
        return {order: array.reshape(shape)}


class _Rehearsal:
    """Finds the shapes that black boxes return, by running the function around them at known points."""

    def __init__(self, attempts: Attempts) -> None:
        self.shapes: dict[Hashable, tuple[int, ...]] = {}
        self._attempts: Attempts | None = attempts

    def shape_of(self, source: _BlackBoxSource) -> tuple[int, ...] | None:
        if self._attempts and source.signature not in self.shapes:
            attempts, self._attempts, errors = self._attempts(), None, []
            for attempt in attempts:
                try:
                    with jax.ensure_compile_time_eval(), jax.disable_jit():
                        attempt()
                    break
                except Exception as error:
                    if not source.box.is_undefined(error):
                        raise
                    errors.append(error)
            else:
                raise errors[0]
        return self.shapes.get(source.signature)


_REHEARSAL: contextvars.ContextVar[_Rehearsal | None] = contextvars.ContextVar("rehearsal", default=None)


@contextlib.contextmanager
def rehearsing(attempts: Attempts) -> Iterator[None]:
    """While a function is traced: `attempts` yields calls of it at known points, to try in turn."""
    token = _REHEARSAL.set(_Rehearsal(attempts))
    try:
        yield
    finally:
        _REHEARSAL.reset(token)
