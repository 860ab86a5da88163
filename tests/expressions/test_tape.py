"""The sparse derivatives agree with JAX's own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import Primitive
from numpy.testing import assert_allclose

import jaxtraj as jt
from jaxtraj.expressions import emit
from jaxtraj.expressions.tape import tape_of

MATRIX = np.random.default_rng(0).normal(size=(3, 4))

ROWS = {
    "polynomials": lambda x: [x[0] * x[1] ** 3 - x[2] / x[3], x.prod(), (x.sum() - 1) ** 4, x[0] ** -2, 7.0],
    "functions": lambda x: [
        *(f(x[0] * x[1]) for f in (jnp.sin, jnp.cos, jnp.tan, jnp.arcsin, jnp.arccos, jnp.arctan, jnp.sinh)),
        *(
            f(x[2] + x[3] ** 2)
            for f in (jnp.cosh, jnp.tanh, jnp.exp, jnp.expm1, jnp.log, jnp.log1p, jnp.sqrt)
        ),
        *(f(x[1] / x[3]) for f in (jax.lax.erf, jax.lax.logistic, jax.lax.rsqrt)),
    ],
    "calls": lambda x: [
        jax.nn.softplus(x * x[0]),
        jnp.logaddexp(x[1] ** 2, 40 * x[2]),
        jax.nn.log_sigmoid(x[3]),
    ],
    "base two": lambda x: [jnp.exp2(x[0] * x[1]), jnp.log2(x[2] + x[3])],
    "powers": lambda x: [x[0] ** 0.6, x[1] ** x[2], np.arange(3.0) ** x[3], x[0] ** x[0]],
    "arrays": lambda x: [
        (MATRIX @ x) ** 2,
        jnp.outer(x, x[::-1])[1:, :2].T,
        x.at[np.array([1, 1])].add(x[:2] ** 2),
        jnp.cumsum(x) * jnp.roll(x, 1),
    ],
}


@pytest.mark.parametrize("name", ROWS)
def test_values_and_derivatives(name):
    problem = jt.Problem(lambda x: jnp.exp(x[0] * x[3]) + x @ x, np.ones(4), eq=ROWS[name]).flatten()
    tape, random = tape_of(problem.functions.program), np.random.default_rng(1)
    x, y = random.uniform(0.2, 0.9, 4), random.normal(size=problem.rows)

    @jax.jit
    def both(x, y):
        outputs = [tape.values, tape.gradient, list(tape.jacobian.values()), list(tape.hessian.values())]
        ours = emit.evaluate(tape.graph, outputs, {"x": x, "y": y}, tape.parameters(problem.functions))
        return ours, (
            jnp.hstack(problem.values(x)),
            *jax.jacfwd(problem.values)(x),
            jax.hessian(problem.lagrangian)(x, y),
        )

    ours, theirs = both(x, y)
    jacobian, hessian = np.zeros((problem.rows, 4)), np.zeros((4, 4))
    jacobian[*np.transpose(list(tape.jacobian))], hessian[*np.transpose(list(tape.hessian))] = ours[2:]
    for got, expected in zip((*ours[:2], jacobian, hessian + np.triu(hessian, 1).T), theirs):
        assert_allclose(got, expected, rtol=1e-10, atol=1e-12)


def test_only_entries_that_exist_are_kept():
    problem = jt.Problem(lambda x: jnp.sum(jnp.diff(x) ** 2), np.zeros(50), ineq=lambda x: 2 * x[:3] - x[7])
    tape = tape_of(problem.flatten().functions.program)
    assert (len(tape.hessian), len(tape.jacobian)) == (99, 6)


def test_a_loop_is_left_to_autodiff():
    problem = jt.Problem(lambda x: jax.lax.fori_loop(0, 3, lambda _, v: jnp.sin(v), x), 1.0)
    assert tape_of(problem.flatten().functions.program) is None


def test_a_users_derivative_rule_or_an_unknown_operation_means_no_tape():
    doubled = jax.custom_jvp(lambda u: u)
    doubled.defjvps(lambda tangent, *_: 2 * tangent)
    unknown = Primitive("unknown")
    unknown.def_abstract_eval(lambda kind: kind)
    for function in (doubled, unknown.bind, jax.lax.stop_gradient):
        assert tape_of(jt.Problem(lambda x, f=function: f(x) ** 2, 1.0).flatten().functions.program) is None


def test_programs_differ_by_a_key_inside_a_loop():
    def program(seed):
        key = jax.random.key(seed)
        noisy = jax.jit(lambda v: v * jax.random.normal(key))
        problem = jt.Problem(lambda x: jax.lax.fori_loop(0, 2, lambda _, v: noisy(v), x), 1.0)
        return problem.flatten().functions.program

    assert program(0) == program(0) != program(1)


def test_programs_are_equal_by_structure_and_not_by_their_numbers():
    def program(function):
        return jt.Problem(function, np.ones(4)).flatten().functions.program

    assert program(lambda x: 2.0 * MATRIX[0] @ x) == program(lambda x: 3.0 * MATRIX[1] @ x)
    assert program(lambda x: jax.nn.relu(x[0])) == program(lambda x: jax.nn.relu(x[0]))
    assert program(lambda x: x[0] ** 2) != program(lambda x: x[1] ** 2)
    assert program(lambda x: x[0] ** 2) != program(lambda x: x[0] ** 3)
