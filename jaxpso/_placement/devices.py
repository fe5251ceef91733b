"""Which devices a run uses, and whether they share out its swarms or its particles."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxpso._inputs import checks
from jaxpso._jax.integers import ceil_div
from jaxpso._jax.private_interfaces import synchronous_cpu
from jaxpso._placement import memory

T = TypeVar("T")
AXIS = "devices"
_BUSY_STEPS_IN_MEMORY = 256


class Placement(NamedTuple):
    devices: tuple[Any, ...]  # of this process
    splits_particles: bool = False
    spans_processes: bool = False

    @property
    def on_cpu(self) -> bool:
        return self.devices[0].platform == "cpu"

    @property
    def busy_bytes(self) -> int | None:
        """What a step must touch on an accelerator to outlast the launches of its kernels.

        That grows with the card's bandwidth, for which its memory stands in. None for a CPU.
        """
        return None if self.on_cpu else memory.total(self.devices[0]) // _BUSY_STEPS_IN_MEMORY

    @property
    def n_shares(self) -> int:
        """Into how many shares a tile of swarms is cut."""
        return 1 if self.splits_particles else len(self.devices)

    @property
    def mesh(self) -> Mesh:
        return Mesh(np.array(self.devices), (AXIS,))

    @property
    def swarms_spec(self) -> PartitionSpec:
        return PartitionSpec() if self.splits_particles else PartitionSpec(AXIS)

    def alone(self, n_swarms: int) -> "Placement":
        """The same for swarms that every process runs for itself."""
        devices = self.devices if self.splits_particles else self.devices[:n_swarms]
        return Placement(devices, self.splits_particles)

    def synchronous(self) -> "Placement":
        """For small programs that Python calls one after another, and waits for each."""
        return Placement((synchronous_cpu(),)) if self.on_cpu else self

    def sharding(self, of_swarms: bool) -> NamedSharding:
        """For the state of swarms, or else for what all of them share."""
        return NamedSharding(self.mesh, self.swarms_spec if of_swarms else PartitionSpec())


def read_placement(devices: Any, split: Any, n_swarms: int) -> Placement:
    checks.choice("split", split, (None, "swarms", "particles"))
    if devices is None:
        preferred = jax.default_device.value
        platform = preferred if isinstance(preferred, str) else None
        local = (
            [preferred]
            if isinstance(preferred, jax.Device)
            else jax.local_devices(backend=platform)
        )
        # On a CPU, threads do as well as virtual devices.
        chosen = local[:1] if local[0].platform == "cpu" and split != "particles" else local
        spans = jax.process_count() > 1
    else:
        listed = _listed(devices)
        chosen = [device for device in listed if device.process_index == jax.process_index()]
        spans = len(chosen) < len(listed)
        if spans and len({device.process_index for device in listed}) != jax.process_count():
            raise ValueError(
                "devices must be this process's own, or include some of every process."
            )
    splits_particles = split == "particles" or (not split and devices is not None and n_swarms == 1)
    chosen = chosen if splits_particles else chosen[:n_swarms]
    return Placement(tuple(chosen), splits_particles and len(chosen) > 1, spans)


def _listed(devices: Any) -> list[Any]:
    if isinstance(devices, int | float | np.number):
        local = jax.local_devices()
        return local[: checks.count("devices", devices, maximum=len(local))]
    listed = list(np.ravel(np.array(getattr(devices, "devices", devices), object)))
    if not listed or not all(isinstance(device, jax.Device) for device in listed):
        raise ValueError(f"devices must be a count, or some of jax.devices(); got {devices!r}.")
    if len(set(listed)) < len(listed) or len({device.platform for device in listed}) > 1:
        raise ValueError(f"devices must be distinct and of one platform, got {devices!r}.")
    return listed


def split_points(evaluate: Callable[..., T], points: Array, keys: Array | None, wanted: Any) -> T:
    """Inside `shard_map`: every device holds the whole swarm, and evaluates a slice of it."""
    n_points = points.shape[1]
    share = ceil_div(n_points, jax.lax.axis_size(AXIS))
    own = jax.lax.axis_index(AXIS) * share + jnp.arange(share, dtype=jnp.int32)
    own = jnp.minimum(own, n_points - 1)
    return jax.tree.map(
        lambda part: jax.lax.all_gather(part, AXIS, axis=part.ndim - 1, tiled=True)[..., :n_points],
        evaluate(points[:, own], None if keys is None else keys[own], wanted),
    )
