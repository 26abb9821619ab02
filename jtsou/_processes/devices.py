"""Spread work over the devices of a mesh."""

from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import Mesh, PartitionSpec

AXIS = "paths"


def flat_mesh(mesh: Any) -> Mesh | None:
    """All the devices of a mesh along one axis."""
    if mesh is None:
        return None
    if not isinstance(mesh, Mesh):
        raise ValueError(f"mesh must be a jax.sharding.Mesh or None, got {mesh!r}")
    return Mesh(mesh.devices.ravel(), (AXIS,))


def on_each_device(
    function: Callable[..., Any], mesh: Mesh, split_result: bool
) -> Callable[..., Any]:
    """Run a function on every device, each with a copy of the arguments."""
    result = PartitionSpec(AXIS) if split_result else PartitionSpec()
    return jax.shard_map(
        function, mesh=mesh, in_specs=PartitionSpec(), out_specs=result, check_vma=False
    )
