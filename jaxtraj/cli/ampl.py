"""AMPL's solver protocol: `jaxtraj STUB -AMPL` reads STUB.nl and writes STUB.sol."""

import argparse
import math
import os
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

import jaxtraj
from jaxtraj.cli import methods, solve
from jaxtraj.core.solution import Solution
from jaxtraj.core.status import Status, StoppedBy
from jaxtraj.formats import nl
from jaxtraj.formats.nl import sol

_VALUED = ("method", "starts", "seed", "time_limit", "tol", "feasibility_tol")
_SWITCHES = ("ignore_start", "certify", "compile")
_SYNONYMS = {"timelim": "time_limit", "timelimit": "time_limit"}  # What other AMPL solvers call it.
_TRUTH = {"1": True, "true": True, "yes": True, "0": False, "false": False, "no": False}

# Values of `solve_result_num`, of which AMPL and Pyomo read the hundreds.
_SOLVED, _INFEASIBLE, _UNBOUNDED, _FAILURE = 0, 200, 300, 500
_TIME_LIMIT, _STEP_LIMIT, _ACCURACY_LIMIT, _OPEN_GAP = 400, 401, 402, 403


def as_solve(arguments: Sequence[str]) -> list[str]:
    """The `solve` command that `STUB -AMPL name=value ...` stands for."""
    stub, *words = [word for word in arguments if word != "-AMPL"] or [""]
    if not stub or stub.startswith("-"):
        raise ValueError("The form is `jaxtraj STUB -AMPL [name=value ...]`.")
    settings = _settings(os.environ.get("jaxtraj_options", "")) | _settings(" ".join(words))  # noqa: SIM112
    flags = []
    for name, value in settings.items():
        flag = "--" + name.replace("_", "-")
        if name in _VALUED:
            flags.append(f"{flag}={value}")
        elif value.lower() not in _TRUTH:
            raise ValueError(f"The option `{name}` must be 0 or 1, not {value!r}.")
        elif _TRUTH[value.lower()]:
            flags.append(flag)
        elif name == "compile":
            flags.append("--no-compile")
    return ["solve", *flags, stub if stub.lower().endswith(".nl") else f"{stub}.nl"]


def _settings(text: str) -> dict[str, str]:
    """From `name=value` or `name value`. A switch needs no value."""
    words, settings = re.findall(r"""[^\s="']+""", text), {}
    while words:
        written = words.pop(0)
        name = _SYNONYMS.get(name := written.lower().replace("-", "_"), name)
        if name not in _VALUED + _SWITCHES:
            raise ValueError(
                f"There is no option {written!r}. The options are {', '.join(_VALUED + _SWITCHES)}."
            )
        is_bare = not words or words[0].lower() in (*_VALUED, *_SWITCHES, *_SYNONYMS)
        if is_bare and name in _VALUED:
            raise ValueError(f"The option `{name}` needs a value.")
        settings[name] = "1" if is_bare else words.pop(0)
    return settings


def run(options: argparse.Namespace) -> int:
    """The exit code is 0 once the .sol file is written, whatever that says."""
    path = Path(options.target).with_suffix(".sol")
    path.unlink(missing_ok=True)  # An old answer must not pass for this one.
    file, x, y = nl.read_file(options.target), [], []
    if conflict := file.model.conflict():
        code, message = _INFEASIBLE, f"infeasible: {conflict}."
    else:
        problem = file.model.problem(ignore_start=options.ignore_start)
        solution = solve.search(options, problem, methods.choose(options.method, options.starts))
        tolerance = problem.flatten(None, options.feasibility_tol).tolerances.feasibility
        code = _result_code(solution, float(tolerance), options.certify)
        message = f"{solution.status}. {solution.message}"
        if code == _TIME_LIMIT and solution.success:
            message += " The search was cut short, so a better point may exist."
        if math.isfinite(solution.fun):
            message += f" Objective {float(solution.fun):.15g}."
        x = np.asarray(solution.x).tolist()
        y = sol.duals(file, solution.multipliers) if solution.success else []
    message = f"jaxtraj {jaxtraj.__version__}: {message}"
    path.write_text(sol.text(file, message, code, x, y), "utf-8")
    print(message)
    return 0


def _result_code(solution: Solution, tolerance: float, wants_proof: bool) -> int:
    status = solution.status
    if status == Status.unbounded:
        return _UNBOUNDED
    # A search that was cut short says little of whether a better point exists, or any feasible one.
    if solution.stopped_by in (StoppedBy.time_limit, StoppedBy.interrupt) and not solution.certified:
        return _TIME_LIMIT
    if wants_proof and not solution.certified and status in (Status.converged, Status.infeasible):
        return _OPEN_GAP
    if status == Status.converged:
        return _SOLVED
    if status == Status.stalled and solution.violation <= tolerance:
        return _ACCURACY_LIMIT
    codes = {Status.infeasible: _INFEASIBLE, Status.max_steps: _STEP_LIMIT, Status.oscillating: _STEP_LIMIT}
    return codes.get(status, _FAILURE)
