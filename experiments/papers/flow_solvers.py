"""Converged starts a second of `LagrangianFlow`, with `Rosenbrock` and with diffrax's own solvers."""

from typing import Any

import diffrax
import jax
import numpy as np

import jaxtraj as jt
from experiments.harness.common import geometric_mean, parser, pin_to_cores, publish, table, timed
from experiments.harness.flows import random_starts, run_from, tally

PROBLEMS = ("g01", "g04", "g07", "g10", "g18")
SHIPPED = ("Bosh3", "Tsit5", "Dopri5", "ImplicitEuler", "Kvaerno3", "Kvaerno4", "Kvaerno5")
STARTS = 32


def measure(name: str, solver: Any, count: int) -> tuple[float, int, float]:
    """Converged starts a second, how many converged, and the seconds of tracing and compiling."""
    problem = jt.problems.get(name)
    starts = random_starts(problem, name, count)

    def run(steps: int) -> Any:
        # As an array the limit is data, so that a run of one step compiles everything.
        return run_from(problem, jt.LagrangianFlow(solver=solver, max_steps=np.int32(steps)), starts)  # pyright: ignore

    _, compiling = timed(lambda: run(1))
    # An explicit solver's steps are short and cheap, so it may take more of them.
    is_explicit = isinstance(solver, diffrax.AbstractERK)
    steps = 20_000 if is_explicit else 4_000
    runs, seconds = timed(lambda: run(steps))
    if seconds < 1:  # One timing of a short run is not to be trusted.
        _, seconds = timed(lambda: run(steps), repeats=5)
    return tally(runs)["converged"] / seconds, tally(runs)["converged"], compiling


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--solvers", nargs="+", choices=SHIPPED, default=["Tsit5", "Kvaerno3"])
    arguments.add_argument("--screen", action="store_true", help="every shipped solver, on g07 alone")
    options = arguments.parse_args()
    pin_to_cores()
    names = () if options.quick else SHIPPED if options.screen else options.solvers
    solvers = {"Rosenbrock": jt.Rosenbrock()} | {name: getattr(diffrax, name)() for name in names}
    jax.config.update("jax_enable_compilation_cache", options.quick)
    rows, ratios = [], []
    for name in ("g04",) if options.quick else ("g07",) if options.screen else PROBLEMS:
        results = [measure(name, solver, 2 if options.quick else STARTS) for solver in solvers.values()]
        best = max((result[0] for result in results[1:]), default=0)
        ratios.append(results[0][0] / best if best else np.inf)
        cells = [f"{rate:.3g} ({count}; {compiling:.0f} s)" for rate, count, compiling in results]
        rows.append([name, *cells, ratios[-1]])
        print(rows[-1], flush=True)
    if len(rows) > 1:
        rows.append(["geometric mean", *[""] * len(solvers), geometric_mean(ratios)])
    text = table(["problem", *solvers, "Rosenbrock over the best"], rows)
    publish("flow-solvers-screen" if options.screen else "flow-solvers", text, options.quick)


if __name__ == "__main__":
    main()
