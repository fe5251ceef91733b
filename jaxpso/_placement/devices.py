"""Which devices a run uses, and whether they share out its swarms or its particles."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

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
AXIS = "devices"  # This names the one axis of the mesh.
# An accelerator counts as busy with a step that touches its memory divided by this.
_BUSY_STEPS_IN_MEMORY = 256


class Placement(NamedTuple):
    """The devices of a direct call, and how they share its work. The runners and tiling read it."""

    devices: tuple[jax.Device, ...]  # These are only the devices of this process.
    # If this is true, every device holds all swarms and evaluates a slice of their particles.
    # Otherwise every device has its own swarms.
    splits_particles: bool = False
    spans_processes: bool = False  # The processes of a cluster share the swarms of the call.

    @property
    def on_cpu(self) -> bool:
        return self.devices[0].platform == "cpu"

    @property
    def busy_bytes(self) -> int | None:
        """Returns the bytes that a step must touch to outlast the launches of its kernels.

        That grows with an accelerator's bandwidth, for which its memory stands in. For a CPU, it is
        None.
        """
        return None if self.on_cpu else memory.total(self.devices[0]) // _BUSY_STEPS_IN_MEMORY

    @property
    def n_shares(self) -> int:
        """Returns the number of devices among which the swarms of a tile are divided."""
        return 1 if self.splits_particles else len(self.devices)

    @property
    def mesh(self) -> Mesh:
        return Mesh(np.array(self.devices), (AXIS,))

    @property
    def swarms_spec(self) -> PartitionSpec:
        """Returns how an array with a row for each swarm is laid out over the `mesh`."""
        return PartitionSpec() if self.splits_particles else PartitionSpec(AXIS)

    def alone(self, n_swarms: int) -> "Placement":
        """Returns the placement for `n_swarms` swarms that every process runs for itself."""
        devices = self.devices if self.splits_particles else self.devices[:n_swarms]
        return Placement(devices, self.splits_particles)

    def synchronous(self) -> "Placement":
        """Returns the placement for small programs that Python calls and waits for one by one."""
        return Placement((synchronous_cpu(),)) if self.on_cpu else self

    def sharding(self, of_swarms: bool) -> NamedSharding:
        """Returns the sharding for the state of swarms, or else for what all of them share."""
        return NamedSharding(self.mesh, self.swarms_spec if of_swarms else PartitionSpec())


def read_placement(devices: object, split: object, n_swarms: int) -> Placement:
    """Checks the user's `devices` and `split`, and returns the placement of `n_swarms` swarms.

    Without `split`, the devices share out the swarms, unless the user has named devices for a
    single swarm. They then share out its particles.
    """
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


def _listed(devices: object) -> list[jax.Device]:
    """Returns the list of devices that a count, a device, a sequence or a mesh stands for."""
    if isinstance(devices, int | float | np.number):
        local = jax.local_devices()
        return local[: checks.count("devices", devices, maximum=len(local))]
    listed = list(np.ravel(np.array(getattr(devices, "devices", devices), object)))
    if not listed or not all(isinstance(device, jax.Device) for device in listed):
        raise ValueError(f"devices must be a count, or some of jax.devices(); got {devices!r}.")
    if len(set(listed)) < len(listed) or len({device.platform for device in listed}) > 1:
        raise ValueError(f"devices must be distinct and of one platform, got {devices!r}.")
    return listed


def split_points(
    evaluate: Callable[..., T], points: Array, keys: Array | None, wanted: Array | bool
) -> T:
    """Evaluates a slice of `points` on each device, and gathers all the values on every device.

    It runs inside `shard_map`, where every device holds the whole swarm. `evaluate` gets the points
    as columns, their keys, and `wanted`. The last point is repeated to make the slices equal.
    """
    n_points = points.shape[1]
    share = ceil_div(n_points, jax.lax.axis_size(AXIS))
    columns = jax.lax.axis_index(AXIS) * share + jnp.arange(share, dtype=jnp.int32)
    columns = jnp.minimum(columns, n_points - 1)
    return jax.tree.map(
        lambda part: jax.lax.all_gather(part, AXIS, axis=part.ndim - 1, tiled=True)[..., :n_points],
        evaluate(points[:, columns], None if keys is None else keys[columns], wanted),
    )
