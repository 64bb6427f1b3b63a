"""Reading a file as a user would: by typing the flags that a refusal offers."""

import io
import shlex
import warnings

import click

import jaxge
from jaxge.cli import files, options


@click.command()
@options.reading_flags
def _flags(**flags):
    return files.read_options(flags)


def read(data, typed=""):
    """`data` is the contents of one file."""
    given = _flags.main(shlex.split(typed), standalone_mode=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxge.TrialWarning)
        source = io.BytesIO(data if isinstance(data, bytes) else data.encode())
        return next(iter(jaxge.read_trials(source, **given).values()))


def hints(error):
    """The flags of each way out, from the message's own text."""
    ways = str(error).partition("one of these:\n")[2].splitlines()
    return [way[way.index(": --") + 2 :] for way in ways]


def readings(data, typed="", depth=3):
    """Every table that following the hints leads to, with the flags that gave it."""
    try:
        yield typed, read(data, typed)
    except jaxge.TrialError as error:
        for hint in hints(error) if depth else []:
            assert hint not in typed, f"{hint} is offered again"
            yield from readings(data, f"{typed} {hint}".strip(), depth - 1)
