"""Whether a batch of starts runs on the host or is compiled.

Work is counted, and priced in the seconds of a typical core. No clock is read, but for a time limit, so a
program makes the same choices each time that it is run. As in renting skis, we compile once the host has cost
about as much more than compiled code as compiling would.
"""

import dataclasses
import math
from typing import NamedTuple

from jaxtraj import backend
from jaxtraj.backend.compiling import Static, split
from jaxtraj.backend.forks import can_compile
from jaxtraj.base.caches import cached
from jaxtraj.core.flat import FlatProblem
from jaxtraj.core.method import LocalMethod
from jaxtraj.engine.control import current_watch
from jaxtraj.engine.host_loop import Work, lanes_on_host
from jaxtraj.expressions.table import tables_of
from jaxtraj.expressions.tape import tape_of
from jaxtraj.nonsmooth.avoiding import is_tried_unsmoothed
from jaxtraj.symbolic.kinks.sites import survey
from jaxtraj.symbolic.opaque.parts import calls

_USUAL_WORK = Work(group_steps=60, lane_steps=25)  # Of one group, and of one start.
_TIME_TO_SPARE = 3  # Compiling cannot be cut short, so the time left must cover this many times the estimate.


class Prices(NamedTuple):
    """Estimated seconds."""

    group_step: float  # On the host, whatever the number of lanes.
    lane_step: float
    compiled_step: float  # Of one lane.
    compiling: float

    @classmethod
    def of(cls, problem: FlatProblem) -> "Prices":
        """Those of `InteriorFlow`, from the problem's structure."""
        size, rows, program = problem.size, problem.rows, problem.functions.program
        if calls(program):  # Loops and black boxes take their own time, whoever calls them.
            return cls(0, 0, 0, math.inf)
        has_kinks = survey(program).has_sites and not is_tried_unsmoothed(problem)  # Smoothing has no tape.
        tape = tape_of(program) if size <= 1000 and not has_kinks else None
        stages = tape.stages if tape else len(program) + 100 * has_kinks
        derivatives = (5 if tape else 2 * min(size + 2, 50)) * (program.work() + size)
        dense, on_host = min(size, 1000), 4 * tables_of(tape).derivatives.work if tape else 3 * derivatives
        where, dives = backend.current(), 1.5 if problem.integers else 1
        return cls(
            group_step=(8e-4 + 2e-5 * stages + 1.5e-5 * min(size, 24)) * dives,
            lane_step=1e-9 * (300 * (size + rows) + 12 * dense * (2 * dense + rows) + on_host),
            compiled_step=1e-9 * (20 * dense**2 + derivatives) / where.speed,
            compiling=(3 + 0.03 * stages + 0.03 * min(size, 200)) * dives * where.compile_time,
        )

    def compiled(self, work: Work) -> float:
        """How long some work takes compiled."""
        return work.group_steps * backend.current().step_latency + work.lane_steps * self.compiled_step

    def lost_on_host(self, work: Work) -> float:
        """How much longer some work takes on the host than compiled."""
        of_groups = work.group_steps * max(self.group_step - backend.current().step_latency, 0)
        return of_groups + work.lane_steps * (self.lane_step - self.compiled_step)


@dataclasses.dataclass
class Account:
    """What this process has spent on one method, one structure of problem and one number of starts."""

    prices: Prices
    usual: Work  # The last batch's work, which foretells the next one's.
    lost: float = 0.0
    is_compiled: bool = False
    is_repeated: bool = False  # Whether a call has asked to be compiled, and so gets the quickest code.

    def should_compile(self, method: LocalMethod) -> bool:
        """Decide for the next batch."""
        watch = current_watch()
        if not method.runs_on_host:
            wanted = True
        elif watch.compile is not None:
            wanted = watch.compile
        elif not can_compile():
            wanted = False
        else:
            pays = self.lost + self.prices.lost_on_host(self.usual) > self.prices.compiling
            wanted = self.is_compiled or (
                pays and watch.seconds_left() > _TIME_TO_SPARE * self.prices.compiling
            )
        self.is_compiled |= wanted
        self.is_repeated |= bool(watch.compile)
        return wanted

    def charge(self, work: Work) -> None:
        """Enter a batch that ran on the host."""
        if current_watch().cut_short is None:
            self.usual = work
        self.lost += self.prices.lost_on_host(work)


def account_of(method: LocalMethod, problem: FlatProblem, count: int) -> Account:
    """The account that a batch of `count` starts belongs to."""
    accounts = _accounts(split((method, problem.replace(x0=None)))[1], backend.current())
    if count not in accounts:
        groups = -(-count // lanes_on_host(problem))
        usual = Work(groups * _USUAL_WORK.group_steps, count * _USUAL_WORK.lane_steps)
        accounts[count] = Account(Prices.of(problem) if method.runs_on_host else Prices(0, 0, 0, 0), usual)
    return accounts[count]


@cached
def _accounts(_structure: Static, _backend: backend.Backend) -> dict[int, Account]:
    return {}
