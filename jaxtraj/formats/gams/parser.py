"""The statements of a scalar model."""

import math
from collections.abc import Iterator
from typing import TypeVar

from jaxtraj.expressions.folded import Expr
from jaxtraj.formats.decoding import Fault, shown
from jaxtraj.formats.gams.directives import Directives
from jaxtraj.formats.gams.expressions import NO_SETS, GamsExpressionParser
from jaxtraj.formats.gams.symbols import (
    ATTRIBUTES,
    BOUNDS_OF_KIND,
    INTEGER_CAPS,
    EquationSymbol,
    ModelSymbol,
    ScalarSymbol,
    Symbol,
    VariableSymbol,
)
from jaxtraj.formats.gams.tokens import Tokens
from jaxtraj.formats.graph import ModelGraph, are_finite
from jaxtraj.formats.model import Model, Row

Kind = TypeVar("Kind", bound=Symbol)

_DECLARED_BY = {"variable": VariableSymbol, "equation": EquationSymbol, "model": ModelSymbol}
_DECLARED_BY |= {"scalar": ScalarSymbol, "parameter": ScalarSymbol}
_REFUSED_KINDS = ("sos1", "sos2", "semicont", "semiint")
_REFUSED = {
    **dict.fromkeys(("set", "table", "alias"), NO_SETS),
    **{kind: f"{kind} variables are not supported" for kind in _REFUSED_KINDS},
    **{
        word: f"the statement `{word}` is not supported" for word in ("loop", "if", "for", "while", "execute")
    },
}
_KEYWORDS = {*_DECLARED_BY, *_REFUSED, *BOUNDS_OF_KIND, "solve", "option", "display"}
_NO_COMPLEMENTARITY = "complementarity is not supported"
_RELAXED_TYPES = ("rmip", "rminlp", "rmiqcp")
_VARIABLE = ("variable", "variables")
_CLAUSES = ("using", "minimizing", "maximizing", "min", "max")
_TYPES = ("lp", "qcp", "nlp", "dnlp", "mip", "miqcp", "minlp", "cns", *_RELAXED_TYPES)


class Parser:
    """Reads one file."""

    def __init__(self, source: Directives, graph: ModelGraph, integer_cap: float) -> None:
        self._source, self._graph, self._integer_cap = source, graph, integer_cap
        self._tokens = Tokens(source.lines())
        self._expressions = GamsExpressionParser(self._tokens, graph, self._value_of)
        self._symbols: dict[str, Symbol] = {}
        self._variables: list[VariableSymbol] = []
        self._equations: list[EquationSymbol] = []
        self._in_equation = False

    def model(self) -> Model:
        """The model that the file solves."""
        tokens = self._tokens
        if tokens.kind == "end":
            raise Fault(tokens.line, "the file is empty: it has no statement")
        while not tokens.accept("solve"):
            if tokens.kind == "end":
                raise tokens.unexpected("a Solve statement")
            if not tokens.accept(";"):
                try:
                    self._statement()
                except (ArithmeticError, ValueError):
                    raise Fault(tokens.line, "a condition is undefined at these numbers") from None
        self._source.is_past_solve = True
        solved = self._solve()
        self._after_solve()
        return self._finished(*solved)

    def _after_solve(self) -> None:
        """What follows can only report, but for declarations: GAMS reads those before it runs anything."""
        tokens, count = self._tokens, len(self._variables)
        passed, passed_line = [";", ";"], 0
        while tokens.kind != "end":
            if passed[0] == "solve" and tokens.word in _CLAUSES:
                raise Fault(tokens.line, "a second Solve statement is not supported")
            may_start = passed[1] in (";", "/") or tokens.line != passed_line
            passed, passed_line = [passed[1], tokens.word], tokens.line
            word = tokens.advance()
            is_typed = word in (*BOUNDS_OF_KIND, *_REFUSED_KINDS)
            if may_start and (tokens.accept(*_VARIABLE) if is_typed else word in _VARIABLE):
                for variable in self._declarations(VariableSymbol):
                    if variable.index >= count:
                        continue
                    if word in _REFUSED_KINDS:
                        raise Fault(passed_line, _REFUSED[word])
                    variable.kind, assigned = word if is_typed else variable.kind, dict(variable.assigned)
                    self._initial_value(variable)
                    variable.assigned |= assigned  # Assignments run after any declaration.
        del self._variables[count:]

    def _keyword(self) -> str:
        """The keyword at the cursor, in the singular, or ""."""
        word = self._tokens.word
        forms = () if word in self._symbols else (word, word.removesuffix("s"))
        return next((form for form in forms if form in _KEYWORDS), "")

    def _statement(self) -> None:
        tokens, keyword = self._tokens, self._keyword()
        if keyword in _REFUSED:
            raise Fault(tokens.line, _REFUSED[keyword])
        if keyword == "option":
            self._options()
        elif keyword == "display":
            tokens.advance()
            self._skip_statement()
        elif keyword in BOUNDS_OF_KIND:
            tokens.advance()
            if not tokens.accept(*_VARIABLE):
                raise tokens.unexpected("`Variables`")
            for variable in self._declarations(VariableSymbol):
                variable.kind = keyword
                self._initial_value(variable)
        elif keyword in _DECLARED_BY:
            tokens.advance()
            for symbol in self._declarations(_DECLARED_BY[keyword]):
                self._initial_value(symbol)
        else:
            self._definition_or_assignment()
        if not self._keyword():  # GAMS lets a keyword end the statement before it.
            tokens.expect(";")

    def _skip_statement(self) -> None:
        """Stop at its end, or at the sign of an assignment or a definition, which needed a `;` before it."""
        tokens, depth = self._tokens, 0
        while not self._is_at_end() and (depth or tokens.word not in ("=", "..")):
            depth += {"(": 1, ")": -1}.get(tokens.advance(), 0)

    def _is_at_end(self) -> bool:
        return self._tokens.word in (";", "") or bool(self._keyword())

    def _options(self) -> None:
        """Settings, parted by commas or line ends. Most only steer GAMS's solvers and its listing."""
        tokens = self._tokens
        is_listed = tokens.advance()  # After the keyword or a comma, a name is sure to be an option's.
        while not self._is_at_end():
            name = tokens.name("an option")
            if name == "intvarup" and tokens.accept("="):
                line, mode = tokens.line, tokens.number()
                if mode not in INTEGER_CAPS:
                    raise Fault(line, "`intvarup` must be 0, 1, 2 or 3")
                self._integer_cap = INTEGER_CAPS[int(mode)]
            elif name in ("clear", "kill") and tokens.accept("="):
                symbol = self._symbol(Symbol, "name")
                if isinstance(symbol, VariableSymbol):
                    symbol.assigned.clear()
                elif isinstance(symbol, ScalarSymbol):
                    self._set_scalar(symbol, 0.0)
            elif name in self._symbols and tokens.word in (".", ".."):
                return  # Another statement, which needed a `;` before it.
            elif tokens.accept("="):
                if isinstance(self._symbols.get(name), ScalarSymbol) and not is_listed:
                    raise Fault(tokens.line, f"{shown(name)} is a scalar, so a `;` must end the options")
                self._skip_value()
            while tokens.accept(":"):  # The format of a display.
                tokens.number()
            is_listed = tokens.accept(",")

    def _skip_value(self) -> None:
        """A word, a number, or one of GAMS's constants, such as `%solveLink.loadLibrary%`."""
        tokens = self._tokens
        tokens.accept("+", "-")
        if tokens.advance() == "%":
            while not self._is_at_end() and tokens.advance() != "%":
                pass

    def _declarations(self, kind: type[Kind]) -> Iterator[Kind]:
        """Names, parted by commas or line ends. The rest of a name's line describes it."""
        tokens = self._tokens
        while True:
            written, line = tokens.text, tokens.line
            name = tokens.name("a name")
            if tokens.word == "(" and tokens.line == line and not self._source.is_past_solve:
                raise Fault(line, NO_SETS)
            symbol = self._symbols.get(name) or self._declare(kind(written, line))
            if not isinstance(symbol, kind):
                raise Fault(line, f"{shown(written)} is already declared as something else")
            names_another = tokens.word != name and isinstance(self._symbols.get(tokens.word), kind)
            if tokens.line == line and names_another:
                raise tokens.unexpected("a comma, or a description in quotes")
            while tokens.line == line and tokens.word not in (",", ";", "/", ""):
                tokens.advance()
            yield symbol
            has_comma = tokens.accept(",") and not self._source.is_past_solve
            if not has_comma and (tokens.kind != "name" or self._keyword()):
                return

    def _declare(self, symbol: Symbol) -> Symbol:
        self._symbols[symbol.name.lower()] = symbol
        if isinstance(symbol, VariableSymbol):
            symbol.index = len(self._variables)
            self._variables.append(symbol)
        elif isinstance(symbol, EquationSymbol):
            self._equations.append(symbol)
        return symbol

    def _initial_value(self, symbol: Symbol) -> None:
        """A model's equations, a scalar's number or a list of attributes, between slashes."""
        tokens = self._tokens
        if isinstance(symbol, ModelSymbol):
            tokens.expect("/")
            symbol.first = len(self._equations) if tokens.accept("all") else 0
            while not tokens.accept("/"):
                symbol.equations.append(self._symbol(EquationSymbol, "equation"))
                if tokens.word in (".", ":", "|"):
                    raise Fault(
                        tokens.line, f"{_NO_COMPLEMENTARITY}: the model pairs an equation with a variable"
                    )
                tokens.accept(",")
        elif isinstance(symbol, ScalarSymbol) and tokens.accept("/"):
            self._set_scalar(symbol, tokens.number())
            tokens.expect("/")
        elif tokens.accept("/"):
            while not tokens.accept("/"):
                line, attribute = tokens.line, self._attribute()
                tokens.accept("=")
                number = tokens.number()
                if isinstance(symbol, VariableSymbol):
                    symbol.assign(attribute, number, line)
                tokens.accept(",")

    def _symbol(self, kind: type[Kind], role: str) -> Kind:
        tokens = self._tokens
        written, line = tokens.text, tokens.line
        symbol = self._symbols.get(tokens.name(f"a declared {role}"))
        if not isinstance(symbol, kind):
            cut = "the file is cut short: " if tokens.kind == "end" else ""
            raise Fault(line, f"{cut}{shown(written)} is not a declared {role}")
        return symbol

    def _definition_or_assignment(self) -> None:
        tokens, line = self._tokens, self._tokens.line
        symbol = self._symbol(Symbol, "name or a keyword")
        if isinstance(symbol, EquationSymbol) and tokens.accept(".."):
            return self._define(symbol, line)
        if tokens.word == "(":
            raise Fault(line, NO_SETS)
        if isinstance(symbol, ScalarSymbol):
            return self._set_scalar(symbol, self._assigned_number())
        if not tokens.accept("."):
            raise tokens.unexpected("`..`" if isinstance(symbol, EquationSymbol) else "`.` and an attribute")
        if not isinstance(symbol, VariableSymbol):  # Its attributes only steer GAMS's solvers.
            tokens.name("an attribute")
            tokens.expect("=")
            return self._skip_statement()
        symbol.assign(self._attribute(), self._assigned_number(), line)

    def _attribute(self) -> str:
        if self._tokens.word not in ATTRIBUTES:
            raise self._tokens.unexpected("an attribute such as `lo`, `up`, `fx` or `l`")
        return self._tokens.advance()

    def _assigned_number(self) -> float:
        line = self._tokens.line
        self._tokens.expect("=")
        number = self._expressions.condition().value()
        if number is None or math.isnan(number):
            raise Fault(line, "the value that is assigned is not a number")
        return number

    def _set_scalar(self, scalar: ScalarSymbol, number: float) -> None:
        if scalar.in_equation:
            raise Fault(self._tokens.line, f"{shown(scalar.name)} changes after an equation has used it")
        scalar.value = self._graph.constant(number)

    def _value_of(self, name: str) -> Expr | None:
        symbol = self._symbols.get(name)
        if isinstance(symbol, ScalarSymbol):
            if symbol.value is None:
                raise Fault(self._tokens.line, f"{shown(symbol.name)} has no value yet")
            symbol.in_equation |= self._in_equation
            return symbol.value
        if not isinstance(symbol, VariableSymbol):
            return None
        if not self._in_equation and self._tokens.accept("."):
            if self._tokens.word == "fx":
                raise Fault(self._tokens.line, "`.fx` can be set but not read: use `.lo`, `.up` or `.l`")
            return self._graph.constant(symbol.attribute(self._attribute()))
        return self._graph.input("x", symbol.index)

    def _define(self, equation: EquationSymbol, line: int) -> None:
        tokens, known = self._tokens, len(self._graph.nodes)
        if equation.defined:
            raise Fault(line, f"the equation {shown(equation.name)} is defined twice")
        self._in_equation = equation.defined = True
        left = self._expressions.sum()
        relation = tokens.accept("=e=", "=l=", "=g=", "=n=")
        if not relation:
            raise tokens.unexpected("an operator, or one of =E=, =L=, =G= and =N=")
        value = left - self._expressions.sum()
        self._in_equation = False
        if relation != "=n=":
            if not are_finite([value], self._graph, known):
                raise Fault(line, f"a number in the equation {shown(equation.name)} is not finite")
            equation.row = Row(equation.name, -value if relation == "=g=" else value, relation == "=e=")

    def _solve(self) -> tuple[ModelSymbol, str, VariableSymbol | None, bool]:
        """The model, its type, its objective and whether that is maximised."""
        tokens = self._tokens
        chosen, kind, sense, objective = self._symbol(ModelSymbol, "model"), "", "", None
        while word := tokens.accept(*_CLAUSES):
            if word != "using":
                sense, objective = word, self._symbol(VariableSymbol, "variable")
            elif tokens.word in ("mcp", "mpec", "rmpec"):
                raise Fault(tokens.line, f"{_NO_COMPLEMENTARITY}: the model type is {shown(tokens.text)}")
            elif not (kind := tokens.accept(*_TYPES)):
                raise tokens.unexpected("a supported model type, such as NLP or MINLP")
        if not kind or (objective is None and kind != "cns"):
            raise tokens.unexpected("`minimizing` or `maximizing`" if kind else "`using`")
        # The last `;` is optional, but without it `x1` may be what is left of `x12`.
        stem = objective.name.lower() if objective and tokens.kind == "end" else None
        if stem and sum(variable.name.lower().startswith(stem) for variable in self._variables) > 1:
            raise tokens.unexpected("`;`")
        if tokens.kind != "end" and not self._keyword():
            tokens.expect(";")
        return chosen, kind, objective, sense.startswith("max")

    def _finished(
        self, chosen: ModelSymbol, kind: str, objective: VariableSymbol | None, maximize: bool
    ) -> Model:
        if not self._variables:
            raise Fault(chosen.line, "the model has no variable")
        equations = self._equations[: chosen.first] + chosen.equations
        for equation in equations:
            if not equation.defined:
                raise Fault(
                    equation.line, f"the equation {shown(equation.name)} is declared but never defined"
                )
        variables = [v.finished(kind in _RELAXED_TYPES, self._integer_cap) for v in self._variables]
        rows = list({equation.name: equation.row for equation in equations if equation.row}.values())
        index = objective.index if objective else None
        value = self._graph.constant(0.0) if index is None else self._graph.input("x", index)
        return Model(self._graph, variables, rows, value, maximize, index)
