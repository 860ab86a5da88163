"""The default method inside `jit`, `vmap` and `grad`, in both precisions, and lowered for a GPU."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxtraj as jt

SOUND = dict(centre=2.0, floor=-1.0, top=1.0, x0=0.5, shift=0.0)
LANES = {
    "free": SOUND | dict(centre=0.25),
    "at the bound": SOUND,
    "at the row": SOUND | dict(centre=-2.0, floor=-0.5),
    "NaN in args": SOUND | dict(centre=np.nan),
    "NaN closed over": SOUND | dict(shift=np.nan),
    "infeasible": SOUND | dict(floor=3.0),
    "crossed bounds": SOUND | dict(top=-9.0),
    "NaN start": SOUND | dict(x0=np.nan),
}


def loss(gain, lane, key):
    """`x` is `gain * centre`, kept between `gain * floor` and `gain * top`."""
    solution = jt.minimize(
        lambda x, centre: (x - gain * centre) ** 2 + lane["shift"] * x,
        lane["x0"],
        args=lane["centre"],
        lower=-5,
        upper=gain * lane["top"],
        ineq=lambda x, _: gain * lane["floor"] - x,
        key=key,
    )
    return solution.x, solution


def total(gain, lanes, keys):
    x, solutions = jax.vmap(loss, (None, 0, 0))(gain, lanes, keys)
    return x.sum(where=solutions.success), solutions


slope_of_total = jax.jit(jax.grad(total, has_aux=True))


def stacked(names, dtype=float):
    lanes = {field: np.array([LANES[name][field] for name in names], dtype) for field in SOUND}
    return np.ones((), dtype), lanes, np.arange(2 * len(names), dtype=np.uint32).reshape(-1, 2)


def test_failed_lanes_report_it_and_once_masked_add_nothing_to_a_shared_gradient():
    slope, solutions = slope_of_total(*stacked(LANES))
    assert [jt.Status(code).name for code in solutions.status.tolist()] == (
        ["converged"] * 3 + ["nonfinite"] * 2 + ["infeasible"] + ["invalid"] * 2
    )
    assert_allclose(np.asarray(solutions.x)[:3], [0.25, 1, -0.5], atol=1e-7)
    assert slope == pytest.approx(0.25 + 1 - 0.5)


def test_a_lane_does_not_depend_on_its_neighbours():
    among_failures = slope_of_total(*stacked(LANES))[1]
    among_its_like = slope_of_total(*stacked([*LANES][:3] + ["free"] * 5))[1]
    for first, second in zip(*map(jax.tree.leaves, (among_failures, among_its_like))):
        assert_array_equal(np.asarray(first)[:3], np.asarray(second)[:3])


@pytest.mark.usefixtures("accelerator")
def test_the_solve_and_its_gradient_lower_for_cuda_in_float32_with_no_host_callback():
    with jax.enable_x64(False):
        exported = jax.export.export(
            jax.jit(jax.value_and_grad(lambda *inputs: total(*inputs)[0])), platforms=["cuda"]
        )(*stacked(LANES, np.float32))
    program = exported.mlir_module()
    assert "stablehlo.while" in program
    assert all(name.startswith(("cu", "Sharding")) for name in re.findall(r"custom_call @(\w+)", program))
    assert not re.search(r"stablehlo\.(infeed|outfeed|send|recv)|[<x]f64", program)


def test_whole_variables_have_no_derivative_and_the_others_keep_theirs():
    def solve(p):
        solution = jt.minimize(
            lambda x: (x[0] - p) ** 2 + (x[1] - p * x[0]) ** 2,
            lower=[p - 5, -20],
            upper=[5, 20],
            integer=[True, False],
        )
        return solution.x, solution.fun

    x, fun = jax.jit(jax.jacfwd(solve))(2.2)
    assert_allclose(x, [0, 2], atol=1e-9)
    assert fun == pytest.approx(0.4)


def test_nested_maps_and_derivatives_in_float32():
    def solve(target, radius):
        def nearest(target):
            return jt.minimize(
                lambda x: jnp.sum((x - target) ** 2),
                np.zeros(2),
                ineq=lambda x: x @ x - radius**2,
                method=jt.Multistart(starts=2),
            ).x

        return jax.jacrev(nearest)(target)

    targets, radii = np.float32([[3, 4], [0.6, -0.8]]), np.float32([0.5, 1.02, 2])
    with jax.enable_x64(False):
        found = np.asarray(jax.jit(jax.vmap(jax.vmap(solve, (0, None)), (None, 0)))(targets, radii))
    assert found.dtype == np.float32
    for radius, row in zip(radii, found):
        for target, jacobian in zip(targets, row):
            norm = np.linalg.norm(target)
            on_the_circle = radius / norm * (np.eye(2) - np.outer(target, target) / norm**2)
            assert_allclose(jacobian, on_the_circle if norm > radius else np.eye(2), atol=2e-3)


@pytest.mark.parametrize("name", ["g06", "g07"])
def test_float32_converges_and_stays_float32(name):
    with jax.enable_x64(False):
        solution = jt.solve(jt.problems.get(name))
    assert solution.status == jt.Status.converged
    assert float(solution.fun) == pytest.approx(jt.problems.best_known(name), rel=1e-3)
    assert {leaf.dtype.name for leaf in jax.tree.leaves(solution)} <= {"float32", "int32", "bool"}


def test_new_data_compiles_nothing_and_is_never_stale(caplog):
    weights, key = np.array([1.0, 2.0]), jax.random.key(1)

    def solve(x0=(0.0, 0.0), centre=1.0, upper=(5.0, np.inf), **options):
        return jt.minimize(
            lambda x, centre: jnp.sum((x - scale * weights * centre) ** 2),
            x0,
            args=centre,
            upper=upper,
            **options,
        ).x

    scale = 1.0
    assert_allclose(solve(), [1, 2], atol=1e-6)
    with jax.log_compiles():
        assert_allclose(solve(x0=[1, -3], centre=2.0, key=key, tol=1e-9), [2, 4], atol=1e-6)
        assert_allclose(solve(centre=3.0, upper=[0.5, None]), [0.5, 6], atol=1e-6)
        scale = -1.5
        assert_allclose(solve(), [-1.5, -3], atol=1e-6)
        weights[0] = 4
        assert_allclose(solve(), [-6, -3], atol=1e-6)
    assert not [message for message in caplog.messages if message.startswith("Compiling")]


def test_grad_outside_jit_compiles_once_and_sees_a_row_that_repeats_a_bound(caplog):
    @jax.grad
    def slopes(p):
        solution = jt.minimize(
            lambda x: (x - p) ** 2, 0.0, upper=1, ineq=lambda x: x - 1, method=jt.InteriorFlow()
        )
        return solution.x + 10 * (solution.multipliers.upper + solution.multipliers.ineq)

    assert slopes(0.0) == pytest.approx(1)
    with jax.log_compiles():
        slope = slopes(2.0)
    assert not [message for message in caplog.messages if message.startswith("Compiling")]
    assert slope == pytest.approx(20)


def test_a_time_limit_is_refused_inside_a_transform():
    with pytest.raises(ValueError, match="time_limit"):
        jax.jit(lambda p: jt.minimize(lambda x: (x - p) ** 2, 0.0, time_limit=1).x)(1.0)
