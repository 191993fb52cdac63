"""A `vmap` over a batch that several devices may share."""

from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import PartitionSpec, get_abstract_mesh

from aphynity_jax.numerics.batch_norm import BATCH_AXIS, DEVICE_AXIS


def over_batch(function: Callable[..., Any]) -> Callable[..., Any]:
    """Under a mesh with `DEVICE_AXIS`, each device takes its part of the batch by itself.

    The gradients of what `function` closes over are then added up once. Left to the compiler, or
    with `check_vma`, the devices would exchange them at every stage of every solver step.
    """
    mapped, split = jax.vmap(function, axis_name=BATCH_AXIS), PartitionSpec(DEVICE_AXIS)
    if DEVICE_AXIS not in get_abstract_mesh().auto_axes:
        return mapped
    return jax.shard_map(mapped, in_specs=split, out_specs=split, check_vma=False)
