"""Every CPU core for batches inside a user's ``jit``, where XLA would give them one."""

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._numerics.backend import on_cpu
from .processor import cores

_wanted = False


def use_all_cores() -> None:
    """Spread large batches inside ``jax.jit`` or ``jax.grad`` over every CPU core.

    Call it before JAX computes anything, since it makes each core one of JAX's devices. Your
    compiled function then runs on all of them, so its arguments may not be committed to one with
    ``jax.device_put``. Batches outside ``jit`` use every core anyway.

    Raises:
        RuntimeError: if JAX has already started, with one CPU device.

    Examples:
        >>> import mmljax as mml
        >>> mml.use_all_cores()  # straight after the imports  # doctest: +SKIP
    """
    global _wanted
    try:
        jax.config.update("jax_num_cpu_devices", cores())
    except RuntimeError:
        if len(jax.local_devices(backend="cpu")) == 1 < cores():
            raise RuntimeError(
                "JAX has already started with one CPU device. Call use_all_cores() first, "
                "straight after the imports."
            ) from None
    _wanted = True


def over_all_cores() -> NamedSharding | None:
    """The sharding of a flat batch, if that was asked for and the user has no mesh of their own."""
    if not _wanted or not on_cpu() or not jax.sharding.get_abstract_mesh().empty:
        return None
    devices = np.array(jax.local_devices())
    mesh = Mesh(devices, ("datasets",))
    return NamedSharding(mesh, PartitionSpec("datasets")) if len(devices) > 1 else None
