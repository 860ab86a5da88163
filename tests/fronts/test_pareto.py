import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot

import jaxtraj as jt
from jaxtraj.fronts import geometry


def real(front):
    """The objectives of the real rows, which are checked to be a front."""
    fun, count = np.asarray(front.fun), int(front.count)
    assert np.isnan(fun[count:]).all() and np.all(np.asarray(front.violation)[:count] <= 1e-6)
    fun = fun[:count]
    assert np.sum(np.all(fun[:, None] <= fun, axis=-1)) == count
    return fun


def steps(fun):
    return np.linalg.norm(np.diff(fun, axis=0), axis=1)


def outside_a_disc(factor=1.0, radius=1.0, **keywords):
    """The front is a concave quarter circle."""
    return jt.pareto(
        lambda x, factor, *_: x * jnp.stack([1, factor]),
        args=(factor, radius),
        ineq=lambda x, _, radius: radius**2 - x @ x,
        **{"lower": [0, 0], "upper": 2, "points": 30} | keywords,
    )


@pytest.mark.parametrize("factor", [1.0, 1e5])
def test_a_concave_front_is_covered_evenly_from_end_to_end_in_any_units(factor):
    fun = real(outside_a_disc(factor)) / [1, factor]
    np.testing.assert_allclose(np.linalg.norm(fun, axis=1), 1, atol=1e-5)
    np.testing.assert_allclose(fun[[0, -1]], [[0, 1], [1, 0]], atol=1e-3)
    np.testing.assert_allclose(steps(fun), np.pi / 2 / 29, rtol=0.03)


def test_a_break_in_the_front_gets_no_points():
    def wavy(x):  # ZDT3 in two variables.
        return [x[0], (1 + x[1]) - jnp.sqrt(x[0] * (1 + x[1])) - x[0] * jnp.sin(10 * np.pi * x[0])]

    fun = real(jt.pareto(wavy, lower=[0, 0], upper=1, points=60))
    pieces = np.array([[0, 0.0830], [0.1822, 0.2578], [0.4093, 0.4539], [0.6184, 0.6525], [0.8233, 0.8518]])
    inside = (fun[:, :1] > pieces[:, 0] - 2e-3) & (fun[:, :1] < pieces[:, 1] + 2e-3)
    assert len(fun) == 60 and inside.any(axis=1).all() and inside.sum(axis=0).min() >= 8


def test_three_objectives_with_an_equality_and_a_pytree():
    front = jt.pareto(
        lambda p: [-p["a"], -p["b"]],
        {"a": 0.5, "b": np.full(2, 0.5)},
        lower=0,
        upper=1,
        eq=lambda p: p["a"] ** 2 + p["b"] @ p["b"] - 1,
        points=40,
    )
    fun = real(front)
    np.testing.assert_allclose(front.x["b"], -fun[:, 1:])
    octant = np.abs(np.random.default_rng(0).normal(size=(500, 3)))
    octant /= np.linalg.norm(octant, axis=1, keepdims=True)
    # Forty discs of radius 0.11 have the octant's area.
    assert len(fun) == 40 and geometry.distances(octant, -fun).min(axis=1).max() < 0.2
    assert jt.plot.front(front).axes[0].name == "3d"
    assert len(jt.plot.front(front, ax=pyplot.figure().add_subplot()).axes[0].lines) == 40
    pyplot.close("all")


def test_the_scan_leaves_local_fronts():
    def error(**options):
        def rugged(x):
            height = jnp.sum((x[1:] - 0.3) ** 2 + 10 - 10 * jnp.cos(4 * np.pi * (x[1:] - 0.3)))
            return [x[0] + height, 1 - x[0] + height]

        box = {"lower": [0] + [-5] * 5, "upper": [1] + [5] * 5}
        return (
            real(jt.pareto(rugged, **box, points=10, method=jt.ReferencePoints(**options))).sum(1).max() - 1
        )

    assert error() < 1e-6 and error(scan=0, rounds=2) > 0.1


def test_open_bounds_and_objectives_that_do_not_conflict():
    def front(apart):
        return real(jt.pareto(lambda x, a: [x**2, (x - a) ** 2], 10.0, args=(apart,), points=20))

    fun = front(2.0)
    np.testing.assert_allclose(np.sqrt(fun).sum(axis=1), 2, atol=1e-6)
    np.testing.assert_allclose(fun[[0, -1]], [[0, 4], [4, 0]], atol=2e-3)
    np.testing.assert_allclose(front(0.0), [[0, 0]], atol=1e-9)


def test_a_black_box_is_not_scanned():
    fun = jt.black_box(lambda x: np.array([x @ x, (x - 2) @ (x - 2)]))
    front, unscanned = (
        jt.pareto(fun, lower=[-4], upper=4, points=10, method=jt.ReferencePoints(starts=8, scan=scan))
        for scan in (None, 0)
    )
    np.testing.assert_allclose(np.sqrt(real(front)).sum(axis=1), 2, atol=1e-6)
    assert front.count == 10 and front.stats["fun_evals"] == unscanned.stats["fun_evals"]


def test_single_precision_and_tiny_variables():
    with jax.enable_x64(False):
        front = jt.pareto(lambda x: [(1e9 * x) ** 2, (1e9 * x - 2) ** 2], 3e-9, points=10)
    assert front.count == 10 and front.x.dtype == np.float32
    np.testing.assert_allclose(np.asarray(front.x)[[0, -1]], [0, 2e-9], atol=1e-11)


def test_with_no_feasible_point_the_front_is_empty():
    front = outside_a_disc(radius=3.0)
    assert len(real(front)) == 0 and "No feasible point" in str(front)


def test_the_key_decides_and_the_time_limit_is_heeded():
    first, again, other = (outside_a_disc(key=jax.random.key(seed)).x for seed in (1, 1, 2))
    np.testing.assert_allclose(first, again, atol=1e-12)
    assert not np.array_equal(first, other)
    cut = outside_a_disc(time_limit=0)
    assert cut.cut_short == jt.StoppedBy.time_limit and cut.stats["rounds"] == 1 and len(real(cut))


def test_the_plot_shows_the_real_rows():
    front = outside_a_disc()
    (ax,) = jt.plot.front(front, names=["cost", "mass"]).axes
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), real(front))
    assert ax.get_ylabel() == "mass"
    pyplot.close("all")


@pytest.mark.parametrize("objectives", [2, 4])
def test_undominated_rows_are_those_of_the_definition(objectives):
    fun = np.random.default_rng(0).integers(12, size=(700, objectives)).astype(float)
    fun[:, 0] -= fun[:, 1:].sum(axis=1)
    beaten = np.all(fun[:, None] <= fun, axis=-1) & np.any(fun[:, None] < fun, axis=-1)
    expected = np.unique(fun[~beaten.any(axis=0)], axis=0)
    assert sorted(map(tuple, fun[geometry.undominated(fun)])) == list(map(tuple, expected))


@pytest.mark.parametrize(
    ("error", "words", "keywords"),
    [
        (ValueError, "two or more", {"fun": jnp.sum}),
        (TypeError, "`fun` is not a JAX function", {"fun": lambda x: [float(x[0]), x[1]]}),
        (TypeError, "`fun` returned a comparison", {"fun": lambda x: x > 0}),
        (ValueError, "`points`", {"points": 0}),
        (ValueError, "`points`", {"points": 10**6}),
        (TypeError, "`method`", {"method": jt.InteriorFlow()}),
        (ValueError, "finite box", {"method": jt.MultipleTrajectorySearch(), "upper": None}),
    ],
)
def test_refuses_bad_input_by_name(error, words, keywords):
    with pytest.raises(error, match=words):
        jt.pareto(**{"fun": lambda x: x, "lower": [0, 0], "upper": 1} | keywords)


def test_refuses_to_be_traced():
    with pytest.raises(ValueError, match="outside `jit`"):
        jax.jit(lambda radius: outside_a_disc(radius=radius).fun)(1.0)


def test_a_front_that_lies_on_kinks_is_reached_exactly():
    def fun(x):
        off = jnp.abs(x[1:] - jnp.sin(3 * x[0])).sum()
        return [x[0] + off, 1 - x[0] + off]

    front = jt.pareto(fun, lower=[0, -2, -2, -2], upper=[1, 2, 2, 2], points=10)
    assert len(front) == 10 and np.abs(front.fun.sum(1) - 1).max() < 1e-5


def test_the_objectives_of_a_dict_keep_their_names():
    front = jt.pareto(lambda x: {"mass": x, "bend": 10 / x}, lower=1, upper=2, points=5)
    assert front.names == ("fun['bend']", "fun['mass']") and "fun['bend'] from 5 to 10" in str(front)
