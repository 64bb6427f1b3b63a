"""Joining the other processes of a study."""

import os
import re

import click

from jaxge.cli.messages import Exit, Failure


def _alone_on_its_node() -> bool:
    """Whether Slurm gave no other task this one's node. It writes the counts as `2(x3),1`."""
    counts = [
        int(count)
        for count, repeats in re.findall(
            r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_STEP_TASKS_PER_NODE", "")
        )
        for _ in range(int(repeats or 1))
    ]
    node = int(os.environ.get("SLURM_NODEID", "0"))
    return counts[node : node + 1] == [1]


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
    # Under Slurm, JAX shows a task only the GPU of its own number. An empty list hides none.
    every: list[int] | None = (
        [] if _alone_on_its_node() and "JAX_LOCAL_DEVICE_IDS" not in os.environ else None
    )
    try:
        jax.distributed.initialize(
            coordinator, processes, process_id, every, coordinator_bind_address=local
        )
    except RuntimeError as error:
        raise Failure(f"cannot reach the other hosts: {error}", Exit.OUTPUT) from error
