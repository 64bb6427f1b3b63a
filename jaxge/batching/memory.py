"""How much memory a program needs, and how much a device has."""

import contextlib
import functools
import math
import os
from pathlib import Path
from typing import Any

import jax
from jax.extend.core import Jaxpr, Var, jaxprs_in_params

from jaxge.arrays import tuning
from jaxge.arrays.jax_internals import Recording

# A safety factor on the estimate, which trades chunk size for the risk of running out. A compiler
# fuses many arrays away, but pads others to its tiles and keeps copies in loops.
_MARGIN = 4


def budget() -> int:
    """The bytes that one chunk may take on a device."""
    return int(tuning.memory.value or _free_for_chunks(jax.local_devices()[0]))


@functools.cache
def _free_for_chunks(device: Any) -> int:
    if limit := (device.memory_stats() or {}).get("bytes_limit"):
        return limit // 2
    limits = []
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    # A container may be allowed less than its machine has.
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limits, default=2**33) // (2 * jax.local_device_count())


def needed(jaxpr: Jaxpr | Recording) -> int:
    """A generous estimate of the bytes that one run of a program holds at once."""
    return _MARGIN * (sum(map(_bytes, jaxpr.invars)) + _peak(jaxpr))


@functools.lru_cache(256)
def _peak(jaxpr: Jaxpr | Recording) -> int:
    """The most bytes alive at once, if each result is freed after its last use."""
    last_use = {
        name: place
        for place, used in enumerate([*(each.invars for each in jaxpr.eqns), jaxpr.outvars])
        for name in used
        if isinstance(name, Var)
    }
    freed, live, peak = [0] * (len(jaxpr.eqns) + 1), 0, 0
    for place, each in enumerate(jaxpr.eqns):
        for name in each.outvars:
            live += _bytes(name)
            freed[last_use.get(name, place)] += _bytes(name)
        inner = max(map(_peak, jaxprs_in_params(each.params)), default=0)
        peak = max(peak, live + inner)
        live -= freed[place]
    return peak


def _bytes(name: Any) -> int:
    dtype = getattr(name.aval, "dtype", None)
    return math.prod(getattr(name.aval, "shape", ())) * getattr(dtype, "itemsize", 8)
