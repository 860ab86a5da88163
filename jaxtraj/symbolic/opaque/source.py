"""What the opaque primitive calls: a black box, or a program that lacks a mode of differentiation."""

import abc
from collections.abc import Sequence

import numpy as np

from jaxtraj.base.trees import Array

Order = tuple[int, ...]
"""The operands that are differentiated by, in turn. Each adds an axis to the result."""


class Source(abc.ABC):
    """A function from one point's operands to a vector. Equal sources share their compiled code."""

    size: int
    mode: str
    """How it gets first derivatives in `x`, as the report puts it."""
    seconds: float
    """Roughly what one evaluation takes, from counts."""
    is_adaptive: bool = False
    """Whether it has exact slopes through a `while_loop`, whose values may be rough at some tolerance."""
    in_python: bool = False
    """Whether it only runs on the host, where it is given float64."""
    reads: np.ndarray | bool = True
    """A mask of the elements of `x` that it may depend on. Differences are taken in those alone."""

    def variables_read(self, variables: int) -> int:
        """How many that is."""
        return int(np.broadcast_to(self.reads, variables).sum())

    def seconds_a_gradient(self, variables: int) -> float:
        """Roughly what the values and their Jacobian take."""
        return self.seconds * (2 if self.knows((0,)) else 1 + self.variables_read(variables))

    @abc.abstractmethod
    def knows(self, order: Order) -> bool:
        """Whether `evaluate` has this derivative."""

    @abc.abstractmethod
    def evaluate(self, order: Order, operands: Sequence[Array]) -> dict[Order, Array]:
        """That derivative at one point, and any other that comes with it."""
