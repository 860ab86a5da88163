"""A `Solution` in words. Its module imports this one, so its type cannot be named here."""

import html
import math
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax
import numpy as np

from jaxtraj.base.trees import Array, is_traced
from jaxtraj.core.sparse import MOST_DENSE
from jaxtraj.core.status import Status, StoppedBy

Item = TypeVar("Item")

_MOST_LISTED, _MOST_ACTIVE = 10, 6
_SURE, _FEW_STARTS = 0.99, 200  # A search with less confidence, or with fewer starts, is called thin.

_MESSAGES = {
    Status.converged: "Converged to a feasible point that passes the optimality test.",
    Status.max_steps: "The step limit came before convergence. Raise `max_steps`, or solve again from `x`.",
    Status.stalled: "The method could make no more progress, and its test does not hold at `x`. "
    "Rescale the problem, loosen `tol`, or try another method.",
    Status.infeasible: "No feasible point was found: {violated}. "
    "Check those constraints, or try more starts.",
    Status.unbounded: "The objective improves without limit. "
    "Add the bound or the constraint that is missing.",
    Status.nonfinite: "{undefined} is NaN or infinite at every point that was tried. "
    "Give bounds or an `x0` where it is defined.",
    Status.invalid: "The problem is stated wrongly: "
    "a traced `lower` is above `upper`, or a bound or `x0` is NaN.",
    Status.interrupted: "The search was cut short before any start converged. Give it more time.",
    Status.not_run: "No start was run.",
    Status.diverged: "The search diverged. Give bounds, or for a flow lower `weight` or set `adaptive=True`.",
    Status.oscillating: "The flow was still oscillating at the step limit, and `x` is the best point that it "
    "passed. Lower `weight`, set `adaptive=True`, or raise `max_steps`.",
    Status.plateau: "No minimum was found: `x` runs off while the value levels out, or has underflowed to a "
    "constant. Give bounds, or an `x0` nearer to the minimum.",
    Status.noisy: "The function is noisy at `x`, or its value is lost in rounding, so no minimum can be "
    "confirmed. Fix a simulator's random seed, tighten its tolerance, give bounds, or use float64. "
    "If you gave a `jac`, check it.",
}
_ENDINGS = {
    StoppedBy.test: "its own test",
    StoppedBy.budget: "its budget",
    StoppedBy.time_limit: "the time limit",
    StoppedBy.interrupt: "Ctrl-C",
}


def message(solution: Any) -> str:
    """One or two sentences: what happened and what to try."""
    if is_traced(solution.status_code):
        return "The solution is traced, so its status is not known yet."
    if np.ndim(solution.status_code):
        return f"A batch of {np.size(solution.status_code)} solutions: {_tally(solution.status_code)}."
    solution = _in_numpy(solution)
    shapes = solution.shapes
    excess = np.append(shapes.ineq.flatten(solution.ineq, float), abs(shapes.eq.flatten(solution.eq, float)))
    largest_first = np.argsort(-excess, kind="stable")
    worst = [row for row in largest_first if excess[row] >= 0.01 * solution.violation > 0]
    violated = _listed(worst, lambda row: f"{shapes.row_name(row)} is violated by {excess[row]:.3g}", 4)
    undefined = ["`fun`"] * (not np.isfinite(solution.fun))
    undefined += [f"`{shapes.row_name(row)}`" for row in np.flatnonzero(~(excess < np.inf))[:1]]
    sentence = _MESSAGES[solution.status].format(
        violated=violated or "an integer variable is not whole", undefined=(undefined or ["A derivative"])[0]
    )
    if solution.status == Status.max_steps and not _is_end_of_a_run(solution):
        sentence = "The step limit came before any run improved on `x0`, so that is `x`. Raise `max_steps`."
    if solution.certified and solution.status == Status.infeasible:
        sentence = sentence.removesuffix(" Check those constraints, or try more starts.")
    return f"{sentence} {solution.note}".strip()


def _is_end_of_a_run(solution: Any) -> bool:
    layout, count = solution.shapes.x, len(solution.runs.fun)
    ends = layout.flatten(solution.runs.x, float, (count,))
    return bool((ends == layout.flatten(solution.x, float)).all(-1).any())


def text(solution: Any) -> str:
    """The report as aligned lines."""
    return "\n".join(f"{label:<11}{value}" for label, value in _lines(solution))


def table(solution: Any) -> str:
    """The report as an HTML table."""
    cell = '<{0} style="text-align: left">{1}</{0}>'.format
    rows = (
        f"<tr>{cell('th', label)}{cell('td', html.escape(value))}</tr>" for label, value in _lines(solution)
    )
    return f"<table>{''.join(rows)}</table>"


def _lines(solution: Any) -> list[tuple[str, str]]:
    if is_traced(solution) or np.ndim(solution.status_code):
        return [("Solution", "traced" if is_traced(solution) else message(solution))]
    solution = _in_numpy(solution)
    shapes, minima = solution.shapes, solution.minima
    x = shapes.x.flatten(solution.x, float)
    lines = [
        ("status", f"{solution.status}. {message(solution)}"),
        ("fun", f"{float(solution.fun):.10g}"),
        ("x", _listed(range(len(x)), lambda i: f"{shapes.variable_name(i)} = {x[i]:.7g}")),
        ("violation", f"{float(solution.violation):.2g}"),
        ("active", _active(solution) if solution.success else ""),
    ]
    if solution.certified and not np.isfinite(solution.bound):
        lines.append(("bound", "proven infeasible"))
    elif np.isfinite(solution.bound):
        verdict = "proven global" if solution.certified else "not closed"
        lines.append(("bound", f"{float(solution.bound):.10g} (gap {float(solution.gap):.2g}, {verdict})"))
    status = np.asarray(solution.runs.status)
    ran = status[status != Status.not_run]
    if len(ran) > 1:
        values, hits = np.asarray(minima.fun), np.asarray(minima.hits)
        lines.append(("minima", _listed(range(len(minima)), lambda i: f"{values[i]:.7g} ({hits[i]}×)", 5)))
        every = sum(solution.stats.get(f"{stage}_runs", 0) for stage in ("multistart", "restart", "master"))
        kept = f" kept of {every}" if every > len(ran) else ""
        lines.append(("runs", f"{len(ran)}{kept}: {_tally(ran)}"))
    if np.isfinite(solution.confidence) and not solution.certified:
        independent_runs = int(solution.stats.get("multistart_runs", len(ran)))
        lines.append(("confidence", _confidence(solution, independent_runs)))
    runs = {n.removesuffix("_runs"): c for n, c in solution.stats.items() if n.endswith("_runs")}
    stages = [f"{stage} ({int(count)})" for stage, count in runs.items() if count]
    ran_stages = f" ran {', '.join(stages)};" if stages else ","
    ending = "a proof" if solution.certified else _ENDINGS[solution.stopped_by]
    lines.append(("search", f"{solution.method_name}{ran_stages} stopped by {ending}"))
    lines.append(("algebra", _algebra(solution.stats, len(x))))
    lines.append(("slopes", solution.derivatives and f"first derivatives by {solution.derivatives}"))
    return [(label, value) for label, value in lines if value]


def _confidence(solution: Any, starts: int) -> str:
    """Rounded down, and never to 1: no number of starts shows that."""
    shown = min(math.floor(1000 * float(solution.confidence) + 1e-3), 999) / 1000
    estimate = f"{shown:.3f} (an estimate, not a proof)"
    if shown >= _SURE and (starts >= _FEW_STARTS or "master_runs" in solution.stats):
        return estimate
    uses_time = solution.method_name in ("Auto", "certify")
    remedy = "a (longer) `time_limit`" if uses_time else "Auto a `time_limit`"
    return f"{estimate}. The search was thin, at {starts} start{'s' * (starts != 1)}: give {remedy}."


def _algebra(stats: dict[str, Array], size: int) -> str:
    """How Newton's systems were solved, if there was a choice."""
    if stats.get("sparse_steps"):
        return "sparse LDLᵀ"
    if stats.get("iterative_steps"):
        return "conjugate gradients"
    return "dense Cholesky" if "sparse_steps" in stats and size > MOST_DENSE else ""


def _in_numpy(solution: Any) -> Any:
    """JAX would round a float64 solution, with a warning, wherever float64 is off."""
    return jax.tree.map(lambda leaf: leaf if is_traced(leaf) else jax.device_get(leaf), solution)


def _active(solution: Any) -> str:
    shapes, multipliers = solution.shapes, solution.multipliers
    groups = [
        (shapes.ineq.flatten(multipliers.ineq, float), shapes.row_name),
        (shapes.x.flatten(multipliers.lower, float), lambda i: f"lower {shapes.variable_name(i)}"),
        (shapes.x.flatten(multipliers.upper, float), lambda i: f"upper {shapes.variable_name(i)}"),
    ]
    active = [(name, int(i), values[i]) for values, name in groups for i in np.flatnonzero(values > 0)]
    if len(active) > _MOST_ACTIVE:  # Along a path, the first few are those that barely touch.
        active.sort(key=lambda item: -item[2])
    return _listed(active, lambda item: f"{item[0](item[1])} (multiplier {item[2]:.4g})", _MOST_ACTIVE)


def _tally(status: Array) -> str:
    return ", ".join(f"{count} {Status(code)}" for code, count in zip(*np.unique(status, return_counts=True)))


def _listed(items: Iterable[Item], describe: Callable[[Item], str], most: int = _MOST_LISTED) -> str:
    items = list(items)
    return ", ".join([*map(describe, items[:most]), *[f"and {len(items) - most} more"] * (len(items) > most)])
