"""Do trajectories widen the global minimum's basin, and how often is a high confidence wrong?"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxtraj as jt
from experiments.harness import common
from experiments.harness.rugged import SEEDS, shifted

SIZES = {
    "six_hump_camel": 2,
    "peaks": 2,
    "freudenstein_roth": 2,
    "rastrigin": 2,
    "ackley": 2,
    "levy": 10,
    "griewank": 10,
}
STARTS = 64
VARIANTS = {
    "`SnymanFatti`": {},
    "with re-entry": {"at_bounds": "reenter"},
    "with evolution": {"population": 8},
}


def steepest_descent(problem: jt.Problem) -> Any:
    """Follows −∇f in steps of at most a thousandth of the box, so that it cannot leave its basin."""
    lower, upper = problem.lower, problem.upper
    longest = 1e-3 * (upper - lower).max()

    def descend(x: Any, shift: Any) -> Any:
        def step(state: Any) -> Any:
            x, length, steps = state
            fun, gradient = jax.value_and_grad(problem.fun)(x, shift)
            trial = jnp.clip(x - length * gradient / jnp.linalg.norm(gradient), lower, upper)
            falls = problem.fun(trial, shift) < fun
            length = jnp.where(falls, jnp.minimum(2 * length, longest), length / 4)
            return jnp.where(falls, trial, x), length, steps + 1

        x = jax.lax.while_loop(lambda s: (s[1] > 1e-7 * longest) & (s[2] < 20_000), step, (x, longest, 0))[0]
        return problem.fun(x, shift)

    return jax.jit(jax.vmap(descend, (0, None)))


def measure(name: str, size: int, seeds: int, quick: bool) -> tuple[list[Any], list[Any]]:
    best, descent = jt.problems.best_known(name, size=size), steepest_descent(shifted(name, size, 0))
    # Each start is refined by the same local method, in batches of one size so that it compiles once.
    methods = {"newton": jt.Multistart(starts=STARTS)} | {
        label: jt.SnymanFatti(starts=STARTS, rounds=1, **options) for label, options in VARIANTS.items()
    }
    default = jt.SnymanFatti()
    if quick:
        default = jt.SnymanFatti(local=None)
        methods = {"alone": default}
    ratios, verdicts = [], []
    for seed in range(seeds):
        problem, key = shifted(name, size, seed), jax.random.key(seed)
        starts = np.random.default_rng(seed).uniform(problem.lower, problem.upper, (STARTS, size))
        ends = [descent(starts, *problem.args)]
        ends += [jt.solve(problem, method=method, key=key).runs.fun for method in methods.values()]
        ratios.append([np.mean(common.is_hit(fun, 0, best)[~np.isnan(fun)]) for fun in ends])
        solution = jt.solve(problem, method=default, key=key)
        sure, hit = float(solution.confidence) >= 0.99, bool(common.is_hit(solution.fun, 0, best))
        verdicts.append([hit, sure, sure and not hit])
    label = f"{name}, {size}"
    return [label, *(f"{ratio:.1%}" for ratio in np.mean(ratios, axis=0))], [label, *np.sum(verdicts, axis=0)]


def main() -> None:
    quick = common.parser(__doc__).parse_args().quick
    sizes, seeds = ({"peaks": 2}, 2) if quick else (SIZES, SEEDS)
    ratios, verdicts = zip(*(measure(name, size, seeds, quick) for name, size in sizes.items()))
    columns = ["`SnymanFatti`"] if quick else ["`InteriorFlow`", *VARIANTS]
    header = ["function, variables", "steepest descent", *columns]
    common.publish("rugged-basins", common.table(header, ratios), quick)
    total = ["all", *np.sum([row[1:] for row in verdicts], axis=0)]
    header = ["function, variables", "optimum found", "`confidence` ≥ 0.99", "and wrong"]
    common.publish("rugged-confidence", common.table(header, [*verdicts, total]), quick)


if __name__ == "__main__":
    main()
