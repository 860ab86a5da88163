"""A function as SciPy's users write it: traced if JAX does that faithfully, and otherwise a black box."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxtraj.base.trees import PyTree
from jaxtraj.core.black_box import BlackBox
from jaxtraj.core.problem import Problem
from jaxtraj.scipy.checks import Probes, jac_agrees, trace_agrees
from jaxtraj.symbolic.hosted import evaluate_on_host
from jaxtraj.symbolic.program import Traced

_MOST_GRADIENTS_KEPT = 512  # One for each start that runs at a time, and more.


class Untraced(BlackBox):
    """A black box that counts its calls.

    A global search goes where SciPy's local one would not, so a `ValueError` only rejects the step.
    """

    calls = 0

    def __init__(self, fun: Callable[..., PyTree], name: str, jac: object, hess: object) -> None:
        def counted(x: np.ndarray) -> PyTree:
            self.calls += 1
            return fun(x)

        counted.__name__ = name
        if jac is True:
            remembered = functools.lru_cache(_MOST_GRADIENTS_KEPT)
            both = remembered(lambda x: _copied(counted(np.frombuffer(x).copy())))
            value = functools.wraps(counted)(lambda x: both(x.tobytes())[0])
            super().__init__(value, lambda x: both(x.tobytes())[1])
        else:
            super().__init__(counted, jac if callable(jac) else None)
        self.hess = hess if callable(hess) else None

    def is_undefined(self, error: Exception) -> bool:
        """Also any `ValueError`, as from an interpolation out of its range."""
        return isinstance(error, ValueError) or super().is_undefined(error)


def _copied(pair: Sequence[ArrayLike]) -> tuple[np.ndarray, np.ndarray]:
    return np.array(pair[0]), np.array(pair[1])


class UserFunction:
    """`fun(x)` with its derivatives, and the stand-in that the solve uses for it.

    JAX's arrays never change in place, and a trace reads global state only once. So NumPy code may trace
    without an error to another function, and a given `jac` may be wrong. A failed check drops either.

    Attributes:
        stand_in: A JAX function: the user's own code if its trace is trusted, and else a black box.
        has_wrong_jac: Whether a given `jac` has been dropped.
    """

    def __init__(
        self,
        fun: Callable[..., PyTree],
        name: str,
        x0: np.ndarray,
        probes: Probes,
        jac: object,
        hess: object = None,
    ) -> None:
        """If `jac` is True, `fun` returns its value and its gradient."""
        self.name, self.has_wrong_jac, self._probes = name, False, probes
        self._value = (lambda x: fun(x)[0]) if jac is True else fun
        self._black_box = Untraced(fun, name, jac, hess)
        self._needs_jax_arrays = False
        self._trace = self._traced(x0)
        self.stand_in: Callable[..., Any] = self._value if self.is_traced else self._black_box
        self.check(x0)
        # A global search goes far from the start, where a sort or a clip in place may first have an effect.
        for point in probes.around(x0, 1.0):
            if self.is_traced:
                with contextlib.suppress(Exception):  # The search may never come here.
                    self.check(point)

    @property
    def is_traced(self) -> bool:
        """Whether JAX's trace is trusted."""
        return self._trace is not None

    @property
    def calls(self) -> int:
        """How often it has been called with NumPy arrays."""
        return self._black_box.calls

    def values(self, x: np.ndarray) -> np.ndarray:
        """What the user's code returns, as a vector. It is NaN where that is not defined."""
        if self._needs_jax_arrays:
            return self._traced_values(x)
        self._black_box.calls += 1
        return self._call(self._value, x)

    def check(self, x: np.ndarray) -> bool:
        """Whether the stand-in agrees with the user's code at `x`. If not, it is replaced."""
        box = self._black_box
        with np.errstate(all="ignore"):
            if self._needs_jax_arrays or (
                self.is_traced and trace_agrees(self.values, self._traced_values, x, self._probes)
            ):
                return True
            was_traced, self._trace, self.stand_in = self.is_traced, None, box
            if box.jac is None or jac_agrees(
                self.values, functools.partial(self._call, box.jac), x, self._probes
            ):
                return not was_traced
        self.stand_in = self._black_box = Untraced(self._value, self.name, None, None)
        self._black_box.calls, self.has_wrong_jac = box.calls, True
        return False

    def _traced(self, x0: np.ndarray) -> Traced | None:
        # NumPy goes first, so that a function that keeps its last `x` has an array to compare a tracer with.
        try:
            if not np.array_equal(self.values(x0), self.values(x0), equal_nan=True):
                return None  # It draws random numbers, or has a state.
        except Exception:  # As for `x.at`. Any other cause comes up again in the solve.
            self._needs_jax_arrays = True
        try:
            return Problem(lambda x: 0.0, x0, ineq=self._value).flatten().functions
        except Exception:
            self._needs_jax_arrays = False
            return None

    def _traced_values(self, x: np.ndarray) -> np.ndarray:
        assert self._trace is not None
        with np.errstate(all="ignore"):
            return evaluate_on_host(self._trace, [x])[1]

    def _call(self, function: Callable[..., PyTree], x: np.ndarray) -> np.ndarray:
        try:
            with np.errstate(all="ignore"):
                result = function(x.copy())
        except jax.errors.UnexpectedTracerError as error:
            raise TypeError(
                f"`{self.name}` keeps something computed from `x` for its next call, which JAX's trace has "
                "spoilt. Begin it with `x = np.asarray(x)`, so that it is never traced."
            ) from error
        except Exception as error:
            if not self._black_box.is_undefined(error):
                raise
            result = np.nan
        leaves = jax.tree.leaves(result)
        numbers = np.concatenate([[], *(self._black_box.numbers(leaf).ravel() for leaf in leaves)])
        is_single = any(getattr(leaf, "dtype", None) == np.float32 for leaf in leaves)
        return numbers.astype(np.float32) if is_single else numbers  # The type says how it was rounded.


def dense(matrix: Any, size: int) -> np.ndarray:
    """An array, a sparse matrix or a `LinearOperator`, as an array."""
    return np.asarray((np.atleast_2d(matrix) if isinstance(matrix, list | float) else matrix) @ np.eye(size))
