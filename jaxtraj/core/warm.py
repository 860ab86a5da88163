"""A `Solution` as the start of another solve."""

import jax
import numpy as np

from jaxtraj.base.trees import Array, PyTree, Scalar, namespace
from jaxtraj.core.flat import Warm
from jaxtraj.core.layout import Layout, Shapes
from jaxtraj.core.solution import Multipliers, Solution
from jaxtraj.core.status import Status

# The multipliers of a solve that ended in any other way may be huge, or not there at all.
_ON_THE_WAY = (Status.converged, Status.max_steps, Status.interrupted)


def point_and_multipliers(x0: PyTree) -> tuple[PyTree, tuple[Multipliers, Scalar] | None]:
    """The point of a start. For a `Solution`, also its multipliers and whether to trust them."""
    if not isinstance(x0, Solution):
        return x0, None
    if np.ndim(x0.status_code):
        raise ValueError("`x0` is a batch of solutions. Take one of them, or solve under `vmap`.")
    code = namespace(x0.status_code).asarray(x0.status_code)
    return x0.x, (x0.multipliers, (code == np.array(_ON_THE_WAY, np.int32)).any())


def flat_warm(shapes: Shapes, x: Array, multipliers: Multipliers, trusted: Scalar) -> Warm:
    """The warm start at the flat point `x`, of a problem with these shapes."""

    def flat(layout: Layout, name: str) -> Array:
        given = getattr(multipliers, name)
        found = [np.shape(leaf) for leaf in jax.tree.leaves(given)]
        if found != list(layout.shapes):
            raise ValueError(
                f"`x0` is a Solution whose `{name}` multipliers have shapes {found}, but this problem needs "
                f"{list(layout.shapes)}. To start from its point alone, pass its `.x`."
            )
        return layout.flatten(given, x.dtype)

    xp = namespace(x, multipliers, trusted)
    rows = xp.concatenate([flat(shapes.ineq, "ineq"), flat(shapes.eq, "eq")])
    bounds = xp.stack([flat(shapes.x, "lower"), flat(shapes.x, "upper")])
    trusted = trusted & xp.isfinite(rows).all() & xp.isfinite(bounds).all()
    return Warm(xp.where(trusted, x, np.nan), rows, bounds)
