"""Every line of the table against JAX's own function: its values, its derivatives and its ranges."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import Primitive
from numpy.testing import assert_allclose

import jaxtraj as jt
from jaxtraj.expressions import emit
from jaxtraj.expressions.folded import FoldedGraph
from jaxtraj.expressions.intervals.arithmetic import Interval
from jaxtraj.expressions.intervals.reading import contractor_of
from jaxtraj.expressions.primitives import OPERATIONS, PRIMITIVES, Operation
from jaxtraj.expressions.table import tables_of
from jaxtraj.expressions.tape import tape_of

OF_TWO = "add sub mul div pow atan2 max min gt lt le ge ne eq rem"
# A line that is not here is the function of its name in `lax`, of one argument.
SPELLED = {name: lambda u, v, name=name: getattr(lax, name)(u, v) for name in OF_TWO.split()} | {
    "add_any": lambda u, v: jax.grad(lambda w: w * w * v)(u),
    "convert_element_type": lambda u, v: u.astype(jnp.float32).astype(u.dtype),
    "real": lambda u, v: lax.real(lax.complex(u, v)),
    "integer_pow": lambda u, v: u**3 + v**-2,
    "log2": lambda u, v: jnp.log2(u),
    "clamp": lambda u, v: lax.clamp(-0.5, u, v),
    "not": lambda u, v: ~(u > v),
    "and": lambda u, v: (u > v) & (u > 0),
    "or": lambda u, v: (u > v) | (u > 0),
    "reciprocal": lambda u, v: 1 / u,
    "logaddexp": jnp.logaddexp,
    "where": lambda u, v: jnp.where(u > 0, u, v),
    "entropy": lambda u, v: u * jnp.log(u),
    "relu": lambda u, v: jnp.maximum(u, 0),
    "step": lambda u, v: u > 0,
    "if_negative": lambda u, v: jnp.where(u < 0, v, 2.0),
    "if_zero": lambda u, v: jnp.where(u == 0, v, 2.0),
}
POINTS = np.round(np.random.default_rng(0).uniform(-2.5, 2.5, (200, 2)), 2) + 0.001
POINTS[:20, 1] = POINTS[:20, 0]


def function_of(name):
    spelled = SPELLED.get(name, lambda u, v: getattr(lax, name)(u))
    return lambda x: spelled(x[0], x[1]).astype(x.dtype)


def problem_of(name):
    return jt.Problem(function_of(name), np.ones(2)).flatten()


def defined(name):
    """The points at which the function is finite, and its values there."""
    values = np.asarray(jax.vmap(function_of(name))(POINTS))
    assert np.isfinite(values).sum() > 30
    return POINTS[np.isfinite(values)], values[np.isfinite(values)]


def tolerance(name):
    return 1e-6 if name == "convert_element_type" else 1e-11


def lines_with(*columns):
    return [name for name, line in OPERATIONS.items() if any(getattr(line, column) for column in columns)]


@pytest.mark.parametrize("name", PRIMITIVES)
def test_jax_has_a_primitive_of_that_name(name):
    assert name in problem_of(name).functions.program.operations or (
        name == "log2" and not hasattr(lax, name)
    )


@pytest.mark.parametrize("name", lines_with("derivative", "formula"))
def test_values_and_derivatives(name):
    (points, values), problem, function = defined(name), problem_of(name), function_of(name)
    tape = tape_of(problem.functions.program)
    numbers, tables = np.asarray(tape.parameters(problem.functions)), tables_of(tape)
    table = tables.derivatives.given(numbers)(points.T, np.zeros((0, len(points))))
    value, gradient, _, hessian = (table[rows] for rows in tables.dense)
    (in_jax,) = emit.evaluate(tape.graph, [tape.values], {"x": points.T}, numbers[:, None])
    close = {"rtol": tolerance(name), "atol": tolerance(name)}
    assert_allclose([value[0], in_jax[0]], [values, values], **close)
    assert_allclose(gradient.T, jax.vmap(jax.grad(function))(points), **close)
    assert_allclose(hessian.T, jax.vmap(jax.hessian(function))(points), **close)


@pytest.mark.parametrize(
    "name", ["div", "rem", "floor", "ceil", "atan2", "max", "min", "if_negative", "if_zero"]
)
def test_the_values_of_nodes_that_only_model_files_make(name):
    graph, points = FoldedGraph(), np.vstack([POINTS, [0, 1]])
    count = 3 if name.startswith("if_") else 1 + (name in OF_TWO.split())
    node = graph.call(name, *[graph.input("x", 0), graph.input("x", 1), graph.constant(2)][:count])
    (values,) = emit.evaluate(graph, [[node]], {"x": points.T}, np.zeros((0, 1)))
    assert_allclose(values[0], jax.vmap(function_of(name))(points), rtol=1e-15)


# No complex number can be read, so only `test_jax_has_a_primitive_of_that_name` reaches `real`.
@pytest.mark.parametrize("name", sorted({*lines_with("ranges", "formula", "exact"), "logaddexp"} - {"real"}))
@pytest.mark.parametrize("radius", [0, 0.01, 1])
@np.errstate(all="ignore")
def test_the_range_holds_the_value_and_the_inverse_keeps_the_point(name, radius):
    (points, values), contractor = defined(name), contractor_of(problem_of(name))
    below, above = radius * np.random.default_rng(1).random((2, *points.T.shape))
    z, output = contractor.limits[:, np.zeros(len(points), int)], contractor.outputs[0]
    z[:2] = Interval.of(points.T - below, points.T + above)
    contractor.forward(z)
    slack = tolerance(name) * (1 + np.abs(values))
    assert np.all((z.low[output] <= values + slack) & (values - slack <= z.high[output]))
    is_sharp = z.high[output] - z.low[output] < 1e-6 * (1 + np.abs(values))
    assert radius or np.all(is_sharp | (points[:, 0] == points[:, 1]))  # A tie may go either way.
    z[output] = z[output] & Interval.of(values - slack, values + slack)
    contractor.narrow(z)
    assert np.all((z.low[:2] <= points.T) & (z.high[:2] >= points.T))


def test_every_smooth_primitive_serves_both_uses():
    with_tape, with_intervals = lines_with("derivative", "formula"), lines_with("ranges", "formula", "exact")
    assert set(with_tape) & set(PRIMITIVES) <= set(with_intervals)
    not_smooth = "floor ceil max min clamp atan2 gt lt le ge ne eq is_finite not and or stop_gradient real"
    assert set(PRIMITIVES) - set(with_tape) == set(not_smooth.split())


def test_one_line_adds_an_operation(monkeypatch):
    twice = Primitive("twice_the_exponential")
    twice.def_abstract_eval(lambda kind: kind)
    line = Operation(formula=lambda g, u: g.combine((2, g.call("exp", u))))
    for table in (PRIMITIVES, OPERATIONS):
        monkeypatch.setitem(table, twice.name, line)
    problem = jt.Problem(lambda x: twice.bind(x[0]), np.zeros(1)).flatten()
    assert len(tape_of(problem.functions.program).hessian) == 1
    contractor = contractor_of(problem)
    assert contractor.at(np.zeros((1, 1)))[contractor.outputs[0]].middle() == pytest.approx(2)


def test_a_cumulative_product_has_both_a_tape_and_intervals():
    problem = jt.Problem(lambda x: jnp.cumprod(x).sum(), np.ones(3)).flatten()
    assert len(tape_of(problem.functions.program).hessian) == 3
    contractor = contractor_of(problem)
    value = contractor.at(np.array([[2.0], [3], [-5]]))[contractor.outputs[0]]
    assert value.low <= 2 + 6 - 30 <= value.high < value.low + 1e-12


def test_a_small_solve_loads_the_table_without_the_intervals():
    code = """
import sys, jaxtraj
jaxtraj.minimize(lambda x: (x - 1) ** 2, lower=-2, upper=2)
assert "jaxtraj.expressions.primitives" in sys.modules
assert not {"jaxtraj.expressions.intervals", "scipy.special", "scipy.sparse"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True)
