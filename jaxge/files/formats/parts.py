"""The tables in a source: the sheets of a workbook, the files of a zip, the objects of R."""

import functools
import io
import zipfile
from pathlib import PurePosixPath
from typing import Any

import pandas as pd

from jaxge.files.errors import TrialError, listed, quoted
from jaxge.files.formats import r_data, source
from jaxge.files.formats.grid import Grid, Part, frame_grid
from jaxge.files.formats.text import text_grid
from jaxge.files.formats.workbook import workbook_parts
from jaxge.files.layout import Layout

_ZIP, _XLS = (b"PK\3\4", b"PK\5\6"), b"\xd0\xcf\x11\xe0"
_TABLES = {"csv", "tsv", "tab", "txt", "dat", "xlsx", "xlsm", "xls", "ods", "rds", "rda", "rdata"}
# A judgement: room for a file for each environment, but a bound on the work that one zip can cause.
_MAX_MEMBERS = 2000


def all_parts(origin: Any, given: Layout) -> list[Part]:
    """Each is read once, and only if it is needed."""
    if isinstance(origin, pd.DataFrame) or hasattr(origin, "iter_rows"):
        parts = [Part("", functools.partial(frame_grid, origin))]
    else:
        parts = _parts(source.contents(origin), given, in_archive=False)
    return [
        Part(part.name, functools.cache(part.grid), functools.cache(part.holds_table), part.frame)
        for part in parts
    ]


def chosen_parts(parts: list[Part], sheet: str | int | None) -> list[Part]:
    """The part that `sheet` names, or else all that hold a table."""
    names = [part.name for part in parts]
    if sheet is None or (sheet == "all" and "all" not in names):
        return [part for part in parts if len(parts) == 1 or part.holds_table()] or parts
    if names == [""]:
        raise TrialError("--sheet was given, but this is a text file and has no sheets")
    wanted = str(sheet).strip().casefold()
    if named := [part for part in parts if part.name.strip().casefold() == wanted]:
        return named[:1]
    if wanted.isdecimal() and 1 <= int(wanted) <= len(parts):
        return [parts[int(wanted) - 1]]
    raise TrialError(f"--sheet {quoted(sheet)} is not in the file, which has {listed(names)}")


def _parts(data: bytes | str, given: Layout, in_archive: bool) -> list[Part]:
    if isinstance(data, bytes) and r_data.is_r_data(data):
        return r_data.r_parts(data)
    if isinstance(data, bytes) and data.startswith(_XLS):
        return workbook_parts(data, is_xlsx=False)
    if isinstance(data, str) or not data.startswith(_ZIP):
        return [Part("", functools.partial(text_grid, data, given.encoding, given.separator))]
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
    except Exception as error:
        raise TrialError(
            f"the workbook cannot be read, or the zip file is damaged ({error})"
        ) from error
    names = archive.namelist()
    is_workbook = in_archive or "[Content_Types].xml" in names or "mimetype" in names
    members = [info for info in archive.infolist() if is_workbook or _is_table(info.filename)]
    # A workbook's XML is several times the size of the same table as text.
    if sum(info.file_size for info in members) > (most := source.MAX_BYTES * (1 + 4 * is_workbook)):
        raise TrialError(
            f"the file unpacks to more than {most // 2**20:,} MiB; split it by trial or trait"
        )
    if is_workbook:
        return workbook_parts(data, is_xlsx="xl/workbook.xml" in names)
    if not members:
        raise TrialError(f"the zip file holds no table, only {listed(names) or 'nothing'}")
    if len(members) > _MAX_MEMBERS:
        raise TrialError(f"the zip file holds more than {_MAX_MEMBERS:,} tables")
    parts = []
    for info, stem in zip(members, distinct_names([m.filename for m in members]), strict=True):
        try:
            # The declared size bounds the read, whatever the stream holds.
            with archive.open(info) as member:
                contents = member.read(info.file_size)
        except Exception as error:  # each compression raises its own type, and so do passwords
            raise TrialError(
                f"{quoted(info.filename)} in the zip file cannot be unpacked ({error})"
            ) from error
        # R's files are compressed themselves. With many members that would multiply the limit.
        unpacked = source.contents(io.BytesIO(contents)) if len(members) == 1 else contents
        inner = _parts(unpacked, given, in_archive=True)
        parts += [
            part._replace(
                name=f"{stem} {part.name}" if len(inner) > 1 else stem,
                grid=functools.partial(_from_member, part, info.filename),
            )
            for part in inner
        ]
    return parts


def _is_table(name: str) -> bool:
    path = PurePosixPath(name)
    hidden = any(piece.startswith((".", "__MACOSX", "~$")) for piece in path.parts)
    prose = path.stem.casefold().replace("_", "").startswith(("readme", "licen", "manifest"))
    return path.suffix.lower()[1:] in _TABLES and not hidden and not prose


def _from_member(part: Part, name: str) -> Grid:
    grid = part.grid()
    grid.notes.insert(0, f"{quoted(name)} in the zip file")
    return grid


def distinct_names(paths: list[str]) -> list[str]:
    """The shortest way to call these files that tells them apart."""
    files = [PurePosixPath(path.replace("\\", "/")) for path in paths]
    for names in (
        [p.stem for p in files],
        [p.name for p in files],
        [str(p.with_suffix("")) for p in files if p.name],
    ):
        if len(set(names)) == len(paths):
            return names
    return [f"{path} {k}" for k, path in enumerate(paths, 1)]
