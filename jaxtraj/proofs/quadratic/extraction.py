"""Read the quadratic forms of a problem from its jaxpr. No function is ever sampled."""

import numpy as np

from jaxtraj.base.rounding import LARGEST_COEFFICIENT, share_of_terms, up
from jaxtraj.base.trees import is_traced
from jaxtraj.core.flat import FlatProblem, Tolerances
from jaxtraj.core.problem import Problem
from jaxtraj.expressions.polynomials.arrays import require_room
from jaxtraj.expressions.polynomials.rules import Interpreter, RoundedInterpreter
from jaxtraj.proofs.quadratic.forms import Quadratic
from jaxtraj.symbolic.walker import Varying

MOST_VARIABLES = 1000


def flattened(problem: Problem) -> FlatProblem:
    """The flat form of a problem that is not traced, and not too large for a proof."""
    if not isinstance(problem, Problem):
        raise TypeError(f"`problem` must be a Problem, not a {type(problem).__name__}.")
    flat = problem.flatten()
    if is_traced((flat.functions, flat.lower, flat.upper)):
        raise ValueError(
            "A proof is made on the host: the problem cannot be traced by `jit`, `vmap` or `grad`."
        )
    if flat.size > MOST_VARIABLES:
        raise ValueError(
            f"A proof takes at most {MOST_VARIABLES} variables, and this problem has {flat.size}."
        )
    return flat


def extract(problem: Problem, tolerances: Tolerances | None = None) -> Quadratic:
    """The coefficients of a quadratic problem. Nothing is compiled.

    With `tolerances`, the rows are widened so that they hold at each point that passes as feasible.

    Raises:
        ValueError: If a function is not quadratic, or the problem is traced or too large.
    """
    flat = flattened(problem)
    require_room(flat.size * flat.rows)
    lower, upper = np.asarray(flat.lower, float), np.asarray(flat.upper, float)
    with np.errstate(all="ignore"):
        # Expanding about 0 would lose a narrow box that lies far away. These subtractions are exact.
        origin = np.where((upper - lower < 1e-2 * np.abs(lower)) & (np.abs(lower) > 100), np.round(lower), 0)
        keys, entry = _terms(problem, flat, Interpreter(flat.size), origin)
        allowance = np.zeros(len(keys))
        if tolerances is not None and flat.rows:
            keys, entry, allowance = _widened(problem, flat, origin, tolerances, keys, entry)
    row, i, j = np.unravel_index(keys, _shape(flat))
    is_equality = np.concatenate([[False], ~flat.is_inequality])
    terms = (row, i, j, np.real(entry).copy(), np.imag(entry).copy())
    return Quadratic(terms, allowance, is_equality, lower - origin, upper - origin, flat.is_integer, origin)


def _shape(flat: FlatProblem) -> tuple[int, int, int]:
    return 1 + flat.rows, 1 + flat.size, 1 + flat.size


def _terms(
    problem: Problem, flat: FlatProblem, reader: Interpreter, origin: np.ndarray, share: float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """The place of each term in an array of `_shape`, in order, and its entry."""
    x = Varying(reader.variables(origin, share), (flat.size,))
    matrix = reader.stack(flat.functions.interpret([x], reader.apply))
    if fault := reader.fault_in(matrix):
        raise ValueError(
            f"{_name(problem, fault[0])} is not quadratic in `x`: it uses {fault[1]}. "
            "The canonical dual needs a quadratic problem; `certify` does not."
        )
    row, i, j, entry = reader.expand(matrix)
    if (wrong := row[~(np.abs(entry) < LARGEST_COEFFICIENT)]).size:
        raise ValueError(
            f"{_name(problem, int(wrong[0]))} has a coefficient that is NaN, "
            f"or beyond {LARGEST_COEFFICIENT:g}."
        )
    return np.ravel_multi_index((row, i, j), _shape(flat)), entry


def _widened(
    problem: Problem,
    flat: FlatProblem,
    origin: np.ndarray,
    tolerances: Tolerances,
    keys: np.ndarray,
    entry: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The terms, with the rows' constants and those that cancel, and the allowance of each."""
    # To allow a share of each term `|x ∂row/∂x|` is to allow that share as an error in each variable.
    others, rounded = _terms(problem, flat, RoundedInterpreter(flat.size), origin, share_of_terms(tolerances))
    constants = np.ravel_multi_index((np.arange(1, 1 + flat.rows), 0, 0), _shape(flat))
    is_of_a_row = others >= constants[0]
    every = np.unique(np.concatenate([keys, others[is_of_a_row], constants]))
    entries, allowance = np.zeros(len(every), complex), np.zeros(len(every))
    entries[np.searchsorted(every, keys)] = entry
    allowance[np.searchsorted(every, others[is_of_a_row])] = np.imag(rounded[is_of_a_row])
    allowance[np.searchsorted(every, constants)] += float(tolerances.feasibility)
    return every, entries, up(allowance)


def _name(problem: Problem, row: int) -> str:
    argument = "fun" if row == 0 else "ineq" if row <= problem.shapes.ineq.size else "eq"
    label = getattr(getattr(problem, argument), "__name__", "<lambda>")
    title = f"`{argument}`" if label in ("<lambda>", argument) else f"`{argument}` ({label})"
    return title if row == 0 else f"{title}, at {problem.shapes.row_name(row - 1)},"
