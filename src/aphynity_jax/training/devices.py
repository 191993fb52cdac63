"""Where training runs: a fit splits each batch across devices, and a sweep its members."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from aphynity_jax.data.windows import Batch
from aphynity_jax.errors import AphynityError
from aphynity_jax.training.settings import Settings

_AXIS = "devices"


def devices_for(settings: Settings) -> list[Any]:
    try:
        found = jax.devices(settings.platform)
    except RuntimeError:
        extra = {"gpu": "cuda", "tpu": "tpu"}.get(str(settings.platform), "")
        raise AphynityError(
            f"JAX finds no {settings.platform} here. Install the package with its [{extra}] extra "
            f"on a machine that has one, or choose the platform {jax.default_backend()!r}."
        ) from None
    if jax.process_count() > 1:
        if settings.devices not in (None, len(found)):
            raise AphynityError(
                f"A distributed job uses all its {len(found)} devices. Omit devices."
            )
        return found
    if (settings.devices or 1) > len(found):
        raise AphynityError(
            f"{settings.devices} devices were asked for, but JAX finds {len(found)}. Ask for fewer."
        )
    return found[: settings.devices or 1]


@contextmanager
def on_platform(settings: Settings) -> Iterator[None]:
    """Run what is not split on this process's first device of the chosen platform."""
    local = [one for one in devices_for(settings) if one.process_index == jax.process_index()]
    with jax.default_device(local[0] if settings.platform else jax.config.jax_default_device):
        yield


class Placement:
    """Moves members to the devices and back. Every process holds the same values on its host.

    Attributes:
        stacked: Whether there is a first axis of members.
    """

    def __init__(self, settings: Settings, stacked: bool) -> None:
        self.stacked, devices = stacked, devices_for(settings)
        self.count = len(devices)
        self._mesh = Mesh(np.array(devices), (_AXIS,), axis_types=(AxisType.Auto,))

    def members(self, trees: Sequence[Any]) -> Any:
        if not self.stacked:
            return self._put(trees[0], PartitionSpec())
        # The last member stands in on devices that would be left without one.
        padded = [*trees, *[trees[-1]] * (-len(trees) % self.count)]
        return self._put(jax.tree.map(lambda *a: np.stack(a), *padded), PartitionSpec(_AXIS))

    def batches(self, batches: Sequence[Batch]) -> Batch:
        if self.stacked:
            return self.members(batches)
        return self._put(_padded(batches[0], self.count), PartitionSpec(None, _AXIS))

    def collect(self, tree: Any, count: int) -> list[Any]:
        if self.count > 1:
            tree = jax.jit(_same, out_shardings=NamedSharding(self._mesh, PartitionSpec()))(tree)
        tree = jax.device_get(tree)
        if not self.stacked:
            return [tree]
        return [jax.tree.map(lambda a, i=i: a[i], tree) for i in range(count)]

    def _put(self, tree: Any, spec: PartitionSpec) -> Any:
        if self.count == 1:
            return jax.device_put(tree)
        sharding = NamedSharding(self._mesh, spec)

        def put(leaf: Any) -> jax.Array:
            array = np.asarray(leaf)
            return jax.make_array_from_callback(
                array.shape, sharding, array.__getitem__, array.dtype
            )

        return jax.tree.map(put, tree)


def _same(tree: Any) -> Any:
    return tree


def _padded(batches: Batch, devices: int) -> Batch:
    """With windows that count for nothing, so that every device has the same number."""
    size = batches.dt.shape[1]
    if size % devices == 0:
        return batches
    padded = jax.tree.map(lambda a: a[:, np.arange(size + -size % devices) % size], batches)
    padded.dt[:, size:], padded.observed[:, size:] = 0, np.nan
    return padded
