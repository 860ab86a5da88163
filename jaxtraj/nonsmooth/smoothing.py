"""The smooth stand-in for one array of kinks, with dual weights.

A norm `|u|` becomes `√(|u|² + ε²)`. The sum of the `j` largest members becomes the least, over a threshold
`t`, of `j t + Σ ramp(u − t)`, where the ramp `(z + √(z² + ε²)) / 2` is made of the same root. So one set of
formulas serves both, on the `offsets`: the vector `u`, or each `u − t` as a vector of one entry.

A weight is a point of the unit ball that stands for the root's slope. It moves by Newton's steps of its own,
as in Chan, Golub and Mulet's method for total variation, so it stays exact when ε is too small for the slope
to be.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxtraj.base.trees import Array

_MOST_THRESHOLD_STEPS = 30


class Rounded(NamedTuple):
    """Smoothed kinks at one point."""

    offsets: Array  # The last two axes run over a kink's square roots, and over the entries under each.
    roots: Array  # `√(|offsets|² + ε²)`
    excess: Array  # How far the stand-in lies above each kink.
    balance: Array | None  # What the weights of a group sum to. None for a norm.

    @property
    def slopes(self) -> Array:
        """The weights that are the stand-in's own derivative."""
        return self.feasible(self.offsets / self.roots)

    @property
    def _is_pair(self) -> bool:
        """As for `maximum` or `relu`. The second root's offset and weight then mirror the first's."""
        return self.balance is not None and self.offsets.shape[-2] == 2

    def _total(self, terms: Array) -> Array:
        return terms.sum((-2, -1)) * (1 if self.balance is None else 0.5)

    def _shaped(self, change: Array) -> Array:
        return change.reshape(self.offsets.shape)

    def feasible(self, weights: Array) -> Array:
        """Nearby weights that give a subgradient at the kink: in the ball, and with a group's sum."""
        weights = weights / jnp.maximum(size_of(weights), 1)
        if self.balance is None or self._is_pair:
            return weights
        # First move those that are between their limits. What is left goes to any that has room.
        for first, most in ((True, 0.5), (False, 1)):
            shortfall = self.balance - weights.sum(-2, keepdims=True)
            room = 1 - weights**2 if first else 1 - jnp.sign(shortfall) * weights
            weights += room * jnp.clip(_ratio(shortfall, room.sum(-2, keepdims=True)), -most, most)
        return weights

    def snapped(self, weights: Array, nearness: float | Array) -> tuple[Array, Array]:
        """The weights and the slopes, stacked, made exact where the kink is far; and which roots are near."""
        exact = _ratio(self.offsets, size_of(self.offsets))
        both = jnp.stack([weights, self.offsets / self.roots])
        near = 1 - _dot(both, exact).min(0) > nearness
        return self.feasible(jnp.where(near, both, exact)), near

    def gap(self, weights: Array) -> Array:
        """How far the stand-in lies above the plane of these weights, which lies below the kink."""
        return self._total(self.roots - _dot(weights, self.offsets))

    def linear(self, weights: Array, change: Array) -> Array:
        """The first-order effect of a change in the members."""
        if self._is_pair:  # Written out, since arrays with a last axis of 2 are slow.
            return ((1 + weights[..., 0, 0]) * change[..., 0] + (1 + weights[..., 1, 0]) * change[..., 1]) / 2
        return self._total((weights if self.balance is None else 1 + weights) * self._shaped(change))

    def quadratic(self, weights: Array, slopes: Array, roots: Array, change: Array) -> Array:
        """The second-order effect. With `weights = slopes` it is the stand-in's own."""
        if self._is_pair:
            return ((1 - weights * slopes) / (8 * roots))[..., 0, 0] * (change[..., 0] - change[..., 1]) ** 2
        change = self._relative(weights, slopes, roots, change)
        return self._total((_dot(change, change) - _dot(weights, change) * _dot(slopes, change)) / roots) / 2

    def stepped(self, weights: Array, change: Array) -> Array:
        """The weights after a step of Newton's method that changes the members by `change`."""
        slopes = self.offsets / self.roots
        change = self._relative(weights, slopes, self.roots, change)
        return self.feasible(slopes + (change - weights * _dot(slopes, change)) / self.roots)

    def _relative(self, weights: Array, slopes: Array, roots: Array, change: Array) -> Array:
        """The change in the offsets: a group's threshold follows its members, each by its curvature."""
        change = self._shaped(change)
        if self.balance is None:
            return change
        curvature = jnp.maximum(1 - weights * slopes, 0) / roots
        return change - (_ratio(curvature, curvature.sum(-2, keepdims=True)) * change).sum(-2, keepdims=True)


def rounded(members: Array, count: Array | int | None, width: Array) -> Rounded:
    """Smooth the kinks of a site over the `width` ε, which has one entry a kink.

    `count` is how many of a group's largest members are summed, or None for a norm.
    """
    width = width[..., None, None]
    if count is None:
        offsets = members[..., None, :]
        roots = jnp.sqrt(_dot(offsets, offsets) + width**2)
        return Rounded(offsets, roots, (width**2 / (roots + size_of(offsets)))[..., 0, 0], None)
    offsets, on_top = _from_threshold(members, count, width[..., 0])
    roots = jnp.sqrt(offsets**2 + 1)
    excess = width[..., 0, 0] * (_tail(jnp.where(on_top, offsets, -offsets), roots)).sum(-1) / 2
    balance = jnp.asarray(2 * jnp.asarray(count)[..., None, None] - members.shape[-1], members.dtype)
    return Rounded(width * offsets[..., None], width * roots[..., None], excess, balance)


def largest(members: Array, count: Array | int) -> Array:
    """A mask of the `count` largest members of each group. Ties go to the first."""
    if isinstance(count, int) or count.ndim == 0:  # Only a sort has other counts than 1.
        return jnp.arange(members.shape[-1]) == jnp.argmax(members, -1, keepdims=True)
    # A sort's ranks share their members.
    return jnp.argsort(jnp.argsort(-members[..., :1, :], -1), -1) < count[:, None]


def _from_threshold(members: Array, count: Array | int, width: Array) -> tuple[Array, Array]:
    """The members' distances from the threshold, in widths, and a mask of the `count` largest."""
    limits, size = jnp.finfo(members.dtype), members.shape[-1]
    far = float(limits.eps) ** -0.7
    members = jnp.nan_to_num(members, posinf=limits.max / 4, neginf=limits.min / 4)
    if size == 2:
        half = jnp.clip((members[..., :1] - members[..., 1:]) / (2 * width), -far, far)
        return jnp.concatenate([half, -half], -1), jnp.concatenate([half >= 0, half < 0], -1)
    on_top = largest(members, count)
    pivot = jnp.min(jnp.where(on_top, members, jnp.inf), -1, keepdims=True)
    members = jnp.clip((members - pivot) / width, -far, far)
    below = jnp.max(jnp.where(on_top, -jnp.inf, members), -1, keepdims=True)

    def newton(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        # At the threshold, the ramps' slopes sum to `count`: those of the largest members fall short of 1 by
        # as much as the others exceed 0. Raised to the power −½, both sums are nearly linear in it.
        offsets = members - state[0]
        roots = jnp.sqrt(offsets**2 + 1)
        tails, falls = _tail(jnp.where(on_top, offsets, -offsets), roots) / roots, roots**-3
        top, rest, top_fall, rest_fall = (
            jnp.where(mask, terms, 0).sum(-1, keepdims=True)
            for terms in (tails, falls)
            for mask in (on_top, ~on_top)
        )
        step = 2 * (top**-0.5 - rest**-0.5) / (top_fall / top * top**-0.5 + rest_fall / rest * rest**-0.5)
        threshold = jnp.clip(state[0] + step, below - size**0.5, size**0.5)
        return threshold, jnp.max(abs(threshold - state[0]) / (1 - below)), state[2] + 1

    threshold = lax.while_loop(
        lambda state: (state[1] > limits.eps**0.5) & (state[2] < _MOST_THRESHOLD_STEPS),
        newton,
        (below / 2, jnp.ones((), members.dtype), 0),
    )[0]
    return members - threshold, on_top


def _tail(offsets: Array, roots: Array) -> Array:
    """`roots - offsets` for a width of 1, without cancellation."""
    return jnp.where(offsets > 0, 1 / (roots + offsets), roots - offsets)


def size_of(vectors: Array) -> Array:
    """The lengths along the last axis, which is kept."""
    return abs(vectors) if vectors.shape[-1] == 1 else jnp.sqrt(_dot(vectors, vectors))


def _dot(left: Array, right: Array) -> Array:
    return (left * right).sum(-1, keepdims=True)


def _ratio(top: Array, bottom: Array) -> Array:
    return jnp.where(bottom > 0, top, 0) / jnp.where(bottom > 0, bottom, 1)
