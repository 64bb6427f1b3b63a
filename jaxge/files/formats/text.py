"""Delimited text: its encoding, its separator and its rows."""

import codecs
import csv
import io
import itertools
import re
import statistics
from collections.abc import Iterator

from jaxge.files.errors import MAX_CELLS, TrialError, quoted
from jaxge.files.formats.grid import Cell, Grid, stripped
from jaxge.files.formats.numbers import is_number

SEPARATORS = {"tab": "\t", "semicolon": ";", "bar": "|", "comma": ",", "space": " "}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What the detector may choose from: the Windows code pages of many languages, then Mac and DOS.
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp874"]
_CODE_PAGES += ["cp932", "gb18030", "cp949", "cp950", "mac_roman", "cp850"]


def text_grid(data: bytes | str, encoding: str | None, separator: str | None) -> Grid:
    """Decode the text and split it into cells."""
    grid = Grid([], [])
    text = (data if isinstance(data, str) else _decoded(data, encoding, grid)).lstrip("\ufeff")
    text = text.rstrip("\x1a\0")
    if "\0" in text:
        raise TrialError("this is not a text file or a workbook; save it as CSV or xlsx")
    if re.match(r"\s*<(!doctype|html|\?xml|table)", text, re.IGNORECASE):
        raise TrialError(
            "this is a web page or XML; open it in a spreadsheet and save it as CSV or xlsx"
        )
    if hint := re.match(r'"?sep=(.)"?[,;]*(?=[\r\n])', text, re.IGNORECASE):
        separator, text = separator or hint[1], text[hint.end() :]
    separator = (
        {**SEPARATORS, "\\t": "\t"}.get(separator, separator) if separator else _sniffed(text)
    )
    if len(separator) != 1 or separator in '"\r\n':
        raise TrialError(f"--separator must be one character or one of {', '.join(SEPARATORS)}")
    if text.count(separator) > 2 * MAX_CELLS or text.count("\n") > MAX_CELLS // 10:
        raise TrialError("the file has more fields than jaxge reads; split it by trial or trait")
    for line, row in _rows(text, separator):
        grid.lines.append(line)
        grid.rows.append(row)
    grid.separator = separator
    name = next((name for name, mark in SEPARATORS.items() if mark == separator), quoted(separator))
    grid.notes.append(f"{name}-separated text")
    return grid


def _decoded(data: bytes, encoding: str | None, grid: Grid) -> str:
    """The text in the given or the detected encoding. A guess is noted in the grid."""
    chosen = encoding or next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if not chosen and data[:2000].count(0) > len(data[:2000]) / 4:
        chosen = "utf-16-le" if data[1:2000:2].count(0) > data[:2000:2].count(0) else "utf-16-be"
    try:
        return data.decode(chosen or "utf-8")
    except (LookupError, UnicodeError) as error:
        if not isinstance(error, UnicodeDecodeError):
            raise TrialError(f"--encoding {quoted(encoding)} is not a known encoding") from None
        readable = data.decode("utf-8", "ignore")
        mostly_utf8 = sum(not c.isascii() for c in readable[:100_000]) > data[:100_000].decode(
            "utf-8", "replace"
        ).count("\ufffd")
        if chosen or mostly_utf8:
            line = data.count(b"\n", 0, error.start) + 1
            raise TrialError(
                f"line {line} is not valid {chosen or 'UTF-8'} text; save the file again as UTF-8, "
                "or name its encoding with --encoding"
            ) from None
    chosen = _code_page(data)
    text = data.decode(chosen, "replace")
    sample = re.search(r"[^\s,;\"]*[^\x00-\x7f][^\s,;\"]*", text[:1_000_000])
    grid.notes.append(
        f"not UTF-8, so read as {chosen} (if "
        f"{quoted(sample[0] if sample else '')} looks wrong, use --encoding)"
    )
    return text


def _code_page(data: bytes) -> str:
    """Windows-1252 if that reads as Western words, else the best guess of a detector."""
    words = set(re.findall(rb"[A-Za-z\x80-\xff]*[\x80-\xff][A-Za-z\x80-\xff]*", data[:1_000_000]))
    western = " ".join(word.decode("cp1252", "replace") for word in words)
    odd = re.search(
        r"[^\x00-\x7f]{4}|[\ufffdƒ†‡ˆ‰‹›˜¤¦¨¬¯¸]|[A-Za-z][£¥³¹¼¾¿±¶‚„—–][a-z]|[a-z][À-ÞŽŠŒŸ][a-z]",
        western,
    )
    if not odd:
        return "cp1252"
    import charset_normalizer

    best = charset_normalizer.from_bytes(b" ".join(sorted(words)), cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "latin-1"


def _rows(text: str, separator: str, strict: bool = True) -> Iterator[tuple[int, list[Cell]]]:
    """Each record with the line on which it starts."""
    lines: Iterator[str] = io.StringIO(text, newline="")
    if separator == " ":
        lines = (line.replace("\t", " ").strip(" \r\n") + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    start, strip = 1, str.strip if text.isascii() else stripped
    try:
        for row in reader:
            spans_rows = reader.line_num > start and any(
                cell.count(separator) >= 2 * cell.count("\n") >= 2 and cell.endswith("\n")
                for cell in row
            )
            if strict and spans_rows:
                raise csv.Error("a quotation mark is never closed")
            yield start, list(map(strip, row))
            start = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise TrialError(f"line {start} cannot be read: {error}") from None


def _sniffed(text: str) -> str:
    """The first separator that splits about as many lines as any other does."""

    def sample(separator: str) -> list[list[Cell]]:
        return [row for _, row in itertools.islice(_rows(text[:2_000_000], separator, False), 300)]

    def lines_split(rows: list[list[Cell]]) -> float:
        whole = [row for row in rows if not any(str(cell).count('"') % 2 for cell in row)]
        return sum(1 if len(row) > 2 else 0.7 * (len(row) == 2) for row in whole)

    samples = {separator: sample(separator) for separator in SEPARATORS.values()}
    scores = {separator: lines_split(rows) for separator, rows in samples.items()}
    best = max(scores.values())
    # Decimal commas split the rows of a space-separated file too, but not its header.
    spaced = scores[" "] > scores[","] and not re.search(r",(?!\d)|(?<!\d),", text[-2000:])
    if spaced and scores[" "] > max(scores["\t"], scores[";"]) / 0.6:
        return " "
    first, *rivals = (s for s in scores if scores[s] >= 0.6 * best)
    if not rivals or _makes_table(samples[first]):
        return first
    # Labels can hold a separator more often than the lines do, as pedigrees hold bars.
    tables = [s for s in rivals if s != " " and _makes_table(samples[s])]
    even = [s for s in (first, *rivals) if len({len(row) for row in samples[s][:-1] if row}) == 1]
    return [*tables, *even, first][0]


def _makes_table(rows: list[list[Cell]]) -> bool:
    """Whether most lines hold a number, and the first of them has a header as wide above it."""
    rows = [row for row in rows if any(row)]
    with_number = [k for k, row in enumerate(rows) if len(row) > 1 and any(map(is_number, row))]
    if len(with_number) < len(rows) / 3 or not rows:
        return False
    width = statistics.mode(len(rows[k]) for k in with_number)
    first = next(k for k in with_number if len(rows[k]) == width)
    return first == 0 or any(len(row) >= max(2, width - 1) for row in rows[:first])
