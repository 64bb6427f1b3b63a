"""Settings for a process that jaxge owns. They must be made before JAX's first operation."""

import jaxlib.version


def quick_compile_flags() -> str:
    """XLA flags that compile about four times faster, for code that runs a few times slower."""
    flags = "--xla_backend_optimization_level=0"
    # Later versions have dropped this flag, and XLA aborts on one that it does not know.
    if jaxlib.version.__version__.startswith("0.10."):
        flags += " --xla_cpu_use_fusion_emitters=false"
    return flags
