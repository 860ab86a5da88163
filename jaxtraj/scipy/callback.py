"""SciPy's three forms of `callback`."""

import inspect
from collections.abc import Callable

import numpy as np
from scipy import optimize

from jaxtraj.engine.callback import Best


class Reporter:
    """Calls `callback(intermediate_result)`, `callback(xk)` or trust-constr's `callback(xk, state)`.

    Attributes:
        has_stopped: Whether the callback has asked to stop.
    """

    def __init__(
        self,
        callback: Callable[..., object],
        measured: Callable[[np.ndarray], optimize.OptimizeResult],
        is_trust_constr: bool,
    ) -> None:
        """`measured` gives the value and the violation at a point."""
        if not callable(callback):
            raise TypeError(f"`callback` must be a function, not a {type(callback).__name__}.")
        try:
            parameters = inspect.signature(callback).parameters
        except ValueError:  # A built-in function may have no signature.
            parameters = {}
        positional = [p for p in parameters.values() if p.kind <= p.POSITIONAL_OR_KEYWORD]
        needed = [p for p in positional if p.default is p.empty]
        self._takes_result = list(parameters) == ["intermediate_result"]
        has_two = len(needed) == 2 or (is_trust_constr and len(parameters) > 1)
        self._takes_both = not self._takes_result and has_two
        self._stops_on_true = is_trust_constr or self._takes_both
        self._callback, self._measured, self._calls, self.has_stopped = callback, measured, 0, False

    def __call__(self, best: Best) -> None:
        """The callback for `solve`."""
        self._calls += 1
        try:
            self._report(np.array(best.x))
        except StopIteration:
            self.has_stopped = True
            raise

    def _report(self, x: np.ndarray) -> None:
        if not (self._takes_result or self._takes_both):
            self._callback(x)
            return
        state = self._measured(x)
        state.nit = self._calls
        answer = (
            self._callback(x.copy(), state) if self._takes_both else self._callback(intermediate_result=state)
        )
        if self._stops_on_true and answer:
            raise StopIteration
