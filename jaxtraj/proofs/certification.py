"""`certify`: a proof by branching."""

import contextlib
import time

import jax
import numpy as np

from jaxtraj.backend.compiling import is_staged
from jaxtraj.base.trees import Array
from jaxtraj.core.flat import Tolerances
from jaxtraj.core.problem import Problem
from jaxtraj.core.solution import Solution
from jaxtraj.engine.control import watching
from jaxtraj.engine.solve import as_key
from jaxtraj.proofs import conclusion
from jaxtraj.proofs.certificate.rules import MOST_STORE_BYTES
from jaxtraj.proofs.quadratic.extraction import flattened
from jaxtraj.proofs.tree.prover import Prover, gap_of, read
from jaxtraj.proofs.tree.search import MOST_PROOF_BYTES
from jaxtraj.symbolic.hosted import switching


def certify(
    problem: Problem,
    solution: Solution | None = None,
    *,
    gap: float = 1e-4,
    feasibility_tol: float | None = None,
    time_limit: float | None = 60,
    key: Array | None = None,
    progress: bool = False,
) -> Solution:
    """Find the global optimum of a problem, and prove it, or prove that no point is feasible.

    The result has `bound`, `gap`, `certified` and `certificate`. At the time limit, or on Ctrl-C, it has the
    best point and the bound so far. It runs on the host, so not under `jit`, `vmap` or `grad`.

    Args:
        problem: A problem whose operations all have interval rules. It may have integer variables.
        solution: An earlier solution of it. It comes back with the proof, unless a better point is found.
        gap: The largest `abs(fun - bound)` that counts as proven, as a share of the objective's size. That is
            `abs(fun)`, unless it is near 0 or mostly a constant offset.
        feasibility_tol: As for `solve`. The bound holds for every point that is feasible to this tolerance.
        time_limit: Seconds, or None for no limit.
        key: A JAX key, for the search for points.
        progress: Whether to show a progress bar with the gap.

    Raises:
        ValueError: If an operation has no rule, the problem is traced or too large, or an option is wrong.
    """
    if is_staged(problem, solution, gap, feasibility_tol, key):
        raise ValueError(
            "`certify` calls HiGHS and SCS on the host, so it cannot be traced: "
            "call it outside `jit`, `vmap` and `grad`."
        )
    conclusion.require_gap(gap)
    tolerances = Tolerances.of(flattened(problem).dtype, None, feasibility_tol)
    if solution is not None:
        _require_fit(problem, solution)
    history = _History(-1 if problem.maximize else 1)
    # Compiling the search would cost more than most proofs do, and make one depend on earlier calls.
    with (
        watching(time_limit, compile=False),
        switching(False),
        np.errstate(all="ignore"),
        history.shown(progress),
    ):
        prover = Prover(problem, gap_of(problem, gap, tolerances), as_key(key))
        finder, flat = prover.finder, prover.finder.flat
        if solution is not None:
            finder.adopt(solution)
        prover.begin()
        history.note(prover)
        while prover.advance():
            history.note(prover)
        proof = prover.proof()
        best = finder.best(proof.bound)
        counts = {name: np.int32(min(count, 2**31 - 1)) for name, count in prover.counts.items()}
        stats = (finder.solution or best).stats | jax.device_put(counts | history.stats(flat.dtype))
        advice = _TOO_LARGE if any(tree.is_full for tree in prover.trees) else _STUCK
        return conclusion.with_proof(
            best, problem, proof, finder.gap, advice, stats=stats, method_name="certify"
        )


def require_provable(problem: Problem) -> None:
    """Raise the `ValueError` with which `certify` would refuse a problem. Nothing is solved."""
    read(problem, flattened(problem).tolerances)


_STUCK = (
    "No further split can close the gap. The cause may be a pole or a jump. If it is rounding, shift or "
    "rescale the problem, or raise `gap`."
)
_TOO_LARGE = (
    f"The proof has reached its limit of {MOST_STORE_BYTES >> 20} MiB of boxes or "
    f"{MOST_PROOF_BYTES >> 20} MiB of steps. Narrow the bounds, or raise `gap`."
)


def _require_fit(problem: Problem, solution: Solution) -> None:
    if not isinstance(solution, Solution):
        raise TypeError(f"`solution` must be a Solution, not a {type(solution).__name__}.")
    if np.ndim(solution.fun) or solution.shapes.x != problem.shapes.x:
        raise ValueError("`solution` must be one solution whose `x` is shaped like this problem's.")


class _History:
    """The best value and the bound over time, in the user's sense, and the progress bar that shows them."""

    def __init__(self, sign: int) -> None:
        self.sign, self.began = sign, time.monotonic()
        self.lines: list[tuple[float, float, float]] = []
        self.bar = None

    def shown(self, progress: bool) -> contextlib.AbstractContextManager[object]:
        if not progress:
            return contextlib.nullcontext()
        from tqdm.auto import tqdm

        self.bar = tqdm(desc="certify", unit=" boxes")
        return self.bar

    def note(self, prover: Prover) -> None:
        value = prover.finder.value
        bound = min(prover.bound, value)
        self.lines.append((time.monotonic() - self.began, self.sign * value, self.sign * bound))
        if self.bar is not None:
            x, wanted = prover.finder.x, prover.finder.gap
            gap = np.inf if x is None else np.divide(wanted.share * (value - bound), wanted.at(x))
            postfix = f"best {self.sign * value:.8g}, bound {self.sign * bound:.8g}, gap {gap:.2g}"
            self.bar.set_postfix_str(postfix, False)
            self.bar.update(prover.counts["nodes"] - self.bar.n)

    def stats(self, dtype: np.dtype) -> dict[str, np.ndarray]:
        return {"history": np.array(self.lines, dtype)}
