"""`jaxge inspect`."""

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
    from jaxge.files.request import Request

    related = {
        key: value
        for key in ("markers", "kinship", "pedigree", "predict_untested")
        if (value := flags.pop(key))
    }
    request = Request.checked(**files.read_options(flags))
    sheet = pipeline.load(list(file), request)
    click.echo(files.called(file))
    try:
        readings = pipeline.understand(sheet, request)
    except TrialError:
        # What the columns hold helps to answer the question that follows.
        click.echo(overview.columns(sheet, request, []))
        raise
    click.echo(overview.columns(sheet, request, readings))
    for reading in readings:
        click.echo(overview.trait(reading.table))
    if related:
        from jaxge.posing.knowledge import with_kinship

        posed = with_kinship(readings[0].table, related)
        matrix, labels = posed.problem.kinship, posed.trial.genotypes
        click.echo(overview.relationships(matrix, labels, posed.notes, posed.warnings))
