"""The .sol file with which a solver answers an .nl file (Gay, "Hooking Your Solver to AMPL")."""

from collections.abc import Sequence

import numpy as np

from jaxtraj.core.solution import Multipliers
from jaxtraj.formats.nl import NlFile


def duals(file: NlFile, multipliers: Multipliers) -> list[float]:
    """For each constraint, how fast the optimal value changes with its right-hand side."""
    parts = (multipliers.ineq, multipliers.eq)
    ineq, eq = (iter(np.asarray([] if part is None else part).tolist()) for part in parts)
    sense, rates = -1 if file.model.maximize else 1, [0.0] * file.header.constraints
    for row, (constraint, sign) in zip(file.model.rows, file.sources):
        rates[constraint] -= sense * sign * next(eq if row.is_equality else ineq)
    return rates


def text(file: NlFile, message: str, code: int, x: Sequence[float] = (), y: Sequence[float] = ()) -> str:
    """The file's content. `code` is AMPL's `solve_result_num`, and `y` has the duals."""
    header = file.header
    tolerance = [] if header.bound_tolerance is None else [header.bound_tolerance]
    options = [len(header.options) + 2 * len(tolerance), *header.options]
    sizes = [header.constraints, len(y), header.variables, len(x)]
    preamble = [" ".join(message.split()), "", "Options", *options, *sizes, *tolerance]
    lines = [*preamble, *y, *x, f"objno 0 {code}"]
    return "".join(f"{line}\n" for line in lines)
