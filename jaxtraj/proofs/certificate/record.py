"""A proof as data: saved as JSON, and checked again with no solver."""

import json
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxtraj.core.problem import Problem
from jaxtraj.proofs.certificate import formats
from jaxtraj.proofs.certificate.region import Region
from jaxtraj.proofs.certificate.rules import Cover, Rules
from jaxtraj.proofs.quadratic.extraction import extract, flattened
from jaxtraj.proofs.quadratic.lattice import rounded_up
from jaxtraj.symbolic.intervals.reading import box_of, contractor_of

_ROUNDING = 1e-7  # How far another machine's bound may fall short of the claim, relative to its size or 1.


@jax.tree_util.register_static
class Certificate:
    """The proof of a bound: a tree of boxes, with the multipliers that bound the objective on each.

    `certify` and `CanonicalDual` make one. Its `bound` is only a claim, until `verify` has checked it.
    """

    def __init__(self, content: dict[str, Any]) -> None:
        self._content = content

    @classmethod
    def of(
        cls,
        problem: Problem,
        rounds: list[dict[str, Any]],
        nodes: int,
        bound: float,
        unit: float,
        slack: np.ndarray | float = 0.0,
    ) -> "Certificate":
        """The certificate for rounds that prove `bound` on the problem as a minimum.

        `nodes` counts those of the problem's expressions, and is 0 if the rounds do not use them.
        They let each row miss by its `slack`.
        """
        claim = None if bound == np.inf else float(-bound if problem.maximize else bound)
        return cls(
            {
                "format": 2,
                "problem": _outline(problem),
                "bound": claim,
                "unit": unit,
                "nodes": nodes,
                "rounds": rounds,
            }
            | ({"slack": slack} if np.any(slack) else {})
        )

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

    def verify(self, problem: Problem) -> float:
        """The bound that it proves for `problem`, in the user's sense, and at best the one claimed.

        Everything is computed again from the problem's own functions, so the bound is never false.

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
        with np.errstate(all="ignore"):
            bound = (_replay_rounds if content["format"] == 2 else _replay_tree)(problem, content)
            bound = rounded_up(extract(problem), bound, content["unit"]) if content["unit"] else bound
        sign = -1 if problem.maximize else 1
        claim = sign * self.bound
        if content["format"] == 2 and not (bound >= claim or bound >= claim - _ROUNDING * max(1, abs(claim))):
            raise ValueError(
                f"The certificate claims the bound {self.bound:.10g}, but only {sign * bound:.10g} is "
                "proven: it was altered or cut short, or belongs to another problem."
            )
        return sign * min(bound, claim)

    def to_dict(self) -> dict[str, Any]:
        """The certificate as plain lists and dicts, which are strict JSON."""
        return formats.written(self._content)

    @classmethod
    def from_dict(cls, data: Any) -> "Certificate":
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


def _outline(problem: Problem) -> dict[str, Any]:
    shapes = problem.shapes
    sizes = {"variables": shapes.x.size, "inequalities": shapes.ineq.size, "equalities": shapes.eq.size}
    return sizes | {"maximize": problem.maximize}


def _replay_rounds(problem: Problem, content: dict[str, Any]) -> float:
    """What the `rounds` of format 2 prove, on a graph of so many `nodes`."""
    flat, slack = problem.flatten(), content.get("slack", 0.0)
    if np.any(slack < 0) or np.shape(slack) not in ((), (flat.rows,)):
        raise ValueError(
            "The certificate is malformed: `slack` must have a number for each row, not below 0."
        )
    contractor = contractor_of(flat, slack) if content["nodes"] else box_of(flat)
    if content["nodes"] not in (0, contractor.count):
        raise ValueError(
            f"The certificate belongs to another problem: its functions have {content['nodes']} nodes, "
            f"and these have {contractor.count}."
        )
    cover = Cover(Rules(problem, contractor))
    for round_ in content["rounds"]:
        z = cover.take(round_["boxes"], np.inf if round_["cutoff"] is None else round_["cutoff"])
        for step in round_["steps"]:
            cover.rules.apply(z, **step)
        cover.split(z, **round_["split"])
    return cover.proven()


def _replay_tree(problem: Problem, content: dict[str, Any]) -> float:
    """Format 1: a tree of regions, in preorder."""
    waiting, bound = [Region.whole(extract(problem))], np.inf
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
