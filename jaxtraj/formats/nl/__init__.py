"""The reader of AMPL's .nl files (Gay, "Writing .nl Files"): bytes to fields, to segments, to a `Model`."""

import math
import os
from pathlib import Path
from typing import NamedTuple

from jaxtraj.core.problem import Problem
from jaxtraj.formats.decoding import Fault, numbered_lines, read_bytes, reporting, shown
from jaxtraj.formats.graph import ModelGraph, plus
from jaxtraj.formats.model import Model, Row, Variable
from jaxtraj.formats.nl.header import Header, split
from jaxtraj.formats.nl.segments import Body

__all__ = ["NlFile", "read_file", "read_model", "read_nl"]


class NlFile(NamedTuple):
    """`sources` has, for each row of the model, its constraint and the sign of that constraint's body."""

    header: Header
    model: Model
    sources: list[tuple[int, int]]


def read_nl(path: str | os.PathLike[str], *, ignore_start: bool = False) -> Problem:
    """Read an AMPL .nl file, in text or binary form. `x` is one vector in the file's order.

    Variables and rows take their names from the .col and .row files beside it, where those exist.

    Args:
        path: A file of up to 100 MB, whose expressions nest up to 200 deep.
        ignore_start: Whether to drop the file's starts, which otherwise give `x0`.

    Raises:
        ValueError: If the file is not such a model. The message gives the place and the cause.
        OSError: If the file cannot be opened.
    """
    return read_model(path).problem(ignore_start=ignore_start)


def read_model(path: str | os.PathLike[str]) -> Model:
    """The model as the file states it."""
    model = read_file(path).model
    if conflict := model.conflict():
        raise ValueError(f"{os.fspath(path)}, segment b: {conflict}.")
    return model


def read_file(path: str | os.PathLike[str]) -> NlFile:
    """The model, with what a .sol file needs to answer it."""
    with reporting(path):
        content = read_bytes(path)
    file = _read(path, content, ModelGraph())
    return file._replace(model=file.model.with_folded(lambda graph: _read(path, content, graph).model))


def _read(path: str | os.PathLike[str], content: bytes, graph: ModelGraph) -> NlFile:
    with reporting(path):
        header, fields = split(content)
        body = Body(header, fields, graph)
    rows, sources = [], []
    row_names = _names(Path(path), ".row", header.constraints, header.objectives)
    for index, (name, (lower, upper)) in enumerate(zip(row_names, body.ranges)):
        value = body.constraint(index)
        sides = [(".lo", -1, lower), (".up", 1, upper)][lower == upper :]
        sides = [side for side in sides if math.isfinite(side[2])]
        for suffix, sign, side in sides:
            row_name = name + suffix * (len(sides) > 1)
            rows.append(Row(row_name, plus(value, -side).scaled(sign), lower == upper))
            sources.append((index, sign))
    variables = _variables(header, body, _names(Path(path), ".col", header.variables))
    return NlFile(header, Model(body.graph, variables, rows, body.objective(), body.maximize), sources)


def _variables(header: Header, body: Body, names: list[str]) -> list[Variable]:
    variables = []
    for index, (name, (lower, upper)) in enumerate(zip(names, body.bounds)):
        if index in header.binaries:
            lower, upper = max(lower, 0.0), min(upper, 1.0)
        integer = any(index in group for group in header.integers)
        variables.append(Variable(name, lower, upper, body.starts.get(index), integer))
    return variables


def _names(model: Path, suffix: str, count: int, spare: int = 0) -> list[str]:
    """The names in the file beside the model, where `spare` more may follow them."""
    path = model.with_suffix(suffix.upper() if model.suffix.isupper() else suffix)
    if not path.is_file():
        return [f"{'v' if suffix == '.col' else 'c'}{index}" for index in range(count)]
    with reporting(path):
        lines = numbered_lines(read_bytes(path), "a list of names")
        named = [(number, line.strip()) for number, line in lines if line.strip()]
        if not count <= len(named) <= count + spare:
            place = named[-1][0] if named else 1
            raise Fault(place, f"there are {len(named)} names, but {model.name} needs {count}")
        first_line: dict[str, int] = {}
        for number, name in named if suffix == ".col" else ():  # A result holds each variable by its name.
            if first_line.setdefault(name, number) != number:
                raise Fault(number, f"the name {shown(name)} is used twice")
    return [name for _, name in named[:count]]
