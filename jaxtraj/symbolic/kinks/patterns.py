"""Recognise kinks that JAX spells as several operations: Euclidean norms, and `where` on a comparison."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Literal, Var

from jaxtraj.base.jaxprs import Atom, bind, read_known, shape_of, variables
from jaxtraj.base.trees import Array, is_inexact
from jaxtraj.symbolic.layout_ops import is_elementwise, known_indices, last_axis
from jaxtraj.symbolic.program import Program

Read = Callable[[Atom], Array]
Vector = Callable[[Read], tuple[Array, Array | bool]]
"""Builds the entries of a norm, on a last axis, and says whether the problem's data bear the pattern out."""

COMPARISONS = {"gt": 1, "ge": 1, "lt": -1, "le": -1}
_MOVES = ("broadcast_in_dim", "reshape", "squeeze", "slice", "transpose", "convert_element_type", "copy")
_MOVES += ("gather",)
_KEEP_ZERO = ("mul", "div", "neg", "square", "integer_pow", "sqrt", *_MOVES)
_DEEPEST = 8


class Patterns:
    """Looks back from an equation. `varying` holds the variables that have a slope in the first input."""

    def __init__(self, program: Program) -> None:
        self._makers = {variable: e for e in program.equations for variable in e.outvars}
        self._program, self.outputs = program, set(variables(program.outputs))
        self.guards: set[Var] = set()
        self._may_vanish = _may_vanish(program)
        self.varying = {program.inputs[0]}
        for equation in program.equations:
            if equation.primitive.name != "stop_gradient" and any(map(self.varies, equation.invars)):
                self.varying.update(v for v in equation.outvars if is_inexact(v.aval))

    def depends(self, atom: Atom) -> bool:
        """Whether it depends on the first input at all, as an index may."""
        return not isinstance(atom, Literal) and atom in self._program.dependents(self._program.inputs[:1])

    def after_nan_tests(self, variable: Var) -> list[JaxprEqn]:
        """The equations that depend on the first input only by where `variable` is NaN."""
        varying, reached, found = self._program.dependents(self._program.inputs[:1]), set(), []
        for equation in self._program.equations:
            inputs = varying.intersection(variables(equation.invars))
            is_test = equation.primitive.name == "ne" and equation.invars == [variable, variable]
            if is_test or (inputs and inputs <= reached):
                found.append(equation)
                reached.update(equation.outvars)
        return found

    def users(self, variable: Var) -> list[JaxprEqn]:
        """The equations that read a variable."""
        return [e for e in self._program.equations if any(atom is variable for atom in e.invars)]

    def is_only_squared(self, variable: Var) -> bool:
        """Whether nothing reads it but to square it."""
        squares = (e.primitive.name == "square" or e.params.get("y") == 2 for e in self.users(variable))
        return variable not in self.outputs and all(squares)

    def ignores_order(self, variable: Var) -> bool:
        """Whether a vector is only reduced to a number, after the same is done to each of its elements."""
        return variable not in self.outputs and all(
            user.primitive.name.startswith("reduce_")
            or (is_elementwise(user) and all(map(self.ignores_order, user.outvars)))
            for user in self.users(variable)
        )

    def varies(self, atom: Atom) -> bool:
        """Whether a variable or a literal has a slope."""
        return not isinstance(atom, Literal) and atom in self.varying

    def maker(self, atom: Atom, *names: str) -> JaxprEqn | None:
        """The equation that computes `atom`, if it has one of the names or none are given."""
        equation = None if isinstance(atom, Literal) else self._makers.get(atom)
        return equation if equation is not None and (not names or equation.primitive.name in names) else None

    def avoids_zero(self, norm: JaxprEqn) -> bool:
        """Whether a norm's kink is never met: it only ever divides, or it is of a sum of exponentials."""
        return norm.outvars[0] not in self._may_vanish or self._is_positive(norm.invars[0])

    def _is_positive(self, atom: Atom) -> bool:
        equation = self.maker(atom, "exp", "reduce_sum", *_MOVES)
        return equation is not None and (
            equation.primitive.name == "exp" or self._is_positive(equation.invars[0])
        )

    def hypot(self, equation: JaxprEqn) -> list[Atom] | None:
        """The two arguments, if this equation is the last of `jnp.hypot`."""

        def follow(path: list[tuple[int, str]], start: JaxprEqn | None) -> JaxprEqn | None:
            for position, name in path:
                start = start and self.maker(start.invars[position], name)
            return start

        if equation.primitive.name != "select_n":
            return None
        product = follow([(1, "select_n"), (1, "mul")], equation)
        smaller = follow([(1, "sqrt"), (0, "add"), (1, "square"), (0, "div"), (0, "min")], product)
        larger = follow([(0, "max")], product)
        if not (smaller and larger and smaller.invars == larger.invars and follow([(0, "or")], equation)):
            return None
        sides = [self.maker(atom, "abs") for atom in larger.invars]
        return [side.invars[0] for side in sides if side] if all(sides) else None

    def comparison(self, equation: JaxprEqn) -> JaxprEqn | None:
        """The comparison of varying numbers that a `where` switches on, unless its branches are guarded.

        In `where(x > 0, x, f(minimum(x, 0)))` the branch that is not taken is not the function beyond the
        switch, and the inner kink is never met. Such kinks are added to `guards`.
        """
        comparison = self._compared(equation)
        if comparison is None or len(equation.invars) != 3:
            return None
        compared, guards = set(filter(self.varies, comparison.invars)), set()
        pending = [(atom, 0, False) for atom in equation.invars[1:]]
        while pending:
            atom, depth, inside = pending.pop()
            inner = self.maker(atom)
            if inner is None or depth > _DEEPEST or not self.varies(atom) or atom in compared:
                continue
            kink = inner if inner.primitive.name in ("max", "min") else self._compared(inner)
            if kink is not None and inside and not compared.isdisjoint(variables(kink.invars)):
                guards.add(atom)
            pending += [(operand, depth + 1, inside or kink is None) for operand in inner.invars]
        self.guards |= guards
        return None if guards else comparison

    def _compared(self, equation: JaxprEqn) -> JaxprEqn | None:
        if equation.primitive.name != "select_n":
            return None
        comparison = self.maker(equation.invars[0], *COMPARISONS)
        return comparison if comparison and any(map(self.varies, comparison.invars)) else None

    def squares(self, atom: Atom, depth: int = 0) -> Vector | None:
        """If `atom` is a weighted sum of squares, the entries that are squared."""
        pending, parts = [atom], []
        while pending:  # Not by recursion, since a sum written as a Python loop is as deep as it is long.
            term = pending.pop()
            if self.varies(term) and (addition := self.maker(term, "add", "add_any")):
                pending += addition.invars
            else:
                parts.append(self._term(term, depth))
                if parts[-1] is None:
                    return None

        def joined(read: Read) -> tuple[Array, Array | bool]:
            entries, valid = zip(*(part(read) for part in parts))
            entries = [jnp.broadcast_to(entry, (*shape_of(atom), entry.shape[-1])) for entry in entries]
            return jnp.concatenate(entries, -1), jnp.all(jnp.array(valid))

        return joined

    def _term(self, atom: Atom, depth: int) -> Vector | None:
        if not self.varies(atom):
            return lambda read: _root(read(atom))
        equation = self.maker(atom)
        if equation is None or depth > _DEEPEST:
            return None
        return self._square(equation) or self._carried(equation, depth)

    def _square(self, equation: JaxprEqn) -> Vector | None:
        """If the equation squares something, or is its inner product with itself."""
        name, (first, *others) = equation.primitive.name, equation.invars
        if name == "square" or (name == "integer_pow" and equation.params["y"] == 2):
            return lambda read: (read(first)[..., None], True)
        if name == "pow" and not self.varies(others[0]):
            return lambda read: (read(first)[..., None], jnp.all(read(others[0]) == 2))
        data: list[tuple[Atom, Atom]] = []
        if name in ("mul", "dot_general") and self._alike(first, others[0], 0, data):
            return _self_product(equation, data)
        return None

    def _carried(self, equation: JaxprEqn, depth: int) -> Vector | None:
        """If the equation scales, adds up or moves sums of squares."""
        name, (first, *others) = equation.primitive.name, equation.invars
        if name == "mul" and not self.varies(first):
            first, others = others[0], [first]
        scales = name in ("mul", "div") and not self.varies(others[0])
        inner = self.squares(first, depth + 1) if scales or name in ("reduce_sum", *_MOVES) else None
        if inner is None:
            return None

        def carried(read: Read) -> tuple[Array, Array | bool]:
            entries, valid = inner(read)
            if scales:
                factor, positive = _root(read(others[0]))
                return entries * factor if name == "mul" else entries / factor, valid & positive
            if name == "reduce_sum":
                return last_axis(entries, (*equation.params["axes"], entries.ndim - 1)), valid
            move = jax.vmap(lambda entry: bind(equation, [entry, *map(read, others)])[0], -1, -1)
            return move(entries), valid

        return carried

    def _alike(self, left: Atom, right: Atom, depth: int, data: list[tuple[Atom, Atom]]) -> bool:
        """Whether two expressions are the same, provided that the pairs which this adds to `data` are."""
        if left is right:
            return True
        if not (self.varies(left) or self.varies(right)):
            data.append((left, right))
            one, other = read_known(self._indices, (left, right))
            may_agree = one is None or other is None or np.array_equal(one, other)
            return shape_of(left) == shape_of(right) and may_agree
        one, other = self.maker(left), self.maker(right)
        if one is None or other is None or depth > _DEEPEST or len(one.outvars) > 1:
            return False
        return (
            one.primitive is other.primitive
            and str(one.params) == str(other.params)
            and len(one.invars) == len(other.invars)
            and all(self._alike(a, b, depth + 1, data) for a, b in zip(one.invars, other.invars))
        )

    @functools.cached_property
    def _indices(self) -> dict[Var, np.ndarray]:
        return known_indices(self._program)


def _may_vanish(program: Program) -> set[Var]:
    """The variables with some use in which zero is not a pole."""
    found = set(variables(program.outputs))
    for equation in reversed(program.equations):
        name, inputs = equation.primitive.name, equation.invars
        if name in ("log", "rsqrt") or (name == "integer_pow" and equation.params["y"] < 0):
            continue
        if name not in _KEEP_ZERO or not found.isdisjoint(equation.outvars):
            found.update(variables(inputs[:1] if name == "div" else inputs))
    return found


def _self_product(equation: JaxprEqn, data: list[tuple[Atom, Atom]]) -> Vector | None:
    left = equation.invars[0]
    contracted: tuple[int, ...] = ()
    if equation.primitive.name == "dot_general":
        (contracted, other), (batch, other_batch) = equation.params["dimension_numbers"]
        free = len(shape_of(left)) - len(contracted) - len(batch)
        if free or (contracted, batch) != (other, other_batch) or list(batch) != sorted(batch):
            return None

    def vector(read: Read) -> tuple[Array, Array | bool]:
        agree = [jnp.all(read(one) == read(other)) for one, other in data]
        return last_axis(read(left), contracted), jnp.all(jnp.array(agree))

    return vector


def _root(constant: Array) -> tuple[Array, Array]:
    positive = constant > 0
    return (jnp.sqrt(jnp.where(positive, constant, 1)) * positive)[..., None], jnp.all(constant >= 0)
