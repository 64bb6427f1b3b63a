"""`jaxge inspect`."""

import contextlib
from typing import Any

import click

from jaxge.cli import files, options
from jaxge.files.errors import TrialError


@click.command()
@options.reading
@options.relationships
def inspect(file: tuple[str, ...], **flags: Any) -> None:
    """Show how a file is understood, without imputing anything.

    \b
    Examples:
      jaxge inspect trial.csv
      jaxge inspect 2021.xlsx 2022.xlsx --trait yield
      jaxge inspect trial.csv --pedigree parents.csv
    """
    from jaxge.files import overview, pipeline
    from jaxge.files.layout import Layout
    from jaxge.files.proposer.sheets import Source

    related = {
        key: value
        for key in ("markers", "kinship", "pedigree", "predict_untested")
        if (value := flags.pop(key))
    }
    asked = files.read_options(flags)
    source = Source(list(file), given := Layout.checked(**asked))
    click.echo(files.called(file))
    try:
        readings = pipeline.read(source, asked)
    except TrialError:
        # What the columns hold helps to answer the question that follows.
        with contextlib.suppress(TrialError):
            click.echo(overview.columns(source.table(given)[0], given, []))
        raise
    click.echo(overview.columns(source.table(given)[0], given, readings))
    for reading in readings:
        click.echo(overview.trait(reading))
    if related:
        from jaxge.posing.knowledge import with_kinship

        posed = with_kinship(readings[0].table, related)
        matrix, labels = posed.problem.kinship, posed.trial.genotypes
        click.echo(overview.relationships(matrix, labels, posed.notes, posed.warnings))
