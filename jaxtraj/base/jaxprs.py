"""Reading and running the equations of a jaxpr. What differs between releases of JAX is settled here."""

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from jaxtraj.base.trees import Array

Shape = tuple[int, ...]
Atom = Var | Literal
Body = Jaxpr | ClosedJaxpr
V = TypeVar("V")
"""What an interpreter holds for a variable: an array, or its own stand-in for one."""

# These run one jaxpr once.
CALLS = ("jit", "remat2", "closed_call", "eval_jaxpr", "xla_metadata_call")
CALLS += ("custom_jvp_call", "custom_vjp_call", "custom_vmap_call")
# These return the values of their operands.
UNCHANGED = ("copy", "stop_gradient", "optimization_barrier", "device_put", "sharding_constraint", "name")
HIGH_LEVEL = "call_hi_primitive"  # Of `jax.experimental.hijax`, such as `searchsorted` in JAX 0.12.
# Operations of later releases of JAX, in terms of older ones.
FORMULAS: dict[str, Callable[..., jax.Array]] = {
    "polynomial": lambda u, *c: functools.reduce(
        lambda total, k: total * u + k, c[-2::-1], jax.numpy.ones_like(u) * c[-1]
    ),
    "one_minus_square": lambda u: (1 + u) * (1 - u),
    "fmuladd": lambda a, b, c: a * b + c,
}


class Overridden(JaxprEqn):
    """An equation with JAX's values and derivatives of its own. Whatever only reads it sees the original."""

    __slots__ = ()

    def __init__(self, original: JaxprEqn) -> None:
        for field in JaxprEqn.__slots__:
            setattr(self, field, getattr(original, field))

    def bind(self, operands: Sequence[Array]) -> list[Array]:
        """Run it. `self.replace()` is the original."""
        raise NotImplementedError


def bind(equation: JaxprEqn, operands: Sequence[Any]) -> list[Any]:
    """Run one equation as JAX would."""
    if isinstance(equation, Overridden):
        return equation.bind(operands)
    primitive = equation.primitive
    mesh = jax.sharding.get_abstract_mesh()  # That of the caller, who may be inside a `shard_map` by now.
    with equation.ctx.manager, jax.sharding.use_abstract_mesh(mesh):
        results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return list(results) if primitive.multiple_results else [results]


Rule = Callable[[JaxprEqn, list[V]], list[V]]


def read(values: dict[Var, V], atoms: Iterable[Atom]) -> list[V]:
    """The values of variables and literals."""
    return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]


def read_known(values: dict[Var, V], atoms: Iterable[Atom]) -> list[V | None]:
    """Like `read`, with None for a variable that has no value."""
    return [atom.val if isinstance(atom, Literal) else values.get(atom) for atom in atoms]


def run(equations: Iterable[JaxprEqn], values: dict[Var, V], rule: Rule[V] = bind) -> dict[Var, V]:
    """Add the results of each equation, as `rule` gives them, to `values`."""
    for equation in equations:
        values.update(zip(equation.outvars, rule(equation, read(values, equation.invars))))
    return values


def call(
    function: Body, operands: Sequence[V], rule: Rule[V] = bind, equations: list[JaxprEqn] | None = None
) -> list[V]:
    """The outputs of a jaxpr, closed or not. `equations` may be only those of its own that are `needed`."""
    constants = zip(getattr(function, "jaxpr", function).constvars, getattr(function, "consts", ()))
    values = dict([*constants, *zip(function.invars, operands)])
    return read(run(function.eqns if equations is None else equations, values, rule), function.outvars)


def variables(atoms: Iterable[Atom]) -> list[Var]:
    """The atoms that are not literals."""
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def type_of(atom: Atom) -> ShapedArray:
    """The shape and dtype of a variable or a literal."""
    return atom.aval  # pyright: ignore


def shape_of(atom: Atom) -> Shape:
    """The shape of a variable or a literal."""
    return atom.aval.shape  # pyright: ignore


def dtype_of(atom: Atom) -> np.dtype:
    """The dtype of a variable or a literal."""
    return atom.aval.dtype  # pyright: ignore


def called(equation: JaxprEqn, operands: Sequence[V]) -> tuple[Body, Sequence[V]] | None:
    """If the equation has the values of a jaxpr, though maybe not its derivatives: that, and its operands."""
    name, params = equation.primitive.name, equation.params
    if name == "custom_linear_solve":
        counts = params["const_lengths"]
        first = counts.matvec + counts.vecmat
        return params["jaxprs"].solve, [*operands[first : first + counts.solve], *operands[sum(counts) :]]
    if name in CALLS:
        return inner_jaxprs(equation)[0], operands
    formula = FORMULAS.get(name) or _expansion(params.get("_prim") if name == HIGH_LEVEL else None)
    return formula and (jax.make_jaxpr(formula)(*(atom.aval for atom in equation.invars)), operands)


def _expansion(operation: Any) -> Callable[..., jax.Array] | None:
    if not (hasattr(operation, "expand") and hasattr(operation, "in_tree")):
        return None
    return lambda *operands: operation.expand(*operation.in_tree.unflatten(operands))


def scan_parts(equation: JaxprEqn, operands: Sequence[V]) -> tuple[Sequence[V], Sequence[V], Sequence[V]]:
    """The operands that a scan holds fixed, its carry, and those that it scans."""
    params = equation.params
    if "ft_in" in params:  # Later releases of JAX.
        held, carried, _ = map(len, params["ft_in"].unpack())
    else:
        held, carried = params["num_consts"], params["num_carry"]
    return operands[:held], operands[held : held + carried], operands[held + carried :]


def bind_with_bodies(
    equation: JaxprEqn, operands: Sequence[Array], bodies: Sequence[Callable[..., list[Array]]]
) -> list[Array]:
    """Run a `scan`, a `cond` or a plain call, with these functions in place of its `inner_jaxprs`."""
    name, params = equation.primitive.name, equation.params
    if name == "cond":
        return jax.lax.switch(operands[0], bodies, *operands[1:])
    if name != "scan":
        return (jax.checkpoint(bodies[0]) if name == "remat2" else bodies[0])(*operands)  # pyright: ignore
    held, carry, scanned = map(list, scan_parts(equation, operands))

    def one_pass(carry: list[Array], row: list[Array]) -> tuple[list[Array], list[Array]]:
        results = bodies[0](*held, *carry, *row)
        return results[: len(carry)], results[len(carry) :]

    carry, stacked = jax.lax.scan(one_pass, carry, scanned, params["length"], params["reverse"])
    return [*carry, *stacked]


def inner_jaxprs(equation: JaxprEqn) -> list[Body]:
    """The bodies of a loop, a branch or a call."""
    leaves = jax.tree.leaves(list(equation.params.values()))
    return [leaf for leaf in leaves if isinstance(leaf, Jaxpr | ClosedJaxpr)]


def nested(equations: Iterable[JaxprEqn]) -> Iterator[JaxprEqn]:
    """The equations, and those inside them."""
    for equation in equations:
        yield equation
        yield from nested(inner for jaxpr in inner_jaxprs(equation) for inner in jaxpr.eqns)


def while_parts(
    equation: JaxprEqn, operands: Sequence[V]
) -> tuple[tuple[ClosedJaxpr, Sequence[V]], tuple[ClosedJaxpr, Sequence[V]], list[V]]:
    """A loop's test and its body, each with the operands that it holds fixed, and the carry."""
    params = equation.params
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    condition, body = (params["cond_jaxpr"], operands[:first]), (params["body_jaxpr"], operands[first:second])
    return condition, body, list(operands[second:])


def numbers_of(equation: JaxprEqn, products_in_one: int = 1) -> int:
    """How many numbers an equation computes, leaving out the jaxprs in it."""
    size = sum(getattr(variable.aval, "size", 1) for variable in equation.outvars)
    if equation.primitive.name != "dot_general":
        return size
    (contracted, _), _ = equation.params["dimension_numbers"]
    return size * -(-math.prod(shape_of(equation.invars[0])[axis] for axis in contracted) // products_in_one)


def needed(equations: list[JaxprEqn], outputs: Iterable[Atom], effects: bool = True) -> list[JaxprEqn]:
    """The equations that the outputs depend on, and those with effects."""
    wanted, kept = set(variables(outputs)), []
    for equation in reversed(equations):
        if (effects and equation.effects) or not wanted.isdisjoint(equation.outvars):
            wanted.update(variables(equation.invars))
            kept.append(equation)
    return kept[::-1]
