import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxtraj import backend
from jaxtraj.backend.compiling import compiled
from jaxtraj.backend.storing import with_stores

X = np.linspace(0, 2, 5)


@pytest.fixture(autouse=True)
def _on_a_cpu():
    with jax.default_device("cpu"):
        yield


def costly(x):
    return jnp.tanh(jnp.sin(x) * X + 1)


def used_twice(x):
    value = costly(x)
    return jnp.cos(value) + jnp.exp(value)


def stored(step):
    """The operations whose results are stored."""
    equations = jax.make_jaxpr(lambda x: with_stores(step, x))(X).eqns
    makers = {result: each.primitive.name for each in equations for result in each.outvars}
    return [makers[each.invars[0]] for each in equations if each.primitive.name == "xla_metadata_call"]


def test_a_step_keeps_its_values():
    def step(state):
        return {"x": used_twice(state["x"]), "count": state["count"] + 1, "kept": state["kept"]}

    new = compiled(lambda state: with_stores(step, state))({"x": X, "count": np.int32(2), "kept": -X})
    value = np.tanh(np.sin(X) * X + 1)
    assert_allclose(new["x"], np.cos(value) + np.exp(value), rtol=1e-14)
    assert new["count"] == 3 and np.array_equal(new["kept"], -X)


def test_a_costly_value_is_stored_if_it_would_be_computed_again():
    assert stored(used_twice) == ["tanh"]
    assert stored(lambda x: (costly(x)[:, None] * np.ones((5, 3))).sum(1)) == ["tanh"]


def test_no_other_value_is():
    assert stored(lambda x: jnp.cos(costly(x))) == []
    assert stored(lambda x: jnp.cos(cheap := x + 1) + jnp.exp(cheap)) == []
    with backend.using(backend.ACCELERATOR):
        assert stored(used_twice) == []
