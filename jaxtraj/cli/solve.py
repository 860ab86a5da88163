"""`jaxtraj solve`."""

import argparse
import contextlib
import json
import math
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, SupportsFloat

import numpy as np

import jaxtraj
from jaxtraj.cli import methods, targets
from jaxtraj.core.method import Method
from jaxtraj.core.problem import Problem
from jaxtraj.core.solution import Solution
from jaxtraj.core.status import StoppedBy

FORMAT = 1

_SHARE_BEFORE_PROOF = 1 / 3  # Of the time limit. The proof goes on searching as it branches.
_USUAL_STARTS = 1024
_MOST_RECORDED_NUMBERS = 20_000  # Variables times starts: past this, paths would take gigabytes.


def run(options: argparse.Namespace) -> int:
    """Solve, prove and draw as the options ask. Whatever is refused is refused before the search."""
    method = methods.choose(options.method, options.starts)
    draw = None if options.plot is None else _drawing(Path(options.plot))
    target = targets.load(options.target, options.ignore_start)
    problem = target.problem
    if draw and len(problem.names) * (options.starts or _USUAL_STARTS) <= _MOST_RECORDED_NUMBERS:
        method = methods.recording(method)
    solution = search(options, problem, method)
    if options.json:
        print(json.dumps(_result(target, solution, time.monotonic() - options.began), allow_nan=False))
    else:
        print(solution)
    if draw:
        draw(problem, solution)
    return 0 if solution.success else 1


def search(options: argparse.Namespace, problem: Problem, method: Method) -> Solution:
    """The solution, with its proof if the options ask for one."""
    if options.certify:
        from jaxtraj.proofs import require_provable

        require_provable(problem)
    shows_progress = sys.stderr.isatty() and not options.json

    def limit(share: float = 1.0) -> dict[str, Any]:
        if options.time_limit is None:
            return {}
        return {"time_limit": share * max(options.began + options.time_limit - time.monotonic(), 0)}

    with contextlib.redirect_stdout(sys.stderr):  # Standard output is for the result alone.
        solution = jaxtraj.solve(
            problem,
            method=method,
            key=None if options.seed is None else _key(options.seed),
            tol=options.tol,
            feasibility_tol=options.feasibility_tol,
            compile=options.compile,
            progress=shows_progress,
            **limit(_SHARE_BEFORE_PROOF if options.certify else 1.0),
        )
        if options.certify and not solution.certified and solution.stopped_by != StoppedBy.interrupt:
            solution = jaxtraj.certify(
                problem, solution, feasibility_tol=options.feasibility_tol, progress=shows_progress, **limit()
            )
    return solution


def _key(seed: int) -> Any:
    """The data of `jax.random.key(seed)`, which would compile."""
    return np.array(divmod(seed % 2**64, 2**32), np.uint32)


def _result(target: targets.Target, solution: Solution, seconds: float) -> dict[str, object]:
    values = target.values(solution.shapes.x.flatten(solution.x, float), float(solution.fun))
    return {
        "format": FORMAT,
        "status": str(solution.status),
        "success": bool(solution.success),
        "message": solution.message,
        "stopped_by": str(solution.stopped_by),
        "fun": _number(solution.fun),
        "violation": _number(solution.violation),
        "x": {name: _number(value) for name, value in values.items()},
        "bound": _number(solution.bound),
        "certified": bool(solution.certified),
        "certificate": None if solution.certificate is None else solution.certificate.to_dict(),
        "seconds": round(seconds, 3),
    }


def _number(value: SupportsFloat) -> float | None:
    return float(value) if math.isfinite(value) else None


def _drawing(path: Path) -> Callable[[Problem, Solution], None]:
    """What saves the picture, once it is clear that it can be saved."""
    try:
        from jaxtraj import plot
    except ImportError as error:
        raise ValueError(str(error)) from None
    from matplotlib import pyplot

    if path.suffix.lower() not in (".png", ".svg", ".pdf", ".jpg", ".jpeg"):
        raise ValueError(f"`--plot` needs a name that ends in .png, .svg, .pdf or .jpg, not {str(path)!r}.")
    if not path.parent.is_dir():
        raise ValueError(f"`--plot` cannot write to {str(path.parent)!r}: there is no such folder.")
    pyplot.switch_backend("agg")

    def draw(problem: Problem, solution: Solution) -> None:
        figure = plot.overview(problem, solution)
        figure.savefig(path, dpi=110)
        pyplot.close(figure)

    return draw
