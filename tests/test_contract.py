"""What every method promises. Each is compiled twice: traced in float64, and outside `jit` in float32."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxtraj as jt
from jaxtraj import backend

METHODS = {
    name: value
    for name in sorted(jt.__all__)
    if isinstance(value := getattr(jt, name), type)
    and issubclass(value, jt.LocalMethod | jt.GlobalMethod)
    and value not in (jt.LocalMethod, jt.GlobalMethod)
}
ON_THE_HOST = {"CanonicalDual"}
WITHOUT_ROWS = {"ConjugateGradient", "HookeJeevesDirect", "NormalizedFlow", "Optax"}
WHOLE_ONLY = {"DiscreteLagrangian"}
WITH_INTEGERS = {"Auto", "CanonicalDual", *WHOLE_ONLY}
IN_A_BOX = {"Griewank", "MultipleTrajectorySearch"}
AT_ONCE = {"FilledFunction", "NormalizedFlow", "Optax"}  # These may be done before they look at the clock.
DIFFERENTIATED = {"DynamicQ", "Optax"}  # The derivatives are the core's, so two other methods are enough.

START = {"height": 0.0, "place": np.array([3.0, 1.0])}
CENTRE = np.array([1.0, -2.0, 0.0])


def problem(name, centre=CENTRE, floor=2.0, **changes):
    """The point nearest to `centre` whose sum is at least `floor`. None in the box has a sum above 12."""
    keywords = dict(args=(centre, floor), lower=-4, upper=4, integer=True if name in WHOLE_ONLY else None)
    if name not in WITHOUT_ROWS:
        keywords["ineq"] = lambda x, _, floor: {"sum": floor - flat(x, jnp).sum()}
    return jt.Problem(lambda x, centre, _: jnp.sum((flat(x, jnp) - centre) ** 2), START, **keywords | changes)


def flat(x, xp=np):
    return xp.concatenate([xp.asarray(x["height"])[..., None], xp.asarray(x["place"])], axis=-1)


def nearest(name, centre, floor):
    return centre + (0 if name in WITHOUT_ROWS else max(floor - centre.sum(), 0) / 3)


def assert_same(first, second):
    jax.tree.map(assert_array_equal, first, second)


def each(names):
    """With `--dist loadgroup`, the tests of one method go to one process, which compiles it once."""
    return pytest.mark.parametrize(
        "name", [pytest.param(n, marks=pytest.mark.xdist_group(n)) for n in sorted(names)]
    )


def test_every_method_of_the_interface_is_here():
    assert len(METHODS) >= 16
    assert set(METHODS) >= ON_THE_HOST | WITHOUT_ROWS | WITH_INTEGERS | IN_A_BOX


# The lanes: the row is active, inactive, cannot be met; the data is NaN; and the first again.
CENTRES, FLOORS = np.array([CENTRE, -CENTRE, CENTRE, CENTRE * np.nan, CENTRE]), np.array([2.0, -5, 13, 2, 2])


@functools.cache
def batch(name):
    """Each lane's results, the program's text, and that for CUDA. `slope` is dx / dcentre[0]."""

    def solve(centre, floor):
        solution = jt.solve(problem(name, centre, floor), method=METHODS[name](), key=jax.random.key(3))
        fields = {field: getattr(solution, field) for field in ("success", "status", "violation", "stats")}
        return flat(solution.x, jnp), fields

    def results(centre, floor):
        if name not in DIFFERENTIATED:
            x, fields = solve(centre, floor)
            return fields | {"x": x}
        x, slope, fields = jax.jvp(lambda c: solve(c, floor), (centre,), (np.eye(3)[0],), has_aux=True)
        return fields | {"x": x, "slope": slope}

    traced = jax.jit(jax.vmap(results)).trace(CENTRES, FLOORS)
    lowered = traced.lower()
    for_cuda = backend.current().is_accelerator and traced.lower(lowering_platforms=("cuda",)).as_text()
    return jax.device_get(lowered.compile()(CENTRES, FLOORS)), lowered.as_text(), for_cuda


@each(METHODS.keys() - ON_THE_HOST)
def test_it_solves_a_pytree_under_jit_and_vmap_with_no_callback(name):
    solutions, program, for_cuda = batch(name)
    assert solutions["success"][:2].all()
    assert_allclose(solutions["x"][:2], list(map(nearest, [name] * 2, CENTRES, FLOORS)), atol=1e-4)
    assert "callback" not in program
    if backend.current().is_accelerator:
        assert not re.search("xla_cpu|inlineable|lapack_|callback", for_cuda)


@each(METHODS.keys() - ON_THE_HOST)
def test_a_failed_lane_says_so_and_changes_no_other(name):
    solutions = batch(name)[0]
    assert solutions["status"][3] == jt.Status.nonfinite
    if name not in WITHOUT_ROWS:
        assert not solutions["success"][2]
        assert solutions["violation"][2] >= 1
    assert_same(*(jax.tree.map(lambda leaf, lane=lane: leaf[lane], solutions) for lane in (0, 4)))


@each(METHODS.keys() - ON_THE_HOST)
def test_its_matrix_products_ask_for_full_precision(name):
    products = [line for line in batch(name)[1].splitlines() if "dot_general" in line and "f64>" in line]
    rough = [line for line in products if "HIGHEST" not in line]
    assert rough == []


@each(DIFFERENTIATED)
def test_it_has_the_derivatives_of_the_solution(name):
    free, held, failed = np.array([1, 0, 0]), np.array([2, -1, -1]) / 3, np.full(3, np.nan)
    expected = [free, free, free, failed] if name in WITHOUT_ROWS else [held, free, failed, failed]
    assert_allclose(batch(name)[0]["slope"][:4], expected, atol=1e-5)


@each(METHODS)
def test_outside_jit_in_float32_it_solves_repeats_itself_and_compiles_once(name, caplog):
    def solve(centre, floor, seed):
        return jt.solve(problem(name, centre, floor), method=METHODS[name](), key=keys[seed])

    with jax.enable_x64(False):
        keys = [jax.random.key(seed) for seed in range(2)]
        with jax.log_compiles():
            first = solve(CENTRE, 2.0, 0)
            programs = {message for message in caplog.messages if message.startswith("Compiling jit(_")}
            caplog.clear()
            again, other = solve(CENTRE, 2.0, 0), solve(-CENTRE, 4.0, 1)
    assert first.success and other.success
    assert_allclose(flat(first.x), nearest(name, CENTRE, 2), atol=5e-3)
    assert_allclose(flat(other.x), nearest(name, -CENTRE, 4), atol=5e-3)
    assert {leaf.dtype.name for leaf in jax.tree.leaves((first.x, first.fun, first.multipliers))} == {
        "float32"
    }
    assert_same((first.x, first.runs), (again.x, again.runs))
    assert not [message[:50] for message in caplog.messages if message.startswith("Compiling")]
    assert len({program.replace(", weak_type=True", "") for program in programs}) == len(programs)


@each(METHODS)
def test_outside_jit_it_heeds_the_clock_and_never_calls_the_infeasible_solved(name):
    with jax.enable_x64(False):
        stopped = jt.solve(problem(name), method=METHODS[name](), time_limit=0)
        assert stopped.stopped_by == jt.StoppedBy.time_limit or (name in AT_ONCE and stopped.success)
        assert np.isfinite(flat(stopped.x)).all()
        if name not in WITHOUT_ROWS:
            impossible = jt.solve(problem(name, floor=13.0), method=METHODS[name]())
            assert not impossible.success
            assert impossible.violation >= 1
            assert impossible.message


@pytest.mark.parametrize(
    ("name", "changes", "cause"),
    [(name, {"integer": True}, "integer") for name in sorted(METHODS.keys() - WITH_INTEGERS)]
    + [(name, {"integer": None}, "integer") for name in sorted(WHOLE_ONLY)]
    + [(name, {"eq": lambda x, *_: x["height"]}, "eq") for name in sorted(WITHOUT_ROWS)]
    + [(name, {"upper": None}, "upper") for name in sorted(IN_A_BOX)],
)
def test_it_refuses_by_name_what_it_cannot_take(name, changes, cause):
    with pytest.raises(ValueError, match=f"({name}|InteriorFlow) .*`{cause}`"):  # Itself, or its `local`.
        jt.solve(problem(name, **changes), method=METHODS[name]())


@each(ON_THE_HOST)
def test_a_method_on_the_host_says_so_when_traced(name):
    with pytest.raises(ValueError, match=f"{name}.*host"):
        jax.jit(lambda floor: jt.solve(problem(name, floor=floor), method=METHODS[name]()).x)(2.0)


@each(["Branin", "InertialNewton"])
def test_a_root_method_finds_the_roots_that_there_are_under_jit_and_vmap(name):
    def roots(square):
        return jt.roots(
            lambda x: [x["a"] ** 2 - square, x["b"] - x["a"]],
            {"a": 0.5, "b": 0.0},
            lower=-3,
            upper=3,
            method=getattr(jt, name)(),
        )

    found = jax.device_get(jax.jit(jax.vmap(roots))(np.array([4.0, -1, np.nan, 4])))
    assert found.count.tolist() == [2, 0, 0, 2]
    assert_allclose(np.sort(found.x["b"][0, :2]), [-2, 2], atol=1e-7)
    assert_array_equal(found.x["a"][0], found.x["a"][3])
