"""What the processes of a `jax.distributed` job tell each other. One process needs none of it."""

import hashlib
import json
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from jaxge.errors import StudyError

T = TypeVar("T")


def gather(arrays: tuple[np.ndarray, ...]) -> list[tuple[np.ndarray, ...]]:
    """Each process's arrays, in process order. They must have the same shapes."""
    if jax.process_count() == 1:
        return [arrays]
    # One device speaks for each process, since JAX's own gathering needs as many on each.
    speakers = {device.process_index: device for device in jax.devices()}
    mesh = jax.sharding.Mesh(np.array([speakers[k] for k in sorted(speakers)]), ("hosts",))
    parts, whole = (jax.NamedSharding(mesh, spec) for spec in (jax.P("hosts"), jax.P()))
    mine = tuple(jax.make_array_from_process_local_data(parts, a[None]) for a in arrays)
    try:
        everyones = jax.jit(tuple, out_shardings=whole)(mine)
        stacked = jax.device_get([a.addressable_data(0) for a in everyones])
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        raise StudyError(
            "lost contact with another host. The finished blocks are intact; start all hosts "
            f"again to resume ({str(error).splitlines()[0][:200]})"
        ) from error
    return list(zip(*stacked, strict=True))


def from_leader(work: Callable[[], T]) -> T:
    """Do `work` on process 0 and give all its JSON result, or its `StudyError`."""
    if jax.process_count() == 1:
        return work()
    message = b""
    if jax.process_index() == 0:
        try:
            message = json.dumps({"result": work()}).encode()
        except StudyError as error:
            message = json.dumps({"error": str(error)}).encode()
    length = int(gather((np.array(len(message), np.int32),))[0][0])
    padded = np.frombuffer(message.ljust(length), np.uint8)
    outcome = json.loads(gather((padded,))[0][0].tobytes())
    if "error" in outcome:
        raise StudyError(outcome["error"])
    return outcome["result"]


def agree(settings: Any) -> None:
    """Refuse to go on unless every process was given the same study."""
    digest = np.frombuffer(hashlib.sha256(json.dumps(settings).encode()).digest(), np.uint8)
    if any((other != digest).any() for (other,) in gather((digest,))):
        raise StudyError("the hosts were given different data or settings")
