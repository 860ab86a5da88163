"""Follow, through a traced function, which variables each element depends on, and which pairs meet.

The patterns hold at every point, and for all floating-point data that have the zeros which were given. They
may have entries that are always zero, and never lack one: an operation with no rule is taken to join
everything that it is given.
"""

import dataclasses
import math
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Var, jaxpr_as_fun
from numpy.typing import ArrayLike
from scipy import sparse

from jaxtraj.base.jaxprs import (
    UNCHANGED,
    Shape,
    call,
    called,
    dtype_of,
    nested,
    read,
    run,
    scan_parts,
    shape_of,
)
from jaxtraj.base.trees import is_inexact
from jaxtraj.symbolic.layout_ops import dot_places, groups, places
from jaxtraj.symbolic.numeric import elementwise
from jaxtraj.symbolic.numeric.plan import is_native
from jaxtraj.symbolic.opaque.primitive import opaque_p
from jaxtraj.symbolic.program import Program
from jaxtraj.symbolic.sparsity.zeros import nonzeros
from jaxtraj.symbolic.walker import Value, Varying, Walker

Pattern = Any  # A CSR array of booleans, with a column a variable.
_Link = tuple[Pattern, np.ndarray | slice, Pattern, np.ndarray | slice]  # Rows of a result, and their source.
Contents = tuple[tuple[int, bytes], ...]  # By place among a program's arrays and then its scalars.

_MOST_A_ROW = 100  # Entries, on average. Past this, products with the matrix cost less than its entries.
_MOST_ENTRIES, _MOST_TERMS = 50_000_000, 5_000_000  # Of one pattern, and of the sums of one step.
_MOST_UNROLLED = 10_000  # Equations of one loop, at a fraction of a millisecond each.
_ALL = slice(None)
_LINEAR = ("add", "add_any", "sub", "neg", "convert_element_type", "real", "imag", "conj", "complex")
_ON_MATRICES = ("lu", "cholesky", "triangular_solve", "qr", "eigh", "svd", "geqrf", "householder_product")
_WITH_OWN_RULE = ("custom_jvp_call", "custom_vjp_call")
# The methods for the sums that a `Walker` does not know, or not of complex numbers.
_SUMS = {"reduce_sum": "_reduce_sum", "scatter-add": "_scatter_add", "scatter-sub": "_scatter_add"}
_SUMS |= {"cumsum": "_cumsum", "dot_general": "_dot_general"}
_SUMS |= {"bcoo_dot_general": "_sparse_product", "bcsr_dot_general": "_sparse_product"}


class TooDense(Exception):
    """The derivatives have too many entries, or finding them would take too long."""


@dataclasses.dataclass
class _MaskedConstant(Varying):
    """An array that has no slope, and is zero outside a mask."""

    mask: np.ndarray


def patterns(program: Program, known: Contents, zeros: Contents) -> tuple[Pattern, Pattern]:
    """Of the rows' Jacobian and the Lagrangian's Hessian.

    Some of the program's data are `known`. For some, `zeros` has the packed bits of `array != 0`.
    """
    (x,) = program.inputs
    (size,) = shape_of(x)
    walker, data = _Dependence(size), (*program.arrays, *program.scalars)
    values: dict[Var, Value] = {**{v: walker.nothing(shape_of(v)) for v in data}, **program.fixed}
    for place, contents in known:
        values[data[place]] = np.frombuffer(contents, dtype_of(data[place])).reshape(shape_of(data[place]))
    for place, bits in zeros:
        shape = shape_of(data[place])
        mask = np.unpackbits(np.frombuffer(bits, np.uint8), count=math.prod(shape)).view(bool).reshape(shape)
        values[data[place]] = mask if dtype_of(data[place]) == np.bool_ else walker.nothing(shape, mask)
    values[x] = Varying(sparse.eye_array(size, dtype=bool, format="csr"), (size,))
    outputs = list(map(walker.data, read(run(program.equations, values, walker.apply), program.outputs)))
    return outputs[1], walker.hessian(outputs)


class _Dependence(Walker[Pattern]):
    """The data are patterns with a row an element.

    It notes which rows each pattern is made from, so that a curve whose result is masked out counts for
    nothing.
    """

    def __init__(self, size: int) -> None:
        self._size, self._pairs, self._own_rules = size, [], 0
        self._empty: dict[int, Pattern] = {}
        self._links: list[_Link] = []

    def hessian(self, outputs: list[Pattern]) -> Pattern:
        used, total = self._used(outputs), self._none(self._size)
        for left, right, result in self._pairs:
            if result is not None and not (rows := used.get(id(result), np.zeros(left.shape[0], bool))).all():
                left, right = left[rows], right[rows]
            total = total + left.T.tocsr() @ right
            self._afford(total.nnz, self._size)
        return total + total.T.tocsr()

    def _used(self, outputs: list[Pattern]) -> dict[int, np.ndarray]:
        """The rows that reach the outputs, by the `id` of each pattern."""
        used = {id(output): np.ones(output.shape[0], bool) for output in outputs}
        for result, targets, source, sources in reversed(self._links):
            if id(result) in used:
                rows = used.setdefault(id(source), np.zeros(source.shape[0], bool))
                rows[np.arange(len(rows))[sources][used[id(result)][targets]]] = True
        return used

    def nothing(self, shape: tuple[int, ...], mask: np.ndarray | None = None) -> Varying:
        """An array that is not known, and has no slope."""
        data = self._none(math.prod(shape))
        return Varying(data, shape) if mask is None or mask.all() else _MaskedConstant(data, shape, mask)

    def _mask(self, value: Value) -> np.ndarray:
        """The elements that may be other than zero. A rule of the user's may give a slope to any."""
        if self._own_rules or type(value) is Varying:
            return np.broadcast_to(True, np.shape(value))
        return value.mask if isinstance(value, _MaskedConstant) else np.asarray(value) != 0

    def _none(self, count: int) -> Pattern:
        if count not in self._empty:
            self._empty[count] = sparse.csr_array((count, self._size), dtype=bool)
        return self._empty[count]

    def _afford(self, entries: int, rows: int) -> None:
        if entries > min(_MOST_A_ROW * (rows + self._size), _MOST_ENTRIES):
            raise TooDense

    def _meet(self, left: Pattern, right: Pattern, result: Pattern | None) -> None:
        """Note that each row of one is multiplied by that row of the other, for that row of `result`."""
        if left.nnz and right.nnz:
            self._afford((_counts(left) * _counts(right)).max(), 0)
            self._pairs.append((left, right, result))

    def _curved(self, data: Pattern) -> Pattern:
        self._meet(data, data, data)
        return data

    def _union(self, parts: list[Pattern]) -> Pattern:
        first, *rest = [part for part in parts if part.nnz] or parts[:1]
        union = sum(rest, first)
        self._links += [(union, _ALL, part, _ALL) for part in (first, *rest) if rest]
        return union

    def reserve(self, terms: float) -> None:
        if terms > _MOST_TERMS:
            raise TooDense

    def constants(self, values: np.ndarray) -> Pattern:
        return self._none(len(values))

    def join(self, parts: list[Pattern]) -> Pattern:
        if len(parts) == 1:
            return parts[0]
        joined, ends = sparse.vstack(parts, format="csr"), np.cumsum([part.shape[0] for part in parts])
        self._links += [(joined, slice(end - a.shape[0], end), a, _ALL) for a, end in zip(parts, ends)]
        return joined

    def take(self, data: Pattern, places: np.ndarray) -> Pattern:
        if not data.nnz:
            return self._none(len(places))
        self._afford(_counts(data)[places].sum(), len(places))
        self._links.append((taken := data[places], _ALL, data, places))
        return taken

    def combine(
        self, weights: ArrayLike, targets: ArrayLike, sources: ArrayLike, data: Pattern, count: int
    ) -> Pattern:
        if not data.nnz:
            return self._none(count)
        targets, sources = map(np.ravel, np.broadcast_arrays(targets, sources))
        if _counts(data)[sources].sum() > _MOST_ENTRIES:
            raise TooDense
        sums = sparse.csr_array((np.ones(len(targets), bool), (targets, sources)), (count, data.shape[0]))
        self._links.append((result := sums @ data, targets, data, sources))
        return result

    def multiply(self, factors: list[Pattern], name: str) -> Pattern:
        return self._curved(self._union(factors))

    def apply(self, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
        name, varying = equation.primitive.name, [a for a in operands if isinstance(a, Varying)]
        if name in UNCHANGED:  # Even `stop_gradient`: a linear solve has one on its matrix, and a rule.
            return operands
        if varying and not any(a.data.nnz for a in varying) and not called(equation, operands):
            return self._without_slopes(equation, operands)
        if name == "custom_linear_solve":
            return call(*called(equation, operands), self.apply)  # pyright: ignore
        if name in _WITH_OWN_RULE:  # The rule may give a slope to a step, and a curve to a line.
            self._own_rules += 1
            results = super().apply(equation, operands)
            self._own_rules -= 1
            return [Varying(self._curved(a.data), a.shape) if isinstance(a, Varying) else a for a in results]
        return super().apply(equation, operands)

    def _without_slopes(self, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
        mask = None
        if all(map(is_native, equation.invars)) and not all(self._mask(a).all() for a in operands):
            values = [None if isinstance(a, Varying) else a for a in operands]
            mask = nonzeros(equation, list(map(self._mask, operands)), values)
        return [self.nothing(shape_of(v), mask) for v in equation.outvars]

    def elementwise(self, equation: JaxprEqn, shape: Shape, *operands: Value) -> Pattern | None:
        name = equation.primitive.name
        if name in ("reduce_max", "reduce_min"):  # A kink counts as a curve, which smoothing makes it.
            return self._curved(self._reduce_sum(equation, shape, operands[0]))
        if name not in elementwise.RULES:
            return None
        parts = [self.data(operand, shape) for operand in operands]
        union = self._union(parts)
        if name == "mul":
            self._meet(parts[0], parts[1], union)
        elif name == "div":
            self._meet(union, parts[1], union)
        elif name not in _LINEAR:
            self._curved(union)
        for factor in operands[: {"mul": 2, "div": 1}.get(name, 0)]:
            if not (mask := self._mask(factor)).all():
                kept = np.flatnonzero(np.broadcast_to(mask, shape))
                union = self.combine(1, kept, kept, union, math.prod(shape))
        return union

    def _dot_general(self, equation: JaxprEqn, shape: Shape, left: Value, right: Value) -> Pattern:
        """By whole rows and columns, so that the work is that of the operands and not of their product."""
        lefts, rights = dot_places(equation)
        results = places((*lefts.shape[:2], rights.shape[1]))
        if _is_selective(mask := self._mask(left), rights.shape[1]):
            return self._masked_product(mask.ravel()[lefts], right, rights, results)
        if _is_selective(mask := self._mask(right), lefts.shape[1]):
            return self._masked_product(mask.ravel()[rights], left, lefts, results.swapaxes(1, 2))
        lines, across = [], []
        for operand, at in ((left, lefts), (right, rights)):
            data, (b, f, c) = self.data(operand), at.shape
            lines.append((self._add_groups(1, at.reshape(b * f, c), data), places((b, f))))
            across.append(self._add_groups(1, at.swapaxes(1, 2).reshape(b * c, f), data))
        self._meet(across[0], across[1], None)
        spread = np.broadcast_arrays(lines[0][1][:, :, None], lines[1][1][:, None])
        return self._union([self.take(data, at.ravel()) for (data, _), at in zip(lines, spread)])

    def _masked_product(self, mask: np.ndarray, other: Value, at: np.ndarray, results: np.ndarray) -> Pattern:
        """A constant times `other`. `mask` and `at` are on the axes of `dot_places`."""
        batch, free, contracted = np.nonzero(mask)
        return self.combine(1, results[batch, free], at[batch, :, contracted], self.data(other), results.size)

    def _sparse_product(
        self, equation: JaxprEqn, shape: Shape, entries: Value, *operands: Any
    ) -> Pattern | None:
        """A constant `BCOO` or `BCSR` matrix, whose indices are known, times a dense array."""
        (*indices, other), (contracted, batch) = operands, equation.params["dimension_numbers"]
        sizes = equation.params["lhs_spinfo"].shape
        is_plain = (
            len(sizes) == 2 and len(np.shape(entries)) == 1 and len(contracted[0]) == 1 and not batch[0]
        )
        if not is_plain or self.data(entries).nnz or any(isinstance(a, Varying) for a in indices):
            return None
        if len(indices) == 2:  # The columns, and where each row starts among them.
            row_of_entry = np.searchsorted(indices[1], places(indices[0].shape), "right") - 1
            indices = [np.stack([row_of_entry, indices[0]], 1)]
        pairs = indices[0] + (indices[0] < 0) * np.array(sizes)
        pairs = pairs[((pairs >= 0) & (pairs < sizes)).all(1)]  # The rest are padding.
        free, inner = pairs.T[:: 1 if contracted[0][0] else -1]
        results = places(shape).reshape(shape[0], -1)
        at = groups(other.shape, tuple(contracted[1])).T
        self.reserve(len(pairs) * at.shape[1])
        return self.combine(1, results[free], at[inner], other.data, results.size)

    def _scan(self, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
        body, (held, carry, scanned) = equation.params["jaxpr"], scan_parts(equation, operands)
        if not carry and scanned:  # `lax.map`
            mapped = jax.vmap(jaxpr_as_fun(body), [None] * len(held) + [0] * len(scanned))
            kinds = [jax.ShapeDtypeStruct(shape_of(atom), dtype_of(atom)) for atom in equation.invars]
            return call(jax.make_jaxpr(lambda *a: mapped(*a))(*kinds), operands, self.apply)
        if equation.params["length"] * (1 + len(list(nested(body.eqns)))) > _MOST_UNROLLED:
            return self.unknown(equation, operands)
        return super()._scan(equation, operands)

    def _while(self, equation: JaxprEqn, operands: list[Value]) -> None:
        return None

    def unknown(self, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
        name, shapes = equation.primitive.name, list(map(shape_of, equation.outvars))
        has_slope = [is_inexact(v.aval) or self._own_rules > 0 for v in equation.outvars]
        if not any(has_slope):
            return list(map(self.nothing, shapes))
        if name in elementwise.RULES:  # A choice that is not known, or complex arithmetic.
            return [Varying(self.elementwise(equation, shapes[0], *operands), shapes[0])]
        if name in _SUMS and (data := getattr(self, _SUMS[name])(equation, shapes[0], *operands)) is not None:
            return [Varying(data, shapes[0])]
        if name == "cond":
            ends = [call(branch, operands[1:], self.apply) for branch in equation.params["branches"]]
            return [Varying(self._union(list(map(self.data, each))), s) for *each, s in zip(*ends, shapes)]
        if equation.primitive is opaque_p and isinstance(x := operands[0], Varying):
            is_read = np.broadcast_to(equation.params["call"].source.reads, x.shape[-1])
            operands = [self._at(x.data, places(x.shape)[..., is_read]), *operands[1:]]
        # The results depend on all the operands, but for the axes along which matrices are stacked.
        stacked = max(len(shape_of(equation.invars[0])) - 2, 0) if name in _ON_MATRICES else 0
        if name == "gather":
            stacked = _leading_batch(equation)

        def by_matrix(shape: tuple[int, ...]) -> np.ndarray:
            return groups(shape, tuple(range(stacked, len(shape))))

        parts = [self._add_groups(1, by_matrix(a.shape), a.data) for a in operands if isinstance(a, Varying)]
        joined = self._curved(self._union(parts))
        return [
            self._at(joined, np.indices(by_matrix(shape).shape)[0].reshape(shape))
            if slope
            else self.nothing(shape)
            for shape, slope in zip(shapes, has_slope)
        ]


def _is_selective(mask: np.ndarray, columns: int) -> bool:
    """Whether a matrix has zeros, and its product with so many columns can be followed term by term."""
    return not mask.all() and int(np.count_nonzero(mask)) * columns <= _MOST_TERMS


def _leading_batch(equation: JaxprEqn) -> int:
    """1 for a `gather` that `vmap` made, as of the pivots of a linear solve, and else 0."""
    numbers = equation.params["dimension_numbers"]
    pairs = zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims)
    return int((0, 0) in pairs and 0 not in numbers.offset_dims)


def _counts(data: Pattern) -> np.ndarray:
    return np.diff(data.indptr).astype(np.int64)
