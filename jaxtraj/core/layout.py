"""The map between a user's pytree and the flat vector that methods work on."""

import dataclasses
import math
from collections.abc import Iterable

import jax
import numpy as np
from jax.tree_util import PyTreeDef
from numpy.typing import DTypeLike

from jaxtraj.base.trees import Array, PyTree, namespace


@dataclasses.dataclass(frozen=True, eq=False)
class Held:
    """The leaves of a pytree that are not numbers, with None where a number goes. They need no hash."""

    leaves: tuple[object, ...]
    structure: PyTreeDef  # pyright: ignore[reportInvalidTypeForm]

    def __hash__(self) -> int:
        return hash(self.structure)

    def __eq__(self, other: object) -> bool:
        def same(a: object, b: object) -> bool:
            return a is b or (type(a) is type(b) and isinstance(a, str | int | float) and a == b)

        if not isinstance(other, Held) or self.structure != other.structure:
            return False
        return all(map(same, self.leaves, other.leaves))

    def around(self, numbers: Iterable[object]) -> PyTree:
        """The whole pytree."""
        remaining = iter(numbers)
        return self.structure.unflatten([next(remaining) if leaf is None else leaf for leaf in self.leaves])


@dataclasses.dataclass(frozen=True)
class Layout:
    """The structure and the shapes of a pytree of arrays. A complex number takes two places in a row."""

    structure: PyTreeDef  # pyright: ignore[reportInvalidTypeForm]
    shapes: tuple[tuple[int, ...], ...]
    complex_leaves: tuple[int, ...] = ()
    held: Held | None = None

    @classmethod
    def of(cls, tree: PyTree, held: Held | None = None) -> "Layout":
        """The layout of `tree`. `held` has the leaves that were taken out of it."""
        leaves, structure = jax.tree.flatten(tree)
        complex_leaves = tuple(place for place, leaf in enumerate(leaves) if np.iscomplexobj(leaf))
        return cls(structure, tuple(np.shape(leaf) for leaf in leaves), complex_leaves, held)

    @property
    def _real_shapes(self) -> list[tuple[int, ...]]:
        return [(*shape, 2) if i in self.complex_leaves else shape for i, shape in enumerate(self.shapes)]

    @property
    def size(self) -> int:
        """The length of the flat vector."""
        return sum(map(math.prod, self._real_shapes))

    def flatten(self, tree: PyTree, dtype: DTypeLike, batch: tuple[int, ...] = ()) -> Array:
        """The leaves end to end, along the axis that follows the `batch` axes."""
        xp, leaves = namespace(tree), jax.tree.leaves(tree)
        if self.held and len(leaves) == len(self.held.leaves):
            leaves = [leaf for leaf, held in zip(leaves, self.held.leaves) if held is None]
        for place in self.complex_leaves:
            leaves[place] = xp.stack([xp.real(leaves[place]), xp.imag(leaves[place])], -1)
        leaves = [
            xp.asarray(leaf, dtype).reshape(*batch, math.prod(shape))
            for leaf, shape in zip(leaves, self._real_shapes, strict=True)
        ]
        return xp.concatenate(leaves, axis=-1) if leaves else xp.zeros((*batch, 0), dtype)

    def unflatten(self, vector: Array) -> PyTree:
        """The pytree again. Leading axes of `vector` become leading axes of each leaf."""
        leaves, start = [], 0
        for shape in self._real_shapes:
            leaves.append(vector[..., start : start + math.prod(shape)].reshape(vector.shape[:-1] + shape))
            start += math.prod(shape)
        for place in self.complex_leaves:
            leaves[place] = leaves[place][..., 0] + 1j * leaves[place][..., 1]
        return jax.tree.unflatten(self.structure, leaves)

    def whole(self, tree: PyTree) -> PyTree:
        """The pytree with the leaves that are not numbers put back."""
        return self.held.around(jax.tree.leaves(tree)) if self.held else tree

    def name(self, index: int, root: str) -> str:
        """How a user would write the element at `index` of the flat vector."""
        placeholders = jax.tree.unflatten(self.structure, range(len(self.shapes)))
        for (path, place), shape in zip(jax.tree.leaves_with_path(placeholders), self._real_shapes):
            if index < math.prod(shape):
                element = list(map(str, np.unravel_index(index, shape)))
                part = (".real", ".imag")[int(element.pop())] if place in self.complex_leaves else ""
                return root + jax.tree_util.keystr(path) + f"[{', '.join(element)}]" * bool(element) + part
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

    def split_rows(self, rows: Array) -> tuple[PyTree, PyTree]:
        """One number a row, as the pytrees of the inequalities and of the equalities."""
        count = self.ineq.size
        return self.ineq.unflatten(rows[..., :count]), self.eq.unflatten(rows[..., count:])
