"""The networks and the data sets that the experiments on training share."""

import itertools
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax


class Rows(NamedTuple):
    inputs: np.ndarray
    targets: np.ndarray  # 0 or 1: one column a class, or one in all for two classes


class Network(NamedTuple):
    """Layers of tanh units with linear outputs. With `shortcuts`, each layer sees all those before it."""

    widths: tuple[int, ...]
    shortcuts: bool = False

    def shapes(self) -> list[tuple[int, int]]:
        """Of each layer's weights, whose last row is the bias."""
        inputs = itertools.accumulate(self.widths) if self.shortcuts else self.widths
        return [(before + 1, after) for before, after in zip(inputs, self.widths[1:])]

    def size(self) -> int:
        return sum(rows * columns for rows, columns in self.shapes())

    def random(self, seeds: int, dtype: Any) -> list[np.ndarray]:
        """Weights for several seeds, uniform within `sqrt(3 / inputs)` of 0."""
        generator = np.random.default_rng(0)
        return [
            (generator.uniform(-1, 1, (seeds, *shape)) * np.sqrt(3 / shape[0])).astype(dtype)
            for shape in self.shapes()
        ]

    def __call__(self, weights: list[jax.Array], inputs: Any) -> jax.Array:
        seen = inputs.T  # The examples lie along the last axis, which is the long one.
        for layer in weights[:-1]:
            units = jnp.tanh(layer[:-1].T @ seen + layer[-1][:, None])
            seen = jnp.concatenate([seen, units]) if self.shortcuts else units
        return (weights[-1][:-1].T @ seen + weights[-1][-1][:, None]).T

    def squared_error(self, weights: list[jax.Array], rows: Rows) -> jax.Array:
        return jnp.mean((jax.nn.sigmoid(self(weights, rows.inputs)) - rows.targets) ** 2)

    def cross_entropy(self, weights: list[jax.Array], rows: Rows) -> jax.Array:
        """Summed over the rows."""
        outputs = self(weights, rows.inputs)
        kind = optax.sigmoid_binary_cross_entropy if outputs.shape[1] == 1 else optax.softmax_cross_entropy
        return jnp.sum(kind(outputs, rows.targets))

    def error(self, weights: list[jax.Array], rows: Rows) -> jax.Array:
        """The fraction of the rows that get the wrong class."""
        outputs = self(weights, rows.inputs)
        if outputs.shape[1] == 1:
            return jnp.mean((outputs > 0) != (rows.targets > 0.5))
        return jnp.mean(outputs.argmax(1) != rows.targets.argmax(1))


def parity(bits: int) -> Rows:
    inputs = np.array(list(itertools.product([-1.0, 1.0], repeat=bits)))
    return Rows(inputs, (inputs.prod(1, keepdims=True) < 0) * 1.0)


def encoder(size: int) -> Rows:
    return Rows(np.eye(size), np.eye(size))


def two_spirals() -> Rows:
    """Lang and Witbrock's 194 points."""
    angles, radii = np.arange(97) * np.pi / 16, 6.5 * (104 - np.arange(97)) / 104
    points = radii[:, None] * np.column_stack([np.sin(angles), np.cos(angles)])
    return Rows(np.vstack([points, -points]), np.repeat([[1.0], [0.0]], 97, axis=0))


def standardised(parts: list[Rows]) -> list[Rows]:
    """The inputs less their mean, over their spread, both taken from the first part."""
    mean, spread = parts[0].inputs.mean(0), parts[0].inputs.std(0)
    return [Rows((inputs - mean) / np.where(spread > 0, spread, 1), targets) for inputs, targets in parts]


def proben(data: Path, name: str) -> list[Rows]:
    """The training, validation and test rows of a PROBEN1 file."""
    lines = (data / "nn" / f"{name}.dt").read_text().splitlines()
    counts = [int(line.split("=")[1]) for line in lines[4:7]]
    parts = np.split(np.loadtxt(lines[7:]), np.cumsum(counts)[:2])
    return [Rows(part[:, :-2], part[:, -2:]) for part in parts]


def labelled(data: Path, name: str) -> list[Rows]:
    """The training and test rows of CSV files whose last column is the class."""
    tables = [
        np.loadtxt(data / "nn" / f"{name}.{part}.csv", str, delimiter=",") for part in ("train", "test")
    ]
    classes = np.unique(tables[0][:, -1])
    classes = classes[:1] if len(classes) == 2 else classes
    return standardised([Rows(t[:, :-1].astype(float), (t[:, -1:] == classes) * 1.0) for t in tables])
