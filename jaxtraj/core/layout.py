"""The map between a user's pytree and the flat vector that methods work on."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from jaxtraj.base.trees import namespace


@dataclasses.dataclass(frozen=True)
class Layout:
    """The structure and the shapes of a pytree of arrays."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, tree: Any) -> "Layout":
        """The layout of `tree`."""
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple(np.shape(leaf) for leaf in leaves))

    @property
    def size(self) -> int:
        """The length of the flat vector."""
        return sum(map(math.prod, self.shapes))

    def flatten(self, tree: Any, dtype: Any, batch: tuple[int, ...] = ()) -> Any:
        """The leaves end to end, along the axis that follows the `batch` axes."""
        xp = namespace(tree)
        leaves = [
            xp.asarray(leaf, dtype).reshape(*batch, math.prod(shape))
            for leaf, shape in zip(jax.tree.leaves(tree), self.shapes, strict=True)
        ]
        return xp.concatenate(leaves, axis=-1) if leaves else xp.zeros((*batch, 0), dtype)

    def unflatten(self, vector: Any) -> Any:
        """The pytree again. Leading axes of `vector` become leading axes of each leaf."""
        leaves, start = [], 0
        for shape in self.shapes:
            leaves.append(vector[..., start : start + math.prod(shape)].reshape(vector.shape[:-1] + shape))
            start += math.prod(shape)
        return jax.tree.unflatten(self.structure, leaves)

    def name(self, index: int, root: str) -> str:
        """How a user would write the element at `index` of the flat vector."""
        placeholders = jax.tree.unflatten(self.structure, range(len(self.shapes)))
        for (path, _), shape in zip(jax.tree.leaves_with_path(placeholders), self.shapes):
            if index < math.prod(shape):
                element = ", ".join(map(str, np.unravel_index(index, shape)))
                return root + jax.tree_util.keystr(path) + (f"[{element}]" if shape else "")
            index -= math.prod(shape)
        raise IndexError(index)


@dataclasses.dataclass(frozen=True)
class Shapes:
    """The layouts of a problem's variables and constraints, and the names that it gave them."""

    x: Layout
    ineq: Layout
    eq: Layout
    names: tuple[str, ...] | None = None
    row_names: tuple[str, ...] | None = None

    def variable_name(self, index: int) -> str:
        """The name of one element of the flat `x`."""
        return self.names[index] if self.names else self.x.name(index, "x")

    def row_name(self, index: int) -> str:
        """The name of one row, counting the inequalities first."""
        if self.row_names:
            return self.row_names[index]
        equality = index - self.ineq.size
        return self.ineq.name(index, "ineq") if equality < 0 else self.eq.name(equality, "eq")

    def split_rows(self, rows: Any) -> tuple[Any, Any]:
        """One number a row, as the pytrees of the inequalities and of the equalities."""
        count = self.ineq.size
        return self.ineq.unflatten(rows[..., :count]), self.eq.unflatten(rows[..., count:])
