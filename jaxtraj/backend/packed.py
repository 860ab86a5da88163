"""The lanes' state in few arrays, since each turn of a compiled loop pays a task for each one."""

import dataclasses
from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jax.tree_util import PyTreeDef

from jaxtraj.backend.kernels import once
from jaxtraj.base.trees import Array, PyTree


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed:
    """A pytree in which the leaves with one number a lane are stacked, type by type."""

    stacks: dict[str, Array]
    others: list[Array]
    stack_of_leaf: tuple[str | None, ...] = dataclasses.field(metadata={"static": True})
    structure: PyTreeDef = dataclasses.field(metadata={"static": True})  # pyright: ignore

    @classmethod
    def of(cls, tree: PyTree) -> "Packed":
        """Pack a pytree whose leaves have the lanes on their last axis."""
        leaves, structure = jax.tree.flatten(tree)
        names = tuple(leaf.dtype.name if leaf.ndim == 1 else None for leaf in leaves)

        def stack(name: str) -> Array:
            rows = [leaf[None] for leaf, own in zip(leaves, names) if own == name]
            return once(jnp.concatenate(once(*rows))) if rows[1:] else rows[0]

        others = [leaf for leaf, name in zip(leaves, names) if name is None]
        return cls(
            {name: stack(name) for name in dict.fromkeys(filter(None, names))}, others, names, structure
        )

    def tree(self) -> PyTree:
        """The pytree again."""
        rows: dict[str | None, Iterator[Array]] = {name: iter(stack) for name, stack in self.stacks.items()}
        rows[None] = iter(self.others)
        return self.structure.unflatten([next(rows[name]) for name in self.stack_of_leaf])
