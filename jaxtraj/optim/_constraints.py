"""Training under constraints, by the saddle-point flow of a weighted Lagrangian."""

import inspect
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxtraj.base.options import require_number
from jaxtraj.base.trees import PyTree, choose
from jaxtraj.optim.arguments import keywords_of, require, require_optimizer, transformation, with_keywords
from jaxtraj.optim.trees import combine, dot, ratio, scalar, zeros

# Once its estimate is off by the first factor, the size `s` jumps up to it, or decays by the second.
_SIZE_SLACK, _SIZE_MEMORY = 1.5, 0.99
_LEAST_WEIGHT = 1e-3  # As a fraction of the first weight.
_DRIFT = 0.01  # A residual below this fraction of the shifts is put down to the multipliers' drift.
_ENOUGH_FALL = 0.5  # The mean square residual should fall to this fraction from one window to the next.


class Rows(NamedTuple):
    """One number a constraint, shaped like what `ineq` and `eq` return."""

    ineq: PyTree
    eq: PyTree


class Terms(NamedTuple):
    """The function that the inner optimizer descends at one update."""

    factor: Array  # w
    shift: Rows  # `w s y / 2`
    size: Array  # s
    offset: Array  # hides the changes of the other three from an optimizer that compares values

    def value(self, loss: Array, rows: Rows) -> Array:
        """The Lagrangian, for this loss and these constraints."""
        shifted = _positive_part(combine((1, rows), (1, self.shift)))
        total = self.factor * loss + ratio(dot(shifted, shifted), self.size)
        return total / jnp.maximum(self.factor, 1) + self.offset

    def gradient(self, of_loss: PyTree, of_rows: PyTree) -> PyTree:
        """Its gradient."""
        divisor = jnp.maximum(self.factor, 1)
        return combine((self.factor / divisor, of_loss), (ratio(2, self.size * divisor), of_rows))


class Window(NamedTuple):
    """Sums over the current window of updates, by which the weight adapts."""

    last_residual: Rows
    square: Array  # of each residual with itself
    product: Array  # of each residual with the one before
    earlier_square: Array  # `square` of the window before


class LagrangianState(NamedTuple):
    """The state of `lagrangian`. The multipliers are those of the loss itself, whatever the weight."""

    count: Array  # pyright: ignore[reportIncompatibleMethodOverride]
    multipliers: Rows
    weight: Array
    violation: Array  # the largest, before the last update and on its batch
    terms: Terms
    window: Window
    inner: optax.OptState


def lagrangian(
    optimizer: optax.GradientTransformation,
    ineq: Callable[..., PyTree] | None = None,
    eq: Callable[..., PyTree] | None = None,
    *,
    weight: float | Array = 1.0,
    adaptive: bool = True,
    multiplier_rate: float | Array = 0.03,
    window: float | Array = 100,
    feasibility_tol: float | Array = 1e-4,
    example: dict[str, PyTree] | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Makes any optimizer minimise the loss subject to `ineq(params) <= 0` and `eq(params) == 0`.

    `optimizer` descends `w f + Σ (c + w s y / 2)² / s`, over the equalities and the inequalities where that
    bracket is positive, while the multipliers `y` climb. This is the weighted Lagrangian of Wah, Wang, Shang
    and Wu (1997), in which s, the recent square of the constraints' slope, takes out their units. Give
    `update` the loss's own gradient, and `params`. A `value`, `grad` or `value_fn` is passed on as the
    Lagrangian's.

    The weight never falls below a thousandth of its first value.

    Args:
        optimizer: Any optax optimizer.
        ineq: Returns any pytree of arrays. It also gets the keywords of `update` that it names, such as a
            minibatch.
        eq: Likewise.
        weight: w, the first and greatest weight of the loss. A smaller one enforces the constraints harder.
            Above 1 the whole is divided by w, which suits a learning rate above about 0.5.
        adaptive: Whether w halves after a window in which a lasting violation fell too slowly, and doubles
            after one in which no constraint was active. Noise from minibatches does not count as lasting.
        multiplier_rate: The fraction of a full step, `2 c / (w s)`, that the multipliers take at an update.
            Keep it below 1 minus the optimizer's momentum.
        window: The number of updates between changes of the weight.
        feasibility_tol: A violation below this counts as none.
        example: Keywords for the constraints, such as `{"batch": batch}`, from which `init` learns their
            shapes.
    """
    require_optimizer(optimizer)
    require_number("weight", weight, above=0)
    require_number("multiplier_rate", multiplier_rate, above=0)
    require_number("window", window, least=2)
    require_number("feasibility_tol", feasibility_tol, above=0)
    inner = optax.with_extra_args_support(optimizer)

    def rows_of(params: PyTree, extra: dict[str, PyTree], remedy: str = "Pass it to `update`.") -> Rows:
        return Rows(_call("ineq", ineq, params, extra, remedy), _call("eq", eq, params, extra, remedy))

    def init(params: optax.Params) -> LagrangianState:
        rows = jax.eval_shape(lambda p: rows_of(p, example or {}, "Give one in `example`."), params)

        def zero() -> Array:  # A new array each time, so that the state can be donated.
            return scalar(0, params)

        return LagrangianState(
            count=jnp.zeros((), jnp.int32),
            multipliers=zeros(rows),
            weight=scalar(weight, params),
            violation=zero(),
            terms=Terms(scalar(weight, params), zeros(rows), zero(), zero()),
            window=Window(zeros(rows), zero(), zero(), scalar(jnp.inf, params)),
            inner=inner.init(params),
        )

    def update(
        updates: PyTree, state: LagrangianState, params: PyTree = None, **extra: PyTree
    ) -> tuple[optax.Updates, LagrangianState]:
        require("lagrangian", params=params)
        value, grad, value_fn = (extra.pop(name, None) for name in ("value", "grad", "value_fn"))
        rows, vjp = jax.vjp(lambda params: rows_of(params, extra), params)
        terms, of_rows = _next_terms(state, rows, vjp, value)

        passed = dict(extra)
        for function in filter(None, (ineq, eq, value_fn)):
            passed = {k: v for k, v in passed.items() if k not in keywords_of(function, extra)}
        if value is not None:
            passed["value"] = terms.value(value, rows)
        if grad is not None:
            passed["grad"] = terms.gradient(grad, of_rows)
        if value_fn is not None:
            passed["value_fn"] = lambda p: terms.value(with_keywords(value_fn, extra)(p), rows_of(p, extra))
        step, inner_state = inner.update(terms.gradient(updates, of_rows), state.inner, params, **passed)

        step_size = ratio(2 * multiplier_rate, state.weight * terms.size)
        # A satisfied inequality counts only as far as its multiplier can still fall.
        floor = combine((-ratio(1, step_size), state.multipliers.ineq))
        residual = rows._replace(ineq=jax.tree.map(jnp.maximum, rows.ineq, floor))
        excess = [jnp.max(jnp.abs(leaf), initial=0) for leaf in jax.tree.leaves(_positive_part(rows))]
        state = state._replace(
            count=optax.safe_increment(state.count),
            multipliers=_positive_part(combine((1, state.multipliers), (step_size, rows))),
            violation=jnp.max(scalar([0, *excess], params)),
            terms=terms,
            inner=inner_state,
        )
        return step, _adapted(state, residual, window, feasibility_tol, weight) if adaptive else state

    return transformation(init, update)


def _next_terms(
    state: LagrangianState, rows: Rows, vjp: Callable[[Rows], tuple[PyTree]], loss: Array | None
) -> tuple[Terms, PyTree]:
    """This update's Lagrangian, and the constraints' gradients summed with its shifted rows as weights."""
    old = state.terms
    shift = combine((state.weight * old.size / 2, state.multipliers))
    shifted, violated = _positive_part(combine((1, rows), (1, shift))), _positive_part(rows)
    (of_rows,), square = vjp(shifted), dot(shifted, shifted)
    # The violation bounds the size from below, since a constraint may be violated where it is flat.
    estimate = jnp.maximum(ratio(dot(of_rows, of_rows), square), dot(violated, violated))
    # A size that followed every small change would act as a negative friction.
    shrinks = (square > 0) & (_SIZE_SLACK * estimate < old.size)
    decayed = jnp.where(shrinks, _SIZE_MEMORY, 1) * old.size
    size = jnp.where(estimate > _SIZE_SLACK * old.size, estimate, decayed)
    new = Terms(state.weight, shift, size, old.offset)
    if loss is not None:
        change = new.value(loss, rows) - old.value(loss, rows)
        new = new._replace(offset=old.offset - jnp.where(jnp.isfinite(change), change, 0).astype(size.dtype))
    return new, of_rows


def _adapted(
    state: LagrangianState,
    residual: Rows,
    window: float | Array,
    tolerance: float | Array,
    most: float | Array,
) -> LagrangianState:
    """Add a residual to the window, and at its end change the weight."""
    sums = state.window
    square = sums.square + dot(residual, residual)
    product = sums.product + dot(residual, sums.last_residual)
    # Multipliers that drift as the training goes on leave a small residual, which is no reason to slow it.
    matters = square > window * (tolerance**2 + _DRIFT**2 * dot(state.terms.shift, state.terms.shift))
    # Noise is unrelated from one update to the next. A steady violation or a slow swing is not.
    lasting = (product > square / 2) & (square > _ENOUGH_FALL * sums.earlier_square)
    # While a constraint binds, a weight that rose again would bring back the swings that lowered it.
    factor = jnp.where(square == 0, 2, jnp.where(matters & lasting, 0.5, 1))
    weight = jnp.clip(state.weight * factor, _LEAST_WEIGHT * most, most)
    zero = jnp.zeros_like(square)
    ended = (weight, Window(residual, zero, zero, square))
    going_on = (state.weight, Window(residual, square, product, sums.earlier_square))
    weight, sums = choose(state.count % window == 0, ended, going_on)
    return state._replace(weight=weight, window=sums)


def _positive_part(rows: Rows) -> Rows:
    return rows._replace(ineq=jax.tree.map(lambda leaf: jnp.where(leaf < 0, 0, leaf), rows.ineq))


def _call(
    name: str, function: Callable[..., PyTree] | None, params: PyTree, extra: dict[str, PyTree], remedy: str
) -> PyTree:
    """A constraint's values, in the precision of the state."""
    if function is None:
        return None
    function = with_keywords(function, extra)
    try:
        inspect.signature(function).bind(params)
    except TypeError as error:
        raise TypeError(f"`{name}` of `lagrangian` is {error}. {remedy}") from None
    rows = function(params)
    if any(jnp.result_type(leaf) == jnp.bool_ for leaf in jax.tree.leaves(rows)):
        raise TypeError(f"`{name}` returns a comparison. Write `a <= b` or `a == b` as `a - b`.")
    return jax.tree.map(lambda leaf: scalar(leaf, params), rows)
