"""Reading a file as a user would: by typing the flags that a refusal offers."""

import io
import re
import shlex
import warnings

import click
from click.testing import CliRunner
from numpy.testing import assert_array_equal

import jaxge
from jaxge.cli import files, options
from jaxge.cli.inspect import inspect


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


def readings(data, typed=""):
    """The table, or else that of each choice. Every choice must work, and so must its flags."""
    try:
        ways = [typed]
        read(data, typed)
    except jaxge.TrialError as error:
        ways = [f"{typed} {hint}" for hint in hints(error)]
    trials = [read(data, way) for way in ways]
    for way, trial in zip(ways[:2], trials, strict=False):
        again = read(data, printed_flags(data, way))
        assert (again.genotypes, again.environments) == (trial.genotypes, trial.environments)
        assert_array_equal(again.values, trial.values)
    return trials


def printed_flags(data, typed=""):
    shown = CliRunner().invoke(inspect, ["-", *shlex.split(typed)], data, catch_exceptions=False)
    return re.search("^Flags: (.*)", shown.stdout, re.MULTILINE)[1]
