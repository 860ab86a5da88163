"""Which trees a problem gets, and how they and the search for points share the time."""

import collections
import contextlib
import dataclasses

import jax
import numpy as np

from jaxtraj.base.trees import Array
from jaxtraj.core.flat import Tolerances
from jaxtraj.core.problem import Problem
from jaxtraj.core.scales import with_scales
from jaxtraj.engine.control import current_watch
from jaxtraj.expressions.intervals.arithmetic import Interval
from jaxtraj.expressions.intervals.contractor import Contractor
from jaxtraj.expressions.intervals.reading import box_of, contractor_of
from jaxtraj.proofs.certificate.region import QuadraticRegion
from jaxtraj.proofs.certificate.rules import Rules
from jaxtraj.proofs.conclusion import Proof
from jaxtraj.proofs.finder import Finder
from jaxtraj.proofs.gap import Gap
from jaxtraj.proofs.quadratic.extraction import extract, flattened
from jaxtraj.proofs.quadratic.forms import Quadratic
from jaxtraj.proofs.quadratic.lattice import rounded_up
from jaxtraj.proofs.tree.batch import BoundingMethod, Contraction, widths
from jaxtraj.proofs.tree.linear import Linear
from jaxtraj.proofs.tree.mean_value import MeanValue
from jaxtraj.proofs.tree.search import Tree
from jaxtraj.proofs.tree.semidefinite import Convex, Semidefinite

# Beyond these sizes, a quadratic problem gets semidefinite programs alone, and any other no mean-value forms.
_MOST_PRODUCTS, _MOST_QUADRATIC_TERMS = 600, 20_000
_MOST_SLOPES = 300_000
_STARTS = 64
_MOST_RESTARTS = 6  # A better value starts new trees, and an unbounded objective would do so for ever.

# In estimated seconds of work.
_HEAD_START = 0.25  # The first tree works alone for this long, which proves most small problems.
_LEADERS_SHARE = 4  # The tree with the best bound gets this many times the work of another.
_SEARCH_SHARE = 0.15  # Local searches get this fraction of the trees' work.
_SEARCH_FACTOR_IF_INFEASIBLE = 3  # Searches come this many times as often while no point is feasible.
# The first search for a point that uses the tolerance. Another follows each time the work has tripled.
_FIRST_WIDE_SEARCH = 0.1
_GLOBAL_SEARCHES = {1.5: 2, 10.0: 6}  # After so much work, so many rounds of `Auto`.


def read(problem: Problem, tolerances: Tolerances) -> tuple[Quadratic | None, Contractor | None]:
    """The problem's coefficients and its expressions, where each is of use. At least one is."""
    flat, forms = flattened(problem).replace(tolerances=tolerances), None
    with contextlib.suppress(ValueError):
        forms = extract(problem, tolerances)
    if forms is None:
        return None, contractor_of(flat, None)
    products = np.unique((forms.i * (forms.size + 1) + forms.j)[forms.i > 0])
    is_small = len(products) <= _MOST_PRODUCTS and len(forms.row) <= _MOST_QUADRATIC_TERMS
    if np.any(forms.restates[1:] < 0) and is_small:
        with contextlib.suppress(ValueError):
            return forms, contractor_of(flat, None)
    return forms, None


def gap_of(problem: Problem, share: float, tolerances: Tolerances) -> Gap:
    """The gap that a proof of the problem must close, with the problem as the prover reads it."""
    forms, expressions = read(problem, tolerances)
    flat = problem.differentiable()
    flat = flat.replace(tolerances=dataclasses.replace(tolerances, optimality=flat.tolerances.optimality))
    return Gap(with_scales(jax.device_get(flat)), share, forms, expressions)


class Prover:
    """No one kind of bound suits every problem, so trees of different methods take turns until one closes."""

    def __init__(self, problem: Problem, gap: Gap, key: Array, is_alone: bool = True) -> None:
        """Unless it `is_alone`, a search runs beside it, and it makes none of its own."""
        self.problem, self.forms, self.expressions = problem, gap.forms, gap.contractor
        self._box = box_of(gap.flat)
        self.finder = Finder(problem, self.expressions or self._box, self.forms, gap, key)
        self.counts: collections.Counter[str] = collections.Counter(
            nodes=0, lp_iterations=0, sdp_iterations=0
        )
        self.trees: list[Tree] = []
        self._work, self._global_searches = 0.0, dict(_GLOBAL_SEARCHES) if is_alone else {}
        self._is_alone = is_alone
        self._targets: list[float] = []  # The target at each start of new trees.
        self._least_target = np.inf  # The least that the trees have worked with since they started.
        self._wide_search_due = _FIRST_WIDE_SEARCH if is_alone else np.inf
        self._points = np.zeros((0, gap.flat.size))  # The most promising of the last round.

    @property
    def bound(self) -> float:
        """The best that a tree proves."""
        bound = max(tree.bound for tree in self.trees)
        return bound if self.forms is None else rounded_up(self.forms, bound, self.finder.unit)

    @property
    def _search_factor(self) -> int:
        return _SEARCH_FACTOR_IF_INFEASIBLE if self.finder.x is None else 1

    def begin(self) -> None:
        """Look for a first point, and bound the whole box. This gives some bound even with no time left."""
        finder = self.finder
        contractor, x0 = finder.contractor, finder.flat.x0
        z = contractor.limits.copy()
        for _ in range(3):
            contractor.narrow(z)
        if self._is_alone and (finder.x is None or finder.solution is None):
            z = z[: contractor.size, 0]
            finder.search(np.vstack([z.middle() if x0 is None else x0, _starts_in(z, finder.generator)]))
        self._start_trees()

    def _start_trees(self) -> None:
        finder, points, expressions = self.finder, self.finder.points, self.expressions
        trees, tolerances = [], finder.flat.tolerances
        self._targets.append(finder.target)
        self._least_target = np.inf
        whole = None if self.forms is None else QuadraticRegion.whole(self.forms)

        def quadratic(part: BoundingMethod) -> Tree:
            rules = Rules(self.problem, self._box, tolerances, whole)
            return Tree(rules, [part], finder, cuts_at_target=False)

        if points is not None:
            trees.append(quadratic(Convex(points)))
        if expressions is not None:
            rules = Rules(self.problem, expressions, tolerances)
            trees.append(Tree(rules, [Contraction(), Linear(rules, finder, self.counts)], finder))
        if points is not None:
            trees.append(quadratic(Semidefinite(points, finder, self.counts)))
        elif expressions is not None and expressions.count * len(expressions.outputs) <= _MOST_SLOPES:
            rules = Rules(self.problem, expressions, tolerances)
            trees.append(Tree(rules, [Contraction(), MeanValue(expressions)], finder))
        trees[-1].work = _HEAD_START
        self.trees += trees
        self._grow(trees[0])

    def advance(self) -> bool:
        """Do one more piece of work, if any is left that can help."""
        finder, watch, bound = self.finder, current_watch(), self.bound
        if bound >= finder.target or (finder.is_unbounded and bound == -np.inf) or watch.should_stop():
            return False
        growing = [tree for tree in self.trees if not tree.is_finished]
        # A better point may have a narrower gap, and so a higher target than one that a tree has reached.
        if len(growing) < len(self.trees) and finder.is_proven_by(bound):
            return False
        is_outdated = bound >= self._least_target
        is_boxed = finder.points is not None and finder.points.has_only_a_box
        due = min(self._global_searches, default=np.inf)
        if self._wide_search_due < np.inf and (self._work >= self._wide_search_due or not growing):
            self._wide_search_due = 3 * self._work if growing else np.inf
            finder.search_within_tolerance(self._points)
        elif due < np.inf and not is_boxed and (self._work * self._search_factor >= due or not growing):
            finder.search_globally(self._global_searches.pop(due), watch.seconds_left() / 4)
        elif growing and not (is_outdated and self._may_restart()):
            leader = max(growing, key=lambda tree: tree.bound)
            share = _LEADERS_SHARE if self._work > 2 * _HEAD_START else 1
            self._grow(min(growing, key=lambda tree: tree.work / (share if tree is leader else 1)))
        elif self._may_restart():
            self.trees = [max(self.trees, key=lambda tree: tree.bound)]
            self._start_trees()  # A better value may bound what was open, or need a narrower gap.
        else:
            return False
        return True

    def _may_restart(self) -> bool:
        target = self.finder.target
        is_new = target < self._targets[-1] or target > self._least_target
        is_new = is_new and len(self._targets) < _MOST_RESTARTS
        return is_new and not any(tree.is_full for tree in self.trees)

    def _grow(self, tree: Tree) -> None:
        finder, batch = self.finder, tree.grow()
        self._least_target = min(self._least_target, batch.target)
        self._work += batch.work
        self.counts["nodes"] += len(batch.notes)
        if len(batch.points) and self.bound < finder.target:
            self._points = batch.points[:4]
            finder.offer(batch.points)
            is_due = finder.work < _SEARCH_SHARE * self._work * self._search_factor
            if self._is_alone and (is_due or batch.is_root):
                others = finder.generator.permutation(batch.points[4:])
                finder.search(np.vstack([batch.points[:4], others]))

    def proof(self) -> Proof:
        """That of the best tree, as it stands."""
        tree = max(self.trees, key=lambda tree: tree.bound)
        contractor, z = tree.cover.rules.contractor, self.finder.contractor.limits.copy()
        self.finder.contractor.cut_off(z, self.finder.value)
        self.finder.contractor.narrow(z)
        is_open = np.isinf(z.high - z.low)[: contractor.size, 0]
        nodes = 0 if contractor is self._box else contractor.count
        return Proof(self.bound, tree.rounds, is_open, nodes, self.finder.unit)


def _starts_in(z: Interval, generator: np.random.Generator) -> np.ndarray:
    """Random points of a box. Every other one keeps away from the sides that lie very far out."""
    near = np.clip(0, z.low, z.high)
    reach = np.array([np.minimum(widths(z), 2 * np.maximum(np.abs(near), 1)), widths(z) / 2])
    starts = np.array([near, z.middle()]) + reach * generator.uniform(-1, 1, (_STARTS // 2, 2, len(near)))
    reflected = np.where(starts < z.low, 2 * z.low - starts, 2 * z.high - starts)
    return np.where((starts < z.low) | (starts > z.high), reflected, starts).reshape(_STARTS, -1)
