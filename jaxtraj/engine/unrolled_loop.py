"""The compiled loop with its step unrolled, which suits many lanes of a small problem on an accelerator."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxtraj.base.trees import Array, PyTree, choose
from jaxtraj.core.batch import Batch
from jaxtraj.engine.loop import Loop, Progress
from jaxtraj.symbolic.unrolling import unrolled

_MOST_OPERATIONS = 16_000  # Each thousand takes XLA a few seconds to compile.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Unstacked:
    """A pytree of lanes, as one vector for each element of a lane."""

    vectors: list[Array]
    like: tuple[jax.ShapeDtypeStruct, ...] = dataclasses.field(metadata={"static": True})
    structure: PyTree = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, tree: PyTree) -> "_Unstacked":
        leaves, structure = jax.tree.flatten(tree)
        vectors = [vector for leaf in leaves for vector in leaf.reshape(-1, leaf.shape[-1])]
        return cls(vectors, tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves), structure)

    def tree(self) -> PyTree:
        ends = np.cumsum([0, *(kind.size // kind.shape[-1] for kind in self.like)])
        return self.structure.unflatten(
            jnp.array(self.vectors[first:last], kind.dtype).reshape(kind.shape)
            for kind, first, last in zip(self.like, ends, ends[1:])
        )


class UnrolledLoop(Loop):
    """Where the step cannot be unrolled, it is the plain loop."""

    _step: Callable[..., list[Array]] | None = None

    def advance(self, progress: Progress, budget: np.int32 | Array) -> Progress:
        """As for any loop. In between, the state is unstacked, so that no step has to join its results."""

        def one_step(arrays: list[Array], state: PyTree, moving: Array) -> PyTree:
            batch = Batch(arrays, self._rest, self._by_instance)
            return choose(moving, batch.method.step_lanes(batch, state), state)

        state, arrays = progress.state.tree(), self._batch(progress.job[:1]).arrays
        one_lane = jax.tree.map(lambda leaf: leaf[..., :1], (state, progress.status < 0))
        self._step = unrolled(one_step, arrays, *one_lane, most=_MOST_OPERATIONS)
        if self._step is None:
            return super().advance(progress, budget)
        ended = super().advance(progress._replace(state=_Unstacked.of(state)), budget)
        return ended._replace(state=progress.state.of(ended.state.tree()))

    def _stepped(self, batch: Batch, state: PyTree, moving: Array) -> PyTree:
        if self._step is None:
            return super()._stepped(batch, state, moving)
        inputs = [
            element
            for array, is_own in zip(batch.arrays, self._by_instance)
            for element in (_Unstacked.of(array).vectors if is_own else jnp.ravel(array))
        ]
        inputs += [*state.vectors, moving]
        vectors = jax.vmap(self._step, tuple(0 if each.ndim else None for each in inputs))(*inputs)
        return dataclasses.replace(state, vectors=vectors)
