"""How much memory a program needs, and how much it may take."""

import functools
import math
from typing import Any

from jax.extend.core import Jaxpr, Var, jaxprs_in_params

from jaxge.arrays import placement, tuning
from jaxge.arrays.jax_internals import Recording
from jaxge.batching.limits import limit_and_use

# A safety factor on the estimate, which trades chunk size for the risk of running out. A compiler
# fuses many arrays away, but pads others to its tiles and keeps copies in loops.
_MARGIN = 4


def budget() -> int:
    """The bytes that one chunk may take on a device."""
    return int(tuning.memory.value or shortage() or _fullest()[0] // 2)


def shortage() -> int | None:
    """A budget below half of the device, if that would be over two thirds of what is free.

    It falls by halves, because each new budget compiles a new program.
    """
    limit, used = _fullest()
    halvings = math.ceil(math.log2(0.75 * limit / max(limit - used, 1)))
    return max(limit >> (1 + halvings), 1) if halvings > 0 else None


def _fullest() -> tuple[int, int]:
    devices = placement.local_devices()
    # The devices of a CPU are all alike.
    looked_at = devices[:1] if devices[0].platform == "cpu" else devices
    pairs = (limit_and_use(device, len(devices)) for device in looked_at)
    return min(pairs, key=lambda pair: pair[0] - pair[1])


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
