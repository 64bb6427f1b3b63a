"""Tables as CSV or xlsx in which a label is always text."""

import csv
import io
import itertools
import re
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from jaxge.trials.errors import TrialError
from jaxge.trials.grid import guarded

if TYPE_CHECKING:
    from jaxge.study.results import Study
    from jaxge.trials.imputation import Imputation

_XLSX_ROWS, _XLSX_COLUMNS = 1_048_576, 16_384


class Page(NamedTuple):
    """A table to write, and which of its cells to highlight."""

    name: str
    frame: pd.DataFrame
    highlighted: np.ndarray | None = None


def imputation_page(result: "Imputation", layout: str, draws: bool) -> Page:
    """A completed table, or its draws, with the imputed cells marked."""
    frame = result.draws_frame(layout) if draws else result.to_frame(layout)
    if layout == "wide" and not draws:
        frame = frame.reset_index(allow_duplicates=True)
    imputed = result.imputed if layout == "wide" else result.imputed.reshape(-1, 1)
    marks = np.zeros(frame.shape, bool)
    first = 2 * draws + (1 if layout == "wide" else 2)
    marks[:, first : first + imputed.shape[1]] = np.tile(imputed, (len(frame) // len(imputed), 1))
    marks[: len(imputed) * draws] = False
    return Page(result.trial.trait, frame, marks)


def stacked_pages(pages: Sequence[Page], layout: str, draws: bool) -> Page:
    """Several traits in one table, told apart by a column of their names."""
    place, frames = 2 * draws + (1 if layout == "wide" else 2), []
    for page in pages:
        frame = page.frame.copy()
        if layout == "long":
            frame.columns = [*frame.columns[:place], "value", *frame.columns[place + 1 :]]
        frame.insert(place, "trait", page.name, allow_duplicates=True)
        frames.append(frame)
    stacked = pd.concat(frames, ignore_index=True)
    if draws:
        stacked = stacked.sort_values(".imp", kind="stable")
        stacked[".id"] = stacked.groupby(".imp").cumcount() + 1
    return Page("traits", stacked)


def study_csv(study: "Study", summary: bool) -> Iterator[bytes]:
    """A study's summary, or a row for each run, one block at a time."""
    from jaxge.core.result import Status

    if summary:
        yield csv_bytes(pd.DataFrame(study.summary()))
        return
    statuses = np.array([status.name.lower() for status in Status])
    for block in study.blocks():
        numbers = block.first + np.arange(block.status.shape[-1])
        runs = pd.MultiIndex.from_product(
            [study.methods, study.rates, numbers], names=["method", "rate", "mask"]
        )
        columns = {"status": statuses[block.status], "iterations": block.iterations}
        columns.update(zip(study.metric_names, block.scores, strict=True))
        frame = pd.DataFrame({name: a.ravel() for name, a in columns.items()}, runs).reset_index()
        yield csv_bytes(frame.sort_values("mask", kind="stable"), header=block.first == 0)


def csv_bytes(
    frame: pd.DataFrame, separator: str = ",", missing: str = "", header: bool = True
) -> bytes:
    """UTF-8, with every number at full precision."""

    def field(value: Any) -> Any:
        if isinstance(value, str):
            return guarded(value)
        if isinstance(value, bool):
            return str(value).upper()
        return missing if value != value else value

    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator, lineterminator="\n")
    careful = csv.writer(
        text, delimiter=separator, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC
    )
    heading = [tuple(frame.columns)] * header
    for row in itertools.chain(heading, frame.itertuples(index=False, name=None)):
        fields = [field(value) for value in row]
        # A spreadsheet in another locale would split a bare label at its own separator.
        risky = any(isinstance(value, str) and re.search(r"[;\t\r]", value) for value in fields)
        (careful if risky else writer).writerow(fields)
    return text.getvalue().encode()


def xlsx_bytes(pages: Sequence[Page], notes: Sequence[str]) -> bytes:
    """One sheet for each page, and one of notes."""
    import openpyxl
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
    from openpyxl.styles import Font, PatternFill

    for page in pages:
        if len(page.frame) >= _XLSX_ROWS or page.frame.shape[1] > _XLSX_COLUMNS:
            raise TrialError(
                f"{page.frame.shape[0]:,} rows by {page.frame.shape[1]:,} "
                "columns do not fit a sheet; write CSV"
            )
    book = openpyxl.Workbook(write_only=True)
    fill, bold, italic = PatternFill("solid", fgColor="FFE9B3"), Font(bold=True), Font(italic=True)

    def cell(sheet: Any, value: Any, font: Font | None = None) -> Any:
        if isinstance(value, str):
            made = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("\ufffd", value))
            made.data_type, made.number_format = "s", "@"
        elif isinstance(value, float) and value == value:
            # openpyxl would round to 16 digits, one short of an exact round trip.
            made = WriteOnlyCell(sheet, repr(value))
            made.data_type = "n"
        else:
            made = WriteOnlyCell(sheet, None if value != value else value)
        if font:
            made.font = font
        if font is italic:
            made.fill = fill
        return made

    for page in pages:
        sheet = book.create_sheet(
            re.sub(r"[\\/*?:\[\]'\x00-\x1f]", " ", page.name)[:28].strip() or "trait"
        )
        sheet.freeze_panes = "B2"
        sheet.column_dimensions["A"].width = 18
        sheet.append([cell(sheet, name, bold) for name in page.frame.columns])
        marks = np.zeros(page.frame.shape, bool) if page.highlighted is None else page.highlighted
        for row, marked in zip(page.frame.itertuples(index=False, name=None), marks, strict=True):
            sheet.append(
                [
                    cell(sheet, value, italic if mark else None)
                    for value, mark in zip(row, marked, strict=True)
                ]
            )
    sheet = book.create_sheet("notes")
    for note in notes:
        sheet.append([cell(sheet, note)])
    data = io.BytesIO()
    book.save(data)
    return data.getvalue()
