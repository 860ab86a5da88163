"""A proof as data: saved as JSON, and checked again with no solver."""

import json
import logging
import os
from pathlib import Path

import jax
import numpy as np

from jaxtraj.core.flat import Tolerances
from jaxtraj.core.problem import Problem
from jaxtraj.expressions.intervals.reading import box_of, contractor_of
from jaxtraj.proofs.certificate import formats
from jaxtraj.proofs.certificate.formats import JsonObject, ProofRound
from jaxtraj.proofs.certificate.region import QuadraticRegion
from jaxtraj.proofs.certificate.rules import Cover, Rules
from jaxtraj.proofs.quadratic.extraction import extract, flattened
from jaxtraj.proofs.quadratic.lattice import rounded_up

_ROUNDING = 1e-7  # How far another machine's bound may fall short of the claim, relative to its size or 1.


@jax.tree_util.register_static
class Certificate:
    """The proof of a bound: a tree of boxes, with the multipliers that bound the objective on each.

    `certify` and `CanonicalDual` make one. Its `bound` is only a claim, until `verify` has checked it.
    """

    def __init__(self, content: JsonObject) -> None:
        self._content = content

    @classmethod
    def of(
        cls,
        problem: Problem,
        rounds: list[ProofRound],
        nodes: int,
        bound: float,
        unit: float,
        tolerances: Tolerances,
    ) -> "Certificate":
        """The certificate for rounds that prove `bound` on the problem as a minimum.

        `nodes` counts those of the problem's expressions, and is 0 if the rounds do not use them.
        They cover the points that are feasible within the `tolerances`.
        """
        claim = None if bound == np.inf else float(-bound if problem.maximize else bound)
        tolerance = {"feasibility": float(tolerances.feasibility)}
        tolerance["allows_rounding"] = tolerances.allows_rounding
        claimed = {"format": 3, "problem": _outline(problem), "bound": claim, "unit": unit}
        return cls(claimed | {"nodes": nodes, "tolerance": tolerance, "rounds": rounds})

    @property
    def bound(self) -> float:
        """The bound that it claims, in the user's sense. It is infinite if no point is feasible."""
        claim = self._content["bound"]
        return claim if claim is not None else -np.inf if self._content["problem"]["maximize"] else np.inf

    @property
    def leaves(self) -> int:
        """The number of boxes that cover the problem's own."""
        if self._content["format"] == 1:
            return sum("split" not in node for node in self._content["nodes"])
        return 1 + sum(len(round_["split"]["lanes"]) for round_ in self._content["rounds"])

    @property
    def tolerances(self) -> Tolerances | None:
        """Within which a point is feasible for it. None for formats 1 and 2, which take the rows exactly."""
        stated = self._content.get("tolerance")
        return None if stated is None else Tolerances(None, **stated)  # pyright: ignore[reportArgumentType]

    @property
    def scope(self) -> str:
        """The points for which its bound holds, in words."""
        if (tolerances := self.tolerances) is not None:
            more = " plus the rounding of their terms" * tolerances.allows_rounding
            limit = f"{tolerances.feasibility:.3g}{more}"
            return f"every point whose constraints, as JAX computes them, hold to {limit}"
        slack = np.max(self._content.get("slack", 0.0), initial=0)
        how = f"to a slack of at most {slack:.3g}" if slack else "exactly"
        return (
            f"only the points whose constraints hold {how} in real arithmetic, since it has format "
            f"{self._content['format']}. A point that `solve` calls feasible may be better: certify again "
            "to cover those too"
        )

    def verify(self, problem: Problem) -> float:
        """The bound that it proves for `problem`, in the user's sense, and at best the one claimed.

        Everything is computed again from the problem's own functions, so the bound is never false.
        It holds for the points of the `scope`. A certificate of format 1 or 2 leaves out some that `solve`
        calls feasible, and logs a warning that says so.

        Raises:
            ValueError: If the certificate does not fit the problem, or does not prove its claim. One of
                format 1 that fits gives the weaker bound instead.
        """
        flattened(problem)  # Refuses what is no problem, or is traced.
        content = self._content
        if _outline(problem) != content["problem"]:
            raise ValueError(
                f"The certificate belongs to another problem: it has {content['problem']}, "
                f"and this one has {_outline(problem)}."
            )
        problem = _folded(problem) if content["format"] < 3 else problem
        with np.errstate(all="ignore"):
            tolerances, unit = self.tolerances, content["unit"]
            is_tree = content["format"] == 1
            bound = (
                _replay_tree(problem, content) if is_tree else _replay_rounds(problem, content, tolerances)
            )
            bound = rounded_up(extract(problem, tolerances), bound, unit) if unit else bound
        sign = -1 if problem.maximize else 1
        claim = sign * self.bound
        if not is_tree and not (bound >= claim or bound >= claim - _ROUNDING * max(1, abs(claim))):
            raise ValueError(
                f"The certificate claims the bound {self.bound:.10g}, but only {sign * bound:.10g} is "
                "proven: it was altered or cut short, or belongs to another problem."
            )
        if tolerances is None:
            logging.getLogger("jaxtraj").warning("The certificate covers %s.", self.scope)
        return sign * min(bound, claim)

    def to_dict(self) -> JsonObject:
        """The certificate as plain lists and dicts, which are strict JSON."""
        return formats.written(self._content)

    @classmethod
    def from_dict(cls, data: object) -> "Certificate":
        """The inverse of `to_dict`. Raises `ValueError` if the data is malformed or too large."""
        return cls(formats.read(data))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the certificate as JSON."""
        Path(path).write_text(json.dumps(self.to_dict(), allow_nan=False, separators=(",", ":")) + "\n")

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Certificate":
        """Read what `save` wrote. Raises `ValueError` if the file is malformed or too large."""
        return cls.from_dict(formats.read_json(Path(path)))

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Certificate) and self.to_dict() == other.to_dict())

    def __hash__(self) -> int:
        return hash(self.bound)

    def __repr__(self) -> str:
        return f"Certificate(bound={self.bound:.10g}, leaves={self.leaves})"


def _folded(problem: Problem) -> Problem:
    """A model file's problem as it was read for formats 1 and 2: with the arguments of its jumps folded."""
    own = (problem.fun, problem.ineq, problem.eq)
    if not any(hasattr(function, "folded") for function in own):
        return problem
    fun, ineq, eq = (getattr(function, "folded", function) for function in own)
    kept = {name: getattr(problem, name) for name in ("args", "lower", "upper", "integer", "maximize")}
    return Problem(fun, problem.x0, ineq=ineq, eq=eq, **kept)  # pyright: ignore


def _outline(problem: Problem) -> dict[str, int | bool]:
    shapes = problem.shapes
    sizes = {"variables": shapes.x.size, "inequalities": shapes.ineq.size, "equalities": shapes.eq.size}
    return sizes | {"maximize": problem.maximize}


def _replay_rounds(problem: Problem, content: JsonObject, tolerances: Tolerances | None) -> float:
    """What the `rounds` of formats 2 and 3 prove, on a graph of so many `nodes`."""
    flat, slack = problem.flatten(), content.get("slack", 0.0)
    if np.any(slack < 0) or np.shape(slack) not in ((), (flat.rows,)):
        raise ValueError(
            "The certificate is malformed: `slack` must have a number for each row, not below 0."
        )
    if tolerances is not None:
        if tolerances.feasibility < 0:
            raise ValueError("The certificate is malformed: its `tolerance` must not be below 0.")
        flat, slack = flat.replace(tolerances=tolerances), None
    contractor = contractor_of(flat, slack) if content["nodes"] else box_of(flat)
    if content["nodes"] not in (0, contractor.count):
        raise ValueError(
            f"The certificate belongs to another problem: its functions have {content['nodes']} nodes, "
            f"and these have {contractor.count}."
        )
    cover = Cover(Rules(problem, contractor, tolerances))
    for round_ in content["rounds"]:
        z = cover.take(round_["boxes"], np.inf if round_["cutoff"] is None else round_["cutoff"])
        for step in round_["steps"]:
            cover.rules.apply(z, **step)
        cover.split(z, **round_["split"])
    return cover.proven()


def _replay_tree(problem: Problem, content: JsonObject) -> float:
    """Format 1: a tree of regions, in preorder."""
    waiting, bound = [QuadraticRegion.whole(extract(problem))], np.inf
    for node in content["nodes"]:
        if not waiting:
            raise ValueError("The certificate is malformed: it has nodes beyond the end of its tree.")
        region = waiting.pop()
        for step in node["steps"]:
            region = region.after(**step)
        if "split" in node:
            waiting += region.split(**node["split"])[::-1]
        else:
            bound = min(bound, region.proven)
    if waiting:
        raise ValueError("The certificate proves nothing: its leaves do not cover the box.")
    return bound
