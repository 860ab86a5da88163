"""Test problems with several objectives, their true fronts, and the distance from those.

ZDT is from Zitzler, Deb and Thiele (2000), DTLZ from Deb, Thiele, Laumanns and Zitzler (2002), and UF and CF
from the CEC 2009 report of Zhang and others. Each function takes `jax.numpy` or NumPy, and points on its last
axis, so that a peer evaluates the same formulas on a whole population. It returns lists of the objectives and
of the inequalities, which are at most zero.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from numpy import pi
from scipy.spatial import KDTree

Values = tuple[list[Any], list[Any]]


class Case(NamedTuple):
    values: Callable[[Any, Any], Values]
    size: int
    others: tuple[float, float]  # The bounds of all variables but the first, which lies in [0, 1].
    front: np.ndarray

    def box(self) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = (np.append(first, [side] * (self.size - 1)) for first, side in enumerate(self.others))
        return lower.astype(float), upper.astype(float)

    def keywords(self) -> dict[str, Any]:
        """Those of `jt.pareto`."""
        lower, upper = self.box()
        ineq = (lambda x: self.values(jnp, x)[1]) if self.values(np, upper)[1] else None
        return dict(fun=lambda x: jnp.stack(self.values(jnp, x)[0]), lower=lower, upper=upper, ineq=ineq)


def distance(case: Case, fun: np.ndarray) -> float:
    """The inverted generational distance: the mean, over the true front, to the nearest point found."""
    return float(KDTree(fun).query(case.front)[0].mean()) if len(fun) else np.inf


def _zdt(shape: Callable[..., Any], rugged: bool = False) -> Callable[[Any, Any], Values]:
    def values(xp: Any, x: Any) -> Values:
        t, rest = x[..., 0], x[..., 1:]
        g = 1 + ((rest**2 + 10 - 10 * xp.cos(4 * pi * rest)).sum(-1) if rugged else 9 * rest.mean(-1))
        return [t, g * shape(xp, t / g, t)], []

    return values


def _dtlz2(xp: Any, x: Any) -> Values:
    radius, a, b = 1 + ((x[..., 2:] - 0.5) ** 2).sum(-1), x[..., 0] * pi / 2, x[..., 1] * pi / 2
    return [radius * xp.cos(a) * xp.cos(b), radius * xp.cos(a) * xp.sin(b), radius * xp.sin(a)], []


# In CEC 2009, y_j for j = 2..n is the way from x_j to the Pareto set. Odd j add to the first objective.
_ODD, _EVEN = np.s_[..., 1::2], np.s_[..., ::2]


def _numbers(x: Any) -> np.ndarray:
    return np.arange(2, x.shape[-1] + 1)


def _angle(x: Any) -> Any:
    return 6 * pi * x[..., :1] + _numbers(x) * pi / x.shape[-1]


def _off_sine(xp: Any, x: Any) -> Any:
    return x[..., 1:] - xp.sin(_angle(x))


def _off_helix(xp: Any, x: Any, radius: Any) -> Any:
    """The cosine for odd j, and the sine for even."""
    return x[..., 1:] - radius * xp.sin(_angle(x) + _numbers(x) % 2 * pi / 2)


def _off_power(x: Any) -> Any:
    return x[..., 1:] - x[..., :1] ** (0.5 + 1.5 * (_numbers(x) - 2) / (x.shape[-1] - 2))


def _plus_means(first: Any, second: Any, terms: Any) -> list[Any]:
    return [first + 2 * terms[_ODD].mean(-1), second + 2 * terms[_EVEN].mean(-1)]


def _plus_ripples(xp: Any, first: Any, second: Any, y: Any) -> list[Any]:
    waves = xp.cos(20 * pi * y / np.sqrt(np.arange(2, y.shape[-1] + 2)))
    return [
        base + 2 / y[part].shape[-1] * (4 * (y[part] ** 2).sum(-1) - 2 * waves[part].prod(-1) + 2)
        for base, part in ((first, _ODD), (second, _EVEN))
    ]


def _rastrigin(xp: Any, y: Any) -> Any:
    return 2 * y**2 - xp.cos(4 * pi * y) + 1


def _squashed(xp: Any, t: Any, rate: float) -> Any:
    return t / (1 + xp.exp(rate * abs(t)))


def _uf1(xp: Any, x: Any) -> Values:
    return _plus_means(x[..., 0], 1 - xp.sqrt(x[..., 0]), _off_sine(xp, x) ** 2), []


def _uf2(xp: Any, x: Any) -> Values:
    radius = 0.3 * x[..., :1] ** 2 * xp.cos(4 * _angle(x)) + 0.6 * x[..., :1]
    return _plus_means(x[..., 0], 1 - xp.sqrt(x[..., 0]), _off_helix(xp, x, radius) ** 2), []


def _uf3(xp: Any, x: Any) -> Values:
    return _plus_ripples(xp, x[..., 0], 1 - xp.sqrt(x[..., 0]), _off_power(x)), []


def _uf4(xp: Any, x: Any) -> Values:
    y = abs(_off_sine(xp, x))
    return _plus_means(x[..., 0], 1 - x[..., 0] ** 2, y / (1 + xp.exp(2 * y))), []


def _uf5(xp: Any, x: Any) -> Values:
    t, bump = x[..., 0], 0.15 * abs(xp.sin(20 * pi * x[..., 0]))
    return _plus_means(t + bump, 1 - t + bump, _rastrigin(xp, _off_sine(xp, x))), []


def _uf6(xp: Any, x: Any) -> Values:
    t, bump = x[..., 0], xp.maximum(0, 0.7 * xp.sin(4 * pi * x[..., 0]))
    return _plus_ripples(xp, t + bump, 1 - t + bump, _off_sine(xp, x)), []


def _uf7(xp: Any, x: Any) -> Values:
    return _plus_means(x[..., 0] ** 0.2, 1 - x[..., 0] ** 0.2, _off_sine(xp, x) ** 2), []


def _cf1(xp: Any, x: Any) -> Values:
    a, b = _plus_means(x[..., 0], 1 - x[..., 0], _off_power(x) ** 2)
    return [a, b], [1 - a - b + abs(xp.sin(10 * pi * (a - b + 1)))]


def _cf2(xp: Any, x: Any) -> Values:
    y = x[..., 1:] - xp.cos(_angle(x) - _numbers(x) % 2 * pi / 2)
    a, b = _plus_means(x[..., 0], 1 - xp.sqrt(x[..., 0]), y**2)
    return [a, b], [-_squashed(xp, b + xp.sqrt(a) - xp.sin(2 * pi * (xp.sqrt(a) - b + 1)) - 1, 4)]


def _cf3(xp: Any, x: Any) -> Values:
    a, b = _plus_ripples(xp, x[..., 0], 1 - x[..., 0] ** 2, _off_sine(xp, x))
    return [a, b], [1 - b - a**2 + xp.sin(2 * pi * (a**2 - b + 1))]


def _with_notch(xp: Any, t: Any, y: Any, terms: Any) -> list[Any]:
    notch = xp.where(y[..., 0] < 1.5 - 0.75 * 2**0.5, abs(y[..., 0]), 0.125 + (y[..., 0] - 1) ** 2)
    return [t + terms[_ODD].sum(-1), 1 - t + notch + terms[..., 2::2].sum(-1)]


def _cf4(xp: Any, x: Any) -> Values:
    t, y = x[..., 0], _off_sine(xp, x)
    return _with_notch(xp, t, y, y**2), [-_squashed(xp, y[..., 0] - 0.5 * t + 0.25, 4)]


def _cf5(xp: Any, x: Any) -> Values:
    t, y = x[..., 0], _off_helix(xp, x, 0.8 * x[..., :1])
    return _with_notch(xp, t, y, _rastrigin(xp, y)), [0.5 * t - 0.25 - y[..., 0]]


def _over_two_floors(xp: Any, t: Any, y: Any, rest: Any) -> Values:
    floors = [0.5 * (1 - t) - (1 - t) ** 2, 0.25 * xp.sqrt(1 - t) - 0.5 * (1 - t)]
    second = (1 - t) ** 2 + y[..., 0] ** 2 + y[..., 2] ** 2 + rest[..., 4::2].sum(-1)
    rows = [xp.sign(floor) * xp.sqrt(abs(floor)) - y[..., j] for floor, j in zip(floors, (0, 2))]
    return [t + rest[_ODD].sum(-1), second], rows


def _cf6(xp: Any, x: Any) -> Values:
    y = _off_helix(xp, x, 0.8 * x[..., :1])
    return _over_two_floors(xp, x[..., 0], y, y**2)


def _cf7(xp: Any, x: Any) -> Values:
    y = _off_helix(xp, x, 1)
    return _over_two_floors(xp, x[..., 0], y, _rastrigin(xp, y))


def _curve(height: Callable[[np.ndarray], np.ndarray], *pieces: tuple[float, float]) -> np.ndarray:
    """Up to 1,001 points, even in the first objective, of which none is dominated."""
    first = np.linspace(0, 1, 1001)
    first = first[np.any([(a <= first) & (first <= b) for a, b in pieces or [(0, 1)]], axis=0)]
    second = height(first)
    return np.column_stack([first, second])[second <= np.minimum.accumulate(second)]


_ROOT, _SQUARE, _LINE = (lambda t: 1 - t**0.5), (lambda t: 1 - t**2), (lambda t: 1 - t)
_BEADS = np.linspace([0, 1], [1, 0], 21)
_SIMPLEX = np.array([(i, j, 44 - i - j) for i in range(45) for j in range(45 - i)])
_NOTCHED = _curve(lambda t: np.select([t <= 0.5, t <= 0.75], [1 - t, 0.75 - t / 2], 1.125 - t))
_FLOORED = _curve(lambda t: np.select([t <= 0.5, t <= 0.75], [(1 - t) ** 2, (1 - t) / 2], (1 - t) ** 0.5 / 4))


def _wavy(xp: Any, ratio: Any, t: Any) -> Any:
    return 1 - xp.sqrt(ratio) - ratio * xp.sin(10 * pi * t)


CASES = {
    "ZDT1": Case(_zdt(lambda xp, ratio, t: 1 - xp.sqrt(ratio)), 30, (0, 1), _curve(_ROOT)),
    "ZDT2": Case(_zdt(lambda xp, ratio, t: 1 - ratio**2), 30, (0, 1), _curve(_SQUARE)),
    "ZDT3": Case(_zdt(_wavy), 30, (0, 1), _curve(lambda t: _wavy(np, t, t))),
    "ZDT4": Case(_zdt(lambda xp, ratio, t: 1 - xp.sqrt(ratio), rugged=True), 10, (-5, 5), _curve(_ROOT)),
    "DTLZ2": Case(_dtlz2, 12, (0, 1), _SIMPLEX / np.linalg.norm(_SIMPLEX, axis=1, keepdims=True)),
    "UF1": Case(_uf1, 30, (-1, 1), _curve(_ROOT)),
    "UF2": Case(_uf2, 30, (-1, 1), _curve(_ROOT)),
    "UF3": Case(_uf3, 30, (0, 1), _curve(_ROOT)),
    "UF4": Case(_uf4, 30, (-2, 2), _curve(_SQUARE)),
    "UF5": Case(_uf5, 30, (-1, 1), _BEADS),
    "UF6": Case(_uf6, 30, (-1, 1), _curve(_LINE, (0, 0), (0.25, 0.5), (0.75, 1))),
    "UF7": Case(_uf7, 30, (-1, 1), _curve(_LINE)),
    "CF1": Case(_cf1, 10, (0, 1), _BEADS),
    "CF2": Case(_cf2, 10, (-1, 1), _curve(_ROOT, (0, 0), (1 / 16, 1 / 4), (9 / 16, 1))),
    "CF3": Case(_cf3, 10, (-2, 2), _curve(_SQUARE, (0, 0), (0.5, 0.5**0.5), (0.75**0.5, 1))),
    "CF4": Case(_cf4, 10, (-2, 2), _NOTCHED),
    "CF5": Case(_cf5, 10, (-2, 2), _NOTCHED),
    "CF6": Case(_cf6, 10, (-2, 2), _FLOORED),
    "CF7": Case(_cf7, 10, (-2, 2), _FLOORED),
}
