"""`jaxge report`."""

from pathlib import Path
from typing import Any

import click

from jaxge.cli import files, options, runtime
from jaxge.cli.messages import Exit, progress, warn
from jaxge.trials import catalogue


@click.command()
@options.reading
@options.output("The page to write.", default="report.html", show_default=True)
@options.lower_is_better
@options.method
@options.tuning
@click.option(
    "--draws",
    type=click.IntRange(2),
    metavar="M",
    help="Multiple imputations; by default 50, or 10 for a large table.",
)
@options.seed
@options.allow_slow
def report(
    file: tuple[str, ...],
    output: Path,
    lower_is_better: bool,
    method: str,
    draws: int | None,
    seed: int,
    allow_slow: bool,
    **flags: Any,
) -> None:
    """Write one HTML page with the findings, biplots and tables of a trial.

    \b
    Examples:
      jaxge report trial.csv -o report.html
      jaxge report plots.xlsx --trait rust --lower-is-better -o rust.html
    """
    name = catalogue.canonical(method)
    tuning = options.take_tuning(name, flags)
    files.check_output(output, file, tables=False)
    trial = files.read_one(file, flags)
    runtime.start(
        runtime.check_time(trial, name, tuning, allow_slow, 11)
        + runtime.seconds(trial, catalogue.DEFAULT, {}, draws or 50)
    )

    from jaxge.report import findings, page

    with progress(findings.STAGES, "analysing") as advance:
        found = findings.analyse(trial, name, tuning, lower_is_better, draws, seed, advance)
    warn(message for message in found.warnings if message not in trial.warnings)
    source = ", ".join(Path(name).name for name in file if name != "-") or None
    files.write(
        output,
        page.render(trial, found, tuning, lower_is_better, seed, source).encode(errors="replace"),
    )
    if not found.imputation.converged:
        click.get_current_context().exit(Exit.NOT_CONVERGED)
