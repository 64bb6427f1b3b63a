"""`read_trial`: from a file or a data frame to a labelled table."""

import gzip
import io
import os
import sys
import warnings
import zlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxge.trials.assembly import assemble
from jaxge.trials.errors import MAX_BYTES, TrialError, TrialWarning, listed, quoted
from jaxge.trials.grid import Grid, frame_grid
from jaxge.trials.layout import Request, find_layout, find_traits
from jaxge.trials.sheet import Sheet, find_table
from jaxge.trials.text import text_grid
from jaxge.trials.trial import Trial
from jaxge.trials.workbook import XLS_MARK, XLSX_MARK, workbook_grid


def read_trial(source: Any, *, trait: str | None = None, **options: Any) -> Trial:
    """Read one trait of a trial. The arguments are those of `read_trials`.

    Examples:
        >>> import io, jaxge
        >>> text = "gen;env;yield\\n007;A;4,5\\n007;B;5,1\\nNA;A;3,9\\n"
        >>> trial = jaxge.read_trial(io.StringIO(text))
        >>> trial.genotypes, trial.values.tolist()
        (('007', 'NA'), [[4.5, 5.1], [3.9, nan]])
    """
    if trait is not None and not isinstance(trait, str):
        raise TypeError("trait must be one name; use read_trials for several")
    return next(iter(read_trials(source, traits=trait or (), **options).values()))


def read_trials(
    source: Any,
    *,
    genotype: str | None = None,
    environment: str | Sequence[str] = (),
    traits: str | Sequence[str] = (),
    std_error: str | None = None,
    where: Mapping[str, object] | None = None,
    missing: str | float | Sequence[str | float] = (),
    layout: str | None = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
    separator: str | None = None,
    encoding: str | None = None,
) -> dict[str, Trial]:
    """Read a trial, long or wide, as one `Trial` for each trait. Replicates are averaged.

    Whatever is not given is worked out from the file and recorded in `Trial.notes`.
    Where the file is ambiguous, a `TrialError` names the choice to make.

    Args:
        source: A path, `"-"` for standard input, an open file, or a pandas or polars frame.
        genotype: The column of genotype labels.
        environment: The column of environment labels, or several, such as location and year.
        traits: Columns of values, or names in a column of trait names.
        std_error: A column of standard errors, whose inverse squares weight the cells.
        where: Keep only the rows in which these columns have these labels.
        missing: Further codes for a missing value, such as -9.
        layout: `"long"` or `"wide"`.
        sheet: A workbook's sheet, by name or by number from 1.
        decimal: `"."` or `","`.
        separator: One character, or tab, semicolon, bar, comma or space.
        encoding: Of a text file that is not UTF-8.
    """
    for name, value, allowed in (
        ("layout", layout, ("long", "wide")),
        ("decimal", decimal, (".", ",")),
    ):
        if value is not None and value not in allowed:
            raise TrialError(f"{name} must be one of {listed(allowed)}, not {quoted(value)}")
    request = Request(genotype, _as_list(environment), _as_list(traits), layout, _as_list(missing))
    grid = _grid(source, sheet, encoding, separator)
    table = find_table(grid, [name for name in (genotype, *request.environment) if name])
    for column, label in (where or {}).items():
        table = _filtered(table, column, str(label))
    found = find_layout(table, request)
    errors = None if std_error is None else table.column(std_error, "--std-error")
    if errors is not None and found.across:
        raise TrialError("--std-error needs a long table, with one row for each value")
    trials = {
        name: assemble(name, rows, found, columns, errors, decimal, request.missing)
        for name, rows, columns in find_traits(table, found, request)
    }
    for message in dict.fromkeys(
        message for trial in trials.values() for message in trial.warnings
    ):
        warnings.warn(message, TrialWarning, stacklevel=2)
    return trials


def _as_list(value: Any) -> list[Any]:
    return [] if value is None else [value] if np.ndim(value) == 0 else list(value)


def _filtered(table: Sheet, column: str, label: str) -> Sheet:
    codes, labels = table.codes(table.column(column, "--where"))
    if label not in labels:
        raise TrialError(
            f"--where: no row has {quoted(label)} in {quoted(column)}; there are {listed(labels)}"
        )
    table.grid.notes.append(f"only rows with {quoted(label)} in {quoted(column)}")
    return table.only(codes == labels.index(label))


def _grid(
    source: Any, sheet: str | int | None, encoding: str | None, separator: str | None
) -> Grid:
    if isinstance(source, pd.DataFrame) or hasattr(source, "iter_rows"):
        return frame_grid(source)
    data = _contents(source)
    if isinstance(data, bytes) and data.startswith((XLSX_MARK, XLS_MARK)):
        return workbook_grid(data, sheet)
    if sheet is not None:
        raise TrialError("--sheet was given, but this is a text file and has no sheets")
    return text_grid(data, encoding, separator)


def _contents(source: Any) -> bytes | str:
    too_large = TrialError(
        f"the file is larger than {MAX_BYTES // 2**20} MiB; split it by trial or trait"
    )
    try:
        if isinstance(source, str) and source == "-":
            data = sys.stdin.buffer.read(MAX_BYTES + 1)
        elif hasattr(source, "read"):
            data = source.read(MAX_BYTES + 1)
        elif isinstance(source, str | os.PathLike):
            if os.path.getsize(source) > MAX_BYTES:
                raise too_large
            with open(source, "rb") as file:
                data = file.read(MAX_BYTES + 1)
        else:
            raise TypeError(
                f"source must be a path, a file or a data frame, not {type(source).__name__}"
            )
        if data[:2] == b"\x1f\x8b":
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MAX_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise TrialError(
            f"cannot read {source}: {getattr(error, 'strerror', None) or error}"
        ) from error
    if len(data) > MAX_BYTES:
        raise too_large
    return data
