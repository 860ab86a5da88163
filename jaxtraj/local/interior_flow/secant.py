"""`InteriorFlow` on loops and black boxes, whose second derivatives it learns from their first ones.

A *part* is such a loop or black box within the user's function. Each output of a part has its own Hessian
estimate, with symmetric rank-one (SR1) updates. So a linear row stays linear, the multipliers weigh the rows
as they are now, and what is outside the parts keeps its exact curvature. To *measure* the Hessians is to take
differences of the gradients instead. Lanes are on the last axis.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtraj.base.trees import Array, Namespace, choose, namespace
from jaxtraj.core.batch import Batch, DerivedBatch
from jaxtraj.core.flat import FlatProblem, lengths
from jaxtraj.core.method import LocalMethod, WrappingMethod
from jaxtraj.core.status import RUNNING, Status
from jaxtraj.local.interior_flow.kinks import SmoothedState
from jaxtraj.local.interior_flow.state import Iterate, ProblemData, next_point
from jaxtraj.nonsmooth.stationarity import confirmed
from jaxtraj.symbolic.opaque import parts
from jaxtraj.symbolic.opaque.compiled import DIFFERENCES
from jaxtraj.symbolic.opaque.primitive import LARGEST_HESSIAN, Call

_Estimate = tuple[Array, list[tuple[Array, Array]], Array]  # A point, each part's value and Jacobian, and W.

_MOST_ENTRIES = 2**16  # A part whose matrices would have more shares one, that of its weighted sum.
_LEAST_COSINE = 1e-2  # Below this a rank-one update would be huge, so Powell's (PSB) is taken instead.
_NOISE = {False: 1e-13, True: 1e-7}  # Of first derivatives in float64: exact ones, and differences.
_PATIENCE = 8  # Steps without progress, after which the matrices are measured.
_SHORT = 2e-3  # In lengths. Over such a step, an adaptive loop's slopes are more accurate than its values.
_NEAR = 1e-3  # How far, in lengths, a measurement holds.


def for_parts(method: LocalMethod, problem: FlatProblem) -> LocalMethod:
    """The method that runs in place of `method` on this problem."""
    if problem.size > LARGEST_HESSIAN or not parts.calls(problem.functions.program):
        return method
    return SecantFlow(method, max_steps=method.max_steps, record=method.record)


class _PartModel(NamedTuple):
    value: Array
    jacobian: Array
    hessians: Array


class SecantState(NamedTuple):
    """The state of `flow`, and what is known of the parts at the last point."""

    flow: Iterate | SmoothedState
    point: Array
    parts: list[_PartModel]
    measured_at: Array
    must_measure: Array  # Whether the next step measures the Hessians.
    counts: Array  # Of new points, measurements, and the sampled test's gradients.

    @property
    def x(self) -> Array:
        """The point."""
        return self.flow.x


class SecantFlow(WrappingMethod[SecantState]):
    """Takes the steps of `local` with estimated curvature, which is measured before a lane converges."""

    def lanes(self, problem: FlatProblem) -> int:
        """Few, since the parts take the lanes one by one."""
        return min(self.local.lanes(problem), 8)

    def init_lanes(self, batch: Batch, x: Array) -> SecantState:
        """No curvature is known."""
        xp, (size, count) = batch.xp, x.shape

        def blank(rows: int) -> _PartModel:
            shapes = [(rows,), (rows, size), (rows if rows * size**2 <= _MOST_ENTRIES else 1, size, size)]
            return _PartModel(*(xp.zeros((*shape, count), x.dtype) for shape in shapes))

        known = [blank(call.source.size) for call in parts.calls(batch.problem.functions.program)]
        flow, nowhere = self.local.init_lanes(batch, x), xp.full_like(x, np.nan)
        must_measure, counts = xp.zeros(count, bool), xp.zeros((3, count), np.int32)
        return SecantState(flow, nowhere, known, nowhere, must_measure, counts)

    def step_lanes(self, batch: Batch, state: SecantState) -> SecantState:
        """Learn from the last step, and take the next."""
        xp, data, calls = batch.xp, ProblemData.of(batch), parts.calls(batch.problem.functions.program)
        before = _innermost(state.flow)
        x = next_point(data, before)
        length = lengths(x, data.lower, data.upper, data.units)
        found = batch.map(_first_order, x, before.multipliers)
        known = [
            _PartModel(value, jacobian, _updated(xp, call, old, jacobian, weights, x - state.point, length))
            for call, old, (value, jacobian, weights) in zip(calls, state.parts, found)
        ]
        is_given = [call.source.knows((0, 0)) for call in calls]
        if xp is not np or state.must_measure.any() or any(is_given):
            measured = batch.map(_second_order, x, state.must_measure)
            for place, (part, hessians, (*_, weights)) in enumerate(zip(known, measured, found)):
                hessians = hessians if len(hessians) == len(part.hessians) else _summed(hessians, weights)
                hessians = xp.where(xp.isfinite(hessians), hessians, part.hessians)
                known[place] = part._replace(hessians=hessians)
        hessian = sum(
            _summed(part.hessians, weights)[0] if len(part.hessians) == len(weights) else part.hessians[0]
            for part, (*_, weights) in zip(known, found)
        )
        anchors = [(part.value, part.jacobian) for part in known]
        estimated = DerivedBatch(batch, _estimated, (x, anchors, xp.nan_to_num(hessian)))
        flow = self.local.step_lanes(estimated, state.flow)

        # The test allows for curvature, so an estimate that is too large would loosen it.
        after, measured_at = _innermost(flow), xp.where(state.must_measure, x, state.measured_at)
        trusted = (abs(x - measured_at) <= _NEAR * length).all(0) | all(is_given)
        doubted = (before.status == RUNNING) & (after.status == Status.converged) & ~trusted
        measure = doubted | (~trusted & (after.idle_steps % _PATIENCE == _PATIENCE - 1))
        flow, samples = _with_kinks_tested(batch, choose(doubted, state.flow, flow), before.status == RUNNING)
        counts = state.counts + xp.stack([(x != state.point).any(0), state.must_measure, samples])
        return SecantState(flow, x, known, measured_at, measure, counts.astype(np.int32))

    def test(self, problem: FlatProblem, state: SecantState) -> Array:
        """The step has made the test."""
        return self.local.test(problem, state.flow)

    def result(self, problem: FlatProblem, state: SecantState) -> tuple[Array, Array | None]:
        """The point and its multipliers."""
        return self.local.result(problem, state.flow)

    def series(self, problem: FlatProblem, state: SecantState) -> dict[str, Array]:
        """Those of `local`."""
        return self.local.series(problem, state.flow)

    def counts(self, problem: FlatProblem, state: SecantState, steps: Array) -> dict[str, Array]:
        """Differences count as forward ones, though some are central."""
        points, measurements, samples = state.counts
        sources = [call.source for call in parts.calls(problem.functions.program)]
        size = max(source.variables_read(problem.size) for source in sources)
        gradients = points + size * measurements + samples
        differenced = any(source.mode == DIFFERENCES for source in sources)
        values = 1 + steps + differenced * (size * gradients + gradients - points)
        own = {"fun_evals": values, "grad_evals": gradients, "hessian_evals": measurements}
        return self.local.counts(problem, state.flow, steps) | own


def _innermost(state: Iterate | SmoothedState) -> Iterate:
    return state.flow if isinstance(state, SmoothedState) else state


def _with_kinks_tested(
    batch: Batch, state: Iterate | SmoothedState, ran: Array
) -> tuple[Iterate | SmoothedState, Array]:
    """A kink inside a part cannot be smoothed. A lane that stalls may be on one, which sampling can tell."""
    inner = _innermost(state)
    due = ran & (inner.status == Status.stalled)
    if inner is not state or (batch.xp is np and not due.any()):  # Smoothing makes that test itself.
        return state, 0 * inner.status
    x = batch.xp.where(due, inner.x, np.nan)
    status, samples = batch.map(lambda _, *lane: confirmed(*lane), x, inner.multipliers, inner.status, due)
    return inner._replace(status=status), samples


def _first_order(
    _: LocalMethod, problem: FlatProblem, x: Array, y: Array
) -> list[tuple[Array, Array, Array]]:
    """Each part's values, their Jacobian, and the Lagrangian's slopes in them."""

    def lagrangian(offsets: list[Array]) -> tuple[Array, list[tuple[Array, Array]]]:
        found: list[tuple[Array, Array]] = []

        def visit(call: Call, operands: list[Array]) -> Array:
            found.append((call(*operands), call.by(0)(*operands)))
            return found[-1][0] + offsets[len(found) - 1]

        fun, rows = parts.evaluate(problem.functions, x, visit)
        return fun + jnp.sum(y * rows), found

    offsets = [jnp.zeros(call.source.size, x.dtype) for call in parts.calls(problem.functions.program)]
    weights, found = jax.grad(lagrangian, has_aux=True)(offsets)
    return [(*pair, weight) for pair, weight in zip(found, weights)]


def _second_order(_: LocalMethod, problem: FlatProblem, x: Array, due: Array) -> list[Array]:
    """Each part's second derivatives. NaN, at no cost, unless they are `due` or the part has them."""
    found = []

    def visit(call: Call, operands: list[Array]) -> Array:
        point = jnp.where(due | call.source.knows((0, 0)), x, np.nan)
        hessians = dataclasses.replace(call, order=(0, 0), central=False)(point, *operands[1:])
        found.append((hessians + hessians.swapaxes(1, 2)) / 2)
        return jnp.zeros(call.source.size, x.dtype)

    parts.evaluate(problem.functions, x, visit)
    return found


def _summed(rows: Array, weights: Array) -> Array:
    """The weighted sum over a part's outputs, as one output."""
    return namespace(rows, weights).einsum("k...l,kl->...l", rows, weights)[None]


def _updated(
    xp: Namespace, call: Call, old: _PartModel, jacobian: Array, weights: Array, step: Array, length: Array
) -> Array:
    """The Hessians, updated to meet the secant equation: by SR1, or where that is unsafe by PSB."""
    change, size = jacobian - old.jacobian, abs(jacobian)
    step = xp.where(np.reshape(call.source.reads, (-1, 1)), step, 0)
    if len(old.hessians) < len(jacobian):
        change, size = _summed(change, weights), _summed(size, abs(weights))
    residual = change - xp.einsum("kijl,jl->kil", old.hessians, step)
    # Norms are in lengths, so that the update does not depend on the units of x.
    scaled_step = xp.where(length > 0, step / length**2, 0)
    along, step_squared = (residual * step).sum(1), (scaled_step * step).sum(0)
    residual_norm = xp.sqrt(((residual * length) ** 2).sum(1))
    is_rank_one = abs(along) >= _LEAST_COSINE * residual_norm * xp.sqrt(step_squared)
    direction = xp.where(is_rank_one[:, None], residual / along[:, None], scaled_step / step_squared)
    half = (residual - along[:, None] / 2 * direction)[:, :, None] * direction[:, None]
    noise = max(_NOISE[call.source.mode == DIFFERENCES], 100 * float(np.finfo(step.dtype).eps))
    is_safe = (residual_norm > noise * (size * length).sum(1)) & (step_squared > 100 * noise**2)
    is_safe &= xp.isfinite(half).all((1, 2))
    return old.hessians + xp.where(is_safe[:, None, None], half + half.swapaxes(1, 2), 0)


def _estimated(flow: LocalMethod, problem: FlatProblem, known: _Estimate) -> tuple[LocalMethod, FlatProblem]:
    """The problem in which one lane's estimate stands for the parts' second derivatives."""
    point, anchors, hessian = known

    def functions(x: Array) -> tuple[Array, Array]:
        remaining, step = iter(anchors), lax.stop_gradient(x) - point

        def visit(call: Call, operands: list[Array]) -> Array:
            (old, slopes), value = next(remaining), dataclasses.replace(call, curved=False)(*operands)
            if not call.source.is_adaptive:
                return value
            # An adaptive solver's values are rough at its tolerance, and would reject every last step.
            smooth = old + (slopes + call.by(0)(*lax.stop_gradient(operands))) @ step / 2
            is_short = jnp.all(abs(step) <= _SHORT * problem.lengths(point)) & jnp.isfinite(smooth - value)
            return value + lax.stop_gradient(jnp.where(is_short, smooth - value, 0))

        fun, rows = parts.evaluate(problem.functions, x, visit)
        moved = x - lax.stop_gradient(x)
        return fun + moved @ hessian @ moved / 2, rows

    return flow, problem.with_functions(functions, problem.inequalities)
