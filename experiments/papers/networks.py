"""Small networks trained by the trajectory optimizers, beside SGD with momentum, Rprop, Adam and L-BFGS.

Every optimizer gets the same seeds, the same budget of gradients, eight learning rates and up to two
settings. All seeds and rates train as one `vmap` batch (but for L-BFGS), in float32, on all the training rows
at once.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from experiments.harness import common, network_tasks
from experiments.harness.network_tasks import Network, Rows
from jaxtraj import optim
from jaxtraj.backend.compiling import compiled

SEEDS, BUDGET, GOAL = 10, 1000, 0.01
GRID = np.float32([0.003, 0.01, 0.03, 0.1, 0.3, 1, 3, 10])
# Each optimizer, the usual learning rate, which `GRID` multiplies, and a setting that makes it more cautious.
OPTIMIZERS: dict[str, tuple[Callable[..., Any], float, dict[str, Any]]] = {
    "`runge_kutta`": (optim.runge_kutta, 10, {"c2": 1}),
    "`stoermer`": (optim.stoermer, 1, {}),
    "`leapfrog`": (optim.leapfrog, 1, {"step_limit": 0.3}),
    "`snyman_fatti`": (optim.snyman_fatti, 1, {"rise": 1}),
    "`heavy_ball`": (optim.heavy_ball, 10, {"friction": 3}),
    "`controlled_cg`": (optim.controlled_cg, 1, {"friction": 1}),
    "SGD, momentum 0.9": (functools.partial(optax.sgd, momentum=0.9), 1, {"momentum": 0.5}),
    "Rprop": (optax.rprop, 0.01, {"eta_plus": 1.05}),
    "Adam": (optax.adam, 0.1, {"b1": 0.5}),
    "L-BFGS": (optax.lbfgs, 1, {"memory_size": 3}),
}
PUZZLES = {
    "xor": (Network((2, 2, 1)), network_tasks.parity(2)),
    "encoder": (Network((4, 2, 4)), network_tasks.encoder(4)),
}
PROBEN = {"cancer1": Network((9, 4, 2, 2)), "diabetes1": Network((8, 2, 2, 2)), "heart1": Network((35, 8, 2))}
PROBEN["diabetes1-raw"] = PROBEN["diabetes1"]  # With the inputs as they are in the file.
Table = tuple[list[str], list[list[Any]]]


class Kept(NamedTuple):
    """The weights with the least validation loss so far, and the gradients that it took to reach them."""

    weights: Any
    loss: Any
    gradients: Any


def train(optimizer: Any, network: Network, weights: Any, rows: Rows, validation: Rows, goal: float) -> Kept:
    """Train until the budget is spent or the validation loss is at the goal."""

    def loss(weights: Any) -> jax.Array:
        return network.squared_error(weights, rows)

    def unfinished(carry: Any) -> jax.Array:
        return (carry[2] < BUDGET) & (carry[3].loss > goal)

    def step(carry: Any) -> Any:
        weights, state, spent, kept = carry
        if optax.tree.get(state, "grad") is None:
            (value, grad), fresh = jax.value_and_grad(loss)(weights), 1
        else:  # The line search left them in the state, after the first step.
            value, grad = optax.value_and_grad_from_state(loss)(weights, state=state)
            fresh = (spent == 0).astype(jnp.int32)
        grad = optax.tree.scale(unfinished(carry), grad)  # So that a finished lane holds up no line search.
        update, state = optimizer.update(grad, state, weights, value=value, grad=grad, value_fn=loss)
        weights, spent = (
            optax.apply_updates(weights, update),
            spent + fresh + optim.evaluations(state).gradients,
        )
        new = Kept(weights, network.squared_error(weights, validation), spent)
        return weights, state, spent, optax.tree.where((new.loss < kept.loss) & (spent <= BUDGET), new, kept)

    first = Kept(weights, np.float32(np.inf), np.int32(0))
    return jax.lax.while_loop(unfinished, step, (weights, optimizer.init(weights), np.int32(0), first))[3]


def sweep(
    name: str, network: Network, parts: list[Rows], goal: float, **setting: Any
) -> tuple[np.ndarray, Kept, np.ndarray]:
    """The learning rates, and for each rate and seed what was kept and its test error."""
    make, usual, _ = OPTIMIZERS[name]
    print(name, end=" ", flush=True)

    def lane(rate: Any, weights: Any, parts: list[Rows]) -> tuple[Kept, jax.Array]:
        kept = train(make(rate, **setting), network, weights, parts[0], parts[1], goal)
        return kept, network.error(kept.weights, parts[2])

    def one_by_one(rates: Any, weights: Any, parts: list[Rows]) -> Any:
        return jax.lax.map(lambda rate: jax.lax.map(lambda one: lane(rate, one, parts), weights), rates)

    # In a batch, every lane would wait at every step for the longest line search of any.
    together = jax.vmap(jax.vmap(lane, (None, 0, None)), (0, None, None))
    batch = compiled(one_by_one if make is optax.lbfgs else together)
    with jax.enable_x64(False):
        return usual * GRID, *jax.device_get(batch(usual * GRID, network.random(SEEDS, np.float32), parts))


def puzzle(task: str, names: list[str]) -> Table:
    """With no rows to spare, the rate is the one with the most successes, then the fewest gradients."""
    (network, rows), lines = PUZZLES[task], []
    for name in names:
        rates, kept, errors = sweep(name, network, [rows] * 3, GOAL)
        solved = kept.loss <= GOAL
        cost = (kept.gradients * solved).sum(1) / np.maximum(solved.sum(1), 1)
        best = np.lexsort([cost, -solved.sum(1)])[0]
        lines.append([name, rates[best], solved[best].sum(), 100 * errors[best].mean(), round(cost[best])])
    return ["optimizer", "rate", f"solved, of {SEEDS}", "error, %", "gradients, when solved"], lines


class Trial(NamedTuple):
    validation_loss: float
    choice: str
    errors: np.ndarray  # On the test rows, in per cent, for each seed.
    gradients: int


def tuned(name: str, network: Network, parts: list[Rows], setting: dict[str, Any]) -> Trial:
    """At the rate with the least mean validation loss."""
    rates, kept, errors = sweep(name, network, parts, 0.0, **setting)
    best = kept.loss.mean(1).argmin()
    choice = ", ".join([f"{rates[best]:.3g}", *(f"`{option}={value}`" for option, value in setting.items())])
    return Trial(kept.loss[best].mean(), choice, 100 * errors[best], round(kept.gradients[best].mean()))


def classification(network: Network, parts: list[Rows], names: list[str]) -> Table:
    """The validation loss also chooses between the defaults and the cautious setting."""
    plain = {name: tuned(name, network, parts, {}) for name in names}
    chosen = dict(plain)
    for name in names:
        if setting := OPTIMIZERS[name][2]:
            chosen[name] = min(plain[name], tuned(name, network, parts, setting), key=lambda trial: trial[0])

    def above_adam(trials: dict[str, Trial], name: str) -> str:
        return f"{trials[name].errors.mean() - trials['Adam'].errors.mean():+.2f}"

    rows = [
        [
            name,
            trial.choice,
            f"{trial.errors.mean():.2f} ± {trial.errors.std(ddof=1):.2f}",
            trial.gradients,
            above_adam(chosen, name),
            above_adam(plain, name),
        ]
        for name, trial in chosen.items()
    ]
    header = ["optimizer", "rate and setting", "test error, %", "gradients", "points above Adam"]
    return [*header, "with the rate alone tuned"], rows


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=[*PUZZLES, *PROBEN], default=[*PUZZLES, *PROBEN])
    parser.add_argument("--optimizers", nargs="+", default=[], help="renew only these rows, and Adam's")
    options = parser.parse_args()
    wanted = ["leapfrog"] if options.quick else options.optimizers
    names = [name for name in OPTIMIZERS if not wanted or name.strip("`") in (*wanted, "Adam")]
    for task in options.only[:1] if options.quick else options.only:
        if task in PUZZLES:
            header, rows = puzzle(task, names)
        else:
            parts = network_tasks.proben(options.data, task.removesuffix("-raw"))
            parts = parts if task.endswith("-raw") else network_tasks.standardised(parts)
            header, rows = classification(PROBEN[task], parts, names)
        lines = {name: list(row.values()) for name, row in common.published(f"networks-{task}").items()}
        lines |= {row[0]: row for row in rows}
        common.publish(f"networks-{task}", common.table(header, lines.values()), options.quick)


if __name__ == "__main__":
    main()
