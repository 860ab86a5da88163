"""How each of JAX's kinked operations is written as one of two forms.

One is the Euclidean norm of a vector, which covers `abs`. The other is the sum of the `count` largest members
of a group, which covers `maximum`, `max`, `clip`, `sort` and a `where` that is continuous.

A rule is a generator. It yields a `Site`, is sent what to add to the value of each kink and where to do so at
all, and returns the operation's outputs. Where it adds, the value has lost its own derivatives.
"""

import functools
from collections.abc import Callable, Generator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn, Var

from jaxtraj.base.jaxprs import Atom, bind, inner_jaxprs, read, shape_of
from jaxtraj.base.trees import Array, is_float, namespace
from jaxtraj.symbolic.kinks.patterns import COMPARISONS, Patterns, Read, Vector
from jaxtraj.symbolic.kinks.ranks import Cuts
from jaxtraj.symbolic.layout_ops import last_axis
from jaxtraj.symbolic.structure import jax_function

# The smoothing of a sort holds a number for each member and cut. A sort with more is left as it is: where so
# many ranks are read, each kink is slight.
_LARGEST_SORT, _FEW_CUTS = 2**13, 24
# Eigenvalues and singular values come sorted, and so have a kink where two cross. The result that holds them,
# and 1 if the largest is first.
_SPECTRA = {"eigh": (1, -1), "svd": (0, 1)}


class Site(NamedTuple):
    """An array of kinks. Each has its vector, or its group, on the last axis of `members`."""

    members: Array
    count: Any = None  # None for a norm. A sort has one for each place on the axis before the last.
    valid: Array | bool = True  # False where the data show that this is no kink.
    switch: Array | None = None  # A `where` takes its second member where this is positive.


Steps = Generator[Site, tuple[Array, Array], list[Array]]
Rule = Callable[[Read], Steps]


def rule_for(equation: JaxprEqn, patterns: Patterns) -> Rule | None:
    """The rule for an equation that depends on the variables, if it is a kink of either form."""
    name, (first, *others), result = equation.primitive.name, equation.invars, equation.outvars[0]
    if name in _SPECTRA:
        return _rule_for_spectrum(equation, patterns)
    if not (is_float(result.aval) and np.prod(shape_of(first))) or result in patterns.guards:
        return None
    if name == "abs":
        return _rule_for_abs(equation, patterns)
    if name == "select_n":
        return _rule_for_where(equation, patterns)
    if name in ("max", "min", "custom_jvp_call") and only_clips(equation):
        return lambda read: _clips(equation, list(map(read, equation.invars)))
    if name in ("clamp", "reduce_max", "reduce_min"):
        return functools.partial(_clamp if name == "clamp" else _reduction, equation)
    if name in ("sort", "top_k") and not others:
        return _rule_for_ranks(_sort, equation, result, first, patterns)
    if (jax_function(equation) or "").startswith("hypot at") and len(others) == 1:  # JAX 0.12
        return functools.partial(_called_hypot, equation)
    is_root = name == "sqrt" or (name == "pow" and not patterns.varies(others[0]))
    if is_root and not patterns.avoids_zero(equation) and (vector := patterns.squares(first)):
        return functools.partial(_root, equation, vector)
    return None


def _rule_for_ranks(
    form: Callable[..., Steps], equation: JaxprEqn, result: Var, members: Atom, patterns: Patterns
) -> Rule | None:
    cuts = Cuts(result, _sorted_axis(equation, result), patterns)
    fits = cuts.count() <= max(_FEW_CUTS, _LARGEST_SORT / np.prod(shape_of(members)))
    return functools.partial(form, equation, cuts) if fits else None


def _rule_for_spectrum(equation: JaxprEqn, patterns: Patterns) -> Rule | None:
    values = equation.outvars[_SPECTRA[equation.primitive.name][0]]
    reads_vectors = any(patterns.users(other) for other in equation.outvars if other is not values)
    if reads_vectors or shape_of(values)[-1] < 2 or patterns.ignores_order(values):
        return None
    return _rule_for_ranks(_spectrum, equation, values, values, patterns)


def _rule_for_abs(equation: JaxprEqn, patterns: Patterns) -> Rule | None:
    (number,) = equation.invars
    if patterns.avoids_zero(equation):
        return None
    if is_float(number.aval):
        return lambda read: _norm(Site(read(number)[..., None]), jnp.abs, read(number))
    return None if patterns.is_only_squared(equation.outvars[0]) else lambda read: _modulus(read(number))


def _rule_for_where(equation: JaxprEqn, patterns: Patterns) -> Rule | None:
    if sides := patterns.hypot(equation):
        return functools.partial(_hypot, sides)
    comparison = patterns.comparison(equation)
    return functools.partial(_where, equation, comparison) if comparison else None


def only_clips(equation: JaxprEqn) -> bool:
    """Whether this is `max` or `min`, or a call of nothing else, as `relu` is."""
    inner = [inner for jaxpr in inner_jaxprs(equation) for inner in jaxpr.eqns]
    if not inner:
        return equation.primitive.name in ("max", "min")
    return len(equation.outvars) == 1 and all(map(only_clips, inner))


def moved(members: Array) -> Array:
    """Zero, with the derivatives of `members`."""
    return jnp.where(jnp.isfinite(members), members - lax.stop_gradient(members), 0)


def _norm(site: Site, exact: Callable[[Array], Array], argument: Array) -> Steps:
    change, used = yield site
    # The inner `where` keeps the infinite slope of a root at zero out of the branch that is not taken.
    return [jnp.where(used, exact(lax.stop_gradient(argument)) + change, exact(jnp.where(used, 1, argument)))]


def _root(equation: JaxprEqn, vector: Vector, read: Read) -> Steps:
    argument, *exponent = map(read, equation.invars)
    members, valid = vector(read)
    members = jnp.broadcast_to(members, (*shape_of(equation.outvars[0]), members.shape[-1]))
    site = Site(members, valid=valid & (exponent[0] == 0.5) if exponent else valid)
    return _norm(site, lambda argument: bind(equation, [argument, *exponent])[0], argument)


def _modulus(number: Array) -> Steps:
    members = jnp.stack([jnp.real(number), jnp.imag(number)], -1)
    return _norm(Site(members), jnp.sqrt, (members**2).sum(-1))


def _hypot(sides: list[Atom], read: Read) -> Steps:
    members = jnp.stack(jnp.broadcast_arrays(*map(read, sides)), -1)
    return _norm(Site(members), jnp.sqrt, (members**2).sum(-1))


def _called_hypot(equation: JaxprEqn, read: Read) -> Steps:
    (length,) = yield from _hypot(equation.invars, read)
    return [length, *bind(equation, list(map(read, equation.invars)))[1:]]  # Also the direction.


def _extreme(sign: int, members: Array, exact: Array) -> Steps:
    if members.shape[-1] == 1:
        return [exact]
    change, _ = yield Site(sign * members, 1)
    return [lax.stop_gradient(exact) + sign * change]


def _extreme_of_two(name: str, left: Array, right: Array) -> Steps:
    sign, exact = (1, jnp.maximum(left, right)) if name == "max" else (-1, jnp.minimum(left, right))
    return _extreme(sign, jnp.stack(jnp.broadcast_arrays(left, right), -1).astype(exact.dtype), exact)


def _clips(equation: JaxprEqn, operands: list[Array]) -> Steps:
    if equation.primitive.name in ("max", "min"):
        return (yield from _extreme_of_two(equation.primitive.name, *operands))
    (body,) = inner_jaxprs(equation)
    values = dict(zip(body.invars, operands))
    for inner in body.eqns:
        values.update(zip(inner.outvars, (yield from _clips(inner, read(values, inner.invars)))))
    return read(values, body.outvars)


def _clamp(equation: JaxprEqn, read: Read) -> Steps:
    low, value, high = map(read, equation.invars)
    (raised,) = yield from _extreme_of_two("max", low, value)
    return (yield from _extreme_of_two("min", raised, high))


def _reduction(equation: JaxprEqn, read: Read) -> Steps:
    operand, sign = read(equation.invars[0]), 1 if equation.primitive.name == "reduce_max" else -1
    return _extreme(sign, last_axis(operand, equation.params["axes"]), bind(equation, [operand])[0])


def _sorted_axis(equation: JaxprEqn, result: Var) -> int:
    return equation.params.get("dimension", equation.params.get("axis", len(shape_of(result)) - 1))


def _sort(equation: JaxprEqn, cuts: Cuts, read: Read) -> Steps:
    operand = read(equation.invars[0])
    exact, *indices = bind(equation, [lax.stop_gradient(operand)])
    sign = 1 if equation.primitive.name == "top_k" else -1
    return [*(yield from _ranked(operand, exact, sign, cuts, read)), *indices]


def _spectrum(equation: JaxprEqn, cuts: Cuts, read: Read) -> Steps:
    results, (place, sign) = bind(equation, [read(equation.invars[0])]), _SPECTRA[equation.primitive.name]
    (results[place],) = yield from _ranked(
        results[place], lax.stop_gradient(results[place]), sign, cuts, read
    )
    return results


def _ranked(operand: Array, exact: Array, sign: int, cuts: Cuts, read: Read) -> Steps:
    """The members between two cuts share the sum of those before the second, less that before the first."""
    axis = cuts.axis
    operand = jnp.where(jnp.isnan(operand), jnp.inf, operand)  # JAX sorts NaN above every number.
    members = sign * jnp.moveaxis(operand, axis, -1)
    *groups, size = members.shape
    counts = cuts.places(read, exact, size)
    sums: list[Array] = [jnp.zeros((*groups, 1), members.dtype)]
    if len(counts):
        change, _ = yield Site(jnp.broadcast_to(members[..., None, :], (*groups, len(counts), size)), counts)
        sums.append(change)
    totals = jnp.concatenate([*sums, moved(members).sum(-1, keepdims=True)], -1)
    xp = namespace(counts)
    edges = xp.concatenate([np.array([0]), counts, np.array([size])])
    after = (edges <= np.arange(exact.shape[axis])[:, None]).sum(1)
    before = (edges < edges[after - 1, None]).sum(1)  # Of a cut that repeats, only the first counts.
    shares = (totals[..., after] - totals[..., before]) / (edges[after] - edges[before]).astype(members.dtype)
    return [exact + sign * jnp.moveaxis(shares, -1, axis)]


def _where(equation: JaxprEqn, comparison: JaxprEqn, read: Read) -> Steps:
    operands, (left, right) = list(map(read, equation.invars)), map(read, comparison.invars)
    members, (exact,) = jnp.stack(operands[1:], -1), bind(equation, operands)
    switch = jnp.broadcast_to(COMPARISONS[comparison.primitive.name] * (left - right), exact.shape)
    change, used = yield Site(members, 1, switch=switch.astype(members.dtype))
    return [jnp.where(used, lax.stop_gradient(exact) + change, exact)]
