"""Sharing rows of work among the devices of a mesh, which exchange nothing until `gather`."""

from collections.abc import Callable

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxtraj.backend.compiling import compiled, is_staged, join, split
from jaxtraj.base.trees import Array, PyTree, namespace


class Devices:
    """The devices of a mesh. An array that is *dealt* has a first axis with an entry for each device.

    Outside a trace those are only this process's devices, so that each process can keep its own clock.
    """

    def __init__(self, mesh: Mesh) -> None:
        if not mesh.local_devices:
            raise ValueError("`mesh` has no device of this process. Build it from `jax.devices()`.")
        self._staged = is_staged()
        if self._staged and not jax.sharding.get_abstract_mesh().empty:
            self._whole = self._own = mesh  # Under `jax.set_mesh`, a trace may use no other.
        else:
            self._whole = Mesh(mesh.devices.ravel(), ("starts",))
            self._own = self._whole if self._staged else Mesh(np.array(mesh.local_devices), ("starts",))

    def deal(self, columns: PyTree) -> PyTree:
        """An equal run of rows for each device. The last are padded with zeros."""
        own = np.array([device in self._own.devices for device in self._whole.devices.flat])

        def dealt(column: Array) -> Array:
            padding = [(0, -len(column) % len(own))] + [(0, 0)] * (column.ndim - 1)
            shards = namespace(column).pad(column, padding).reshape(len(own), -1, *column.shape[1:])
            if not self._staged:
                return jax.device_put(shards[own], _by_device(self._own))
            return jax.sharding.reshard(shards, _by_device(self._own)) if self._own.explicit_axes else shards

        return jax.tree.map(dealt, columns)

    def map(self, function: Callable[..., PyTree], shared: dict[str, PyTree], **dealt: PyTree) -> PyTree:
        """`function(**shared, **dealt)` on each device."""
        if self._staged:
            return _on_each(function, self._own, shared, dealt)
        with jax.set_mesh(self._own):
            return _on_each(function, self._own, shared, dealt)

    def gather(self, dealt: PyTree, count: int) -> PyTree:
        """The first `count` rows, on every process."""
        if self._staged:
            return _joined(dealt, self._whole, count)

        def of_all_processes(shards: jax.Array) -> jax.Array:
            return jax.make_array_from_single_device_arrays(
                (self._whole.size, *shards.shape[1:]),
                _by_device(self._whole),
                [shard.data for shard in shards.addressable_shards],
            )

        with jax.set_mesh(self._whole):  # To the host, so that what follows runs on one device and not all.
            return jax.device_get(_joined(jax.tree.map(of_all_processes, dealt), self._whole, count))


def _by_device(mesh: Mesh) -> NamedSharding:
    return NamedSharding(mesh, PartitionSpec(mesh.axis_names))


@compiled
def _on_each(
    function: Callable[..., PyTree], mesh: Mesh, shared: dict[str, PyTree], dealt: dict[str, PyTree]
) -> PyTree:
    (arrays, rest), each = split(shared), _by_device(mesh).spec

    @jax.shard_map(mesh=mesh, in_specs=(PartitionSpec(), each), out_specs=each, check_vma=False)
    def on_one(arrays: list[Array], dealt: dict[str, PyTree]) -> PyTree:
        results = function(**join(arrays, rest), **jax.tree.map(lambda shard: shard[0], dealt))
        return jax.tree.map(lambda result: result[None], results)

    return on_one(arrays, dealt)


@compiled
def _joined(dealt: PyTree, mesh: Mesh, count: int) -> PyTree:
    def whole(shard: Array) -> Array:
        if not shard.size:  # XLA gathers no empty array.
            return shard[0, :1].repeat(count, 0)
        return jax.lax.all_gather(shard[0], mesh.axis_names, tiled=True)[:count]

    @jax.shard_map(mesh=mesh, in_specs=_by_device(mesh).spec, out_specs=PartitionSpec(), check_vma=False)
    def on_one(dealt: PyTree) -> PyTree:
        return jax.tree.map(whole, dealt)

    return on_one(dealt)
