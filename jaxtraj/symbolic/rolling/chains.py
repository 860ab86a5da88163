"""Find the accumulators of Python loops: `total += term`, and likewise products, maxima and minima."""

import collections

from jax.extend.core import JaxprEqn, Var

from jaxtraj.base.jaxprs import Atom, dtype_of, shape_of, variables
from jaxtraj.symbolic.program import Program

_FAMILIES = {"add": "sum", "sub": "sum", "mul": "prod", "max": "max", "min": "min"}
_SHORTEST = 8

Chain = tuple[str, list[tuple[int, Atom]]]
"""The name of a reduction, and its terms with their signs."""


def chains(program: Program) -> tuple[dict[Var, Chain], set[Var]]:
    """The long chains by their results, and the partial results that they make needless.

    A chain keeps to one side of its links, so the sums within a term stay there and cancel as they did.
    """
    uses = collections.Counter(variables(atom for equation in program.equations for atom in equation.invars))
    uses.update(variables(program.outputs))
    links = {equation.outvars[0]: equation for equation in program.equations if _is_link(equation)}
    found, inner = {}, set()

    def along(link: JaxprEqn, side: int) -> list[JaxprEqn]:
        path, family = [link], _FAMILIES[link.primitive.name]
        while isinstance(partial := path[-1].invars[side], Var) and uses[partial] == 1 and partial in links:
            if _FAMILIES[links[partial].primitive.name] != family:
                break
            path.append(links[partial])
        return path

    for result, last in reversed(links.items()):
        if result in inner:
            continue
        path, side = max(((along(last, side), side) for side in (0, 1)), key=lambda way: len(way[0]))
        if len(path) >= _SHORTEST:
            terms, sign = [], 1
            for link in path:
                signs = (sign, -sign if link.primitive.name == "sub" else sign)
                terms.append((signs[1 - side], link.invars[1 - side]))
                sign = signs[side]
            terms.append((sign, path[-1].invars[side]))
            found[result] = _FAMILIES[last.primitive.name], terms[::-1]
            inner.update(link.outvars[0] for link in path[1:])
    return found, inner


def _is_link(equation: JaxprEqn) -> bool:
    if equation.primitive.name not in _FAMILIES or dtype_of(equation.outvars[0]).kind != "f":
        return False
    return len({(shape_of(atom), dtype_of(atom)) for atom in (*equation.invars, *equation.outvars)}) == 1
