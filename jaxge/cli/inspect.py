"""`jaxge inspect`."""

from typing import Any

import click

from jaxge.cli import files, options
from jaxge.files.errors import TrialError


@click.command()
@options.reading
def inspect(file: tuple[str, ...], **flags: Any) -> None:
    """Show how a file is understood, without imputing anything.

    \b
    Examples:
      jaxge inspect trial.csv
      jaxge inspect 2021.xlsx 2022.xlsx --trait yield
    """
    from jaxge.files import overview, pipeline
    from jaxge.files.request import Request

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
