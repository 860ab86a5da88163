"""What a solve owes to functions and variables that the search saw only in part."""

import contextlib
import dataclasses
import importlib
from collections.abc import Iterator

import jax

from jaxtraj.backend.blas import one_thread
from jaxtraj.base.trees import is_traced
from jaxtraj.core.flat import FlatProblem
from jaxtraj.core.problem import Problem
from jaxtraj.core.solution import Solution
from jaxtraj.core.sparse import is_sparse
from jaxtraj.core.status import Status
from jaxtraj.symbolic.numeric.linear import ONE_BY_ONE
from jaxtraj.symbolic.opaque import parts
from jaxtraj.symbolic.opaque.memory import remembering

# BLAS takes one thread by itself below the first of each pair, and gains from more beyond the second.
_ORDERS, _NUMBERS = (64, 1000), (4096, 1e7)


@contextlib.contextmanager
def evaluating(problem: FlatProblem) -> Iterator[None]:
    """The block in which a solve outside `jit` calls the problem's functions, loops and black boxes."""
    with remembering(parts.sources(problem.functions.program)), _blas_threads(problem):
        yield


def _blas_threads(problem: FlatProblem) -> contextlib.AbstractContextManager[None]:
    program = problem.functions.program
    is_tiny = problem.size + problem.rows < _ORDERS[0] and program.work() < _NUMBERS[0]
    is_large = program.work() > _NUMBERS[1] or (
        problem.size > _ORDERS[1] and not is_sparse(problem.functions)
    )
    if is_tiny or is_large:
        return contextlib.nullcontext()
    if problem.size >= _ORDERS[0] or not program.operations.isdisjoint(ONE_BY_ONE):
        importlib.import_module("scipy.linalg")  # A step would load its BLAS, too late to be limited.
    return one_thread()


def handed_over(problem: Problem, flat: FlatProblem, solution: Solution) -> Solution:
    """With the leaves that were held, and the derivatives used. A function that always failed raises here."""
    modes = dict.fromkeys(call.source.mode for call in parts.calls(flat.functions.program))
    if not modes and not problem.shapes.x.held:
        return solution
    x = problem.shapes.x.whole(solution.x)
    if modes and not is_traced(solution) and solution.status == Status.nonfinite:
        for function in filter(None, (problem.fun, problem.ineq, problem.eq)):
            jax.block_until_ready(function(x, *problem.args))
    return dataclasses.replace(solution, x=x, derivatives="; ".join(modes))
