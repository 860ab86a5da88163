"""Shrinking a box: by intervals, by linear programs, and by a ball where the rows are convex."""

from collections.abc import Iterator

import numpy as np

from jaxtraj.engine.control import current_watch
from jaxtraj.proofs.bounds.conic import solve_relaxation
from jaxtraj.proofs.bounds.linear_program import LinearProgram
from jaxtraj.proofs.bounds.relaxation import LiftedRelaxation, MonomialRows, products
from jaxtraj.proofs.certificate.region import FAR, QuadraticRegion, Side
from jaxtraj.proofs.quadratic.frame import Multipliers
from jaxtraj.proofs.quadratic.points import Polisher

_MOST_ROUNDS = 30
_TOUCHING = -0.98  # A solution below this, in unit coordinates, counts as on the side at -1.
_MANY_DIVISORS, _SHORT = 2520, 256  # A short multiplier is a whole number over the second.
_MOST_WORK = 10**10  # To prove one side costs about the cube of the size.
_MOST_MONOMIALS = 1500  # Beyond this the linear program is slower than the semidefinite one.


def shrinkage(before: QuadraticRegion, after: QuadraticRegion) -> float:
    """The largest share of its width that a variable has lost. Closing a side, or the box, is 1."""
    open_before, open_after = (np.isinf([region.lower, region.upper]).sum() for region in (before, after))
    if after.bound == np.inf or open_after < open_before:
        return 1.0
    old, new = before.upper - before.lower, after.upper - after.lower
    matters = np.isfinite(old) & (old > 1e-9 * np.maximum(np.abs(before.lower), 1e-9))
    return float(np.max(1 - new[matters] / old[matters], initial=0))


def propagated(region: QuadraticRegion) -> QuadraticRegion:
    """Propagate intervals while that pays."""
    for _ in range(_MOST_ROUNDS):
        after = region.after("propagate")
        gain = shrinkage(region, after)
        region = after if gain > 1e-3 or after.bound > region.bound else region
        if gain < 0.03 or region.bound == np.inf:
            break
    return region


def closed(region: QuadraticRegion) -> QuadraticRegion:
    """Derive as many of the open sides as can be proven."""
    region = propagated(region)
    for _ in range(4):
        before = region
        if region.is_open.any():
            region = propagated(by_linear_programs(region, region.is_open))
        region = by_ball(region)
        if shrinkage(before, region) < 0.9 or region.bound == np.inf:
            break
    return region


def strongest(
    region: QuadraticRegion, rule: str, rows: MonomialRows, y: np.ndarray, scale: float
) -> QuadraticRegion:
    """The region after a step with the first variant of the multipliers `y` that proves something."""
    variants = [rows.multipliers(variant, scale) for variant in rows.variants(y)]
    if len(variants) > 1 and "rows" in variants[1]:
        # Short multipliers may cancel an open variable exactly. A ray is scaled by a number of many divisors.
        lines = variants[1]["rows"].copy()
        lines[:, 1] *= _MANY_DIVISORS / np.abs(lines[:, 1]).min() if rule == "empty" else 1
        lines[:, 1] = np.round(lines[:, 1] * _SHORT) / _SHORT
        variants.append({"rows": lines})
    for multipliers in variants:
        after = region.after(rule, multipliers=multipliers)
        if after.bound > region.bound:
            return after
    return region


def by_kkt_point(region: QuadraticRegion, points: Polisher) -> QuadraticRegion:
    """Bound the objective with the multipliers of the best point. That proves a convex problem."""
    if points.x is None:
        return region
    forms, frame, x = region.forms, region.frame(), points.x
    y = points.multipliers(x, forms.spacing == 0)
    slope = np.append(1, y) @ forms.jacobian(x) * frame.half
    end = np.where(x <= region.lower, -1, np.where(x >= region.upper, 1, 0))
    index = 1 + np.arange(forms.size)
    # Between two bounds, (1 + s)(1 - s) cancels the slope as well as the one bound does, and adds curvature.
    pairs = np.column_stack([index, index + forms.size, -end * slope / 2])
    singles = np.column_stack([0 * index, index + forms.size * (end > 0), -end * slope])
    lines = np.where(frame.is_open[:, None], singles, pairs)[(end != 0) & forms.is_curved]
    rows = np.column_stack([np.arange(1, forms.count), y])[y != 0]
    after = region.after("bound", multipliers={"rows": rows, "products": lines})
    return after if after.bound > region.bound else region


def by_ball(region: QuadraticRegion) -> QuadraticRegion:
    """Enclose open or very wide variables, if some sum of the rows is strictly convex in them."""
    forms, is_wide = region.forms, (region.lower < -FAR) | (region.upper > FAR)
    if not np.any(is_wide & forms.is_curved) or region.bound == np.inf:
        return region
    opened = LiftedRelaxation(region.frame_without_far_sides(np.flatnonzero(is_wide)))
    may_be_convex = is_wide & opened.is_lifted[1:]
    # The square of a linear equality is convex too.
    in_linear_equalities = forms.j[(forms.is_equality & forms.is_linear)[forms.row]]
    is_tied = is_wide & np.isin(1 + np.arange(forms.size), in_linear_equalities)
    for chosen in [may_be_convex, may_be_convex | is_tied][: 1 + np.any(is_tied & ~may_be_convex)]:
        variables = np.flatnonzero(chosen)
        frame = region.frame_without_far_sides(variables)
        for multipliers in _convex_sums(LiftedRelaxation(frame, chosen), variables) if variables.size else ():
            matrix = frame.combination(multipliers)[0]
            curvature = np.linalg.eigvalsh(matrix[np.ix_(1 + variables, 1 + variables)])[0]
            if curvature > 1e-30:
                for lines in multipliers.values():
                    lines[:, -1] *= 2 / curvature  # Twice the curvature of the ball leaves room for rounding.
                after = region.after("ball", variables=variables, multipliers=multipliers)
                if shrinkage(region, after) > 0.1:
                    return propagated(after)
    return region


def _convex_sums(relaxation: LiftedRelaxation, variables: np.ndarray) -> Iterator[Multipliers]:
    """The objective alone; then the multipliers that bound the sum of the squares in the relaxation."""
    frame, first_row = relaxation.frame, 2 * relaxation.width - 1
    if frame.has_row[0]:
        yield {"rows": np.array([[0.0, 1.0]])}
    has_curved_rows = np.any(relaxation.is_stated & frame.has_row & ~frame.forms.is_linear)
    if current_watch().should_stop() or not has_curved_rows:
        return
    equalities = first_row + np.flatnonzero(frame.is_zero[first_row:])
    rows = relaxation.state(relaxation.with_basics(products(equalities, equalities))).with_cutoff()
    cost = -np.diag(np.isin(np.arange(relaxation.width), 1 + variables).astype(float))
    relaxed = solve_relaxation(rows, 1e-5, 2000, cost=cost)
    if relaxed.moments is not None:
        yield from map(rows.multipliers, rows.variants(relaxed.y))


def by_linear_programs(
    region: QuadraticRegion, chosen: np.ndarray, target: float = np.inf
) -> QuadraticRegion:
    """Bound `f` over McCormick's relaxation; then, unless that reaches `target`, each chosen variable."""
    if region.bound == np.inf or current_watch().should_stop():
        return region
    relaxation = LiftedRelaxation(region.frame(), lifts_open=False)
    size, (i, j) = region.forms.size, relaxation.monomials()
    if len(i) > _MOST_MONOMIALS:
        return region
    sides = np.arange(1, 2 * size + 1)
    envelopes = [products(i + a, j + b) for a in (0, size) for b in (0, size)]
    rows = relaxation.state(relaxation.with_basics(products(0, sides), *envelopes)).with_cutoff()
    program = LinearProgram(rows)
    program.set_cutoff(False)
    if (y := program.minimise(rows.objective)) is None:
        ray = program.ray()
        region = region if ray is None else strongest(region, "empty", rows, ray, 1.0)
    elif not relaxation.is_dropped[0]:
        region = strongest(region, "bound", rows, y, rows.scale)
    if region.bound >= target or region.bound == np.inf:
        return region
    program.set_cutoff(True)
    factors = sides[np.tile(chosen & relaxation.is_live[1:], 2)]
    found = list(_sides(program, rows, factors[: _MOST_WORK // relaxation.width**3]))
    after = region.after("tighten", sides=found) if found else region
    return after if shrinkage(region, after) > 1e-3 else region


def _sides(program: LinearProgram, rows: MonomialRows, factors: np.ndarray) -> Iterator[Side]:
    """The multipliers for each side that can move. One that some solution has touched cannot."""
    frame = rows.relaxation.frame
    for factor in factors.tolist():
        index, sign = frame.side(factor)
        cost, is_closed = sign * (rows.monomials == index) * 1.0, frame.is_positive[factor]
        cannot_move = not cost.any() or (is_closed and program.least_seen(cost) < _TOUCHING)
        if cannot_move or current_watch().should_stop():
            continue
        y = program.minimise(cost)
        if y is not None and (not is_closed or program.least_seen(cost) > _TOUCHING):
            yield {"factor": factor, "multipliers": rows.multipliers(y)}
