"""Finding the products (RLT) and the triangle inequalities that a relaxed point violates."""

import functools
import itertools

import numpy as np

from jaxtraj.proofs.bounds.relaxation import NO_CUTS, Cuts, LiftedRelaxation, products

_LEAST_VIOLATION = 1e-5
_MOST_IN_TRIANGLES = 160  # The triples of more variables are too many to look through.
_MOST_FACTORS = 3000
_MOST_TERMS = 60_000  # In the products of one round, since those of two dense rows are very dense.


def violated(relaxation: LiftedRelaxation, moments: np.ndarray, count: int) -> Cuts:
    """About `count` of the cuts that the matrix `Z` violates most."""
    found = _products(relaxation, moments), _triangles(relaxation, moments)
    cuts, violations = map(np.concatenate, zip(*found))
    cuts = cuts[np.argsort(-violations, kind="stable")[:count]]
    lengths = np.append(np.count_nonzero(relaxation.frame.factors[0], axis=1), 1)
    return cuts[np.cumsum(lengths[cuts].prod(1)) <= _MOST_TERMS]


def _products(relaxation: LiftedRelaxation, moments: np.ndarray) -> tuple[Cuts, np.ndarray]:
    frame = relaxation.frame
    usable = np.flatnonzero(relaxation.usable_factors())[1:_MOST_FACTORS]
    factors = frame.factors[0][usable] * relaxation.is_live
    factors /= np.linalg.norm(factors, axis=1, keepdims=True)
    values, is_zero = factors @ moments @ factors.T, frame.is_zero[usable]
    violations = 2 * np.where(is_zero | is_zero[:, None], np.abs(values), -values)
    # An equality times 1 + s makes its product with 1 - s, and with any other row, redundant.
    is_side = usable < 2 * relaxation.width - 1
    is_first = is_side & ((usable < relaxation.width) | frame.is_open[frame.side(usable)[0] - 1])
    violations[np.ix_(~is_first & ~is_zero, is_zero)] = violations[np.ix_(is_zero, ~is_first & ~is_zero)] = 0
    a, b = np.nonzero(np.triu(violations) > _LEAST_VIOLATION)
    return products(usable[a], usable[b]), violations[a, b]


def _triangles(relaxation: LiftedRelaxation, moments: np.ndarray) -> tuple[Cuts, np.ndarray]:
    frame, size = relaxation.frame, relaxation.width - 1
    held = 1 + np.flatnonzero(relaxation.is_lifted[1:] & ~frame.is_open & frame.forms.is_curved)
    if len(held) < 3:
        return NO_CUTS, np.zeros(0)
    if len(held) > _MOST_IN_TRIANGLES:
        doubt = (moments.diagonal() - moments[0] ** 2)[held]
        held = np.sort(held[np.argsort(-doubt)[:_MOST_IN_TRIANGLES]])
    triples = held[_triples(len(held))]
    signs = np.array([[1, 1, 1], [-1, 1, 1], [1, -1, 1], [1, 1, -1]])
    violations = -1 - moments[triples, np.roll(triples, 1, 1)] @ (signs * np.roll(signs, 1, 1)).T
    which, pattern = np.nonzero(violations > _LEAST_VIOLATION)
    return triples[which] + size * (signs[pattern] < 0), violations[which, pattern]


@functools.lru_cache(maxsize=8)
def _triples(count: int) -> np.ndarray:
    return np.fromiter(itertools.combinations(range(count), 3), np.dtype((np.int16, 3)))
