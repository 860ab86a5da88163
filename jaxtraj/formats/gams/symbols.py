"""What the names in a file stand for while it is read."""

import dataclasses
import math

from jaxtraj.expressions.folded import Expr
from jaxtraj.formats.decoding import Fault, shown
from jaxtraj.formats.model import Row, Variable

BOUNDS_OF_KIND = {
    "free": (-math.inf, math.inf),
    "positive": (0.0, math.inf),
    "nonnegative": (0.0, math.inf),
    "negative": (-math.inf, 0.0),
    "binary": (0.0, 1.0),
    "integer": (0.0, math.inf),
}
# What each value of the option `intvarup` puts in place of an integer's infinite upper bound.
INTEGER_CAPS = {0: math.inf, 1: 100.0, 2: math.inf, 3: math.inf}
ATTRIBUTES = ("lo", "up", "fx", "l", "m", "prior", "scale", "stage")


@dataclasses.dataclass
class Symbol:
    """A name as it was first written, and the line that last said something of it."""

    name: str
    line: int


@dataclasses.dataclass
class VariableSymbol(Symbol):
    """`assigned` holds the attributes that statements have set, which outrank the defaults of the `kind`."""

    index: int = 0
    kind: str = "free"
    assigned: dict[str, float] = dataclasses.field(default_factory=dict)

    def attribute(self, name: str) -> float:
        """The value of `.lo`, `.up`, `.l` or another attribute."""
        lower, upper = BOUNDS_OF_KIND[self.kind]
        return self.assigned.get(name, {"lo": lower, "up": upper, "l": 0.0, "m": 0.0}.get(name, 1.0))

    def assign(self, name: str, number: float, line: int) -> None:
        """Set an attribute. `.fx` sets both bounds and the level."""
        if name in ("l", "fx") and math.isinf(number):
            raise Fault(line, f"the level of {shown(self.name)} is not finite")
        self.assigned |= dict.fromkeys(("lo", "up", "l", "fx") if name == "fx" else (name,), number)
        self.line = line if name in ("lo", "up", "fx") else self.line

    def finished(self, relaxed: bool, integer_cap: float) -> Variable:
        """The variable as the Solve statement finds it."""
        lower, upper, level = self.attribute("lo"), self.attribute("up"), self.assigned.get("l")
        if self.kind == "integer" and upper == math.inf:
            upper = integer_cap
        if lower == upper == self.assigned.get("fx"):
            level = None  # To fix a variable is not to give the others a start.
        integer = self.kind in ("binary", "integer") and not relaxed and self.attribute("prior") < math.inf
        variable = Variable(self.name, lower, upper, level, integer)
        if conflict := variable.conflict():
            raise Fault(self.line, conflict)
        return variable


@dataclasses.dataclass
class EquationSymbol(Symbol):
    """A defined equation has no `row` if it is `=N=`, which constrains nothing."""

    defined: bool = False
    row: Row | None = None


@dataclasses.dataclass
class ScalarSymbol(Symbol):
    """A named number. Equations take its value as they are read, so after that it may not change."""

    value: Expr | None = None
    in_equation: bool = False


@dataclasses.dataclass
class ModelSymbol(Symbol):
    """The equations that it lists, or for `all` the count of those that were declared before it."""

    first: int = 0
    equations: list[EquationSymbol] = dataclasses.field(default_factory=list)
