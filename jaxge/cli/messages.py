"""What the commands say on standard error, and how they end."""

import contextlib
import enum
import re
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator

import click

from jaxge.errors import ArgumentError, StudyError
from jaxge.files.errors import TrialError


class Exit(enum.IntEnum):
    """The exit codes."""

    FAULT = 1
    USAGE = 2
    INPUT = 3
    NOT_CONVERGED = 4
    OUTPUT = 5
    TOO_LARGE = 6
    INTERRUPTED = 130


class Failure(click.ClickException):
    """One sentence, and an exit code."""

    def __init__(self, message: str, code: Exit) -> None:
        super().__init__(message)
        self.exit_code = int(code)  # type: ignore[misc]


def failure_of(error: Exception) -> click.ClickException:
    """The sentence and exit code for an error. One that nobody foresaw prints its traceback."""
    if isinstance(error, click.ClickException):
        return error
    codes = (TrialError, Exit.INPUT), (ArgumentError, Exit.USAGE), (StudyError, Exit.OUTPUT)
    for kind, code in codes:
        if isinstance(error, kind):
            return Failure(str(error), code)
    # XLA's status is only in the text, and the class varies with where the allocation failed.
    if isinstance(error, MemoryError) or re.search("RESOURCE_EXHAUSTED|Out of memory", str(error)):
        return Failure("this work needs more memory than there is", Exit.TOO_LARGE)
    traceback.print_exception(error)
    return Failure(
        "jaxge met an internal error. Please report it, with the lines above", Exit.FAULT
    )


def say(message: str) -> None:
    """A line on standard error."""
    click.echo(message, err=True)


def warn(messages: Iterable[str]) -> None:
    """Each warning as a sentence."""
    for message in messages:
        say(f"Warning: {message}.")


@contextlib.contextmanager
def progress(total: int, what: str) -> Iterator[Callable[[int], object]]:
    """A bar on a terminal, and nothing otherwise."""
    from tqdm import tqdm

    with tqdm(total=total, desc=what, disable=None, leave=False) as bar:
        yield bar.update


@contextlib.contextmanager
def relayed(category: type[Warning]) -> Iterator[None]:
    """Print the library's warnings of this kind as the commands' own."""
    with warnings.catch_warnings():
        shown = warnings.showwarning
        warnings.simplefilter("always", category)
        warnings.showwarning = lambda message, kind, *more: (  # type: ignore[assignment]
            warn([str(message)]) if kind is category else shown(message, kind, *more)
        )
        yield
