"""Where training runs: a fit splits each batch across devices, and a sweep its members."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import AbstractContextManager, contextmanager, nullcontext
from threading import Event
from typing import Any

import jax
import numpy as np
from jax.experimental.multihost_utils import process_allgather
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from aphynity_jax.data.windows import Batch
from aphynity_jax.errors import AphynityError
from aphynity_jax.inference.settings import Settings
from aphynity_jax.kernels.batch_norm import DEVICE_AXIS
from aphynity_jax.kernels.machine import host_memory
from aphynity_jax.kernels.threads import in_threads, one_blas_thread, thread_count
from aphynity_jax.training.state import TrainState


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
    device = local[0] if settings.platform else jax.default_device.value
    with jax.default_device(device), one_blas_thread():
        yield


class Placement:
    """Moves members to the devices and back. Every process holds the same values on its host.

    Attributes:
        stacked: Whether there is a first axis of members.
    """

    def __init__(self, settings: Settings, stacked: bool) -> None:
        self.stacked, devices = stacked, devices_for(settings)
        self.count = len(devices)
        self._mesh = Mesh(np.array(devices), (DEVICE_AXIS,), axis_types=(AxisType.Auto,))

    def members(self, trees: Sequence[Any]) -> Any:
        if not self.stacked:
            return self._put(trees[0], PartitionSpec())
        # The last member stands in on devices that would be left without one.
        padded = [*trees, *[trees[-1]] * (-len(trees) % self.count)]
        return self._put(jax.tree.map(lambda *a: np.stack(a), *padded), PartitionSpec(DEVICE_AXIS))

    def batches(self, batches: Sequence[Batch]) -> Batch:
        if self.stacked:
            return self.members(batches)
        return self._put(_padded(batches[0], self.count), PartitionSpec(None, DEVICE_AXIS))

    def sharing_batches(self) -> AbstractContextManager[Any]:
        """What `over_batch` looks for."""
        return nullcontext() if self.stacked or self.count == 1 else jax.set_mesh(self._mesh)

    def collect(self, tree: Any, count: int) -> list[Any]:
        if self.count > 1:
            tree = jax.jit(_same, out_shardings=NamedSharding(self._mesh, PartitionSpec()))(tree)
        tree = jax.device_get(tree)
        if not self.stacked:
            return [tree]
        return [jax.tree.map(lambda a, i=i: a[i], tree) for i in range(count)]

    def each(
        self, function: Callable[..., TrainState], *columns: Sequence[Any]
    ) -> list[TrainState]:
        """Map the host's work over the members, which processes and threads share out.

        The second of the `columns` holds their states.
        """
        work = list(zip(*columns, strict=True))
        if len(work) <= 1:
            return [function(*one) for one in work]
        processes = jax.process_count()
        done = [*in_threads(lambda one: function(*one), work[jax.process_index() :: processes])]
        if processes == 1:
            return done
        spare = [columns[1][0]] * (-(-len(work) // processes) - len(done))
        by_process = _exchange(done + spare)
        return [by_process[i % processes][i // processes] for i in range(len(work))]

    def in_groups(
        self,
        function: Callable[..., list[Any]],
        members: Sequence[Any],
        advance: Callable[[float], None],
    ) -> list[Any]:
        """`function(members, advance=advance)`. On one CPU device, which would leave all cores but
        one idle, each core takes a group of the members.
        """
        alone = self.count == 1 and self._mesh.devices[0].platform == "cpu"
        # Groups of one size share their compiled code.
        groups = (
            max(n for n in range(1, thread_count() + 1) if len(members) % n == 0) if alone else 1
        )
        if groups == 1:
            return function(members, advance=advance)
        size, ended = len(members) // groups, Event()

        def run(first: int) -> list[Any]:
            def heed(share: float) -> None:
                # Otherwise Ctrl-C would wait for the end of the epoch.
                if ended.is_set():
                    raise CancelledError
                if first == 0:
                    advance(share)

            return function(members[first : first + size], advance=heed)

        done = in_threads(run, range(0, len(members), size), ended.set)
        return [one for group in done for one in group]

    def spare_bytes(self) -> int:
        """What a sweep may fill of each device. Every process gives the same answer."""
        local = self._mesh.local_devices
        size = (local[0].memory_stats() or {}).get("bytes_limit") or host_memory() // len(local)
        return min(int(one) for one in _exchange(np.int64(size // 4)))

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


def _exchange(tree: Any) -> list[Any]:
    """Each process's `tree`. It travels as bytes, since JAX would round 64-bit numbers."""
    if jax.process_count() == 1:
        return [tree]
    leaves, structure = jax.tree.flatten(jax.tree.map(np.asarray, tree))
    packed = np.frombuffer(b"".join(leaf.tobytes() for leaf in leaves), np.uint8)
    ends = np.cumsum([leaf.nbytes for leaf in leaves])
    return [
        jax.tree.unflatten(
            structure,
            (
                np.frombuffer(part.tobytes(), leaf.dtype).reshape(leaf.shape).copy()
                for part, leaf in zip(np.split(row, ends[:-1]), leaves, strict=True)
            ),
        )
        for row in process_allgather(packed)
    ]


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
