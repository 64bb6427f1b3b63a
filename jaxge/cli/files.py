"""The commands' input and output."""

from __future__ import annotations

import codecs
import contextlib
import itertools
import os
import stat
import sys
from collections.abc import Iterable, Sequence
from fnmatch import fnmatch
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from jaxge.cli.messages import Exit, Failure, say, warn
from jaxge.files.atomic import atomic_write, is_protected
from jaxge.files.errors import quoted

if TYPE_CHECKING:
    from jaxge.files.writing import Page
    from jaxge.trials.trial import Trial

# The key in the context's `meta` of the files that an option has read by itself.
FURTHER_INPUTS = "jaxge.further_inputs"
# The files that make a folder a saved study or training.
_HEADERS = ("study.json", "training.npz")


def read_options(flags: dict[str, Any]) -> dict[str, Any]:
    """The reading flags as the arguments of `read_trials`."""
    pairs = [item.partition("=") for item in flags["where"]]
    if not all(equals for _, equals, _ in pairs):
        raise click.BadParameter("write it as COLUMN=LABEL", param_hint="--where")
    try:
        scale = {k: float(v) for k, _, v in (item.rpartition("=") for item in flags["scale"])}
    except ValueError:
        raise click.BadParameter("write it as ENV=FACTOR", param_hint="--scale") from None
    if flags["no_blocks"] and flags["block"]:
        raise click.UsageError("give only one of --block and --no-blocks")
    options = {**flags, "where": {name: label for name, _, label in pairs}, "scale": scale}
    options["block"] = False if options.pop("no_blocks") else flags["block"]
    return options


def called(file: Sequence[str]) -> str:
    """The input, in words."""
    return ", ".join("standard input" if name == "-" else name for name in file)


def read(file: Sequence[str], flags: dict[str, Any]) -> list[Trial]:
    """Read the trials, and say what was understood. Each must then go through `finished`."""
    from jaxge.trials.trial import unanalysed

    trials = unanalysed(list(file), read_options(flags))
    notes = dict.fromkeys(note for trial in trials for note in trial.notes)
    say(f"Read {called(file)}: {'; '.join(notes)}.")
    for trial in trials:
        say(f"Trait {trial.describe()}.")
    warn(dict.fromkeys(message for trial in trials for message in trial.warnings))
    return trials


def finished(trial: Trial) -> Trial:
    """Adjusted for its blocks. That imports JAX, so it waits until the arguments are checked."""
    from jaxge.trials.trial import analysed

    done = analysed(trial)
    if notes := done.notes[len(trial.notes) :]:
        say(f"For {quoted(trial.trait)}: {'; '.join(notes)}.")
    warn(done.warnings[len(trial.warnings) :])
    return done


def read_one(file: Sequence[str], flags: dict[str, Any]) -> Trial:
    """The same, for a command that takes one trait."""
    if len(flags["traits"]) > 1:
        raise click.UsageError("this command takes one --trait at a time")
    return read(file, flags)[0]


def check_output(
    output: Path | None, file: Sequence[str], tables: bool = True, folder: Path | None = None
) -> None:
    """Refuse, before any work, an output that is the input or a saved run, or cannot be written.

    `folder` is where this command saves its own run.
    """
    if output is None or str(output) == "-":
        return
    target, own = Path(os.path.realpath(output)), folder and Path(os.path.realpath(folder))
    in_a_run = target.parent == own or any((target.parent / name).exists() for name in _HEADERS)
    saved = target.name.lower() in _HEADERS or fnmatch(target.name, "block-*.npz")
    if target == own or (in_a_run and saved):
        raise Failure(f"{output} is where a run is saved; choose another name with -o", Exit.OUTPUT)
    for name in (*file, *click.get_current_context().meta.get(FURTHER_INPUTS, ())):
        with contextlib.suppress(OSError, ValueError):
            source = os.fstat(sys.stdin.fileno()) if name == "-" else os.stat(name)
            if output.is_file() and os.path.samestat(source, output.stat()):
                raise Failure(
                    f"{output} is the input file; choose another name with -o", Exit.OUTPUT
                )
    if tables and output.suffix.lower() in (".xls", ".ods", ".xlsm"):
        raise Failure(f"cannot write {output.suffix} files; use .xlsx or .csv", Exit.USAGE)
    if not output.parent.is_dir():
        raise Failure(
            f"cannot write {output}: the folder {output.parent} does not exist", Exit.OUTPUT
        )
    if is_protected(output):
        raise Failure(f"cannot write {output}: it is write-protected", Exit.OUTPUT)


def is_workbook(output: Path | None) -> bool:
    """Whether `-o` asks for xlsx."""
    return output is not None and output.suffix.lower() == ".xlsx"


def write_tables(
    output: Path | None, pages: list[Page], notes: list[str], missing: str = ""
) -> None:
    """A workbook of the pages, or the one page as delimited text."""
    from jaxge.files.writing import csv_parts, is_ascii, xlsx_bytes

    if is_workbook(output):
        write(output, xlsx_bytes(pages, notes))
    else:
        (page,) = pages
        separator = "\t" if output and output.suffix.lower() == ".tsv" else ","
        # Without this mark Excel takes a file for Windows-1252. A pipe has no use for it.
        mark = codecs.BOM_UTF8 * (_is_file(output) and not is_ascii(page.frame))
        write(output, itertools.chain([mark], csv_parts(page.frame, separator, missing)))


def _is_file(output: Path | None) -> bool:
    with contextlib.suppress(OSError, ValueError):
        return str(output or "-") != "-" or stat.S_ISREG(os.fstat(sys.stdout.fileno()).st_mode)
    return False


def write(output: Path | None, data: bytes | Iterable[bytes]) -> None:
    """To standard output, or to a file that appears whole or not at all."""
    parts = [data] if isinstance(data, bytes) else data
    try:
        if output is None or str(output) == "-":
            sys.stdout.buffer.writelines(parts)
            sys.stdout.buffer.flush()
            return
        with atomic_write(output) as file:
            file.writelines(parts)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise Failure(
            f"cannot write {output or 'the output'}: {error.strerror}", Exit.OUTPUT
        ) from error
    say(f"Wrote {output}.")
