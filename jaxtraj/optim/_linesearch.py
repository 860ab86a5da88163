"""Parts that make any optimizer converge from afar. They go last in an `optax.chain`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxtraj.base.options import require_number
from jaxtraj.base.trees import PyTree, choose
from jaxtraj.optim._counting import Evaluations, counted
from jaxtraj.optim.arguments import require, transformation, with_keywords
from jaxtraj.optim.trees import combine, dot, epsilon, norm, ratio, scalar, zeros


class SafeguardState(NamedTuple):
    """What `descent_safeguard` did at the last update."""

    corrected: Array
    step_size: Array  # α; 0 if the search found no lower point
    evaluations: Evaluations


class NonmonotoneState(NamedTuple):
    """The state of `nonmonotone_linesearch`."""

    recent: Array  # the latest losses, newest first
    step_size: Array  # α; 0 if no step was accepted
    evaluations: Evaluations


def descent_safeguard(
    margin: float | Array = 1e-3,
    linesearch: bool = True,
    slope_rtol: float | Array = 1e-4,
    curv_rtol: float | Array = 0.9,
    max_steps: int = 40,
) -> optax.GradientTransformationExtraArgs:
    """Turns any update into a descent that meets Wolfe's conditions (Theorem 7 and Remark 6).

    An update that does not descend gets one new component, the one along which the loss is steepest, so that
    it falls as fast as it rose (79). optax's zoom search then scales it. It needs `grad`, and for the search
    `params`, `value` and `value_fn`.

    Where rounding hides the change of the loss, the slopes stand in for (80). If the search finds no step,
    the update is zero.

    Args:
        margin: The least cosine between an update and `−grad` that counts as a descent.
        linesearch: Whether to search. Without it, only the direction is corrected, at no cost in evaluations.
        slope_rtol: σ1 of (80).
        curv_rtol: σ2 of (81).
        max_steps: The most evaluations of one search.
    """
    require_number("margin", margin, above=0, below=1)
    require_number("slope_rtol", slope_rtol, above=0, below=1)
    require_number("curv_rtol", curv_rtol, above=slope_rtol if isinstance(slope_rtol, float) else 0, below=1)
    require_number("max_steps", max_steps, least=1)

    def init(params: optax.Params) -> SafeguardState:
        return SafeguardState(jnp.zeros((), bool), scalar(1, params), counted())

    def update(
        updates: PyTree, state: SafeguardState, params: PyTree = None, **extra: PyTree
    ) -> tuple[optax.Updates, SafeguardState]:
        value, grad, value_fn = (extra.pop(name, None) for name in ("value", "grad", "value_fn"))
        for_search = {"params": params, "value": value, "value_fn": value_fn} if linesearch else {}
        require("descent_safeguard", grad=grad, **for_search)
        direction, corrected = _descending(updates, grad, jnp.maximum(margin, 4 * epsilon(updates)))
        if not linesearch:
            return direction, state._replace(corrected=corrected)
        # The search sees a function of the step size alone, so it keeps no copy of the parameters.
        along, value = _along(with_keywords(value_fn, extra), params, direction), scalar(value, params)
        noise, origin = 100 * epsilon(value), jnp.zeros_like(value)
        search = optax.scale_by_zoom_linesearch(
            max_steps,
            slope_rtol=slope_rtol,
            curv_rtol=curv_rtol,
            approx_dec_rtol=noise,
            stepsize_precision=0.0,
        )
        slope = scalar(dot(grad, direction), params)
        found: Any = search.update(
            origin + 1, search.init(origin), origin, value=value, grad=slope, value_fn=along
        )[1]
        size = jnp.where(found.value <= value + noise * jnp.abs(value), found.learning_rate, 0)
        steps = found.info.num_linesearch_steps
        return combine((size, direction)), SafeguardState(corrected, size, counted(steps, steps))

    return transformation(init, update)


def nonmonotone_linesearch(
    window: int = 10, shrink: float | Array = 0.5, slope_rtol: float | Array = 1e-4, max_steps: int = 40
) -> optax.GradientTransformationExtraArgs:
    """Shortens an update until it ends below the highest recent loss, by (87) (Theorem 8).

    If no step size passes, the update is zero. It needs `params`, `value`, `grad` and `value_fn`.

    Args:
        window: W, how many earlier losses count. 0 gives Armijo's rule.
        shrink: σ, the factor between one step size and the next. The first is 1.
        slope_rtol: γ.
        max_steps: The most evaluations of one search.
    """
    require_number("window", window, least=0)
    require_number("shrink", shrink, above=0, below=1)
    require_number("slope_rtol", slope_rtol, above=0, below=1)
    require_number("max_steps", max_steps, least=1)

    def init(params: optax.Params) -> NonmonotoneState:
        if isinstance(window, jax.core.Tracer):
            raise TypeError("`window` sets a shape: name it in the `static_args` of `inject_hyperparams`.")
        return NonmonotoneState(scalar([-jnp.inf] * (int(window) + 1), params), scalar(1, params), counted())

    def update(
        updates: PyTree, state: NonmonotoneState, params: PyTree = None, **extra: PyTree
    ) -> tuple[optax.Updates, NonmonotoneState]:
        value, grad, value_fn = (extra.pop(name, None) for name in ("value", "grad", "value_fn"))
        require("nonmonotone_linesearch", params=params, value=value, grad=grad, value_fn=value_fn)
        along = _along(with_keywords(value_fn, extra), params, updates)
        recent = jnp.concatenate([scalar(value, params)[None], state.recent[:-1]])
        # An update that points uphill earns no right to rise.
        highest, slope = jnp.nanmax(recent), jnp.minimum(dot(grad, updates), 0)

        def attempt(search: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            size = scalar(jnp.where(search[0] == 0, 1, shrink * search[1]), params)
            return search[0] + 1, size, along(size) <= highest + slope_rtol * size * slope

        tried, size, accepted = lax.while_loop(
            lambda search: ~search[2] & (search[0] < max_steps),
            attempt,
            (jnp.zeros((), jnp.int32), scalar(1, params), jnp.zeros((), bool)),
        )
        step = choose(accepted, combine((size, updates)), zeros(updates))
        return step, NonmonotoneState(recent, jnp.where(accepted, size, 0), counted(tried))

    return transformation(init, update)


def _along(
    loss: Callable[[PyTree], float | Array], params: PyTree, direction: PyTree
) -> Callable[[Array], Array]:
    return lambda size: scalar(loss(combine((1, params), (size, direction))), params)


def _descending(direction: PyTree, gradient: PyTree, margin: Array) -> tuple[PyTree, Array]:
    """The direction with at most one component changed so that (79) holds, and whether one was."""
    direction = jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(leaf), leaf, 0), direction)
    slope, length, steepness = dot(gradient, direction), norm(direction), norm(gradient)
    least = margin * steepness * jnp.where(length > 0, length, steepness)  # β
    corrected = slope > -least
    change = jnp.where(corrected, -jnp.maximum(jnp.abs(slope), least) - slope, 0)
    parts, structure = jax.tree.flatten(direction)
    slopes = [jnp.ravel(leaf) for leaf in jax.tree.leaves(gradient)]
    steepest = jnp.argmax(jnp.stack([jnp.max(jnp.abs(leaf), initial=0) for leaf in slopes]))
    for number, (part, leaf) in enumerate(zip(parts, slopes)):
        if leaf.size:
            index = jnp.argmax(jnp.abs(leaf))
            added = jnp.where(corrected & (steepest == number), ratio(change, leaf[index]), 0)
            parts[number] = part.ravel().at[index].add(added.astype(part.dtype)).reshape(part.shape)
    return structure.unflatten(parts), corrected
