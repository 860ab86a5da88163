"""Which problems are sparse, and their derivatives, at a cost in proportion to the entries."""

import functools
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np

from jaxtraj.backend.vectors import take
from jaxtraj.base.caches import cached, cached_while_alive
from jaxtraj.base.trees import Array, is_traced
from jaxtraj.core.flat import FlatProblem
from jaxtraj.core.slopes import with_finite_slopes
from jaxtraj.symbolic.hosted import hosted
from jaxtraj.symbolic.program import Program, Traced

if TYPE_CHECKING:
    from jaxtraj.symbolic.sparsity.colouring import Compression
    from jaxtraj.symbolic.sparsity.fill import Envelope
    from jaxtraj.symbolic.sparsity.pattern import Contents

MOST_DENSE = 200  # Variables. Up to here full matrices, in many lanes at once, are as quick.
MOST_FILL = 100_000_000  # Entries of a factor, at 16 bytes each.
_MOST_PRODUCTS = 2e10  # Of one factorisation, by an estimate that is often ten times too high.
_WIDEST_FRONT = 128  # In a trace. Each unknown costs its square, where conjugate gradients cost far less.
_DENSE_SPEED = 10  # How many products LAPACK makes in the time of one of a sparse factorisation.


class Sparsity(NamedTuple):
    """The entries of a problem's derivatives, and an order in which to eliminate its Newton system."""

    compression: "Compression"
    envelope: "Envelope"

    def cost(self, in_a_trace: bool) -> tuple[float, float]:
        """The entries of the factor, and the products that make it. In a trace the front has one width."""
        size, width = len(self.envelope.order), self.envelope.width
        return (size * width, size * width**2) if in_a_trace else (self.envelope.fill, self.envelope.products)


class Derivatives(NamedTuple):
    """The last two are the entries that a `Compression` lists. Lanes are on the last axis."""

    fun: Array
    rows: Array
    gradient: Array
    jacobian: Array
    hessian: Array


def sparsity_of(functions: Traced) -> Sparsity | None:
    """None if the derivatives are dense. Whole numbers among the data are read, since they may be indices.

    The zeros of the other data are read only where that helps: they may change from solve to solve, as in a
    reference path, and each change means finding the pattern again.
    """
    indices = tuple(
        (place, np.asarray(array, jax.dtypes.canonicalize_dtype(array.dtype)).tobytes())
        for place, array in enumerate(functions.arrays)
        if getattr(array.dtype, "kind", "") in ("i", "u") and not is_traced(array)
    )
    found = _sparsity(functions.program, indices, ())
    if _pays(found, functions) or not (zeros := _zeros(functions)):
        return found
    return _sparsity(functions.program, indices, zeros) or found


@cached_while_alive
def _zeros(functions: Traced) -> "Contents":
    """A packed mask for each of the arrays, and then of the scalars, that is at least half zeros."""
    data = [*functions.arrays, *([] if is_traced(functions.scalars) else np.asarray(functions.scalars))]
    masks = (
        (place, np.asarray(array) != 0)
        for place, array in enumerate(data)
        if getattr(array.dtype, "kind", "") in ("f", "c", "b") and not is_traced(array)
    )
    return tuple((place, np.packbits(a).tobytes()) for place, a in masks if 2 * np.count_nonzero(a) <= a.size)


@functools.partial(cached, most=16)
def _sparsity(program: Program, indices: "Contents", zeros: "Contents") -> Sparsity | None:
    """Equal programs may have other data, so all that is read of the data is among the arguments."""
    # Importing SciPy's sparse arrays takes longer than a small solve.
    from jaxtraj.symbolic.sparsity import colouring, fill, pattern

    try:
        with jax.core.eval_context():  # Indices are computed now, even inside a trace.
            jacobian, hessian = pattern.patterns(program, indices, zeros)
        return Sparsity(colouring.compress(jacobian, hessian), fill.Envelope(jacobian, hessian))
    except pattern.TooDense:
        return None


def is_sparse(functions: Traced) -> bool:
    """Whether a sparse factorisation suits a problem best: QDLDL on the host, or the front in a trace."""
    return functions.program.input_types[0].size > MOST_DENSE and _pays(sparsity_of(functions), functions)


def _pays(found: Sparsity | None, functions: Traced) -> bool:
    size, rows = functions.program.input_types[0].size, functions.program.output_types[1].size
    in_a_trace = is_traced(functions)
    if found is None or (in_a_trace and found.envelope.width > _WIDEST_FRONT):
        return False
    fill, products = found.cost(in_a_trace)
    return fill <= MOST_FILL and products <= min(size**2 * (size + rows) / _DENSE_SPEED, _MOST_PRODUCTS)


def require_sparse(functions: Traced) -> Sparsity:
    """Raises `ValueError` if the derivatives cannot be factorised as sparse."""
    found, in_a_trace = sparsity_of(functions), is_traced(functions)
    if found is None:
        cause = "found that the derivatives are dense, or could not follow a long loop or a black box"
        cause += ", or indices or zeros that are traced" * in_a_trace
    elif (fill := found.cost(in_a_trace)[0]) > MOST_FILL:
        cause = f"would fill in about {fill:.2g} entries, and its limit is {MOST_FILL:.0g}"
    else:
        return found
    raise ValueError(f"`linear_solver='sparse'` {cause}. Use `linear_solver='auto'`.")


def derivatives(problem: FlatProblem, compression: "Compression", x: Array, y: Array) -> Derivatives:
    """At one point, with the multipliers `y`."""
    # Without what differs from call to call, so that the steps and the finish share one trace.
    bare = problem.replace(x0=None, warm=None, units=1.0, reach=1.0, integers=())
    return gathered(compression, *_hosted_products(*seeds(compression), None, bare, x, y))


def seeds(compression: "Compression") -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The first arguments of `products`."""
    return compression.colours, np.arange(compression.colours.max() + 1), compression.long_rows


def gathered(
    compression: "Compression", fun: Array, rows: Array, gradient: Array, found: Array
) -> Derivatives:
    """The entries, from what `products` returns."""
    entries = (take(found, each.place) for each in (compression.jacobian, compression.hessian))
    return Derivatives(fun, rows, gradient, *entries)


def products(
    colours: Array, count: Array, long_rows: Array, _: object, problem: FlatProblem, x: Array, y: Array
) -> tuple[Array, ...]:
    """The values, the gradient, and the products that a `Compression` describes."""
    problem = with_finite_slopes(problem)

    def rows_and_slope(x: Array) -> tuple[Array, Array]:
        (fun, rows), vjp = jax.vjp(problem.values, x)
        return jnp.concatenate([rows, vjp((jnp.ones_like(fun), y))[0]]), fun

    def along(seed: Array) -> tuple[Array, ...]:
        return jax.jvp(rows_and_slope, (x,), (seed,), has_aux=True)

    directions = (colours == count[:, None]).astype(x.dtype)
    both, found, fun = jax.vmap(along, out_axes=(None, 0, None))(directions)
    found = found.ravel()
    if len(long_rows):
        vjp = jax.vjp(lambda x: problem.values(x)[1], x)[1]
        (long,) = jax.vmap(vjp)((np.arange(problem.rows) == long_rows[:, None]).astype(x.dtype))
        found = jnp.concatenate([found, long.ravel()])
    return fun, both[: problem.rows], jax.grad(problem.objective)(x), found


_hosted_products = hosted(products)
