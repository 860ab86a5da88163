"""Each name or path that `backend` and `core` match inside JAX or XLA. Elsewhere a miss only costs speed."""

import math
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import Primitive

import jaxtraj as jt
from jaxtraj import backend
from jaxtraj.backend import compiling, forks, kernels, lapack, storing
from jaxtraj.base.jaxprs import nested


@pytest.fixture(autouse=True)
def _on_a_cpu():
    with jax.default_device("cpu"):
        yield


def test_a_cpu_has_kernels():
    assert kernels.has_kernels()


@pytest.mark.parametrize(
    "names",
    [kernels._SELF_CONTAINED, storing._VIEWS, storing._ALREADY_STORED, lapack._OWN_AXES],
    ids=["self-contained", "views", "already stored", "lapack"],
)
def test_every_primitive_that_is_named_exists(names):
    kernels.has_kernels()  # This imports the module of `xla_metadata_call`.
    modules = [module for name, module in list(sys.modules.items()) if name.startswith("jax.")]
    existing = {each.name for m in modules for each in vars(m).values() if issubclass(type(each), Primitive)}
    assert sorted(set(names) - existing) == []


def test_a_stored_value_is_known_by_its_primitive():
    (equation,) = jax.make_jaxpr(kernels.once)(np.ones(2)).eqns
    assert equation.primitive.name in kernels._SELF_CONTAINED & set(storing._ALREADY_STORED)


def test_xla_keeps_a_kernel_whole():
    def chain(x):
        for _ in range(kernels._SMALLEST_KERNEL):
            x = jnp.cos(x) + x.sum()
        return x

    text = jax.jit(lambda x: kernels.in_one_kernel(chain, x)).lower(np.ones(3)).compile().as_text()
    assert any(" call(" in line and "xla_cpu_small_call" in line for line in text.splitlines())


@pytest.mark.parametrize("options", [backend.CPU.options, backend.CPU.options_for_one_use])
def test_xla_accepts_the_options_for_a_cpu(options):
    gone = ["xla_cpu_use_fusion_emitters"] if jax.__version_info__ >= (0, 11) else []
    assert [name for name, value in options if (name, value) not in compiling._accepted(options)] == gone


def test_a_batch_of_factorisations_becomes_a_loop():
    function = lapack.one_matrix_at_a_time(jnp.linalg.cholesky)
    equations = nested(jax.make_jaxpr(function)(np.ones((3, 2, 2))).eqns)
    assert [each.invars[0].aval.shape for each in equations if each.primitive.name == "cholesky"] == [(2, 2)]


def test_a_fork_learns_that_jax_has_started(monkeypatch):
    monkeypatch.setattr(forks, "_had_started", False)
    monkeypatch.setattr(forks, "_is_forked", False)
    jax.devices()
    forks._before()
    forks._in_child()
    assert not forks.can_compile()


def test_a_rule_for_reverse_mode_alone_is_known_by_its_primitive():
    own = jax.custom_vjp(jnp.sin)
    own.defvjp(lambda u: (jnp.sin(u), u), lambda u, cotangent: (cotangent * jnp.cos(u),))
    assert "custom_vjp_call" in jt.Problem(own, 1.0).flatten().functions.program.operations


def test_the_errors_of_math_outside_a_domain_are_known_by_their_messages():
    box = jt.black_box(math.log)
    for function, argument in ((math.log, -1), (math.sqrt, -1), (math.acos, 2), (math.atanh, 2)):
        with pytest.raises(ValueError) as error:
            function(argument)
        assert box.is_undefined(error.value)
