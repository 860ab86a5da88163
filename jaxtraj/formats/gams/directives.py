"""Comments and the `$` lines, which GAMS handles before it reads statements."""

import itertools
import re
from collections.abc import Iterator
from pathlib import Path

from jaxtraj.formats.decoding import MOST_BYTES, Fault, numbered_lines, read_bytes, shown

# These change the listing, or allow what the reader allows anyway.
_HARMLESS = re.compile(
    r"(on|off)(listing|symxref|symlist|uellist|uelxref|digit|empty|upper|dollar|include|warning|eps|margin)"
    r"|(on|off)(multi|multir|undf|strictsingleton|implicitassign|global|local|log|dotl)|maxcol|mincol|version"
    r"|s?title|eject|hidden|remark|log|single|double|lines|stars|label"
)
_DIRECTIVE = re.compile(r"\s*\$\s*(\w*)\s*")
_REFERENCE = re.compile(r"%([\w.]{1,63})%")
_WORD = r"""('[^']*'|"[^"]*"|[^\s='"]+)"""
_CONDITION = re.compile(
    rf"(not\s+)?(?:(set|setglobal|setlocal|gamsversion)\s+(\w+)|{_WORD}\s*==\s*{_WORD})\s*", re.IGNORECASE
)
_BLOCK_CONDITIONS = ("ifthen", "else", "endif")
_LONGEST_VALUE = 255
_DEEPEST_INCLUDE = 40
_MOST_INCLUDES = 10_000

Lines = Iterator[tuple[int, str]]


class _IncludedLine(int):
    """The number of a line of an included file. It equals no other line's, and prints with its file."""

    place: str

    def __format__(self, _: str) -> str:
        return self.place


class Directives:
    """The text of a model, which may include files from its `folder`.

    Attributes:
        is_past_solve: Set by the parser. From there on, a directive that cannot be carried out is ignored.
    """

    def __init__(self, content: bytes, folder: Path) -> None:
        self.is_past_solve = False
        self._folder = folder.resolve()
        self._open = [numbered_lines(content, "a GAMS model")]  # The innermost file is last.
        self._includes, self._unused_numbers = 0, itertools.count(-1, -1)
        self._values: dict[str, str] = {}
        self._comment_mark = ""
        self._room = MOST_BYTES

    def lines(self) -> Lines:
        """The lines, with comments blanked and directives carried out."""
        while self._open:
            number, line = next(self._open[-1], (0, None))
            if line is None:
                self._open.pop()
                continue
            if line.startswith("*"):
                line = ""
            if self._comment_mark and not _DIRECTIVE.match(line):
                line = line.partition(self._comment_mark)[0]
            if "%" in line:
                line = self._substituted(number, line)
            start = 0
            while directive := _DIRECTIVE.match(line, start):
                start = self._carry_out(number, directive[1].lower(), line, directive.end())
            yield number, "" if start and line.startswith("*", start) else line[start:]

    def _substituted(self, number: int, line: str) -> str:
        def value(reference: re.Match[str]) -> str:
            name = reference[1].lower()
            # `%gams.u1%` and the like are options of GAMS's command line, of which none is given.
            text = self._values.get(name, "" if name.startswith("gams.") else reference[0])
            self._room -= len(text)
            if self._room < 0:
                raise Fault(number, "the `$set` values make the file larger than the limit")
            return text

        return _REFERENCE.sub(value, line)

    def _carry_out(self, number: int, name: str, line: str, start: int) -> int:
        """Returns where the part of the line that is still to be read starts."""
        if name in ("if", "ifi"):
            condition = _CONDITION.match(line, start)
            if not condition:
                self._refuse(number, "`$if` is read only with `set NAME` or `'a' == 'b'`")
            elif self._holds(condition, name == "ifi"):
                return condition.end()
            elif condition.end() == len(line):  # Alone on its line, it governs the next one.
                next(self._open[-1], None)
            return len(line)
        first, rest = (*line[start:].split(None, 1), "", "")[:2]
        if name in ("set", "setglobal", "setlocal"):
            if len(rest) > _LONGEST_VALUE:
                raise Fault(number, f"a `$set` value is longer than {_LONGEST_VALUE} characters")
            self._values[first.lower()] = rest.strip().strip("'\"")
        elif name == "ontext":
            self._skip_to(number, "offtext", None, "`$ontext` has no `$offtext`")
        elif name == "goto":
            self._skip_to(number, "label", first.lower(), f"no `$label` {shown(first)} follows this `$goto`")
        elif name in ("eolcom", "oneolcom", "offeolcom"):
            self._comment_mark = {"eolcom": first, "oneolcom": self._comment_mark or "!!"}.get(name, "")
        elif name == "include":
            self._include(number, line[start:].strip().removesuffix(";").strip("'\""))
        elif name in ("exit", "stop"):  # The end of this file, or of all.
            del self._open[-1 if name == "exit" else 0 :]
        elif name.startswith(_BLOCK_CONDITIONS):  # To ignore one would be to read both its branches.
            raise Fault(number, f"the directive {shown('$' + name)} is not supported")
        elif not _HARMLESS.fullmatch(name):
            self._refuse(number, f"the directive {shown('$' + name)} is not supported")
        return len(line)

    def _refuse(self, number: int, cause: str) -> None:
        if not self.is_past_solve:
            raise Fault(number, cause)

    def _include(self, number: int, name: str) -> None:
        paths = [(self._folder / (name + suffix)).resolve() for suffix in ("", ".gms")]
        # A model from elsewhere must not be able to read any file, and show parts of it in a message.
        found = [path for path in paths if path.is_relative_to(self._folder) and path.is_file()]
        if not found:
            return self._refuse(number, f"`$include` finds no file {shown(name)} in the model's folder")
        self._includes += 1
        if len(self._open) > _DEEPEST_INCLUDE or self._includes > _MOST_INCLUDES:
            raise Fault(number, "`$include` nests too deeply, or is used too often")
        self._room -= found[0].stat().st_size
        if self._room < 0:
            raise Fault(number, "`$include` makes the model larger than the limit")
        self._open.append(self._lines_of(found[0]))

    def _lines_of(self, path: Path) -> Lines:
        for number, line in numbered_lines(read_bytes(path), "a GAMS model"):
            unique = _IncludedLine(next(self._unused_numbers))
            unique.place = f"{number} of {path.name}"
            yield unique, line

    def _holds(self, condition: re.Match[str], any_case: bool) -> bool:
        negated, test, name, left, right = condition.groups()
        if test:
            holds = test.lower() == "gamsversion" or name.lower() in self._values
        else:
            left, right = (word.strip("'\"") for word in (left, right))
            holds = left.lower() == right.lower() if any_case else left == right
        return holds != bool(negated)

    def _skip_to(self, number: int, name: str, argument: str | None, cause: str) -> None:
        for _, line in self._open[-1]:
            directive = _DIRECTIVE.match(line.lower())
            rest = line[directive.end() :].strip().lower() if directive else None
            if directive and directive[1] == name and argument in (None, rest):
                return
        raise Fault(number, cause)
