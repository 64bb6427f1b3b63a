"""Which of a source's files and sheets make the trial."""

import contextlib
import os
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from jaxge.files.errors import TrialError, listed, quoted
from jaxge.files.evidence.columns import Columns
from jaxge.files.formats.grid import Part
from jaxge.files.formats.parts import all_parts, chosen_parts, distinct_names
from jaxge.files.layout import Layout
from jaxge.files.proposer.header import with_header
from jaxge.files.proposer.roles import proposals, with_merged_cells
from jaxge.files.reader.cutting import cut
from jaxge.files.reader.stacking import column_keys, stacked
from jaxge.files.reader.table import Table

# R objects with more fields than this are listed without being tried, which takes seconds.
_MOST_TRIED = 500_000
_OF_A_GRID = ("encoding", "separator", "skip", "header_rows")


class Source:
    """Files, streams or frames. Each is read once, however many layouts are tried.

    Attributes:
        size: The cells of the largest table that has been cut from it.
    """

    def __init__(self, source: Any, given: Layout) -> None:
        sources = list(source) if isinstance(source, list | tuple) else [source]
        paths = [
            os.fspath(file) if isinstance(file, str | os.PathLike) else f"table {k}"
            for k, file in enumerate(sources, 1)
        ]
        if not sources:
            raise TrialError("the list of files is empty")
        if len(set(map(os.path.realpath, paths))) < len(paths):
            raise TrialError("the same file is given twice")
        self._files, self._tables, self.size = {}, dict[Any, tuple[Table, Layout]](), 0
        for file, name in zip(sources, distinct_names(paths), strict=True):
            with _naming(name, len(sources) > 1):
                self._files[name] = all_parts(file, given)

    def table(self, given: Layout) -> tuple[Table, Layout]:
        """The trial's table, and the layout with what its grids agree on."""
        key = given.sheet, given.skip, given.header_rows, *given.missing
        if key not in self._tables:
            self._tables[key] = self._together(given)
        table, found = self._tables[key]
        self.size = max(self.size, table.cells.size)
        settled = {name: getattr(found, name) for name in ("sheet", *_OF_A_GRID)}
        return table, with_merged_cells(table, replace(given, **settled))

    def _together(self, given: Layout) -> tuple[Table, Layout]:
        several, cuts, idle = len(self._files) > 1, [], []
        for file, parts in self._files.items():
            with _naming(file, several):
                cuts += _sheets(chosen := chosen_parts(parts, given.sheet), file * several, given)
            idle += [
                part.name for part in parts if part not in chosen and given.sheet in (None, "all")
            ]
        tables, layouts = zip(*cuts, strict=True)
        agreed = {
            name: values.pop()
            for name in _OF_A_GRID
            if len(values := {getattr(layout, name) for layout in layouts}) == 1
        }
        table = stacked(list(tables), "file" if several else "sheet")
        notes = (*table.notes, *[f"no table in {listed(idle)}"] * bool(idle))
        return replace(table, notes=notes), replace(given, **agreed)


def _sheets(parts: list[Part], file: str, given: Layout) -> list[tuple[Table, Layout]]:
    """A file's parts are one trial if that is asked for, or if each is plainly one environment."""
    asked, cuts = len(parts) == 1 or given.sheet == "all", []
    small = [part for part in parts if part.frame is None or part.frame.size <= _MOST_TRIED]
    try:
        for part in parts if asked or len(small) == len(parts) else ():
            with _naming(part.name, len(parts) > 1):
                grid = part.grid()
                grid.name = f"{file} {part.name * (len(parts) > 1 or not file)}".strip()
                layout = with_header(grid, given)
                found = replace(layout, encoding=grid.encoding, separator=grid.separator)
                cuts.append((cut(grid, layout), found))
            first, last = (set(column_keys(cuts[k][0])) for k in (0, -1))
            if not (asked or first <= last or last <= first):
                break
        else:
            if asked or (cuts and _one_environment_each([table for table, _ in cuts], given)):
                return cuts
    except TrialError:
        if asked:
            raise
    choices = {f"For {quoted(part.name)}": {"sheet": part.name} for part in small[:6]}
    if len(cuts) == len(parts):
        choices["For all of them as one trial"] = {"sheet": "all"}
    raise TrialError(
        f"the file has the tables {listed((p.name for p in parts), 20)}; choose one with --sheet",
        choices,
    )


def _one_environment_each(tables: list[Table], given: Layout) -> bool:
    """Wide tables on several sheets are as likely to be traits, or versions."""
    columns = Columns(whole := stacked(tables, "sheet"), given)
    layout, *others = proposals(columns)
    places = whole.columns(layout.environment)
    values = [j for j in columns.numeric if j not in places and not columns.is_plot(j)]
    long = layout.genotype and (len(values) < 3 or whole.lookup("".join(given.traits[:1])))
    one_each = columns.within(columns.part[0], places) and columns.levels(*places) == len(tables)
    return bool(long and one_each and not others)


@contextlib.contextmanager
def _naming(name: str, needed: bool) -> Iterator[None]:
    """Put the name of a file or a sheet before the message of any error."""
    try:
        yield
    except TrialError as error:
        raise TrialError(f"in {quoted(name)}, " * needed + error.cause, error.choices) from None
