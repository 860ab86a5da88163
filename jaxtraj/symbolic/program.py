"""A traced function, split into its structure (which keys compiled code) and its numbers (which do not)."""

import dataclasses
import functools
from collections.abc import Callable, Container, Hashable, Iterable, Sequence
from typing import Any

import jax
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var

from jaxtraj.base.caches import Owner
from jaxtraj.base.jaxprs import (
    Atom,
    Rule,
    V,
    bind,
    dtype_of,
    inner_jaxprs,
    needed,
    nested,
    numbers_of,
    read,
    run,
    type_of,
    variables,
)
from jaxtraj.base.trees import Array, is_float, is_traced
from jaxtraj.symbolic.structure import fingerprint, structure


class Program(Owner):
    """A list of equations with no nested `jit` and no floating-point literal. Equal if alike in structure.

    Its variables start from four sources: `inputs`; `scalars`, the literals that were lifted out; `arrays`,
    the closed-over values; and `fixed`, the index arrays and masks, whose values are part of the structure.
    """

    def __init__(
        self,
        inputs: list[Var],
        scalars: list[Var],
        arrays: list[Var],
        fixed: dict[Var, np.ndarray],
        equations: list[JaxprEqn],
        outputs: Sequence[Atom],
    ) -> None:
        self.inputs, self.scalars, self.arrays, self.fixed = inputs, scalars, arrays, fixed
        self.equations, self.outputs = equations, list(outputs)
        self.input_types: list[ShapedArray] = list(map(type_of, inputs))
        self.output_types: list[ShapedArray] = list(map(type_of, outputs))

    @functools.cached_property
    def _key(self) -> Hashable:
        sources = [*self.inputs, *self.scalars, *self.arrays, *self.fixed]
        lines = structure(sources, self.equations, self.outputs)
        return len(self.inputs), len(self.scalars), lines, fingerprint(list(self.fixed.values()))

    @functools.cached_property
    def _hash(self) -> int:
        return hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Program) or not (self._key is other._key or self._key == other._key):
            return False
        self._key = other._key  # So that they compare at once the next time.
        return True

    def __len__(self) -> int:
        return len(self.equations)

    def __repr__(self) -> str:
        return f"Program({len(self.equations)} equations)"

    def dependents(self, sources: Iterable[Var], unless: Container[str] = ()) -> set[Var]:
        """The variables that depend on `sources`, themselves included, `unless` only by those operations."""
        reached = set(sources)
        for equation in self.equations:
            if not reached.isdisjoint(variables(equation.invars)) and equation.primitive.name not in unless:
                reached.update(equation.outvars)
        return reached

    def with_equations(self, equations: list[JaxprEqn], outputs: list[Atom] | None = None) -> "Program":
        """Other equations on the same sources."""
        return Program(self.inputs, self.scalars, self.arrays, self.fixed, equations, outputs or self.outputs)

    def work(self) -> int:
        """Roughly how many numbers one evaluation computes."""
        return self._work

    def repeats(self) -> int:
        """How many more equations it has with its loops of known length unrolled."""
        return _unrolled(self.equations) - sum(1 for _ in nested(self.equations))

    @functools.cached_property
    def _work(self) -> int:
        return work_of(self.equations)

    @functools.cached_property
    def operations(self) -> frozenset[str]:
        """The names of the primitives that it uses, at any depth."""
        return frozenset(equation.primitive.name for equation in nested(self.equations))

    @functools.cached_property
    def of_first_input(self) -> "Program":
        """The same equations, with the other inputs as arrays. Kept, so that they are hashed only once."""
        first, *rest = self.inputs
        if not rest:
            return self
        return Program([first], self.scalars, rest + self.arrays, self.fixed, self.equations, self.outputs)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Traced:
    """A callable pytree: a `Program` and the numbers that it was traced with."""

    program: Program = dataclasses.field(metadata={"static": True})
    scalars: Array
    arrays: tuple[Array, ...]

    def __call__(self, *inputs: Array) -> list[Array]:
        """The outputs, as a flat list."""
        return self.interpret(inputs)

    def interpret(
        self, inputs: Sequence[V], rule: Rule[V] = bind, outputs: Sequence[Atom] | None = None
    ) -> list[V]:
        """Evaluate with `rule` in place of each equation. `outputs` may name other variables to return."""
        program = self.program
        outputs = program.outputs if outputs is None else outputs
        equations = needed(program.equations, outputs)
        used = {*variables(outputs), *(v for equation in equations for v in variables(equation.invars))}
        return read(run(equations, self.sources(inputs, used), rule), outputs)

    def sources(self, inputs: Sequence[object], used: set[Var] | None = None) -> dict[Var, Any]:
        """The values that the equations start from. Scalars that are not `used` are left out."""
        program = self.program
        values: dict[Var, Any] = dict(zip(program.inputs, inputs)) | program.fixed
        values.update(zip(program.arrays, self.arrays))
        for index, variable in enumerate(program.scalars):
            if used is None or variable in used:
                values[variable] = self.scalars[index].astype(dtype_of(variable))
        return values

    def given(self, *values: Array) -> "Traced":
        """The function of the first input alone, with the other inputs held at `values`."""
        return Traced(self.program.of_first_input, self.scalars, (*values, *self.arrays))


def trace(function: Callable[..., Sequence[Array]], *inputs: object) -> Traced:
    """Trace `function`, which takes and returns arrays, afresh: globals are read as they are now."""
    return from_jaxpr(jaxpr_of(function, *inputs))


def jaxpr_of(function: Callable[..., Sequence[Array]], *inputs: object) -> ClosedJaxpr:
    """The first half of `trace`, in which the calls of JAX's own functions still have their names."""
    # A GPU's own default keeps three digits in a float32 matrix product, too few for any stopping test.
    with jax.default_matmul_precision(jax.config.jax_default_matmul_precision or "highest"):  # pyright: ignore
        return jax.make_jaxpr(lambda *values: function(*values))(*inputs)


def from_jaxpr(closed: ClosedJaxpr) -> Traced:
    """The second half of `trace`."""
    equations: list[JaxprEqn] = []
    constants: dict[Var, Array] = {}
    scalars: dict[Var, float] = {}

    def inline(closed: ClosedJaxpr, operands: Sequence[Atom]) -> list[Atom]:
        renamed: dict[Var, Atom] = dict(zip(closed.jaxpr.invars, operands))
        for variable, value in zip(closed.jaxpr.constvars, closed.consts):
            renamed[variable] = fresh = Var(variable.aval)
            constants[fresh] = value

        def rename(atom: Atom) -> Atom:
            if not isinstance(atom, Literal):
                return renamed[atom]
            if not is_float(atom.aval):
                return atom
            lifted = Var(atom.aval)
            scalars[lifted] = float(atom.val)
            return lifted

        for equation in closed.jaxpr.eqns:
            arguments = [rename(atom) for atom in equation.invars]
            if equation.primitive.name == "jit":
                results = inline(equation.params["jaxpr"], arguments)
            else:
                results = [Var(variable.aval) for variable in equation.outvars]
                equations.append(equation.replace(invars=arguments, outvars=results))
            renamed.update(zip(equation.outvars, results))
        return [rename(atom) for atom in closed.jaxpr.outvars]

    arguments = [Var(variable.aval) for variable in closed.jaxpr.invars]
    outputs = inline(closed, arguments)
    equations = needed(equations, outputs)
    # A whole number that is only ever turned into a float is data. Any other may be an index or a mask.
    structural = {v for e in equations if not _makes_floats_of(e) for v in variables(e.invars)}
    fixed = {
        variable: np.array(value)
        for variable, value in constants.items()
        if variable in structural and not is_traced(value) and getattr(value.dtype, "kind", "") in ("i", "b")
    }
    # A NumPy array is copied, since its owner may change it in place.
    arrays = {
        variable: value if isinstance(value, jax.Array) else np.array(value)
        for variable, value in constants.items()
        if variable not in fixed
    }
    # JAX reuses its float32 copy of a NumPy array for as long as that lives, even if the array has changed.
    constants.clear()
    program = Program(arguments, list(scalars), list(arrays), fixed, equations, outputs)
    numbers = np.array(list(scalars.values()), jax.dtypes.canonicalize_dtype(float))
    return Traced(program, numbers, tuple(arrays.values()))


def work_of(equations: Iterable[JaxprEqn]) -> int:
    """Roughly how many numbers the equations compute."""
    total = 0
    for equation in equations:
        inner = sum(work_of(jaxpr.eqns) for jaxpr in inner_jaxprs(equation))
        total += numbers_of(equation) + inner * equation.params.get("length", 1)
    return total


def _unrolled(equations: Iterable[JaxprEqn]) -> int:
    return sum(
        1 + equation.params.get("length", 1) * sum(_unrolled(jaxpr.eqns) for jaxpr in inner_jaxprs(equation))
        for equation in equations
    )


def _makes_floats_of(equation: JaxprEqn) -> bool:
    return equation.primitive.name == "convert_element_type" and is_float(equation.outvars[0].aval)
