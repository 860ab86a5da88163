"""A problem with several objectives as its methods see it, and points of it."""

import collections
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtraj.backend.compiling import is_staged
from jaxtraj.base.trees import Array, PyTree
from jaxtraj.core.flat import FlatProblem
from jaxtraj.core.layout import Layout
from jaxtraj.core.problem import Problem
from jaxtraj.core.scales import with_scales
from jaxtraj.core.starts import spread
from jaxtraj.symbolic.hosted import hosted
from jaxtraj.symbolic.opaque import parts
from jaxtraj.symbolic.program import Traced, trace

TRADE_OFF = 1e-4
"""A point must gain this fraction of its loss in one objective in another, in units of the front's extent.

Without it, a point that is level with the end of the front in one objective could be far off in the others.
"""
_WORK_IN_A_CHUNK = 2**20
_BLACK_BOX_WORK = 2**30  # The cost of a black box or an ODE solve is unknown, so it is taken to be high.


class Evaluated(NamedTuple):
    """One row a point. `excess` is its violation, but 0 where it is feasible and infinite where undefined."""

    x: Any  # NumPy arrays, but traced within a pass of the multiple trajectory search.
    fun: Any
    violation: Any
    excess: Any

    def take(self, rows: np.ndarray | list[np.intp] | slice | int) -> "Evaluated":
        """Some of the rows."""
        return Evaluated(*(column[rows] for column in self))

    def joined(self, other: "Evaluated") -> "Evaluated":
        """These rows, and then the other's."""
        return Evaluated(*map(np.concatenate, zip(self, other)))


def achievement(fun: np.ndarray, references: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Wierzbicki's achievement function: how far a point is behind its reference in its worst objective."""
    behind = (fun - references) / scale
    return behind.max(axis=-1) + TRADE_OFF * behind.sum(axis=-1)


def measure(objectives: FlatProblem, constraints: FlatProblem, x: Array) -> tuple[Array, Array, Array]:
    """The `fun`, `violation` and `excess` of one point. The objectives are the rows of their problem."""
    fun, violation = objectives.values(x)[1], constraints.violation(x, constraints.values(x)[1])
    excess = jnp.where(violation <= constraints.tolerances.feasibility, 0, violation)
    return fun, violation, jnp.where(jnp.isfinite(fun.sum() + violation), excess, np.inf)


_measure_all = hosted(jax.vmap(measure, (None, None, 0)))


class Objectives:
    """The traced functions, and a count of the work done on them.

    They are held as two flat problems: `constraints` has the user's constraints and bounds, and `rows` has
    the objectives as its rows.
    """

    names: tuple[str, ...]  # Of the objectives, as tracing finds them.

    def __init__(
        self,
        fun: Callable[..., PyTree],
        x0: PyTree,
        constraints: dict[str, Callable[..., PyTree] | None],
        **rest: PyTree,
    ) -> None:
        def vector(*arguments: PyTree) -> Array:
            values = jax.tree.leaves(result := fun(*arguments))
            if (count := sum(map(np.size, values))) < 2:
                raise ValueError(f"`fun` must return two or more objectives, not {count}. Use `minimize`.")
            if any(jnp.result_type(value) == np.bool_ for value in values):
                raise TypeError("`fun` returned a comparison, which has no slope to follow.")
            layout = Layout.of(result if isinstance(result, dict) else np.zeros(count))
            self.names = tuple(layout.name(place, "fun") for place in range(count))
            return jnp.concatenate([jnp.ravel(value) for value in values])

        # The sum is traced only so that a fault in `fun` is reported under that name.
        total = (lambda *given: vector(*given).sum()) if callable(fun) else fun
        problem = Problem(total, x0, **constraints, **rest)
        both = problem.differentiable(), Problem(lambda *_: 0.0, x0, ineq=vector, **rest).differentiable()
        if is_staged(both):
            raise ValueError("`pareto` cannot be traced: call it outside `jit`, `vmap` and `grad`.")
        self.constraints, self.rows = jax.device_get(both)
        self.layout, self.count = problem.shapes.x, self.rows.rows
        programs = self.rows.functions.program, self.constraints.functions.program
        self.work = _BLACK_BOX_WORK if any(map(parts.calls, programs)) else sum(p.work() for p in programs)
        self.stats: collections.Counter[str] = collections.Counter(
            steps=0, fun_evals=0, grad_evals=0, rounds=0, solves=0, converged=0
        )

    def at(self, x: np.ndarray) -> Evaluated:
        """Evaluate points, in chunks of one size so that the functions compile once."""
        x, size = x.astype(self.rows.dtype), int(np.clip(_WORK_IN_A_CHUNK // (self.work + 1), 1, 512))
        chunks = np.resize(x, (-(-len(x) // size), size, x.shape[1]))
        results = [_measure_all(self.rows, self.constraints, chunk) for chunk in chunks]
        self.stats["fun_evals"] += len(x)
        return Evaluated(x, *(np.concatenate(column)[: len(x)].astype(float) for column in zip(*results)))

    def scattered(self, key: Array, count: int, number: int) -> Evaluated:
        """Low-discrepancy starts. Each `number` gives others."""
        return self.at(np.asarray(spread(self.constraints, key, count, number)))

    def subproblem(self, scale: np.ndarray) -> FlatProblem:
        """What the local method gets: minimise `t` with `(f − reference) / scale ≤ t`.

        The variables are `x`, `t` and the reference, which each start's own bounds hold fixed.
        """
        flat, free = self.constraints, np.full(1 + self.count, np.inf, self.rows.dtype)
        return flat.replace(
            **{name: np.append(size, np.ones_like(free)) for name, size in self.sizes.items()},
            functions=self._scalarised.given((1 / scale).astype(flat.dtype)),
            lower=np.append(flat.lower, -free),
            upper=np.append(flat.upper, free),
            x0=None,
            inequalities=self.count + flat.inequalities,
        )

    @functools.cached_property
    def sizes(self) -> dict[str, Array]:
        """The variables' `units` and `reach`."""
        one, other = with_scales(self.constraints), with_scales(self.rows)
        return {"units": np.minimum(one.units, other.units), "reach": one.reach}

    @functools.cached_property
    def _scalarised(self) -> Traced:
        size, dtype = self.rows.size, self.rows.dtype

        def functions(z: Array, weights: Array) -> tuple[Array, Array]:
            x, level, references = z[:size], z[size], z[size + 1 :]
            fun = self.rows.values(x)[1] * weights
            rows = jnp.concatenate([fun - references - level, self.constraints.values(x)[1]])
            return level + TRADE_OFF * fun.sum(), rows

        inputs = (jax.ShapeDtypeStruct((n,), dtype) for n in (size + 1 + self.count, self.count))
        return trace(functions, *inputs)
