"""One primitive that calls an opaque function, or a derivative of it, and has derivatives of every kind.

Its operands are vectors: `x`, its frame (see `differences.frame_of`), and the data. All have as many leading
axes, which broadcast. Its rules only multiply by Jacobians, so reverse mode comes with forward mode. A
derivative that the function lacks is a difference of the one below it.
"""

import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from numpy.typing import DTypeLike

from jaxtraj.base.trees import Array, is_traced, namespace
from jaxtraj.symbolic.opaque import differences
from jaxtraj.symbolic.opaque.memory import Key, Memory, keys_of, memory_of
from jaxtraj.symbolic.opaque.source import Order, Source

LARGEST_HESSIAN = 300  # With more variables, second derivatives are taken along one direction at a time.
_STEP_ON_DIFFERENCES = 1e-3  # Differences of differences need a wide step, relative to the lengths.


@dataclasses.dataclass(frozen=True)
class Call:
    """What the primitive computes."""

    source: Source
    order: Order = ()
    curved: bool = True
    """False if second derivatives in `x` count as zero."""
    central: bool = True
    """False for one-sided second differences, at half the cost."""

    def by(self, operand: int) -> "Call":
        """Its derivative."""
        return dataclasses.replace(self, order=(*self.order, operand))

    def shape(self, operands: Sequence[Array]) -> tuple[int, ...]:
        """Of the result at one point."""
        return self.source.size, *(operands[place].shape[-1] for place in self.order)

    def __call__(self, *operands: Array) -> Array:
        """Bind the primitive."""
        return opaque_p.bind(*operands, call=self)


def on_host(*operands: Array, call: Call) -> np.ndarray:
    """The primitive, on NumPy arrays."""
    arrays = [np.asarray(operand) for operand in operands]
    dtype = arrays[0].dtype
    if call.source.in_python:
        arrays = [array.astype(float) if array.dtype.kind == "f" else array for array in arrays]
    with np.errstate(all="ignore"):
        return np.array(_at_points(call, arrays), dtype)


def _at_points(call: Call, operands: Sequence[Array], remember: bool = True) -> Array:
    """The result for a batch. Below this, each operand has a row a point, or one row for all."""
    xp, batch = namespace(operands), np.broadcast_shapes(*(operand.shape[:-1] for operand in operands))
    count = math.prod(batch)
    rows = [
        operand.reshape(1, operand.shape[-1])
        if place and math.prod(operand.shape[:-1]) == 1
        else xp.broadcast_to(operand, (*batch, operand.shape[-1])).reshape(count, operand.shape[-1])
        for place, operand in enumerate(operands)
    ]
    if xp is np:
        results = _recalled(call, list(map(np.asarray, rows)), memory_of(call.source) if remember else None)
    else:
        results = (_mapped if call.source.knows(call.order) else _differenced)(call, rows)
    return results.reshape(batch + call.shape(operands))


def _recalled(call: Call, rows: list[np.ndarray], memory: Memory | None) -> np.ndarray:
    """Evaluate on the host only the finite points that are new."""
    x = rows[0]
    results = np.full((len(x), *call.shape(rows)), np.nan, x.dtype)
    finite = np.flatnonzero(np.isfinite(x).all(1)).tolist()
    if memory is None:
        for place, found in zip(finite, _evaluated(call, rows, finite)):
            results[place] = found[call.order]
        return results
    new: dict[Key, list[int]] = {}  # Where each new point stands, since it may repeat.
    for place, key in keys_of(rows, finite).items():
        if (known := memory.get(call.order, key)) is None:
            new.setdefault(key, []).append(place)
        else:
            results[place] = known
    is_kept = call.central or call.source.knows(call.order)  # A one-sided difference is too rough.
    for key, found in zip(new, _evaluated(call, rows, [places[0] for places in new.values()])):
        for place in new[key]:
            results[place] = found[call.order]
        for order in found if is_kept else ():
            memory.keep(order, key, np.asarray(found[order]))
    return results


def _evaluated(call: Call, rows: list[np.ndarray], places: list[int]) -> Iterator[dict[Order, Array]]:
    """For each of those points, the derivative that is asked for, and any other that comes with it."""
    if call.source.knows(call.order):
        for place in places:
            yield call.source.evaluate(call.order, [row[place if len(row) > 1 else 0] for row in rows])
    elif places:
        for slopes in _differenced(call, [row[places] if len(row) > 1 else row for row in rows]):
            yield {call.order: slopes.copy()}


def _mapped(call: Call, rows: list[Array]) -> Array:
    """One point after another: under `vmap` every lane would wait for the longest loop."""

    def one(place: Array) -> Array:
        point = [jnp.asarray(row)[place if len(row) > 1 else 0] for row in rows]
        return lax.cond(
            jnp.isfinite(point[0]).all(),
            lambda: call.source.evaluate(call.order, point)[call.order],
            lambda: jnp.full(call.shape(rows), np.nan, point[0].dtype),
        )

    return lax.map(one, jnp.arange(len(rows[0])))


def _differenced(call: Call, rows: list[Array]) -> Array:
    """A derivative that the source lacks, from the one below it. Only the variables that it reads move."""
    xp, (*inner, place), count = namespace(rows), call.order, len(rows[0])
    below = dataclasses.replace(call, order=tuple(inner))

    point = xp.broadcast_to(rows[place], (count, size := rows[place].shape[1]))
    frame = differences.open_frame(size, point.dtype) if place else rows[1]
    reads = np.broadcast_to(True if place else call.source.reads, size)
    whole, among_read = point[:, None], np.cumsum(reads) - 1
    if not reads.all():
        point, frame = point[:, reads], frame[..., np.tile(reads, 3)]

    def evaluate(points: Array) -> Array:
        points = points if reads.all() else xp.where(reads, points[..., among_read], whole)
        moved = [points if other == place else row[:, None] for other, row in enumerate(rows)]
        moved[0] = xp.where(xp.isnan(points).any(-1, keepdims=True), np.nan, moved[0])
        return _at_points(below, moved, remember=False).reshape(*points.shape[:2], -1)

    value = _at_points(dataclasses.replace(below, central=True), rows).reshape(count, -1)
    if inner:
        step_size = _second_step(below, point.dtype)
        slopes = differences.quotients(evaluate, point, value, frame, step_size, call.central)[0]
    else:
        slopes = differences.jacobians(evaluate, point, value, frame)
    slopes = slopes if reads.all() else xp.where(reads, slopes[..., among_read], 0)
    return slopes.reshape(count, *call.shape(rows)).astype(rows[0].dtype)


def _second_step(call: Call, dtype: DTypeLike) -> float:
    step = float(np.finfo(dtype).eps) ** (1 / 3)
    return step if call.source.knows(call.order) else max(step, _STEP_ON_DIFFERENCES)


def _staged(*operands: Array, call: Call) -> Array:
    if not call.source.in_python:
        return _at_points(call, operands)
    # Words of 32 bits cross unchanged, where XLA's thread does not share the caller's `enable_x64`.
    result = _abstract(*operands, call=call)
    dtypes, words = [operand.dtype for operand in operands], result.dtype.itemsize // 4

    def callback(*packed: Array) -> np.ndarray:
        arrays = [np.ascontiguousarray(array).view(dtype) for array, dtype in zip(packed, dtypes)]
        memory = memory_of(call.source)
        try:
            if memory and memory.error:
                arrays[0] = np.full_like(arrays[0], np.nan)
            return on_host(*arrays, call=call)[..., None].view(np.uint32)
        except BaseException as error:
            if memory is None:
                raise
            memory.error = error
            return callback(*packed)

    packed = [o.view(np.uint32) if o.dtype.itemsize >= 8 else o for o in operands]
    returned = jax.pure_callback(callback, jax.ShapeDtypeStruct((*result.shape, words), np.uint32), *packed)
    return returned.view(result.dtype)[..., 0]


def _abstract(*operands: Array, call: Call) -> ShapedArray:
    batch = np.broadcast_shapes(*(operand.shape[:-1] for operand in operands))
    return jax.core.ShapedArray(batch + call.shape(operands), operands[0].dtype)


def _jvp(
    operands: Sequence[Array], tangents: Sequence[Array | ad.Zero], *, call: Call
) -> tuple[Array, Array | ad.Zero]:
    result, terms = call(*operands), []
    x, frame, *data = operands
    for place, tangent in enumerate(tangents):
        is_curvature = place == 0 and call.order == (0,)
        if isinstance(tangent, ad.Zero) or place == 1 or (is_curvature and not call.curved):
            continue
        if is_curvature and x.shape[-1] > LARGEST_HESSIAN:
            step_size = _second_step(call, x.dtype)
            terms.append(differences.along(lambda x: call(x, frame, *data), x, frame, tangent, step_size))
            continue
        slopes = call.by(place)(*operands)
        slopes = slopes.reshape(*slopes.shape[: x.ndim - 1], -1, tangent.shape[-1])
        terms.append(jnp.matmul(slopes, tangent[..., None], precision="highest").reshape(result.shape))
    if not terms:
        return result, ad.Zero(jax.typeof(result).to_tangent_aval())
    return result, functools.reduce(jnp.add, terms).astype(result.dtype)


def _batched(operands: Sequence[Array], axes: Sequence[int | None], *, call: Call) -> tuple[Array, int]:
    leading = [a[None] if axis is None else jnp.moveaxis(a, axis, 0) for a, axis in zip(operands, axes)]
    return call(*leading), 0


def _eager(*operands: Array, call: Call) -> Array:
    assert not is_traced(operands)
    return jax.device_put(on_host(*operands, call=call))


opaque_p = Primitive("black_box")
opaque_p.def_impl(_eager)
opaque_p.def_abstract_eval(_abstract)
ad.primitive_jvps[opaque_p] = _jvp
batching.primitive_batchers[opaque_p] = _batched
mlir.register_lowering(opaque_p, mlir.lower_fun(_staged, multiple_results=False))
