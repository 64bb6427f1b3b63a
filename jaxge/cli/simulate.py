"""`jaxge simulate`."""

import os
from pathlib import Path
from typing import Any

import click

import jaxge
from jaxge.cli import files, options, runtime
from jaxge.cli.messages import Exit, Failure, progress, say, warn

_DEFAULT_METHODS = ("additive", "em-svd", "gabriel")


@click.command()
@options.reading
@options.methods
@click.option(
    "--rate",
    "rates",
    type=click.FloatRange(0, 1, min_open=True, max_open=True),
    multiple=True,
    default=(0.1, 0.2, 0.4),
    show_default=True,
    help="A share to hide; repeat for several.",
)
@click.option(
    "--count",
    type=click.IntRange(1, 2**31),
    default=1000,
    show_default=True,
    help="Masks for each rate.",
)
@click.option(
    "--scheme",
    type=click.Choice(["random", "exact", "quantile", "lowest"]),
    default="random",
    show_default=True,
    help="How cells are hidden.",
)
@click.option("--estimable", is_flag=True, help="Keep all genotypes and environments connected.")
@click.option(
    "--metric",
    "metrics",
    metavar="NAME",
    multiple=True,
    help="Such as pe, nrmse, spearman or m2; repeat for several.",
)
@click.option("--summary", is_flag=True, help="Write means instead of a row for each mask.")
@options.seed
@options.output("A CSV file; by default standard output.")
@click.option(
    "--folder",
    type=click.Path(file_okay=False, path_type=Path),
    help="Save blocks here, and resume from them.",
)
@click.option("--block", type=click.IntRange(1), help="Masks in each block.")
@click.option(
    "--coordinator",
    metavar="HOST:PORT",
    help="Process 0's address, for several hosts. Found by itself under Slurm's srun.",
)
@click.option("--processes", type=click.IntRange(1), help="How many processes take part.")
@click.option("--process-id", type=click.IntRange(0), help="This one's number, from 0.")
@options.allow_slow
def simulate(
    file: str,
    methods: tuple[str, ...],
    metrics: tuple[str, ...],
    summary: bool,
    seed: int,
    output: Path | None,
    coordinator: str | None,
    processes: int | None,
    process_id: int | None,
    allow_slow: bool,
    **flags: Any,
) -> None:
    """Hide cells many times and score the methods; by default additive, em-svd and gabriel.

    \b
    Examples:
      jaxge simulate trial.csv --rate 0.2 --count 1000 -o runs.csv
      jaxge simulate trial.csv --method em-svd:rank=2 --count 1000000 --folder study --summary
      srun jaxge simulate trial.csv --count 10000000 --folder study --summary
    """
    chosen = {text: options.parse_method(text) for text in methods or _DEFAULT_METHODS}
    design = {
        name: flags.pop(name)
        for name in ("rates", "count", "scheme", "estimable", "folder", "block")
    }
    design.update({"metrics": metrics} if metrics else {})
    if files.is_workbook(output):
        raise click.UsageError("simulate writes CSV; give -o a name that ends in .csv")
    files.check_output(output, file)
    trial = files.read_one(file, flags)
    work = (
        sum(runtime.check_time(trial, *spec, allow_slow) for spec in chosen.values())
        * design["count"]
        * len(design["rates"])
    )
    warn(
        [
            f"this study may take some {work / runtime.HOUR:,.0f} "
            "core-hours; with --folder it can be resumed"
        ]
        * (work > runtime.HOUR)
    )
    runtime.start(work, many_runs=True)
    _join(coordinator, processes, process_id)

    import jax

    from jaxge.trials.diagnosis import usable_part
    from jaxge.trials.imputation import configured
    from jaxge.trials.pages import study_csv

    usable = usable_part(trial)
    warn(usable.warnings)
    functions = {text: configured(usable.trial, *spec) for text, spec in chosen.items()}
    try:
        with jax.enable_x64(), progress(design["count"], "masks") as advance:
            study = jaxge.simulate(
                jax.random.key(seed), usable.trial.values, functions, progress=advance, **design
            )
        if jax.process_index() == 0:
            say(str(study))
            files.write(output, study_csv(study, summary))
    except jaxge.StudyError as error:
        if jax.process_count() > 1:
            # A normal exit would wait for peers that may be dead.
            say(f"Error: {error}")
            os._exit(Exit.OUTPUT)
        raise Failure(str(error), Exit.OUTPUT) from error


def _join(coordinator: str | None, processes: int | None, process_id: int | None) -> None:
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
            coordinator, processes, process_id, coordinator_bind_address=local
        )
    except RuntimeError as error:
        raise Failure(f"cannot reach the other hosts: {error}", Exit.OUTPUT) from error
