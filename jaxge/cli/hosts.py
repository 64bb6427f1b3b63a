"""Joining the other processes of a study."""

import contextlib
import os
import re
from collections.abc import Iterator

import click

from jaxge.cli.messages import Exit, Failure, failure_of


def _tasks_on_its_node() -> int:
    """By Slurm's counts, which it writes as `2(x3),1`; 0 if there are none."""
    counts = [
        int(count)
        for count, repeats in re.findall(
            r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_STEP_TASKS_PER_NODE", "")
        )
        for _ in range(int(repeats or 1))
    ]
    return sum(counts[int(os.environ.get("SLURM_NODEID", "0")) :][:1])


def _cards() -> list[int] | None:
    """Which of the GPUs that it sees this task takes: [] for all, None for JAX's choice.

    Under Slurm, JAX takes the one with the task's number on its node. But a task that was given
    cards of its own sees only those, numbered from 0.
    """
    if "JAX_LOCAL_DEVICE_IDS" in os.environ:
        return None
    own = "SLURM_GPUS_PER_TASK" in os.environ or "gpu" in os.environ.get("SLURM_TRES_PER_TASK", "")
    if own or _tasks_on_its_node() == 1:
        return []
    visible, task = os.environ.get("CUDA_VISIBLE_DEVICES"), os.environ.get("SLURM_LOCALID")
    return [int(task) % len(visible.split(","))] if visible and task else None


def join(coordinator: str | None, processes: int | None, process_id: int | None) -> None:
    """Join the other hosts, if there are any."""
    under_slurm = int(os.environ.get("SLURM_STEP_NUM_TASKS", "1")) > 1
    given = [value is not None for value in (coordinator, processes, process_id)]
    if not under_slurm and not any(given):
        return
    if not under_slurm and not all(given):
        raise click.UsageError("--coordinator, --processes and --process-id go together")
    if coordinator and not coordinator.rpartition(":")[2].isdecimal():
        raise click.BadParameter("write it as HOST:PORT", param_hint="--coordinator")
    if processes and process_id and process_id >= processes:
        raise click.BadParameter("it must be below --processes", param_hint="--process-id")
    import jax

    # On loopback the service should not listen to the rest of the network.
    local = coordinator if coordinator and coordinator.startswith(("127.", "localhost:")) else None
    try:
        jax.distributed.initialize(
            coordinator, processes, process_id, _cards(), coordinator_bind_address=local
        )
    except RuntimeError as error:
        raise Failure(f"cannot reach the other hosts: {error}", Exit.OUTPUT) from error


@contextlib.contextmanager
def leaving_at_once() -> Iterator[None]:
    """End the process on an error, if there are other hosts: a normal exit would wait for them."""
    import jax

    try:
        yield
    except Exception as error:
        if jax.process_count() == 1:
            raise
        failure = failure_of(error)
        failure.show()
        os._exit(failure.exit_code)
