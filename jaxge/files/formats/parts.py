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
from jaxge.files.formats.workbook import XLS_MARK, ZIP_MARK, workbook_parts
from jaxge.files.request import Request

_R_SUFFIXES = (".rds", ".rda", ".rdata")
_TABLES = {".csv", ".tsv", ".tab", ".txt", ".dat", ".xlsx", ".xlsm", ".xls", *_R_SUFFIXES}
# A judgement: room for a file for each environment, but a bound on the work that one zip can cause.
_MAX_MEMBERS = 2000


def find_parts(origin: Any, request: Request) -> list[Part]:
    """The part that `sheet` names, or else all that hold a table."""
    if isinstance(origin, pd.DataFrame) or hasattr(origin, "iter_rows"):
        return [Part("", functools.partial(frame_grid, origin))]
    parts = _parts(source.contents(origin), request, in_archive=False)
    sheet, names = request.sheet, [part.name for part in parts]
    if sheet is None or (request.all_sheets and "all" not in names):
        return [part for part in parts if len(parts) == 1 or part.holds_table()] or parts
    if names == [""]:
        raise TrialError("--sheet was given, but this is a text file and has no sheets")
    wanted = str(sheet).strip().casefold()
    if named := [part for part in parts if part.name.strip().casefold() == wanted]:
        return named[:1]
    if wanted.isdecimal() and 1 <= int(wanted) <= len(parts):
        return [parts[int(wanted) - 1]]
    raise TrialError(f"--sheet {quoted(sheet)} is not in the file, which has {listed(names)}")


def _parts(data: bytes | str, request: Request, in_archive: bool) -> list[Part]:
    if isinstance(data, bytes):
        if r_data.is_r_data(data):
            return r_data.r_parts(data)
        is_zip = data.startswith((ZIP_MARK, b"PK\5\6"))
        if is_zip and not in_archive and (members := _zip(data, request)):
            return members
        if data.startswith((ZIP_MARK, XLS_MARK)):
            return workbook_parts(data)
    return [Part("", functools.partial(text_grid, data, request.encoding, request.separator))]


def _zip(data: bytes, request: Request) -> list[Part]:
    """The parts of every file that is named as a table; none if the zip is a workbook."""
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
    except Exception as error:
        if b"[Content_Types].xml" in data or b"docProps/" in data or b"xl/" in data:
            return []
        raise TrialError(f"the zip file is damaged or cut short ({error})") from error
    names = archive.namelist()
    if "[Content_Types].xml" in names:
        return []
    if "mimetype" in names:
        raise TrialError("this is an OpenDocument file; save it as xlsx or CSV")
    members = [info for info in archive.infolist() if _is_table(PurePosixPath(info.filename))]
    if not members:
        raise TrialError(f"the zip file holds no table, only {listed(names) or 'nothing'}")
    if len(members) > _MAX_MEMBERS:
        raise TrialError(f"the zip file holds more than {_MAX_MEMBERS:,} tables")
    if sum(info.file_size for info in members) > source.MAX_BYTES:
        raise TrialError(
            f"the zip file unpacks to more than {source.MAX_BYTES // 2**20} MiB; "
            "split it by trial or trait"
        )
    stems = distinct_names([info.filename for info in members])
    parts = []
    for info, stem in zip(members, stems, strict=True):
        try:
            # The declared size bounds the read, whatever the stream holds.
            with archive.open(info) as member:
                contents = member.read(info.file_size)
        except Exception as error:  # each compression raises its own type, and so do passwords
            raise TrialError(
                f"{quoted(info.filename)} in the zip file cannot be unpacked ({error})"
            ) from error
        if info.filename.lower().endswith(_R_SUFFIXES) and len(members) == 1:
            contents = source.contents(io.BytesIO(contents))  # type: ignore[assignment]
        inner = _parts(contents, request, in_archive=True)
        parts += [
            part._replace(
                name=f"{stem} {part.name}" if len(inner) > 1 else stem,
                grid=functools.partial(_from_member, part, info.filename),
            )
            for part in inner
        ]
    return parts


def _is_table(path: PurePosixPath) -> bool:
    hidden = any(piece.startswith((".", "__MACOSX", "~$")) for piece in path.parts)
    prose = path.stem.casefold().replace("_", "").startswith(("readme", "licen", "manifest"))
    return path.suffix.lower() in _TABLES and not hidden and not prose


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
