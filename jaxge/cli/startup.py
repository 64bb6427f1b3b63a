"""Settings for a process that jaxge owns. They must be made before JAX's first operation."""

import contextlib
from pathlib import Path

import jaxlib.version


def quick_compile_flags() -> str:
    """XLA flags that compile about four times faster, for code that runs a few times slower."""
    flags = "--xla_backend_optimization_level=0"
    # Later versions have dropped this flag, and XLA aborts on one that it does not know.
    if jaxlib.version.__version__.startswith("0.10."):
        flags += " --xla_cpu_use_fusion_emitters=false"
    return flags


def long_run_flags(processor: Path = Path("/proc/cpuinfo")) -> str:
    """XLA keeps to vectors of 256 bits unless it is told that the processor has wider ones."""
    with contextlib.suppress(OSError):
        if "avx512f" in processor.read_text().split():
            return "--xla_cpu_prefer_vector_width=512"
    return ""
