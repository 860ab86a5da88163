"""Each name or path that the code matches inside JAX or Equinox. A match that fails is silent elsewhere."""

import ast
import importlib
import re
import sys
from pathlib import Path

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import Primitive

import jaxtraj as jt
from jaxtraj.base.jaxprs import call, called, nested
from jaxtraj.expressions.reading import is_logaddexp
from jaxtraj.symbolic.kinks.sites import evaluate, survey
from jaxtraj.symbolic.numeric.plan import Plan
from jaxtraj.symbolic.opaque.compiled import REVERSE, Compiled
from jaxtraj.symbolic.opaque.equinox_loops import edited, without_checkpoints, without_errors
from jaxtraj.symbolic.operations import has_own_slopes
from jaxtraj.symbolic.program import trace
from jaxtraj.symbolic.rewrites.exposing import exposed
from jaxtraj.symbolic.structure import is_checkpointed, jax_function

X = np.array([0.3, 0.8])
# The tables of primitives' names, by module.
TABLES = {
    "base.jaxprs": "CALLS UNCHANGED HIGH_LEVEL FORMULAS",
    "expressions.primitives": "PRIMITIVES",
    "expressions.reading": "_REDUCTIONS _ON_TRUTHS _ON_ANY_TYPE",
    "expressions.polynomials.rules": "_SIGNS",
    "symbolic.kinks.forms": "_SPECTRA",
    "symbolic.kinks.patterns": "COMPARISONS _KEEP_ZERO",
    "symbolic.kinks.ranks": "_ALIKE_FOR_ALL",
    "symbolic.kinks.sites": "_JUMPS _KINKS",
    "symbolic.layout_ops": "_DATA_OPERANDS",
    "symbolic.numeric.linear": "ONE_BY_ONE",
    "symbolic.numeric.plan": "RULES _VIEWS _LOOPS",
    "symbolic.opaque.compiled": "_SOLVES",
    "symbolic.opaque.curvature": "_DOUBTFUL TWICE_DIFFERENTIABLE",
    "symbolic.opaque.parts": "_CALLBACKS _ONE_MODE _WITH_RULES",
    "symbolic.operations": "_ELEMENTARY",
    "symbolic.rewrites.nonfinite": "_TOTAL",
    "symbolic.rolling.chains": "_FAMILIES",
    "symbolic.sparsity.pattern": "_LINEAR _ON_MATRICES _WITH_OWN_RULE _SUMS",
    "symbolic.sparsity.zeros": "_AS_THEY_ARE _OF_THE_FIRST _OF_ANY",
    "symbolic.steep": "STEEP_AT",
    "symbolic.walker": "_LOOPS _SUMS",
}
# Only the oldest release that we support has these, or only the newest.
IN_JAX_0_10 = {"closed_call"}
IN_JAX_0_12 = {"cospi", "sinpi", "fmuladd", "log2", "one_minus_square", "polynomial", "xla_metadata_call"}


def names_in_tables():
    for module, tables in TABLES.items():
        for table in tables.split():
            names = getattr(importlib.import_module(f"jaxtraj.{module}"), table)
            yield from [names] if isinstance(names, str) else names


def names_in_comparisons():
    """The strings that a primitive's name is compared with, or that a `Patterns.maker` is asked for."""
    for package in ("base", "symbolic", "expressions"):
        for path in (Path(jt.__file__).parent / package).rglob("*.py"):
            source = path.read_text(encoding="utf-8")
            for node in ast.walk(ast.parse(source)) if "primitive.name" in source else ():
                if isinstance(node, ast.Compare) and re.search(
                    r"(^|primitive\.)name$", ast.unparse(node.left)
                ):
                    parts = getattr(node.comparators[0], "elts", node.comparators)
                elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith(".maker"):
                    parts = node.args[1:]
                else:
                    continue
                yield from (part.value for part in parts if isinstance(part, ast.Constant))


def test_every_primitive_that_is_named_exists():
    importlib.import_module("jax.experimental.sparse")
    named = {*names_in_tables(), *names_in_comparisons()}
    modules = [module for name, module in sys.modules.items() if name.startswith("jax")]
    existing = {each.name for m in modules for each in vars(m).values() if issubclass(type(each), Primitive)}
    assert len(named) > 150 and "custom_lin" in named
    release = jax.__version_info__[:2]
    excused = {*(IN_JAX_0_10 if release > (0, 10) else ()), *(IN_JAX_0_12 if release < (0, 12) else ())}
    assert sorted(named - existing - excused) == []


def equations(function, *arguments):
    return list(nested(jax.make_jaxpr(function)(*(arguments or [X])).eqns))


def equation(name, function, *arguments):
    return next(each for each in equations(function, *arguments) if each.primitive.name == name)


SQUARE = np.eye(2)


@pytest.mark.parametrize(
    ("name", "function", "parameter", "value"),
    [
        ("integer_pow", lambda x: x**3, "y", 3),
        ("scan", lambda x: lax.map(jnp.sin, x), "length", 2),
        ("split", lambda x: lax.split(x, (1, 1)), "sizes", (1, 1)),
        ("sort", lambda x: jnp.sort(x * SQUARE, 0), "dimension", 0),
        ("top_k", lambda x: lax.top_k(x * SQUARE, 1, axis=0), "axis", 0),
        ("reshape", lambda x: lax.reshape(x * SQUARE, (4,), (1, 0)), "dimensions", (1, 0)),
        ("qr", lambda x: lax.linalg.qr(x * SQUARE, pivoting=True), "pivoting", True),
        ("eigh", lambda x: lax.linalg.eigh(x * SQUARE, subset_by_index=(0, 2)), "subset_by_index", (0, 2)),
        ("svd", lambda x: lax.linalg.svd(x * SQUARE, subset_by_index=(0, 2)), "subset_by_index", (0, 2)),
    ],
)
def test_a_parameter_that_is_read_with_a_default(name, function, parameter, value):
    assert equation(name, function).params[parameter] == value


def test_the_names_of_modes():
    assert {"CLIP", "FILL_OR_DROP", "PROMISE_IN_BOUNDS"} <= set(lax.GatherScatterMode.__members__)
    assert "TO_NEAREST_EVEN" in lax.RoundingMethod.__members__


@pytest.mark.parametrize(
    "function",
    [jax.nn.relu, jax.nn.softplus, jax.scipy.special.logit, jnp.i0],
)
def test_a_rule_of_jaxs_own_is_known_by_its_path(function):
    assert jax_function(equation("custom_jvp_call", function))


def test_a_users_rule_is_not():
    own = jax.custom_jvp(lambda u: u)
    own.defjvps(lambda tangent, *_: tangent)
    assert jax_function(equation("custom_jvp_call", own)) is None


def test_logaddexp_is_known_by_its_name():
    assert any(map(is_logaddexp, equations(jax.nn.softplus)))
    assert not any(map(is_logaddexp, equations(lambda x: jnp.logaddexp2(x, x))))


def test_hypot_is_one_norm():
    sites = []

    def visit(site):
        sites.append(site)
        return jnp.zeros(site.members.shape[:-1]), False

    evaluate(trace(lambda x: [jnp.hypot(x[0], x[1])], X), X, visit)
    assert [(site.count, site.members.shape[-1]) for site in sites] == [(None, 2)]


def test_interp_is_known_by_the_name_of_its_helper():
    as_written = jax.make_jaxpr(lambda x: [jnp.interp(x, np.arange(3.0), np.array([0.0, 1, 0]))])(X)
    assert survey(exposed(as_written).program).has_sites


@pytest.mark.parametrize("function", [jax.nn.logsumexp, jax.nn.softmax, jax.nn.log_softmax])
def test_softmax_is_not_taken_for_a_users_own_derivative(function):
    first, second = (trace(lambda x: [function(x)], X).program for _ in range(2))
    assert not has_own_slopes(first) and first == second


def test_a_high_level_operation_is_expanded():
    def function(x):
        return jnp.searchsorted(np.arange(3.0), x)

    assert all(called(e, e.invars) for e in equations(function) if "hi_primitive" in e.primitive.name)
    assert Plan(jax.make_jaxpr(function)(X))(X)[0].tolist() == [1, 1]


def checkpointed_loop(x):
    return eqxi.while_loop(lambda v: v[0] < 5, lambda v: 2 * v, x, max_steps=9, kind="checkpointed")


def test_equinoxs_checkpointed_loop_is_found_and_unwrapped():
    assert sum(map(is_checkpointed, equations(checkpointed_loop))) == 1
    plain = edited(jax.make_jaxpr(checkpointed_loop)(X), without_checkpoints)
    assert np.array_equal(jax.jacfwd(lambda x: call(plain, [x])[0])(X), 32 * np.eye(2))


def test_equinoxs_error_becomes_nan():
    quiet = edited(jax.make_jaxpr(lambda x: eqx.error_if(x, x[0] < 0, "negative"))(X), without_errors)
    assert np.array_equal(call(quiet, [X])[0], X) and np.isnan(call(quiet, [-X])[0]).all()


def test_a_rule_for_reverse_mode_alone_is_known_by_its_primitive():
    own = jax.custom_vjp(jnp.sin)
    own.defvjp(lambda u: (jnp.sin(u), u), lambda u, cotangent: (cotangent * jnp.cos(u),))
    assert Compiled(trace(lambda x: [own(x)], X).program).mode == REVERSE


def test_the_error_of_a_callback_is_known_by_its_message():
    def fails(x):
        raise RuntimeError("No value here.")

    traced = trace(lambda x: [jax.pure_callback(fails, jax.ShapeDtypeStruct(x.shape, x.dtype), x)], X)
    assert np.isnan(Compiled(traced.program).evaluate((), [X, X, traced.scalars])[()]).all()


def test_a_key_keeps_its_kind_as_an_operand():
    key = jax.random.key(0, impl="rbg")
    traced = trace(lambda x: [x * jax.random.uniform(key)], X)
    operands = [X, X, traced.scalars, jax.random.key_data(key)]
    assert np.allclose(Compiled(traced.program).evaluate((), operands)[()], traced(X)[0])
