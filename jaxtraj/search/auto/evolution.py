"""CMA-ES with restarts, each with twice the population (Auger and Hansen 2005), on batches of values.

A large population averages the ripples out, and follows the trend beneath them.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from jaxtraj.core.evaluation import at_points
from jaxtraj.core.flat import FlatProblem
from jaxtraj.core.starts import WIDE
from jaxtraj.search.auto.candidate import Candidate
from jaxtraj.search.auto.pool import FEASIBLE, Pool
from jaxtraj.search.auto.proposals import reflected

SECONDS_A_TURN = 0.5
_SMALLEST, _LARGEST = 64, 4096  # Populations. A smaller one would take as long a generation.
_MOST_WORK = 1e8  # Numbers computed in one generation, between two looks at the clock.
_TOGETHER = 256
_FIRST_SPREAD = 0.2  # Of the box.
_LAST_SPREAD = 1e-7  # Of the first.
_FLAT = 1e-7  # Values that differ by this fraction of the first generation's range end a run.
_PATIENCE = 30  # So do so many generations, and two more a variable, with no better median.


def evolutions(problem: FlatProblem, pool: Pool, random: np.random.Generator) -> Iterator[Candidate]:
    """The best point of each generation. Where the box is open, the known minima show its size."""
    known, width = pool.x[pool.tier == FEASIBLE], problem.upper - problem.lower
    lengths = np.maximum(problem.lengths(known[0]), np.median(abs(known - known[0]), 0))
    is_open = width > WIDE * lengths
    spread = np.where(is_open, lengths, _FIRST_SPREAD * width)
    largest = np.clip(_MOST_WORK / _work(problem), _SMALLEST, _LARGEST)
    for doublings in itertools.cycle(range(int(np.log2(largest / _SMALLEST)) + 1)):
        yield from _run(problem, random.choice(known), spread, _SMALLEST << doublings, random)


def _work(problem: FlatProblem) -> float:
    return problem.functions.program.work() + problem.size * (10 + problem.size / 10)


def _run(
    problem: FlatProblem, start: np.ndarray, spread: np.ndarray, count: int, random: np.random.Generator
) -> Iterator[Candidate]:
    """The rates are those of Hansen's tutorial (2016), with positive weights."""
    free = np.flatnonzero(spread > 0)
    size, units, mean = len(free), spread[free], start[free]
    weights = np.log((count + 1) / 2 / np.arange(1, count // 2 + 1))
    weights /= weights.sum()
    mu_eff = 1 / np.sum(weights**2)
    c_path = (4 + mu_eff / size) / (size + 4 + 2 * mu_eff / size)
    c_sigma = (mu_eff + 2) / (size + mu_eff + 5)
    rank_one = 2 / ((size + 1.3) ** 2 + mu_eff)
    rank_mu = min(1 - rank_one, 2 * (mu_eff - 2 + 1 / mu_eff) / ((size + 2) ** 2 + mu_eff))
    damping = 1 + 2 * max(0, np.sqrt((mu_eff - 1) / (size + 1)) - 1) + c_sigma
    expected_norm = np.sqrt(size) * (1 - 1 / (4 * size) + 1 / (21 * size**2))
    seconds = 3e-4 + 1e-7 * size**2 + 2e-9 * count * _work(problem)

    sigma, covariance, path, sigma_path = 1.0, np.eye(size), np.zeros(size), np.zeros(size)
    best_median, idle, flat_span = np.inf, 0, None
    while idle < _PATIENCE + 2 * size:
        variances, axes = np.linalg.eigh(covariance)
        deviations = np.sqrt(np.maximum(variances, 1e-14 * variances[-1]))
        steps = random.standard_normal((count, size)) @ (axes * deviations).T
        points = np.tile(start, (count, 1))
        points[:, free] = mean + sigma * units * steps
        points = reflected(problem, points)
        values = at_points(FlatProblem.height, problem, points, _TOGETHER)
        order = np.argsort(values)[: len(weights)]
        counts = {"evolution_runs": int(flat_span is None), "fun_evals": count}
        yield Candidate(points[order[0]], values[order[0]], seconds, counts)

        median, span = values[order[-1]], values[order[-1]] - values[order[0]]
        flat_span = _FLAT * span if flat_span is None or not np.isfinite(flat_span) else flat_span
        best_median, idle = min(best_median, median), 0 if median < best_median else idle + 1
        if (np.isfinite(span) and span <= flat_span) or not _LAST_SPREAD < sigma * deviations[-1] < WIDE:
            return
        steps = (points[order][:, free] - mean) / (sigma * units)
        step = weights @ steps
        mean = mean + sigma * units * step
        whitened = axes @ (step @ axes / deviations)
        sigma_path = (1 - c_sigma) * sigma_path + np.sqrt(c_sigma * (2 - c_sigma) * mu_eff) * whitened
        excess = np.linalg.norm(sigma_path) / expected_norm - 1
        is_steady = excess < 0.4 + 2 / (size + 1)
        path = (1 - c_path) * path + is_steady * np.sqrt(c_path * (2 - c_path) * mu_eff) * step
        covariance *= 1 - rank_one - rank_mu
        covariance += rank_one * np.outer(path, path) + rank_mu * (steps.T * weights) @ steps
        sigma *= np.exp(min(1, c_sigma / damping * excess))
