"""Infotaxis: the search for a source whose traces are too rare to have a gradient."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import entr
from scipy import special

from jaxtraj.backend.compiling import compiled
from jaxtraj.base.options import require_count, require_number
from jaxtraj.base.trees import Array, is_traced, namespace
from jaxtraj.engine.solve import as_key

# Looking ahead sorts the counts of hits into this many classes. With a strong source, a class holds several
# counts.
_MOST_HIT_CLASSES = 12
_MOST_CELLS = 2**20
_TIE = 100  # Gains of information within this many roundings of each other are equal.


class InfotaxisState(NamedTuple):
    """The searcher's cell, the chance that each cell holds the source, and the entropy of that in nats."""

    position: Array
    belief: Array
    entropy: Array


class Path(NamedTuple):
    """A simulated search. `positions` has `max_steps + 1` rows, and repeats its last cell after `steps`."""

    positions: Array
    steps: Array
    found: Array


class Infotaxis(eqx.Module):
    """Keeps a belief about where a source is, and moves to the neighbour that is expected to teach it most.

    Vergassola, Villermaux and Shraiman (2007). The hits in a step are Poisson. At `d` cells from the source
    their mean is `R K₀(d/λ) / ln 2λ` in two dimensions, and `R exp(−d/λ) / 2d` in three.

    The look ahead sorts counts into at most 12 classes, and ties go towards the likeliest cell. A grid has at
    most 2²⁰ cells.

    Args:
        shape: The cells along each side of a 2-D or 3-D grid.
        length: λ, the source's reach, in cells. In two dimensions it must be above a half.
        intensity: R, its strength.
    """

    shape: tuple[int, ...] = eqx.field(static=True)
    length: float = eqx.field(static=True)
    intensity: float = eqx.field(static=True)
    # Tables over every offset from the searcher to the source.
    _log_mean: Array
    _outcomes: Array  # The chance of each class of counts and of finding the source, and last their entropy.

    def __init__(self, shape: Sequence[int], length: float = 2.0, intensity: float = 2.0) -> None:
        if np.shape(shape) not in ((2,), (3,)):
            raise ValueError(f"`shape` must be the two or three sides of a grid, not {shape!r}.")
        for side in shape:
            require_count("shape", side)
        if not 2 <= np.prod(shape, dtype=float) <= _MOST_CELLS:
            raise ValueError(f"`shape` must have from 2 to {_MOST_CELLS:,} cells, not {shape!r}.")
        if is_traced((length, intensity)):
            raise ValueError("`length` and `intensity` must be known: make the Infotaxis outside `jit`.")
        require_number("length", length, above=0.5 if len(shape) == 2 else 0)
        require_number("intensity", intensity, above=0)
        self.shape, self.length, self.intensity = tuple(map(int, shape)), float(length), float(intensity)
        tables = _tables(self.shape, self.length, self.intensity)
        self._log_mean, self._outcomes = jax.device_put(tables)

    def init(self, position: Sequence[int] | Array) -> InfotaxisState:
        """The searcher at a cell, with every cell equally likely."""
        belief = jnp.full(self.shape, 1 / np.prod(self.shape), self._log_mean.dtype)
        return InfotaxisState(jnp.asarray(self._cell("position", position)), belief, entr(belief).sum())

    def step(self, state: InfotaxisState, hits: float | Array) -> InfotaxisState:
        """Take in the `hits` seen at `state.position`, where the source was not, and move one cell."""
        require_number("hits", hits, least=0)
        return _step(self, state, namespace(hits).asarray(hits, self._log_mean.dtype))

    def run(
        self,
        source: Sequence[int] | Array,
        position: Sequence[int] | Array,
        key: Array | None = None,
        max_steps: int = 1000,
    ) -> Path:
        """Simulate a search from `position`, until it steps on `source`. It works under `jit` and `vmap`."""
        require_count("max_steps", max_steps)
        source, position = self._cell("source", source), self._cell("position", position)
        return _run(self, source, position, as_key(key), int(max_steps))

    def worth(self, belief: Array, cell: Array) -> Array:
        """The entropy that a visit to `cell` is expected to remove. Override it for another policy."""
        # That is the mutual information of the source and the outcome, which needs no posterior.
        expected = jnp.tensordot(self._seen_from(self._outcomes, cell), belief, belief.ndim)
        return entr(expected[:-1]).sum() - expected[-1]

    def _seen_from(self, table: Array, cell: Array) -> Array:
        for axis, side in enumerate(self.shape, -len(self.shape)):
            table = lax.dynamic_slice_in_dim(table, side - 1 - cell[axis], side, table.ndim + axis)
        return table

    def _cell(self, name: str, given: Sequence[int] | Array) -> Array:
        cell = namespace(given).asarray(given)
        fits = cell.shape == (len(self.shape),) and cell.dtype.kind in "iuf"
        if not fits or not (is_traced(cell) or np.all((cell >= 0) & (cell < self.shape) & (cell % 1 == 0))):
            raise ValueError(f"`{name}` must be the indices of one cell of a {self.shape} grid, not {cell}.")
        return cell.astype(np.int32)


def _tables(shape: tuple[int, ...], length: float, intensity: float) -> tuple[np.ndarray, np.ndarray]:
    distance = np.sqrt(sum(offset**2 for offset in np.ix_(*(np.arange(1 - side, side) for side in shape))))
    is_source, distance = distance == 0, np.maximum(distance, 1)
    decay = special.k0e(distance / length) / np.log(2 * length) if len(shape) == 2 else 0.5 / distance
    log_mean = np.log(intensity * decay) - distance / length
    most = np.exp(log_mean.max())
    edges = np.unique(np.floor(np.linspace(0, np.sqrt(most + 2 * most**0.5), _MOST_HIT_CLASSES - 1) ** 2))
    at_most = np.stack([special.pdtr(edge, np.exp(log_mean)) for edge in edges])
    of_counts = np.diff(at_most, axis=0, prepend=0, append=1).clip(0)
    chances = np.concatenate([of_counts * ~is_source, [is_source]])
    return log_mean, np.concatenate([chances, [special.entr(chances).sum(0)]])


@compiled
def _step(search: Infotaxis, state: InfotaxisState, hits: Array) -> InfotaxisState:
    log_mean, here = search._seen_from(search._log_mean, state.position), tuple(state.position)
    # The floor lets the belief recover if the source is not where the model had made it certain.
    prior = jnp.log(state.belief + np.finfo(log_mean.dtype).tiny).at[here].set(-np.inf)
    belief = jax.nn.softmax(prior + hits * log_mean - jnp.exp(log_mean), axis=None)

    axes = np.eye(belief.ndim, dtype=np.int32)
    cells = state.position + np.concatenate([axes, -axes])
    is_inside = jnp.all((cells >= 0) & (cells < np.array(search.shape)), axis=1)
    worth = jnp.where(is_inside, jax.vmap(search.worth, (None, 0))(belief, cells), -np.inf)
    # Where nothing is left to learn, or nothing can be sensed, go towards the likeliest cell.
    is_best = worth >= worth.max() - _TIE * np.finfo(worth.dtype).eps
    likeliest = jnp.stack(jnp.unravel_index(jnp.argmax(belief), search.shape))
    distance = jnp.where(is_best, jnp.abs(cells - likeliest).sum(axis=1), np.inf)
    return InfotaxisState(cells[jnp.argmin(distance)], belief, entr(belief).sum())


@compiled
def _run(search: Infotaxis, source: Array, position: Array, key: Array, max_steps: int) -> Path:
    def advance(carry: tuple[InfotaxisState, Array, Array]) -> tuple[InfotaxisState, Array, Array]:
        state, positions, steps = carry
        mean = jnp.exp(search._seen_from(search._log_mean, state.position)[tuple(source)])
        state = _step(search, state, jax.random.poisson(jax.random.fold_in(key, steps), mean))
        return state, jnp.asarray(positions).at[steps + 1].set(state.position), steps + 1

    state, positions, steps = lax.while_loop(
        lambda carry: jnp.any(carry[0].position != source) & (carry[2] < max_steps),
        advance,
        (search.init(position), jnp.tile(position, (max_steps + 1, 1)), jnp.zeros((), jnp.int32)),
    )
    positions = jnp.where(jnp.arange(max_steps + 1)[:, None] > steps, state.position, positions)
    return Path(positions, steps, jnp.all(state.position == source))
