"""Setting JAX up for one command, and refusing work that would take hours."""

from __future__ import annotations

import contextlib
import os
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxge.cli.messages import Exit, Failure, warn
from jaxge.methods import catalogue

if TYPE_CHECKING:
    from jaxge.trials.trial import Trial

HOUR = 3600
_QUICK_UP_TO = 2.0
_CACHE_BYTES = 2**29


def seconds(trial: Trial, name: str, options: dict[str, Any], runs: int = 1) -> float:
    """A rough estimate of the work, on one core."""
    shape = int(trial.observed.any(1).sum()), int(trial.observed.any(0).sum())
    holes = shape[0] * shape[1] - int(trial.observed.sum())
    if options.keys() & {"markers", "kinship", "pedigree"}:
        # Some thousand products with the kinship.
        return runs * 1e-7 * shape[0] ** 2 * shape[1]
    return runs * catalogue.seconds(name, shape, holes, options.get("max_iter"))


def check_time(
    trial: Trial, name: str, options: dict[str, Any], allowed: bool, runs: int = 1
) -> float:
    """The estimate; past an hour, stop and name a method that is quick."""
    needed = seconds(trial, name, options, runs)
    if needed > HOUR:
        quick = (
            catalogue.DEFAULT if seconds(trial, catalogue.DEFAULT, {}, runs) < HOUR else "additive"
        )
        quick = "additive" if quick == name else quick
        message = (
            f"{name} would take hours on a table this large (very roughly {needed / HOUR:,.0f})"
        )
        if not allowed:
            raise Failure(
                f"{message}. Use --method {quick}, which would not, or pass --allow-slow",
                Exit.TOO_LARGE,
            )
        warn([message])
    return needed


def start(work: float, many_runs: bool = False, programs: int = 1) -> Path | None:
    """Configure JAX for about `work` seconds of computing. Call it before any operation.

    The more large `programs` there are to compile, the more work it takes to repay optimising.
    Returns the folder for traced programs, if there can be one.
    """
    # By default JAX takes three quarters of a GPU's memory, whatever the work.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    import jax

    from jaxge.cli.startup import quick_compile_flags

    # A CPU has finished little work before a GPU has started, and only its code may go unoptimised.
    quick = work < _QUICK_UP_TO * programs and (os.environ.get("JAX_PLATFORMS") or "cpu") == "cpu"
    if quick:
        jax.config.update("jax_platforms", "cpu")
        # The user's own flags come last, and so prevail.
        os.environ["XLA_FLAGS"] = f"{quick_compile_flags()} {os.environ.get('XLA_FLAGS', '')}"
    if (
        many_runs
        and not quick
        and jax.config.values["jax_num_cpu_devices"] == -1
        and "device_count" not in os.environ.get("XLA_FLAGS", "")
    ):
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        with contextlib.suppress(RuntimeError):  # JAX is already running, inside another program
            jax.config.update("jax_num_cpu_devices", min(cores or 1, 16))
    # Recording where each operation came from slows the lowering.
    jax.config.update("jax_traceback_in_locations_limit", 0)
    # A cache that cannot be read or written only costs time.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    compiled, traced = (_cache_folder() / name for name in ("xla", "programs"))
    try:
        for folder in (compiled, traced):
            # JAX runs whatever it finds here, so nobody else may write to it.
            folder.mkdir(0o700, parents=True, exist_ok=True)
    except OSError:
        return None
    if not jax.config.values["jax_compilation_cache_dir"]:
        jax.config.update("jax_compilation_cache_dir", str(compiled))
        jax.config.update("jax_compilation_cache_max_size", _CACHE_BYTES)
    return traced


def _cache_folder() -> Path:
    if named := os.environ.get("JAXGE_CACHE"):
        return Path(named)
    import platformdirs

    return platformdirs.user_cache_path("jaxge")
