"""`jaxge train`."""

from pathlib import Path
from typing import Any

import click

import jaxge
from jaxge.cli import files, options, runtime
from jaxge.cli.messages import Exit, Failure, progress, relayed, say
from jaxge.errors import ArgumentError
from jaxge.files.errors import TrialError, counted


@click.command()
@click.argument("sources", metavar="FILE...", nargs=-1, required=True)
@options.reading_flags
@options.output("The file of parameters to write.", required=True)
@options.params
@click.option(
    "--steps", type=click.IntRange(1), default=300, show_default=True, help="Steps of training."
)
@options.seed
@click.option(
    "--folder",
    type=click.Path(file_okay=False, path_type=Path),
    help="Save the run here, and resume from it.",
)
def train(
    sources: tuple[str, ...],
    output: Path,
    params: Any,
    steps: int,
    seed: int,
    folder: Path | None,
    **flags: Any,
) -> None:
    """Fine-tune the default method on your own past trials, one or more to a file.

    A fifth of the files are held out, and the result is never worse on those than the start.

    \b
    Examples:
      jaxge train 2021.csv 2022.csv 2023.csv 2024.csv -o ours.params
      jaxge impute 2025.csv --params ours.params
    """
    files.check_output(output, sources, tables=False, folder=folder)
    if len(set(sources)) < 2:
        raise click.UsageError("give at least two files: one is held out to check the training")
    trials = [(source, trial) for source in sources for trial in files.read([source], flags)]
    _check_distinct(trials)
    runtime.start(0.1 * steps + 5, many_runs=True)

    import jax

    with progress(steps, "training") as advance, relayed(jaxge.LearningWarning):
        try:
            trained = jaxge.train_imputer(
                jax.random.key(seed),
                [files.finished(trial).values for _, trial in trials],
                params=params,
                steps=steps,
                series=[source for source, _ in trials],
                folder=folder,
                progress=advance,
            )
        except ArgumentError as error:
            message = str(error)
            for place, (source, _) in enumerate(trials):
                message = message.replace(f"tables[{place}]", source)
            raise TrialError(message) from error
    first = trained.held_out_losses[0]
    say(
        f"On {counted(len(trained.held_out), 'held-out trial')}, the error over the additive fit's "
        f"went from {first:.3f} to {first * (1 - trained.gain):.3f}."
    )
    try:
        jaxge.save_params(output, trained.params)
    except OSError as error:
        raise Failure(f"cannot write {output}: {error.strerror}", Exit.OUTPUT) from error
    say(f"Wrote {output}.")


def _check_distinct(trials: list[tuple[str, Any]]) -> None:
    """A trial that is trained on and also held out would show a gain that is none."""
    first: dict[tuple[float, ...], str] = {}
    for source, trial in trials:
        values = tuple(sorted(trial.values[trial.observed].astype("float32").tolist()))
        if first.setdefault(values, source) != source:
            raise click.UsageError(
                f"{first[values]} and {source} hold the same trial; give it once"
            )
