"""Which ranks of a sort matter. A median reads two, and the mean of the largest few has one edge.

A cut is a place between two ranks. Members that swap without crossing a cut change nothing that is read, so
only the cuts need smoothing.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Var

from jaxtraj.base.jaxprs import Atom, bind, needed, shape_of
from jaxtraj.base.trees import Array
from jaxtraj.symbolic.kinks.patterns import Patterns, Read

_ALIKE_FOR_ALL = ("neg", "convert_element_type", "copy", "mul", "add", "sub", "div")


class _Pick(NamedTuple):
    """Ranks that the data choose, as a quantile's are: `ranks[indices[..., column]]`."""

    indices: Atom
    column: int
    ranks: np.ndarray


class Cuts:
    """The cuts of one sort's result, counted from its first place."""

    def __init__(self, result: Var, axis: int, patterns: Patterns) -> None:
        self.axis, self._patterns = axis, patterns
        self._result, self._after_nan_tests = result, patterns.after_nan_tests(result)
        self._known: set[int] = set()
        self._picks: list[_Pick] = []
        self._follow(result, np.arange(shape_of(result)[axis]))

    def count(self) -> int:
        """At most how many there are."""
        picked = sum(np.prod(shape_of(pick.indices)[:-1], dtype=int) for pick in self._picks)
        return len(self._known) + 2 * int(picked)

    def places(self, read: Read, exact: Array, size: int) -> Array:
        """Those that have some of the `size` members on each side, in order. Some may repeat.

        `exact` is the sort's result, in which `nanmedian` counts the NaN before it picks a rank.
        """
        fixed = np.array(sorted(self._known - {0, size}), np.int32)
        if not self._picks or size < 2:
            return fixed
        values = {self._result: exact}

        def known(atom: Atom) -> Array:
            return values[atom] if isinstance(atom, Var) and atom in values else read(atom)

        for equation in needed(self._after_nan_tests, [pick.indices for pick in self._picks]):
            values.update(zip(equation.outvars, bind(equation, list(map(known, equation.invars)))))
        picked = [
            jnp.take(p.ranks, jnp.atleast_1d(known(p.indices))[..., p.column].ravel(), mode="clip")
            for p in self._picks
        ]
        cuts = jnp.concatenate([fixed, *picked, *(rank + 1 for rank in picked)])
        return jnp.sort(jnp.clip(cuts, 1, size - 1))

    def _follow(self, variable: Var, ranks: np.ndarray) -> None:
        users = self._patterns.users(variable)
        is_output = variable in self._patterns.outputs
        if is_output or not all(self._understands(u, variable, ranks) for u in users):
            self._known.update(ranks.tolist(), (ranks + 1).tolist())

    def _understands(self, user: JaxprEqn, variable: Var, ranks: np.ndarray) -> bool:
        name, params, axis = user.primitive.name, user.params, self.axis
        others = [atom for atom in user.invars if atom is not variable]
        if name == "ne" and not others:  # A test for NaN, which no swap of two numbers changes.
            return True
        if name == "reduce_sum" and axis in params["axes"]:
            self._known.update(np.setxor1d(ranks, ranks + 1).tolist())
        elif name == "slice":
            step = params["strides"][axis] if params["strides"] else 1
            start, stop = params["start_indices"][axis], params["limit_indices"][axis]
            self._follow(user.outvars[0], ranks[start:stop:step])
        elif name == "rev":
            self._follow(user.outvars[0], ranks[::-1] if axis in params["dimensions"] else ranks)
        elif name in _ALIKE_FOR_ALL and self._is_linear(user, variable, others):
            self._follow(user.outvars[0], ranks)
        elif name == "gather" and params["slice_sizes"][axis] == 1 and self._is_settled(others[0]):
            indexed = params["dimension_numbers"].start_index_map
            if axis not in indexed:
                return False
            self._picks.append(_Pick(others[0], indexed.index(axis), ranks.astype(np.int32)))
        elif name == "dynamic_slice" and params["slice_sizes"][axis] == 1 and self._is_settled(others[axis]):
            self._picks.append(_Pick(others[axis], 0, ranks.astype(np.int32)))
        else:
            return False
        return True

    def _is_settled(self, indices: Atom) -> bool:
        return not self._patterns.depends(indices) or any(indices in e.outvars for e in self._after_nan_tests)

    def _is_linear(self, user: JaxprEqn, variable: Var, others: list[Atom]) -> bool:
        divides = user.primitive.name == "div" and user.invars[1] is variable
        return len(others) == len(user.invars) - 1 and not divides and not any(map(shape_of, others))
