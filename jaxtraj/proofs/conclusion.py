"""From points and a proof to the user's `Solution`."""

import dataclasses
import numbers
from typing import Any

import jax
import numpy as np

from jaxtraj.base.rounding import rounded_down
from jaxtraj.base.trees import Array
from jaxtraj.core.flat import FlatProblem
from jaxtraj.core.problem import Problem
from jaxtraj.core.runs import FlatRuns, Outcome
from jaxtraj.core.solution import Solution
from jaxtraj.core.status import Status, StoppedBy
from jaxtraj.engine.control import current_watch
from jaxtraj.engine.finish import finish
from jaxtraj.engine.handover import handed_over
from jaxtraj.engine.solve import as_key
from jaxtraj.nonsmooth.stationarity import first_order_status
from jaxtraj.proofs.certificate.formats import ProofRound
from jaxtraj.proofs.certificate.record import Certificate
from jaxtraj.proofs.certificate.region import QuadraticRegion
from jaxtraj.proofs.gap import Gap
from jaxtraj.symbolic.hosted import hosted
from jaxtraj.verdict.judge import judge

_OUT_OF_SCOPE = (
    "Nothing is proven, since this point owes its value to arithmetic that a proof does not follow, "
    "such as an overflow or a division by zero."
)


def require_gap(gap: object) -> None:
    """Refuse a gap that could never be closed."""
    if not isinstance(gap, numbers.Real) or not 0 < float(gap) < np.inf:
        raise ValueError(
            f"`gap` must be a positive number, since every bound allows for rounding, not {gap!r}."
        )


def generator_of(key: Array) -> np.random.Generator:
    """NumPy's random numbers, seeded by a JAX key."""
    return np.random.default_rng(np.asarray(jax.random.key_data(key)))


def key_of(generator: np.random.Generator) -> Array:
    """A fresh JAX key, from NumPy's random numbers."""
    return as_key(generator.integers(0, 2**32, 2, np.uint32))


def as_runs(flat: FlatProblem, x: np.ndarray, y: np.ndarray, is_proven: bool) -> FlatRuns:
    """A point as one judged run. If feasible, it has converged when it is proven or passes the KKT test."""
    otherwise = Status.infeasible if current_watch().cut_short is None else Status.interrupted
    one = np.ones(1, np.int32)
    claim = one * np.int32(Status.converged if is_proven else otherwise)
    with np.errstate(all="ignore"):
        flat, x, y = jax.device_get(flat), x.astype(flat.dtype), y.astype(flat.dtype)
        verdict = judge(flat, x[None], claim)  # If feasible, `infeasible` becomes `stalled`.
        # A proof outweighs the judge's doubts, such as that the point is on a plateau.
        if verdict.feasible[0] and (is_proven or _status_at(flat, x, y) == Status.converged):
            verdict = verdict._replace(status=one * np.int32(Status.converged))
    counts: dict[str, Array] = {"fun_evals": 2 * one, "grad_evals": one}
    return FlatRuns(x[None], steps=0 * one, counts=counts, multipliers=y[None], **verdict._asdict())


_status_at = hosted(first_order_status)


def as_solution(problem: Problem, flat: FlatProblem, runs: FlatRuns) -> Solution:
    """The best of the runs, in the user's shapes."""
    outcome = Outcome(runs, np.int32(StoppedBy.test))
    return handed_over(problem, flat, finish(flat, outcome, problem.shapes, problem.maximize, "", False))


@dataclasses.dataclass(frozen=True)
class Proof:
    """A bound, a mask of the variables with open ranges, and the fields of the certificate."""

    bound: float
    rounds: list[ProofRound]
    is_open: np.ndarray
    nodes: int = 0
    unit: float = 0.0

    @classmethod
    def of_region(cls, region: QuadraticRegion) -> "Proof":
        """The proof that takes the whole box to this region, with no split."""
        first, none = np.zeros(1, int), np.zeros(0)
        round_: ProofRound = {
            "boxes": first,
            "cutoff": region.cutoff if region.cutoff < np.inf else None,
            "steps": [{"rule": "quadratic", "lanes": first, "steps": region.needed_steps()}],
            "split": {"lanes": first[:0], "nodes": first[:0], "places": none},
        }
        return cls(region.proven, [round_], region.is_open)


def with_proof(
    solution: Solution,
    problem: Problem,
    proof: Proof,
    gap: Gap,
    advice: str,
    **fields: Any,
) -> Solution:
    """The solution with its bound, certificate and note. `advice` is for a gap left with time to spare."""
    sign, watch, flat = -1 if problem.maximize else 1, current_watch(), gap.flat
    status, value = solution.status, sign * float(solution.fun)
    x = np.asarray(problem.shapes.x.flatten(solution.x, float))
    is_feasible = status == Status.converged or float(solution.violation) <= flat.tolerances.feasibility
    is_rival = is_feasible and np.isfinite(value)
    if is_rival and proof.bound > value + gap.at(x):
        proof, advice = Proof(-np.inf, [], np.zeros(flat.size, bool)), _OUT_OF_SCOPE
    bound = min(proof.bound, value - gap.rounding_at(x)) if is_rival else proof.bound
    bound = rounded_down(bound, flat.dtype)
    certified = bound == np.inf or (status == Status.converged and gap.closes(x, value, bound))
    if bound == np.inf:
        status, note = Status.infeasible, "It is proven that no point is feasible."
    elif certified and value - bound <= gap.share * abs(value):
        note = f"It is proven global, to a gap of {gap.share:g}."
    elif certified:
        note = (
            f"It is proven global, to within {value - bound:.2g}. The value is too small for a relative "
            f"gap of {gap.share:g}, beside the objective's variation, its rounding or what "
            "`feasibility_tol` allows."
        )
    elif watch.cut_short is not None:
        cause = "Ctrl-C" if watch.cut_short == StoppedBy.interrupt else "The time limit"
        note = f"{cause} came before {'a bound was proven' if bound == -np.inf else 'the gap was closed'}."
    else:
        note = advice
    if status == Status.unbounded and bound == -np.inf:
        note = "So there is no bound to prove."
    elif bound == -np.inf and proof.is_open.any():
        note = note if watch.cut_short is not None else ""
        note = f"{note} {_why_no_bound(problem, proof.is_open)}".strip()
    stopped_by = StoppedBy.test if certified or watch.cut_short is None else watch.cut_short
    if status == Status.converged:
        scale = jax.device_put(np.asarray(gap.at(x) / gap.share, flat.dtype))
        fields["stats"] = fields.get("stats", solution.stats) | {"gap_scale": scale}
    return dataclasses.replace(
        solution,
        bound=jax.device_put(np.asarray(sign * bound, flat.dtype)),
        certified=jax.device_put(np.asarray(certified)),
        certificate=None
        if bound == -np.inf
        else Certificate.of(problem, proof.rounds, proof.nodes, bound, proof.unit, flat.tolerances),
        status_code=jax.device_put(np.int32(status)),
        stopped_by_code=jax.device_put(np.int32(stopped_by)),
        note=note,
        **fields,
    )


def _why_no_bound(problem: Problem, is_open: np.ndarray) -> str:
    names = [problem.shapes.variable_name(int(index)) for index in np.flatnonzero(is_open)]
    listed = ", ".join(names[:4]) + (f" and {len(names) - 4} more" if len(names) > 4 else "")
    return (
        f"No bound is proven, since no finite range could be derived for {listed}: give `lower` and `upper`."
    )
