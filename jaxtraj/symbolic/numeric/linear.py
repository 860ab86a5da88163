"""Products and factorisations. As in JAX, a matrix that fails gives NaN and leaves the others alone."""

import functools
import math
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from jaxtraj.base.jaxprs import dtype_of, shape_of
from jaxtraj.symbolic.numeric import Function, NoRule, NumpyRule
from jaxtraj.symbolic.numeric.arrays import padding


def _dot(equation: JaxprEqn) -> Function:
    shape, dtype, sides = shape_of(equation.outvars[0]), dtype_of(equation.outvars[0]), []
    for atom, contracted, batch in zip(equation.invars, *equation.params["dimension_numbers"]):
        free = [axis for axis in range(len(shape_of(atom))) if axis not in (*contracted, *batch)]
        groups = (batch, contracted, free) if sides else (batch, free, contracted)
        sizes = [math.prod(shape_of(atom)[axis] for axis in axes) for axes in groups]
        sides.append(([axis for axes in groups for axis in axes], sizes))
    (left_order, left), (right_order, right) = sides
    product = functools.partial(np.multiply if left[2] == 1 else np.matmul, dtype=dtype)
    return lambda a, b: product(
        a.transpose(left_order).reshape(left), b.transpose(right_order).reshape(right)
    ).reshape(shape)


def _convolution(equation: JaxprEqn) -> Function:
    params, (left_order, right_order, order) = equation.params, equation.params["dimension_numbers"]
    spaced = [(*ends, step - 1) for ends, step in zip(params["padding"], params["lhs_dilation"])]
    pad = padding([shape_of(equation.invars[0])[axis] for axis in left_order], [(0, 0, 0)] * 2 + spaced)
    shape, axes = [shape_of(equation.outvars[0])[axis] for axis in order], range(2, len(order))
    features, batches = params["feature_group_count"], params["batch_group_count"]
    steps = (..., *(slice(None, None, step) for step in (*params["window_strides"], *params["rhs_dilation"])))
    if 0 in shape:
        raise NoRule

    def convolve(a: np.ndarray, kernel: np.ndarray) -> np.ndarray:
        kernel, groups = kernel.transpose(right_order), features * batches
        spans = [(size - 1) * step + 1 for size, step in zip(kernel.shape[2:], params["rhs_dilation"])]
        windows = sliding_window_view(pad(a.transpose(left_order), 0), spans, tuple(axes))  # pyright: ignore
        windows = windows[steps].reshape(
            batches, shape[0], features, kernel.shape[1], math.prod(shape[2:]), -1
        )
        windows = np.moveaxis(windows, 0, 1).reshape(shape[0], groups, *windows.shape[3:])
        kernel = kernel.reshape(groups, shape[1] // groups, kernel.shape[1], -1)
        result = np.einsum("ngcpw,gocw->ngop", windows, kernel).astype(dtype_of(equation.outvars[0]))
        return result.reshape(shape).transpose(np.argsort(order))

    return convolve


def _fourier(equation: JaxprEqn) -> Function:
    transform = getattr(np.fft, f"{equation.params['fft_type'].name.lower()}n")
    lengths = equation.params["fft_lengths"]
    return lambda a: transform(a, lengths, range(-len(lengths), 0)).astype(dtype_of(equation.outvars[0]))


def _one_by_one(equation: JaxprEqn, function: Function) -> Function:
    """From a function of single matrices that returns a list."""
    batch = shape_of(equation.invars[0])[:-2]
    if 0 in shape_of(equation.invars[-1]):
        raise NoRule

    def apply(*operands: np.ndarray) -> np.ndarray | list[np.ndarray]:
        results = [np.empty(shape_of(variable), dtype_of(variable)) for variable in equation.outvars]
        for lane in np.ndindex(batch):
            for result, part in zip(results, function(*[operand[lane] for operand in operands])):
                result[lane] = part
        return results if equation.primitive.multiple_results else results[0]

    return apply


def _factorisation(equation: JaxprEqn, function: Function) -> Function:
    """From a function of NumPy's that takes a batch and returns a list, but raises if one matrix fails."""
    if equation.params.get("subset_by_index") is not None or equation.params.get("pivoting"):
        raise NoRule

    def attempt(a: np.ndarray) -> list[np.ndarray] | None:
        try:
            return function(a) if np.isfinite(a).all() else None  # LAPACK may never return from a NaN.
        except np.linalg.LinAlgError:
            return None

    singly = _one_by_one(equation, lambda a: attempt(a) or [np.nan] * len(equation.outvars))

    def apply(a: np.ndarray) -> np.ndarray | list[np.ndarray]:
        if (results := attempt(a)) is None:
            return singly(a)
        return results if equation.primitive.multiple_results else results[0]

    return apply


def _eigh(equation: JaxprEqn) -> Function:
    triangle = "L" if equation.params["lower"] else "U"
    return _factorisation(equation, lambda a: np.linalg.eigh(a, triangle)[::-1])


def _svd(equation: JaxprEqn) -> Function:
    def svd(a: np.ndarray) -> list[np.ndarray]:
        if not equation.params["compute_uv"]:
            return [np.linalg.svd(a, compute_uv=False)]
        left, values, right = np.linalg.svd(a, equation.params["full_matrices"])
        return [values, left, right]

    return _factorisation(equation, svd)


def _qr(equation: JaxprEqn) -> Function:
    mode = "complete" if equation.params["full_matrices"] else "reduced"
    return _factorisation(equation, lambda a: np.linalg.qr(a, mode))


def _lu(equation: JaxprEqn) -> Function:
    from scipy.linalg import get_lapack_funcs  # Slow to import.

    getrf: Any = get_lapack_funcs("getrf", dtype=dtype_of(equation.invars[0]))

    def factorise(a: np.ndarray) -> list[ArrayLike]:
        (factors, swaps, _), order = getrf(a), list(range(len(a)))
        for row, other in enumerate(swaps.tolist()):
            order[row], order[other] = order[other], order[row]
        return [factors, swaps, order]

    return _one_by_one(equation, factorise)


def _triangular_solve(equation: JaxprEqn) -> Function:
    from scipy.linalg import get_blas_funcs

    params = equation.params
    trsm: Any = get_blas_funcs("trsm", dtype=dtype_of(equation.invars[0]))
    options = {"side": not params["left_side"], "lower": params["lower"], "diag": params["unit_diagonal"]}
    options["trans_a"] = params["transpose_a"]
    conjugates = params["conjugate_a"]
    return _one_by_one(equation, lambda a, b: [trsm(1, a.conj() if conjugates else a, b, **options)])


ONE_BY_ONE = ("lu", "triangular_solve")
RULES: dict[str, NumpyRule] = {
    "dot_general": _dot,
    "conv_general_dilated": _convolution,
    "fft": _fourier,
    "cholesky": lambda e: _factorisation(e, lambda a: [np.linalg.cholesky(a)]),
    "eigh": _eigh,
    "svd": _svd,
    "qr": _qr,
    "lu": _lu,
    "triangular_solve": _triangular_solve,
}
