"""Norms such as `sqrt(1 + u**2)`, which look like kinks but which a constant keeps away from zero."""

import jax.numpy as jnp
import numpy as np

from jaxtraj.base.trees import Array, is_traced
from jaxtraj.core.evaluation import at_points
from jaxtraj.core.flat import FlatProblem
from jaxtraj.core.sparse import is_sparse
from jaxtraj.linalg.operators import probes
from jaxtraj.symbolic.kinks import sites
from jaxtraj.symbolic.kinks.forms import Site

# As a fraction of the largest member. A smaller constant is only there to avoid 0 / 0.
_LEAST_CONSTANT = 0.01


def has_only_blunt_kinks(problem: FlatProblem) -> bool:
    """Whether each kink of a sparse problem is a norm with a sizeable constant member, and so no kink.

    It is False for other problems, since their code may be compiled, and used again with other numbers.
    """
    functions = problem.functions
    if is_traced(problem) or not is_sparse(functions) or sites.survey(functions.program).has_switches:
        return False
    anchor = problem.clip(np.zeros_like(problem.lower) if problem.x0 is None else problem.x0)
    steps = abs(probes(problem.size, problem.dtype, 2)) * problem.lengths(anchor) / 4
    points = anchor + problem.inwards(anchor, steps)
    found = at_points(members_of_norms, problem, points, 2)
    return all(members is not None and _is_blunt(*members) for members in found)


def _is_blunt(here: np.ndarray, there: np.ndarray) -> np.bool_:
    """Whether each norm has a sizeable member that is the same at two points."""
    constant = np.where(here == there, abs(here), 0).max(-1)
    return (constant > _LEAST_CONSTANT * abs(here).max(-1)).all()


def members_of_norms(problem: FlatProblem, x: Array) -> list[Array | None]:
    """For each site, its members if it is a norm or an `abs`."""
    found = []

    def visit(site: Site) -> tuple[Array, bool]:
        found.append(site.members if site.count is None and site.switch is None else None)
        return jnp.zeros_like(site.members[..., 0]), False

    sites.evaluate(problem.functions, x, visit)
    return found
