"""The fast path beside IPOPT, POUNCE and SLSQP: hits a second, and how the time grows."""

import functools
import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxtraj as jt
from experiments.harness import common, peers
from experiments.harness.common import geometric_mean, peak_megabytes, publish, table, timed
from experiments.harness.minlplib import Model, models
from experiments.harness.workers import apart, new_process, run_jobs
from jaxtraj.base.jaxprs import inner_jaxprs
from jaxtraj.core.batch import Batch
from jaxtraj.core.starts import spread

CEC = ["g01", "g04", "g05", "g06", "g07", "g09", "g10", "g13", "g18", "g23"]
SOLVERS = ["jaxtraj", "IPOPT", "POUNCE", "SLSQP"]
_ARITHMETIC = {"add", "sub", "mul", "div", "max", "min", "lt", "le", "gt", "ge", "sqrt", "log"}
_TOGETHER = 8  # Starts that a peer takes between two looks at the clock.


class Race(NamedTuple):
    """The lists hold the `SOLVERS`."""

    size: int
    ratios: list[float]  # Of the starts, those that hit.
    seconds: list[float]  # A start.
    first_call: float

    @property
    def rates(self) -> list[float]:
        return [ratio / seconds for ratio, seconds in zip(self.ratios, self.seconds)]

    def lead_over(self, *names: str) -> float:
        """Our hits a second over those of the best of some peers; NaN if either side has none."""
        ours, theirs = self.rates[0], max(self.rates[SOLVERS.index(name)] for name in names)
        return ours / theirs if ours and theirs else np.nan

    @property
    def lead(self) -> float:
        return self.lead_over(*SOLVERS[1:])

    @property
    def break_even(self) -> float:
        """The starts at which we, compilation included, have as many hits as the best peer in that time."""
        return self.first_call / self.seconds[0] / (self.lead - 1) if self.lead > 1 else np.inf


def mean_leads(races: Any) -> str:
    """Geometric means, each over the problems that both of its sides hit."""

    def mean(*names: str) -> str:
        return f"**{geometric_mean(filter(np.isfinite, (r.lead_over(*names) for r in races))):.3g} times**"

    of_all, of_two = mean(*SOLVERS[1:]), mean("IPOPT", "SLSQP")
    return f"{of_all} the best of the three peers, and {of_two} the better of IPOPT and SLSQP"


def uniform(problem: jt.Problem, count: int) -> np.ndarray:
    flat = problem.flatten()
    return np.random.default_rng(0).uniform(flat.lower, flat.upper, (count, flat.size)).astype(flat.dtype)


def ours(problem: jt.Problem, starts: Any) -> tuple[jt.Solution, float, float]:
    """The solution, and the seconds of the first call and of a later one."""
    method = jt.Multistart(starts=starts)
    _, first = timed(lambda: jt.solve(problem, method=method, compile=True))
    solution, later = timed(lambda: jt.solve(problem, method=method, compile=True))
    if later < 0.2:
        solution, later = timed(lambda: jt.solve(problem, method=method, compile=True), 7)
    return solution, first, later


def race(problem: jt.Problem, best: float, starts: np.ndarray, peer_seconds: float) -> Race:
    """Each peer takes the starts in order, until its time is up."""
    solution, first, later = ours(problem, starts)
    ends, seconds = [np.array(solution.runs.x)], [later / len(starts)]
    ipopt, pounce = (peer(problem, max_cpu_time=5.0) for peer in (peers.Ipopt, peers.Pounce))
    for solve in (functools.partial(map, ipopt), pounce.many, functools.partial(map, peers.Slsqp(problem))):
        began, points = time.perf_counter(), []
        for some in np.array_split(starts, -(-len(starts) // _TOGETHER)):
            points += [end.x for end in solve(some)]
            if time.perf_counter() - began > peer_seconds:
                break
        seconds.append((time.perf_counter() - began) / len(points))
        ends.append(np.array(points))
    hits = common.is_hit(*peers.checker(problem)(np.vstack(ends)), best, problem.maximize)
    ratios = [float(part.mean()) for part in np.split(hits, np.cumsum([len(end) for end in ends[:-1]]))]
    return Race(starts.shape[1], ratios, seconds, first)


def _races_on_cec(names: list[str], count: int) -> tuple[list[Race], float]:
    problems = [(jt.problems.get(name), jt.problems.best_known(name)) for name in names]
    return [
        race(problem, best, uniform(problem, count), np.inf) for problem, best in problems
    ], peak_megabytes()


def cec(options: Any) -> None:
    names = CEC[3:4] if options.quick else CEC
    races, memory = apart(_races_on_cec, names, 16 if options.quick else 1024)
    rows = [
        [name, r.size, " / ".join(f"{s:.0%}" for s in r.ratios), *r.rates, r.lead, r.first_call, r.break_even]
        for name, r in zip(names, races)
    ]
    header = ["problem", "variables", "starts that hit", *SOLVERS, "lead", "first call, s"]
    summary = (
        f"The lead's geometric mean is {mean_leads(races)}. Peak memory, with the peers, is {memory:.0f} MB."
    )
    publish("speed-cec", f"{table([*header, 'break-even starts'], rows)}\n\n{summary}", options.quick)


def _race_on_model(job: tuple[Model, int, float]) -> Race:
    model, count, peer_seconds = job
    jax.clear_caches()
    problem = model.problem()
    starts = np.array(spread(problem.flatten(), jax.random.key(0), count))
    return race(problem, model.best, starts, peer_seconds)


def medium(options: Any) -> None:
    sizes, count, peer_seconds = range(10, 51), 256, 1.0
    races: dict[str, Race] = {}

    def keep(job: tuple[Model, int, float], result: Race | str) -> None:
        print(job[0].name, result, getattr(result, "lead", ""), flush=True)
        races[job[0].name] = result

    chosen = models(options.data, sizes[0], sizes[-1], integers=False)
    run_jobs(_race_on_model, [(model, count, peer_seconds) for model in chosen], keep, patience=600)
    if failed := {model: r for model, r in races.items() if isinstance(r, str)}:
        raise SystemExit(f"No table, since some models have no result: {failed}")
    races = dict(sorted(races.items()))
    both = {model: r for model, r in races.items() if np.isfinite(r.lead)}

    def listed(names: Any) -> str:
        return ", ".join(names) or "none"

    lines = [
        ["models", len(races)],
        ["hit by both sides", len(both)],
        ["lead on those, geometric mean", mean_leads(both.values())],
        ["where we are slower", listed(f"{m} ({r.lead:.2g})" for m, r in both.items() if r.lead < 1)],
        ["hit by a peer alone", listed(m for m, r in races.items() if max(r.ratios) and not r.ratios[0])],
        ["hit by us alone", listed(m for m, r in races.items() if r.ratios[0] and m not in both)],
        ["hit by nobody", listed(m for m, r in races.items() if not max(r.ratios))],
        ["median first call on one core, s", float(np.median([r.first_call for r in races.values()]))],
    ]
    publish(
        "speed-medium",
        table([f"{sizes[0]} to {sizes[-1]} variables", f"{count} starts"], lines),
        options.quick,
    )


@functools.cache
def _many_starts(name: str) -> Any:
    problem = jt.problems.get(name)
    return functools.partial(
        jt.solve, problem, method=jt.Multistart(starts=uniform(problem, 16384)), compile=True
    )


def _milliseconds_of_many_starts(name: str) -> float:
    return 1000 * timed(_many_starts(name))[1]


def cores(options: Any) -> None:
    rows = []
    # A process for each, since JAX sizes its pool of threads once.
    with new_process(1) as on_one, new_process(2) as on_two:
        for name in CEC:
            # They take turns, since the host's speed drifts. The first turn compiles.
            turns = [
                [side.submit(_milliseconds_of_many_starts, name).result() for side in (on_one, on_two)]
                for _ in range(16)
            ]
            one, two = np.median(turns[1:], axis=0).tolist()
            rows.append([name, one, two, one / two])
    rows.append(["geometric mean", "", "", f"**{geometric_mean(row[3] for row in rows):.2f}**"])
    publish(
        "speed-cores", table(["16,384 starts", "one core, ms", "two cores, ms", "gain"], rows), options.quick
    )


def chain(size: int) -> jt.Problem:
    """A chain of double wells, with one quadratic and one linear row."""
    tilt = np.sin(np.arange(size))
    return jt.Problem(
        lambda x: jnp.sum((x**2 - 1) ** 2 + 0.3 * tilt * x) + jnp.sum(jnp.diff(x) ** 2),
        lower=np.full(size, -2.0),
        upper=2.0,
        ineq=lambda x: x @ x - 0.8 * size,
        eq=lambda x: tilt @ x,
    )


def _growth_in_starts(counts: list[int]) -> list[list[Any]]:
    problem = jt.problems.get("g10")
    return [
        ["g10", 8, f"{count:,}", *ours(problem, uniform(problem, count))[1:], peak_megabytes()]
        for count in counts
    ]


def _growth_in_size(sizes: list[int]) -> list[list[Any]]:
    return [
        ["chain", f"{size:,}", 16, *ours(chain(size), uniform(chain(size), 16))[1:], peak_megabytes()]
        for size in sizes
    ]


def growth(options: Any) -> None:
    rows = apart(_growth_in_starts, [1000, 10_000, 100_000]) + apart(
        _growth_in_size, [10, 30, 100, 300, 1000]
    )
    header = ["problem", "variables", "starts", "first call, s", "later call, s", "peak memory, MB"]
    publish("speed-growth", table(header, rows), options.quick)


def operations(jaxpr: Any) -> int:
    """Floating-point operations, with comparisons and those on padding. Moves and selections are free."""
    total = 0
    for equation in jaxpr.eqns:
        name, floats = equation.primitive.name, [v.aval for v in equation.invars if v.aval.dtype.kind == "f"]
        total += equation.params.get("length", 1) * sum(map(operations, inner_jaxprs(equation)))
        if floats and name in _ARITHMETIC:
            total += equation.outvars[0].aval.size
        elif floats and name.startswith("reduce_"):
            total += floats[0].size
    return total


def _steps(names: list[str], double: bool) -> list[list[Any]]:
    jax.config.update("jax_enable_x64", double)
    rows, method = [], jt.InteriorFlow()
    for name in names:
        problem, best = jt.problems.get(name), jt.problems.best_known(name)
        solution, _, seconds = ours(problem, starts := uniform(problem, 4096))
        flat, runs = problem.flatten(), solution.runs
        batch, lanes = Batch.of(method, flat), method.lanes(flat)
        state = jax.eval_shape(functools.partial(method.init_lanes, batch), starts[:lanes].T)
        count = operations(jax.make_jaxpr(functools.partial(method.step_lanes, batch))(state).jaxpr) // lanes
        step = 1e9 * seconds / int(solution.stats["steps"])
        near = (np.array(runs.status) == jt.Status.converged) & (np.array(runs.fun) < best + 1e-3 * abs(best))
        rows.append(
            [name, f"float{64 if double else 32}", f"{count:,}", step, count / step, near.sum() / seconds]
        )
    matrix = np.ones((1000, 1000), flat.dtype)
    peak = 2 * len(matrix) ** 3 / timed(lambda: matrix @ matrix, 7)[1] / 1e9
    return [*rows, ["the limit: a product of large matrices", rows[0][1], "", "", peak, ""]]


def steps(options: Any) -> None:
    rows = sorted(row for double in (True, False) for row in apart(_steps, ["g01", "g06", "g10"], double))
    header = [
        "problem",
        "precision",
        "operations a step",
        "ns a step",
        "operations a ns",
        "hits a second to 1e-3",
    ]
    publish("speed-steps", table(header, rows), options.quick)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (cec, medium, cores, growth, steps)}
    parser = common.parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, help="run some of the parts")
    chosen = parser.parse_args()
    for part in chosen.only or (["cec"] if chosen.quick else parts):
        parts[part](chosen)
