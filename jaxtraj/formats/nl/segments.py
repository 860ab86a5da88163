"""The segments that make up the body of an .nl file, in any order."""

import math
from collections import Counter
from collections.abc import Iterator

from jaxtraj.expressions.folded import Expr
from jaxtraj.formats.decoding import shown
from jaxtraj.formats.graph import Folded, ModelGraph, are_finite, sum_in_order
from jaxtraj.formats.nl.expressions import NlExpressionReader
from jaxtraj.formats.nl.fields import Fields
from jaxtraj.formats.nl.header import NO_COMPLEMENTARITY, NO_FUNCTIONS, NO_LOGICAL, Header

_REFUSED = {"F": NO_FUNCTIONS, "L": NO_LOGICAL}
_REAL_SUFFIX = 4  # A bit of a suffix's kind.


class Body:
    """What the segments say. Everything grows as it is read, whatever the header claims."""

    def __init__(self, header: Header, fields: Fields, graph: ModelGraph) -> None:
        self._header, self._fields = header, fields
        self.graph = graph
        self.bounds: list[tuple[float, float]] = []
        self.ranges: list[tuple[float, float]] = []
        self.starts: dict[int, float] = {}
        self.maximize = False
        self._expressions = NlExpressionReader(fields, self.graph, self._variable)
        self._parts: dict[str, dict[int, Expr]] = {key: {} for key in "VCJOG"}
        self._entries: Counter[str] = Counter()
        self._has_columns = False
        self._row: int | None = None  # The constraint that is being read.
        self._uses: set[tuple[int, int]] = set()  # Of a variable by a constraint.
        while fields.has_record():
            self._segment(fields.key("a segment"))
        self._check_counts()

    def constraint(self, index: int) -> Expr:
        """The body of a constraint."""
        return self._whole("CJ", index)

    def objective(self) -> Expr:
        """The first objective, or zero."""
        return self._whole("OG", 0)

    def _whole(self, keys: str, index: int) -> Expr:
        return self.graph.total(self._parts[key][index] for key in keys if index in self._parts[key])

    def _segment(self, key: str) -> None:
        fields, header = self._fields, self._header
        if key in self._parts:
            self._part(key)
        elif key == "b" and not self.bounds:
            self.bounds = [self._sides("variable", header.variables) for _ in range(header.variables)]
        elif key == "r" and not self.ranges:
            self.ranges = [self._sides("constraint", header.constraints) for _ in range(header.constraints)]
        elif key == "x":
            for index in self._indices(fields.count("starts"), "variable", header.variables):
                self.starts[index] = fields.number("a start")
        elif key == "d":
            for _ in self._indices(fields.count("duals"), "constraint", header.constraints):
                fields.number("a dual value")
        elif key == "k":
            self._columns()
        elif key == "S":
            self._suffix()
        else:
            unknown = f"expected a new segment, but found {shown(key)}: a count above may be too low"
            raise fields.fault(_REFUSED.get(key, unknown))

    def _part(self, key: str) -> None:
        """A defined variable, or the nonlinear or the linear part of a constraint or an objective."""
        fields, header, known = self._fields, self._header, len(self.graph.nodes)
        if key == "V":
            index = fields.index("variable", header.variables + header.defined_variables)
        else:
            kind = ("constraint", header.constraints) if key in "CJ" else ("objective", header.objectives)
            index = fields.index(*kind)
        if index in self._parts[key]:
            raise fields.fault(f"{key}{index} is defined twice")
        self._row = index if key in "CJ" else None
        if key == "V":
            if index < header.variables:
                raise fields.fault(
                    f"V{index} is among the {header.variables} variables that the header counts"
                )
            count, _ = fields.count("linear terms"), fields.integer("where the variable is used")
            parts = self._linear(count), self._expressions.read()
            # It is sealed, or each use would copy its terms.
            value = Folded(self.graph.total(parts).as_term(), sum_in_order, parts)
        elif key in "JG":
            count = fields.count("linear terms")
            value = self._linear(count)
            self._entries[key] += count
        else:
            sense = fields.integer("the sense") if key == "O" else 0
            self.maximize |= sense != 0 and index == 0
            value = Expr(self.graph, self._expressions.read().terms)  # Frees the written form.
        if not are_finite([value], self.graph, known):
            raise fields.fault(f"a number in {key}{index} overflows")
        self._parts[key][index] = value

    def _linear(self, count: int) -> Expr:
        terms = []
        for _ in range(count):
            self._fields.record("a linear term")
            terms.append(self._variable().scaled(self._fields.number("a coefficient")))
        return self.graph.total(terms)

    def _variable(self) -> Expr:
        header = self._header
        index = self._fields.index("variable", header.variables + header.defined_variables)
        if index < header.variables:
            if self._row is not None:
                self._uses.add((self._row, index))
            return self.graph.input("x", index)
        if index not in self._parts["V"]:
            raise self._fields.fault(f"the variable {index} is used before it is defined")
        return self._parts["V"][index]

    def _indices(self, count: int, kind: str, total: int) -> Iterator[int]:
        for _ in range(count):
            self._fields.record(f"the index of a {kind}")
            yield self._fields.index(kind, total)

    def _sides(self, kind: str, total: int) -> tuple[float, float]:
        fields, wanted = self._fields, f"the bounds of each {kind}, of which the header counts {total}"
        form = fields.key(wanted)
        if form not in "01234":
            raise fields.fault(NO_COMPLEMENTARITY if form == "5" else f"expected {wanted}")
        lower = fields.number("a bound", may_be_infinite=True) if form in "024" else -math.inf
        upper = fields.number("a bound", may_be_infinite=True) if form in "01" else math.inf
        upper = lower if form == "4" else upper
        if lower == math.inf or upper == -math.inf:
            raise fields.fault(f"the bounds of a {kind} are {lower} and {upper}")
        return lower, upper

    def _columns(self) -> None:
        """The lengths of the Jacobian's columns, which are only checked."""
        fields, variables = self._fields, self._header.variables
        if (count := fields.count("columns")) != variables - 1:
            raise fields.fault(f"there are {count + 1} columns, but the header counts {variables}")
        self._has_columns = True
        for _ in range(count):
            fields.record("the length of a column")
            fields.count("entries in a column")

    def _suffix(self) -> None:
        """Suffixes only steer other solvers, but for those that state special ordered sets."""
        fields = self._fields
        kind, count, name = fields.integer("a suffix's kind"), fields.count("values"), fields.name("a name")
        if name == "sosno" and count:
            raise fields.fault("special ordered sets (the suffix `sosno`) are not supported")
        for _ in range(count):
            fields.record("a suffix's value")
            fields.integer("an index")
            if kind & _REAL_SUFFIX:
                fields.number("a value", may_be_infinite=True)
            else:
                fields.integer("a value")

    def _check_counts(self) -> None:
        header, entries = self._header, self._entries["J"]
        # SCIP writes no column lengths, and counts a nonlinear row's variables without listing them.
        if not self._has_columns and header.jacobian_entries == len(self._uses):
            entries = len(self._uses)
        for what, claimed, found in [
            ("variables", header.variables, len(self.bounds)),
            ("constraints", header.constraints, min(len(self._parts["C"]), len(self.ranges))),
            ("objectives", header.objectives, len(self._parts["O"])),
            ("defined variables", header.defined_variables, len(self._parts["V"])),
            ("nonzeros in the constraints", header.jacobian_entries, entries),
            ("nonzeros in the objectives", header.gradient_entries, self._entries["G"]),
        ]:
            if claimed != found:
                cut = "the file is cut short, or its header is wrong: " if found < claimed else ""
                raise self._fields.fault(f"{cut}the header counts {claimed} {what}, but the file has {found}")
