"""What a heuristic reports."""

from typing import NamedTuple

from jaxtraj.base.trees import Array


class Candidate(NamedTuple):
    """The best point of a short piece of work, and what that cost."""

    x: Array
    value: float  # An estimate, for the local method to confirm.
    seconds: float  # From counts, and not from the clock.
    counts: dict[str, int]
