"""The ten lines of text that start an .nl file of either form."""

import re
from typing import NamedTuple

from jaxtraj.formats.decoding import numbered_lines
from jaxtraj.formats.nl.fields import BinaryFields, Fields, TextFields

NO_COMPLEMENTARITY = "complementarity constraints are not supported"
NO_FUNCTIONS = "imported functions are not supported"
NO_LOGICAL = "logical constraints are not supported"

_BINARY_HEADER = re.compile(rb"b(?:[^\n]*\n){10}")
_BYTE_ORDERS = {0: "=", 1: "<", 2: ">"}  # By the header's kind of arithmetic.
_MOST_OPTIONS = 9


class Header(NamedTuple):
    """What the header claims. The body has to bear each count out."""

    options: list[int]  # For the .sol file to repeat, as is the next.
    bound_tolerance: float | None
    variables: int
    constraints: int
    objectives: int
    defined_variables: int
    integers: list[range]
    binaries: range
    jacobian_entries: int
    gradient_entries: int


def split(content: bytes) -> tuple[Header, Fields]:
    """The header of a file, and the fields that follow it."""
    binary = _BINARY_HEADER.match(content)
    text = TextFields(numbered_lines(binary[0] if binary else content, "an .nl file that starts with g or b"))
    if not text.has_record():
        raise text.fault("the file is empty")
    form = text.key("the header")
    if form != ("b" if binary else "g"):
        raise text.cut_short("ten lines") if form == "b" else text.fault("an .nl file starts with g or b")
    header, order = _read(text)
    return header, BinaryFields(content, binary.end(), order) if binary else text


def _read(text: TextFields) -> tuple[Header, str]:
    def counts(wanted: str, least: int, most: int) -> list[int]:
        """A line's numbers. Writers leave off the last ones where they are zero."""
        text.record(f"the header's line of {wanted}")
        return [text.count(wanted) if place < least or text.has_field() else 0 for place in range(most)]

    def require(holds: object, cause: str) -> None:
        if not holds:
            raise text.fault(cause)

    count = text.count("options") if text.has_field() else 0
    require(count <= _MOST_OPTIONS, f"the header has {count} options, but may have {_MOST_OPTIONS}")
    options = [text.integer("an option") for _ in range(count)]
    tolerance = text.number("a tolerance") if options[1:2] == [3] else None
    while text.has_field():
        text.name("the rest of the line")

    variables, constraints, objectives, _, _, logical = counts("variables and constraints", 3, 6)
    require(variables, "the model has no variable")
    require(not logical, NO_LOGICAL)
    curved_rows, curved_objectives, *complementarities = counts("nonlinear rows", 2, 6)
    require(not any(complementarities), NO_COMPLEMENTARITY)
    rows_exist = curved_rows <= constraints and curved_objectives <= objectives
    require(rows_exist, "more rows are nonlinear than exist")
    counts("network constraints", 2, 2)
    in_rows, in_objectives, in_both = counts("nonlinear variables", 2, 3)
    nonlinear = max(in_rows, in_objectives)
    require(nonlinear <= variables, f"{nonlinear} variables are nonlinear, but only {variables} exist")
    require(in_both <= min(in_rows, in_objectives), "the counts of nonlinear variables disagree")
    _, functions, arithmetic, _ = counts("imported functions", 2, 4)
    require(not functions, NO_FUNCTIONS)
    require(arithmetic in _BYTE_ORDERS, "the numbers are not in IEEE format")

    # Variables come in groups: nonlinear in both, in rows alone, in objectives alone, and linear.
    # The integers are the last of each, and of the linear integers the binary ones come first.
    binary, other, *curved = counts("integer variables", 2, 5)
    edges = [0, in_both, in_rows, nonlinear, variables]
    integers = [range(end - count, end) for end, count in zip(edges[1:], [*curved, binary + other])]
    integers_exist = all(group.start >= edge for group, edge in zip(integers, edges))
    require(integers_exist, "more variables are integer than exist")
    entries = counts("nonzeros", 2, 2)
    counts("letters in names", 2, 2)
    defined = sum(counts("defined variables", 5, 5))
    sizes = (variables, constraints, objectives, defined)
    header = Header(options, tolerance, *sizes, integers, integers[-1][:binary], *entries)
    return header, _BYTE_ORDERS[arithmetic]
