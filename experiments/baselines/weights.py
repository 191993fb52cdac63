"""Starting weights drawn by NumPy: compiling JAX's sampler for each shape takes seconds."""

from collections.abc import Mapping
from math import prod
from typing import Any

import flax.linen as nn
import jax
import numpy as np

PyTree = Any


def starting_weights(
    network: nn.Module, rng: np.random.Generator, *sample: PyTree, gains: Mapping[str, float]
) -> PyTree:
    """Zero biases, and normal kernels of variance gain² / fan-in.

    Args:
        network: Its parameters are all named "kernel" or "bias".
        rng: The source of the kernels.
        sample: Arguments for the network.
        gains: By the name of the layer. Other layers have a gain of 1.
    """

    def draw(path: tuple[Any, ...], leaf: jax.ShapeDtypeStruct) -> np.ndarray:
        layer, name = (entry.key for entry in path[-2:])
        gain = 0 if name == "bias" else gains.get(layer, 1)
        return rng.normal(0, gain / prod(leaf.shape[:-1]) ** 0.5, leaf.shape).astype(np.float32)

    shapes = jax.eval_shape(lambda: network.init(jax.random.key(0), *sample))
    return jax.tree.map_with_path(draw, shapes)
