"""Delimited text as a grid."""

import csv
import io
import re
import statistics
from collections.abc import Iterator

import chardet

from jaxge.files.errors import MAX_CELLS, TrialError, quoted
from jaxge.files.formats.grid import Grid, stripped

SEPARATORS = {"tab": "\t", "semicolon": ";", "comma": ",", "bar": "|", "space": " "}
# A trial has few letters to judge by. Given any further code page, the detector misspells some
# Western labels, and still misses half of the files in that code page.
_ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]


def text_grid(data: bytes | str, encoding: str | None, separator: str | None) -> Grid:
    """Decode the text and split it into cells."""
    grid = Grid([], [])
    text = data if isinstance(data, str) else _decoded(data, encoding, grid)
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise TrialError("this is not a text file or a workbook; save it as CSV or xlsx")
    if re.match(r"\s*<(!doctype|html|\?xml|table)", text, re.IGNORECASE):
        raise TrialError(
            "this is a web page or XML; open it in a spreadsheet and save it as CSV or xlsx"
        )
    if hint := re.match(r'"?sep=(.)"?[,;]*(?=[\r\n])', text, re.IGNORECASE):
        separator, text = separator or hint[1], text[hint.end() :]
    mark = {**SEPARATORS, "\\t": "\t"}.get(separator, separator) if separator else _sniffed(text)
    if len(mark) != 1 or mark in '"\r\n':
        raise TrialError(f"--separator must be one character or one of {', '.join(SEPARATORS)}")
    if text.count(mark) > 2 * MAX_CELLS or text.count("\n") > MAX_CELLS // 10:
        raise TrialError("the file has more fields than jaxge reads; split it by trial or trait")

    lines: Iterator[str] = io.StringIO(text, newline="")
    if mark == " ":
        lines = (line.replace("\t", " ").strip(" \r\n") + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=mark, skipinitialspace=True)
    start, strip = 1, str.strip if text.isascii() else stripped
    try:
        for row in reader:
            if reader.line_num > start and any(
                cell.count(mark) >= 2 * cell.count("\n") >= 2 and cell.endswith("\n")
                for cell in row
            ):
                raise csv.Error("a quotation mark is never closed")
            grid.lines.append(start)
            grid.rows.append(tuple(map(strip, row)))
            start = reader.line_num + 1
    except csv.Error as error:
        raise TrialError(f"line {start} cannot be read: {error}") from None
    grid.separator = next((name for name in SEPARATORS if SEPARATORS[name] == mark), mark)
    grid.notes.append(f"{grid.separator}-separated text")
    return grid


def _decoded(data: bytes, encoding: str | None, grid: Grid) -> str:
    found = (
        encoding
        or chardet.detect(data, max_bytes=len(data) + 1, include_encodings=_ENCODINGS)["encoding"]
    )
    if not found:
        raise TrialError("this is not a text file or a workbook; save it as CSV or xlsx")
    try:
        text = data.decode(found)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise TrialError(
            f"line {line} is not valid {found} text; save the file again as UTF-8, or name its "
            "encoding with --encoding"
        ) from None
    except (LookupError, UnicodeError):
        raise TrialError(f"--encoding {quoted(encoding)} is not a known encoding") from None
    grid.encoding = found
    if not encoding and "1252" in found and (odd := re.search(r"[^\x00-\x7f]\w*", text)):
        word = re.split(r"\W", text[max(0, odd.start() - 20) : odd.start()])[-1] + odd[0]
        grid.notes.append(f"read as {found} (if {quoted(word)} looks wrong, use --encoding)")
    return text


def _sniffed(text: str) -> str:
    """The sniffer wants nearly all lines alike, so it sees the usual ones many times over."""
    sample = re.sub(r'"[^"]*"', "x", text[:200_000])
    # Spaces are the separator only where no other mark is, but for decimal commas.
    marked = [bool(re.search(r"[\t;|]|,(?!\d)|(?<!\d),", line)) for line in sample.splitlines()]
    lines = list(filter(None, re.sub(r"[^\t;,|\r\n]+", "x", sample).splitlines()))[:200]
    marks = [len(line) - line.count("x") for line in lines]
    if sum(map(bool, marks)) <= len(marks) / 3 or (" " in sample and not any(marked)):
        return " "
    usual = statistics.mode(filter(None, marks))
    alike = [line for line, count in zip(lines, marks, strict=True) if count == usual][:10]
    sniffer = csv.Sniffer()
    sniffer.preferred = list(SEPARATORS.values())
    try:
        return sniffer.sniff("\n".join(lines[:10] + (alike * 300)[:300]), "\t;,|").delimiter
    except csv.Error:
        raise TrialError(
            "the lines have no separator in common; name it with --separator"
        ) from None
