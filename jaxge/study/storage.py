"""A study in a folder: `study.json`, and one `.npz` file per block of masks."""

import json
import os
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxge
from jaxge.files.atomic import atomic_write
from jaxge.study.results import Block, Study

FORMAT, VERSION = "jaxge-study", 2


class StudyError(RuntimeError):
    """A study cannot be saved, resumed, read or continued. Finished blocks are intact."""


class StudyWarning(UserWarning):
    """A study goes on in a way that its caller may not expect."""


class Folder:
    """The files of one study."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)

    def begin(self, settings: dict[str, Any], block: int) -> int:
        """Start a study or check that this is the same one; returns its block size."""
        if not (self.path / "study.json").exists():
            if any(self.path.glob("block-*.npz")):
                raise StudyError(f"{self.path} holds blocks but no study.json; use another folder")
            header: dict[str, Any] = {
                "format": FORMAT,
                "version": VERSION,
                "software": [_software()],
                "block": block,
                "settings": settings,
            }
            self._write_header(header)
            return block
        header = self.header()
        wanted = json.loads(json.dumps(settings))
        differing = [name for name in wanted if wanted[name] != header["settings"].get(name)]
        if differing:
            raise StudyError(
                f"{self.path} holds a study with other {', '.join(differing)}; "
                f"repeat its settings (they are in study.json) or use another folder{_hint(header)}"
            )
        if header["version"] == VERSION and _software() not in header["software"]:
            self._write_header(header | {"software": [*header["software"], _software()]})
        return header["block"]

    def version(self) -> int:
        """The format of the study that is here, or of the one that would be begun."""
        return self.header()["version"] if (self.path / "study.json").exists() else VERSION

    def header(self) -> dict[str, Any]:
        """The checked contents of `study.json`."""
        try:
            header = json.loads((self.path / "study.json").read_text("utf-8"))
            name, version, _, _ = (header[k] for k in ("format", "version", "block", "settings"))
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise StudyError(f"{self.path} has no readable study.json: {error}") from error
        if name != FORMAT or version not in (1, VERSION):
            raise StudyError(
                f"{self.path} is {name} version {version}, and this jaxge reads {FORMAT} "
                f"up to version {VERSION}; upgrade jaxge"
            )
        return header

    def save(self, block: Block) -> None:
        """Write one block, whole or not at all."""
        self._write(_name(block.first), lambda file: np.savez(file, **block._asdict()))

    def load(self, first: int) -> Block | None:
        """One block, or None if it is absent or damaged."""
        try:
            with (self.path / _name(first)).open("rb") as file, np.load(file) as stored:
                block = Block(int(stored["first"]), *(stored[name] for name in Block._fields[1:]))
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return None
        return block if block.first == first else None

    def _write_header(self, header: dict[str, Any]) -> None:
        self._write("study.json", lambda file: file.write(json.dumps(header, indent=1).encode()))

    def _write(self, name: str, write: Callable[[Any], object]) -> None:
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            with atomic_write(self.path / name) as file:
                write(file)
        except OSError as error:
            raise StudyError(
                f"cannot write {self.path / name}: {error.strerror or error}. The finished "
                "blocks are intact; mend this and run the same study again to resume"
            ) from error


def _software() -> dict[str, str]:
    return {"jaxge": jaxge.__version__, "jax": jax.__version__}


def _hint(header: dict[str, Any]) -> str:
    first = header.get("software", [_software()])[0]
    if first == _software():
        return ""
    return (
        f". It was begun with jaxge {first['jaxge']} and JAX {first['jax']}: a method may have "
        "been revised since, and a function of your own is known only under the same versions"
    )


def _name(first: int) -> str:
    return f"block-{first:012d}.npz"


def open_study(folder: str | os.PathLike[str]) -> Study:
    """Open a study that `simulate` saved. Reading an unfinished one raises `StudyError`."""
    files = Folder(Path(folder).absolute())
    header = files.header()
    settings = header["settings"]

    def blocks() -> Iterator[Block]:
        for first in range(0, settings["count"], header["block"]):
            block = files.load(first)
            if block is None:
                raise StudyError(
                    f"{files.path / _name(first)} is missing or "
                    "damaged; run the study again to resume"
                )
            yield block

    methods, metrics = (
        tuple(name for name, _ in settings[part]) for part in ("methods", "metrics")
    )
    return Study(methods, tuple(settings["rates"]), metrics, settings["count"], blocks)
