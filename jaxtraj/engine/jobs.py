"""What the lanes are given to do."""

from typing import NamedTuple

from jaxtraj.base.trees import Array


class Jobs(NamedTuple):
    """One row a run. Each field after `active` may replace that field of the problem, for that run alone."""

    starts: Array
    active: Array  # A run that is not active costs nothing, and ends as `not_run`.
    lower: Array | None = None
    upper: Array | None = None
    seed: Array | None = None
    cutoff: Array | None = None

    def own_fields(self) -> dict[str, Array]:
        """The fields of the problem that differ from run to run."""
        return {name: rows for name, rows in zip(self._fields[2:], self[2:]) if rows is not None}
