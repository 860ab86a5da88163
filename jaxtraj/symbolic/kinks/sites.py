"""Find the kinks of a traced function, and evaluate it with something else in their place."""

from collections import defaultdict
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn

from jaxtraj.base.caches import cached
from jaxtraj.base.jaxprs import Atom, inner_jaxprs, read, run, variables
from jaxtraj.base.trees import Array, is_float, is_traced
from jaxtraj.symbolic.kinks.forms import Rule, Site, Steps, only_clips, rule_for
from jaxtraj.symbolic.kinks.patterns import COMPARISONS, Patterns
from jaxtraj.symbolic.program import Program, Traced

_STAIRS = {"floor", "ceil", "round", "sign"}
_JUMPS = {*_STAIRS, "rem", "argmax", "argmin", *COMPARISONS}
_KINKS = {"abs", "max", "min", "clamp", "reduce_max", "reduce_min", "sort", "top_k"}
_KINKS |= {"cummax", "cummin", "reduce_window_max", "reduce_window_min", "scatter-max", "scatter-min"}

Visit = Callable[[Site], tuple[Array, Array | bool]]
"""Returns what to add to each kink's value, which has lost its derivatives, and where to do so at all."""


class Survey(NamedTuple):
    """A switch is a jump, a `where`, or a kink that has no site. Only sampling can test a point on one."""

    has_sites: bool
    has_switches: bool


@cached
def survey(program: Program) -> Survey:
    """Look for kinks and switches that depend on the first input."""
    rules, has_switches = _rules(program)
    return Survey(bool(rules), has_switches)


@cached
def has_only_roots(program: Program) -> bool:
    """Whether each site is the root of a sum of squares."""
    rules = _rules(program)[0]
    return all(e.primitive.name in ("sqrt", "pow") for e in program.equations if id(e) in rules)


def evaluate(functions: Traced, x: Array, visit: Visit) -> list[Array]:
    """The outputs at `x`, with `visit` called for each site in turn.

    Kinks of one form and one depth of nesting share a site. So a sum that is written as a Python loop
    compiles about as fast as one over an array.
    """
    program = functions.program
    rules, values = _rules(program)[0], functions.sources([x])

    def array(atom: Atom) -> Array:
        return jnp.asarray(*read(values, [atom]))

    for layer in _layers(program, rules):
        run((equation for equation in layer if id(equation) not in rules), values)
        kinked = [equation for equation in layer if id(equation) in rules]
        for equation, outputs in zip(kinked, _in_step([rules[id(e)](array) for e in kinked], visit)):
            values.update(zip(equation.outvars, outputs))
    return list(map(array, program.outputs))


def _layers(program: Program, rules: dict[int, Rule]) -> list[list[JaxprEqn]]:
    """The equations, by the most kinks that lie on a path to them."""
    depths, layers = {}, defaultdict(list)
    for equation in program.equations:
        depth = max((depths.get(variable, 0) for variable in variables(equation.invars)), default=0)
        layers[depth].append(equation)
        depths.update(dict.fromkeys(equation.outvars, depth + (id(equation) in rules)))
    return [layers[depth] for depth in sorted(layers)]


def _in_step(rules: list[Steps], visit: Visit) -> list[list[Array]]:
    """Run rules side by side, with one visit for all their sites of one form."""
    outputs: dict[int, list[Array]] = {}
    answers: dict[int, Any] = dict.fromkeys(range(len(rules)))
    while answers:
        by_form: dict[Hashable, dict[int, Site]] = defaultdict(dict)
        for number, answer in answers.items():
            try:
                site = rules[number].send(answer)
            except StopIteration as finished:
                outputs[number] = finished.value
            else:
                form = (site.members.shape[-1], site.members.dtype, site.count is None, site.switch is None)
                counts = id(site.count) if is_traced(site.count) else str(np.asarray(site.count).tolist())
                by_form[*form, counts][number] = site
        answers = {}
        for group in by_form.values():
            answers.update(zip(group, _visit_as_one(list(group.values()), visit)))
    return [outputs[number] for number in range(len(rules))]


def _visit_as_one(sites: list[Site], visit: Visit) -> list[tuple[Array, Array]]:
    first, shapes = sites[0], [site.members.shape[:-1] for site in sites]
    ranks = np.shape(first.count)

    def joined(arrays: list[Array], *last: int) -> Array:
        return jnp.concatenate([array.reshape(-1, *ranks, *last) for array in arrays])

    members = joined([site.members for site in sites], first.members.shape[-1])
    valid = all(site.valid is True for site in sites) or joined(
        [jnp.broadcast_to(site.valid, shape) for site, shape in zip(sites, shapes)]
    )
    switch = None if first.switch is None else joined([s.switch for s in sites if s.switch is not None])
    change, used = visit(Site(members, first.count, valid, switch))
    cuts = np.cumsum([np.prod(shape, dtype=int) for shape in shapes[:-1]])
    parts = (jnp.split(jnp.broadcast_to(array, change.shape).ravel(), cuts) for array in (change, used))
    return [(change.reshape(shape), used.reshape(shape)) for shape, change, used in zip(shapes, *parts)]


def _rules(program: Program) -> tuple[dict[int, Rule], bool]:
    """A rule for each kink whose slope reaches an output, and whether there are switches."""
    patterns, rules, has_switches = Patterns(program), {}, False
    sloped = set(variables(program.outputs))
    # What varies only in steps has no kink. It may be a count, as in `expm`, which smoothing would spoil.
    continuous = program.dependents(program.inputs[:1], unless=_STAIRS)
    for equation in reversed(program.equations):
        name, inputs = equation.primitive.name, equation.invars
        if not any(map(patterns.varies, inputs)):
            continue
        to_whole = name == "convert_element_type" and not is_float(equation.outvars[0].aval)
        has_switches |= name in _JUMPS or to_whole or (name == "sort" and len(inputs) > 1)
        if name == "stop_gradient" or sloped.isdisjoint(equation.outvars):
            continue
        if not continuous.isdisjoint(variables(inputs)) and (rule := rule_for(equation, patterns)):
            rules[id(equation)] = rule
        elif name != "abs":
            has_switches |= _hides_kinks(equation)
        sloped.update(variables(patterns.hypot(equation) or inputs))
    return rules, has_switches


def _hides_kinks(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    if name == "custom_jvp_call" and not only_clips(equation):
        return False  # Such a rule is mostly there because the function is smoother than its formula.
    if name in _KINKS | _JUMPS:
        return is_float(equation.invars[0].aval)
    bodies = [jaxpr.eqns for jaxpr in inner_jaxprs(equation)]
    return any(_has_root_of_a_sum(body) or any(map(_hides_kinks, body)) for body in bodies)


def _has_root_of_a_sum(equations: list[JaxprEqn]) -> bool:
    """That may be a norm, beside whose apex the curvature would let any slope pass for zero."""
    sums = {e.outvars[0] for e in equations if e.primitive.name in ("add", "reduce_sum", "dot_general")}
    roots = (e for e in equations if e.primitive.name == "sqrt" or _is_half_power(e))
    return any(not sums.isdisjoint(variables(root.invars)) for root in roots)


def _is_half_power(equation: JaxprEqn) -> bool:
    return equation.primitive.name == "pow" and np.all(getattr(equation.invars[1], "val", 0) == 0.5).item()
