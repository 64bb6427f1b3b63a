"""Where work runs, which on a GPU's host may be the CPU."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
from jax.sharding import Mesh

P = ParamSpec("P")
R = TypeVar("R")


def platform() -> str:
    """That of the mesh in force, of `jax.default_device`, or else JAX's default."""
    on_mesh = jax.sharding.get_abstract_mesh().abstract_device
    chosen = on_mesh or jax.default_device.value or jax.default_backend()
    return getattr(chosen, "platform", chosen)  # type: ignore[arg-type]


def local_devices() -> list[Any]:
    """This process's devices of the default device's kind."""
    chosen = jax.default_device.value
    return jax.local_devices(backend=getattr(chosen, "platform", chosen))


def placed(function: Callable[P, R]) -> Callable[P, R]:
    """Make the device that a function's arrays or mesh lie on the default while it runs.

    JAX runs a program where its arguments are committed, but does not tell the code being traced.
    """

    @functools.wraps(function)
    def run(*args: P.args, **kwargs: P.kwargs) -> R:
        device = None if jax.default_backend() == "cpu" else _device_of((args, kwargs))
        if device is None or device.platform == platform():
            return function(*args, **kwargs)
        with jax.default_device(device):
            return function(*args, **kwargs)

    return run


def _device_of(arguments: Any) -> Any:
    leaves = jax.tree.leaves(arguments)
    devices = [device for a in leaves if isinstance(a, Mesh) for device in a.local_devices]
    if not devices and not any(isinstance(a, jax.core.Tracer) for a in leaves):
        committed = (a for a in leaves if isinstance(a, jax.Array) and a.committed)
        devices = [device for a in committed for device in a.sharding.addressable_devices]
    return next(iter(devices), None)
