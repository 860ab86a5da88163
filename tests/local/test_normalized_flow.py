import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtraj as jt
from jaxtraj.local.projected import ProjectedPoint, descent_status


def bowl(x):
    return x[0] ** 2 + 4 * x[1] ** 2 + 3


def test_theorem_5_holds_along_the_flow_and_the_path_is_the_gradient_flows():
    method = jt.NormalizedFlow(
        diffrax.Tsit5(), lambda t: 1 + t, slope_rtol=1 - 1e-4, record=True, max_steps=100
    )
    path = jt.minimize(bowl, [2.0, 1.0], method=method).trajectory
    t, x, fun = map(np.asarray, (path.t, path.x, path.fun))
    assert fun[-1] < 3.001 and len(np.unique(t)) > 8
    np.testing.assert_allclose(fun, 11 - t - t**2 / 2, atol=1e-3)
    np.testing.assert_allclose(path.level, 11 - t - t**2 / 2)
    np.testing.assert_allclose(x[:, 1], (x[:, 0] / 2) ** 4, atol=1e-3)


def test_every_euler_step_meets_52_and_the_valley_is_solved():
    solution = jt.solve(jt.problems.get("rosenbrock"), method=jt.NormalizedFlow(slope_rtol=0.3, record=True))
    fall, time = -np.diff(solution.trajectory.fun), np.diff(solution.trajectory.t)
    assert np.all(fall >= 0.3 * time - 1e-12)
    assert solution.success
    np.testing.assert_allclose(solution.x, 1, atol=1e-5)


@pytest.mark.parametrize(("scale", "offset"), [(1e-12, 0.0), (1e12, 0.0), (1.0, 1e9)])
def test_converges_onto_a_bound_where_rounding_hides_the_fall(scale, offset):
    def fun(x, scale, offset):
        return scale * (jnp.cosh(x[0] - 3) + (x[1] + x[0]) ** 2 + 3 * x[2] ** 2) + offset

    keywords = {"args": (scale, offset), "upper": [2, 9, 9], "method": jt.NormalizedFlow()}
    solution = jt.minimize(fun, [0.0, 0.0, 1.0], **keywords)
    assert solution.success
    np.testing.assert_allclose(solution.x, [2, -2, 0], atol=1e-6)


def test_a_jam_at_the_apex_of_a_norm_is_no_success():
    problem = jt.Problem(lambda x: 5 * jnp.linalg.norm(x[:2] - x[1:]) + jnp.sum((x - 1) ** 2), np.zeros(3))
    flat, test = (
        problem.flatten(),
        jax.jit(lambda flat, x: descent_status(flat, ProjectedPoint.at(flat, x), False)),
    )
    beside = np.array([1e-13, 0, 2e-13])
    assert test(flat, beside + 0.5) == jt.Status.stalled
    assert test(flat, beside + 1) == jt.Status.converged


def test_refuses_wrong_options():
    with pytest.raises(ValueError, match="`slope_rtol`"):
        jt.NormalizedFlow(slope_rtol=2.0)
    with pytest.raises(ValueError, match="Rosenbrock"):
        jt.NormalizedFlow(diffrax.Kvaerno3())
