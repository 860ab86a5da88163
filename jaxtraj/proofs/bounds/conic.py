"""The semidefinite relaxation of a node, handed straight to SCS."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxtraj.engine.control import current_watch
from jaxtraj.proofs.bounds.relaxation import Cuts, MonomialRows, keys_of

_INFEASIBLE, _INTERRUPTED = (-2, -7), -5  # SCS's statuses.


class Relaxed(NamedTuple):
    """What SCS returned. None of it is trusted."""

    cuts: Cuts
    y: np.ndarray  # The multipliers of the cuts, or a ray of them if `is_infeasible`.
    moments: np.ndarray | None  # `Z`, which stands for `z zᵀ`.
    dual: np.ndarray  # The matrix of the Lagrangian.
    value: float
    is_infeasible: bool
    is_converged: bool
    iterations: int


def limits(accuracy: float, iterations: int) -> dict[str, float | str]:
    """SCS's settings for an accuracy, a number of iterations and the time that is left."""
    seconds = float(np.clip(current_watch().seconds_left(), 1e-3, 1e9))
    return {
        "eps_abs": accuracy,
        "eps_rel": accuracy,
        "max_iters": iterations,
        "time_limit_secs": seconds,
        "linear_solver": "qdldl",
        "adaptive_diag_scale": False,  # With it, these degenerate programs take many times the iterations.
    }


def heed_interrupt(info: dict[str, object]) -> None:
    """SCS catches Ctrl-C itself, so pass it on."""
    if info["status_val"] == _INTERRUPTED:
        current_watch().interrupted = True


def solve_relaxation(
    rows: MonomialRows,
    accuracy: float,
    iterations: int,
    warm: Relaxed | None = None,
    cost: np.ndarray | None = None,
) -> Relaxed:
    """Minimise the objective, or the matrix `cost` of monomials, over the rows and `Z ⪰ 0`."""
    import scs

    relaxation, width = rows.relaxation, rows.relaxation.width
    lifted = np.flatnonzero(relaxation.is_lifted)
    left, right = (lifted[side] for side in np.triu_indices(len(lifted)))  # The order of SCS's cone.
    linear = np.flatnonzero(relaxation.is_live & ~relaxation.is_lifted)
    i, j = np.append(left, 0 * linear), np.append(right, linear)
    column = np.zeros(width**2, int)
    column[i * width + j] = np.arange(len(i))
    order, weight = np.argsort(~rows.is_equality, kind="stable"), np.where(left == right, 1, np.sqrt(2))
    lines = rows.matrix[order]
    entries = np.append(lines.data, -weight)
    indices = np.append(column[rows.monomials[lines.indices]], np.arange(len(left)))
    indptr = np.append(lines.indptr, lines.nnz + 1 + np.arange(len(left)))
    matrix = sparse.csr_array((entries, indices, indptr), shape=(len(order) + len(left), len(i))).tocsc()
    c = np.zeros(len(i))
    c[column[rows.monomials]] = rows.objective
    c = c if cost is None else cost[i, j]
    equalities = int(rows.is_equality.sum())
    data = {"A": matrix[:, 1:], "b": -matrix[:, :1].toarray()[:, 0], "c": c[1:]}
    cone = {"z": equalities, "l": len(order) - equalities, "s": [len(lifted)]}
    start = {}
    if warm is not None and warm.moments is not None:
        x = warm.moments[i, j][1:]
        slack = data["b"] - data["A"] @ x
        slack[: len(order)] = np.where(rows.is_equality[order], 0, np.maximum(slack[: len(order)], 0))
        earlier_y = np.append(_carried(warm, rows.cuts)[order], warm.dual[left, right] * weight)
        start = {"x": x, "s": slack, "y": earlier_y}
    # In the unit box the best balance of SCS's residuals is known, and its own search only loses time.
    is_open = bool(relaxation.frame.is_open.any())
    balance = {"scale": 0.7 / len(lifted), "adaptive_scale": is_open}
    try:
        solver = scs.SCS(data, cone, verbose=False, **balance, **limits(accuracy, iterations))
    except ValueError:  # It could not factorise, or there is no variable left.
        return Relaxed(
            rows.cuts, np.zeros(len(order)), None, np.zeros((width, width)), -np.inf, False, False, 0
        )
    result = solver.solve(warm_start=bool(start), **start)
    info, y, duals = result["info"], np.zeros(len(order)), np.nan_to_num(result["y"], posinf=0, neginf=0)
    heed_interrupt(info)
    y[order] = duals[: len(order)]
    moments, dual = np.zeros((2, width, width))
    moments[i, j] = moments[j, i] = np.append(1.0, result["x"])
    dual[left, right] = duals[len(order) :] / weight
    is_solved = info["status_val"] > 0 and np.abs(moments).max() < 1e30
    value = (c[0] + info["pobj"]) * rows.scale
    is_infeasible, is_converged = info["status_val"] in _INFEASIBLE, info["status_val"] == 1
    moments = moments if is_solved else None
    return Relaxed(rows.cuts, y, moments, dual, value, is_infeasible, is_converged, info["iter"])


def _carried(warm: Relaxed, cuts: Cuts) -> np.ndarray:
    """The earlier multipliers of those cuts that are still there."""
    y = np.zeros(len(cuts))
    _, old, new = np.intersect1d(keys_of(warm.cuts), keys_of(cuts), True, True)
    y[new] = warm.y[old]
    return y
