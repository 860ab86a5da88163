"""The shortest element of Clarke's subdifferential."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxtraj.backend.compiling import compiled
from jaxtraj.base.options import require_number
from jaxtraj.base.trees import Array, PyTree
from jaxtraj.core import arguments
from jaxtraj.core.layout import Layout
from jaxtraj.core.tracing import trace_problem, with_args
from jaxtraj.linalg.operators import probes
from jaxtraj.nonsmooth.hull import Sample, shortest_in_hull
from jaxtraj.symbolic.program import Traced
from jaxtraj.verdict.optimality import rounding


def generalized_gradient(
    fun: Callable[..., float | Array], *, radius: float | Array | None = None
) -> Callable[..., PyTree]:
    """Like `jax.grad`, but at a kink the result is the shortest element of Clarke's subdifferential.

    That is the shortest vector in the convex hull of the gradients around the point. It is zero at a
    stationary point, and elsewhere its negative is the direction of steepest descent. Where `fun` is smooth
    it is `jax.grad`.

    Wolfe's method finds that vector, and chooses where to sample next. Where finitely many pieces meet, the
    error is about 1e-12 of the slopes (1e-4 in float32), plus `radius` times the curvature. At the apex of a
    norm it is about 1e-6 (1e-3). The result may be longer than the shortest where more than about 120 kinks
    meet, or where a piece is too thin to be sampled.

    Args:
        fun: A JAX function, called as `fun(x, *args)`, that returns one number. `x` may be any pytree.
        radius: A kink counts as lying at `x` if it is within about `radius * max(1, |x|)` in each variable.
            The default is 1e-8 in float64 and 1e-5 in float32.

    Returns:
        A function of `(x, *args)` whose result is shaped like `x`. It works under `jit` and `vmap`.
    """
    if not callable(fun):
        raise TypeError(f"`fun` must be a function, not a {type(fun).__name__}.")
    if radius is not None:
        require_number("radius", radius, above=0)

    def gradient(x: PyTree, *args: PyTree) -> PyTree:
        dtype, x = arguments.precision(x), arguments.as_arrays(x, "x")
        layout = Layout.of(x)
        traced = trace_problem({"fun": fun}, layout, dtype, args, 1.0)
        functions = with_args(traced.functions, traced.built_in, args)
        reach = (1e-5 if dtype == np.float32 else 1e-8) if radius is None else radius
        return layout.unflatten(_shortest(functions, layout.flatten(x, dtype), jnp.asarray(reach, dtype)))

    return functools.wraps(fun, assigned=("__module__", "__name__"), updated=())(gradient)


@compiled
def _shortest(functions: Traced, x: Array, radius: Array) -> Array:
    gradient, reach = jax.grad(lambda x: functions(x)[0]), radius * jnp.maximum(abs(x), 1)
    # A line of no special direction crosses every kink at `x`. Without one, the gradient is linear along it.
    offsets = np.array([0, -1, 0.5, 1], x.dtype)[:, None]
    line = jax.vmap(gradient)(x + offsets * reach * probes(len(x), x.dtype, 1))
    change = (line[3] - line[1]) / 2
    nonlinearity = abs(line - line[0] - offsets * change).max()
    smooth = nonlinearity <= abs(change).max() / 16 + rounding(x.dtype) * abs(line[0]).max()

    def sample(direction: Array, _: Array) -> Sample:
        return Sample(gradient(x + direction / jnp.max(abs(direction) / reach)), jnp.zeros((), x.dtype))

    hull = shortest_in_hull(sample, x, lambda _: False, due=~smooth)
    return jnp.where(smooth, line[0], hull.shortest)
