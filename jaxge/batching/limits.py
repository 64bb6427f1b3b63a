"""How much memory a device has, and how much of that is taken."""

import contextlib
import functools
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

# Assumed where the system does not say, as on Windows.
_UNKNOWN = 2**33


def limit_and_use(device: Any, devices: int) -> tuple[int, int]:
    """In bytes, for one of so many devices. Those of a CPU share the process's."""
    stats = device.memory_stats() or {}
    if stats.get("bytes_limit"):
        return stats["bytes_limit"], stats.get("bytes_in_use", 0)
    mapped = resident = 0
    with contextlib.suppress(OSError):
        pages = Path("/proc/self/statm").read_text().split()[:2]
        mapped, resident = (int(count) * os.sysconf("SC_PAGE_SIZE") for count in pages)
    limits = [(_resident_limit(), resident)]
    with contextlib.suppress(ImportError):
        import resource

        # `ulimit -v`, by which Grid Engine and PBS hold a job, counts what is merely mapped too.
        soft = resource.getrlimit(resource.RLIMIT_AS)[0]
        limits += [(soft, mapped)] * (soft != resource.RLIM_INFINITY)
    limit, used = min(limits, key=lambda pair: pair[0] - pair[1])
    return limit // devices, used // devices


@functools.cache
def _resident_limit() -> int:
    return min(process_limits(Path("/")), default=_UNKNOWN)


def process_limits(root: Path) -> Iterator[int]:
    """The machine's memory, what Slurm has granted, and the limits of the control groups."""
    with contextlib.suppress(AttributeError, OSError, ValueError):
        yield os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    per_node, per_cpu, cpus = (
        int(text) if (text := os.environ.get(f"SLURM_{name}", "")).isdecimal() else 0
        for name in ("MEM_PER_NODE", "MEM_PER_CPU", "CPUS_ON_NODE")
    )
    if megabytes := per_node or per_cpu * cpus:
        yield megabytes * 2**20
    # A container limits the root of what it shows, and a scheduler some group above the process.
    groups = {Path("/")}
    with contextlib.suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or "memory" in controllers:
                groups |= {Path(path), *Path(path).parents}
    for group in groups:
        for name in (f"{group}/memory.max", f"memory/{group}/memory.limit_in_bytes"):
            with contextlib.suppress(OSError, ValueError):
                yield int((root / f"sys/fs/cgroup/{name}").read_text())
