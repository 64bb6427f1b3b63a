"""A study in a folder: `study.json`, and one `.npz` file per block of masks."""

import contextlib
import hashlib
import json
import os
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxge
from jaxge.errors import StudyError
from jaxge.files.archive import DAMAGE, read_arrays
from jaxge.files.atomic import atomic_write
from jaxge.study.results import Block, Study

FORMAT, VERSION = "jaxge-study", 3
# A block: its first mask, its number of masks, and the size that it is run at.
Span = tuple[int, int, int]


class StudyWarning(UserWarning):
    """A stored study's scores may not be what its reader expects."""


def software() -> dict[str, str]:
    """The versions that are running."""
    return {"jaxge": jaxge.__version__, "jax": jax.__version__}


def digest(value: Any) -> str:
    """The SHA-256 of a JSON value."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def spans(parts: list[dict[str, int]], count: int) -> Iterator[Span]:
    """The blocks below `count`, of a study that was extended in these parts."""
    starts = [0, *(part["count"] for part in parts)]
    for start, part in zip(starts, parts, strict=False):
        end, size = min(part["count"], count), part["block"]
        yield from ((first, min(size, end - first), size) for first in range(start, end, size))


class Folder:
    """The files of one study.

    Attributes:
        header: The contents of `study.json`, with all that format 3 has; empty until it is read.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).absolute()
        self.header: dict[str, Any] = {}

    def read(self) -> dict[str, Any]:
        """The header as it is on the disk now, checked; empty if there is no study."""
        if not (self.path / "study.json").exists():
            return {}
        try:
            header = json.loads((self.path / "study.json").read_text("utf-8"))
            name, version = header["format"], header["version"]
            if name != FORMAT or version not in range(1, VERSION + 1):
                raise StudyError(
                    f"{self.path} is {name} version {version}, and this jaxge reads {FORMAT} "
                    f"up to version {VERSION}; upgrade jaxge"
                )
            filled = _first_header(header["settings"], header["block"], version) | header
            filled["software"] = header.get("software", [])
            filled["settings"] = {"scored_against": "table"} | header["settings"]
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise StudyError(f"{self.path} has no readable study.json: {error}") from error
        return filled

    def begin(self, settings: dict[str, Any], block: int) -> None:
        """Start a study here."""
        if any(self.path.glob("block-*.npz")):
            raise StudyError(f"{self.path} holds blocks but no study.json; use another folder")
        self.header = _first_header(settings, block, VERSION)
        self._write_header()

    def amend(self, **changes: Any) -> None:
        """Change some of the header."""
        if self.header | changes != self.header:
            self._check_still_here()
            self.header |= changes
            self._write_header()

    def extend(self, count: int, block: int) -> None:
        """Make room for masks up to `count`. The blocks that are there stay as they are."""
        settings = self.header["settings"]
        part = {"count": count, "block": min(block, count - settings["count"])}
        self.amend(parts=[*self.header["parts"], part], settings=settings | {"count": count})

    def save(self, block: Block) -> None:
        """Write one block, whole or not at all."""
        self._check_still_here()
        arrays: dict[str, Any] = block._asdict() | {"study": self.header["study"]}
        self._write(_name(block.first), lambda file: np.savez(file, **arrays))

    def load(self, first: int, masks: int) -> Block | None:
        """One block, or None if it is absent, damaged or of another study."""
        try:
            arrays = read_arrays(self.path / _name(first))
            block = Block(int(arrays["first"]), *(arrays[name] for name in Block._fields[1:]))
            study = arrays["study"].item() if "study" in arrays else None
        except DAMAGE:
            return None
        settings = self.header["settings"]
        shape = (*(len(settings[part]) for part in ("metrics", "methods", "rates")), masks)
        # Before format 3, a block did not name its study.
        unnamed = self.header["begun_as"] < 3 and first < self.header["parts"][0]["count"]
        ours = study == self.header["study"] or (study is None and unnamed)
        return block if ours and (block.first, block.scores.shape) == (first, shape) else None

    def study(self, count: int) -> Study:
        """The results of the first `count` masks, which are read as they are needed."""

        def blocks() -> Iterator[Block]:
            for first, masks, _ in spans(self.header["parts"], count):
                block = self.load(first, masks)
                if block is None:
                    raise StudyError(
                        f"{self.path / _name(first)} is missing or damaged, or belongs to "
                        "another study; run the study again to resume"
                    )
                yield block

        settings = self.header["settings"]
        methods, metrics = (
            tuple(name for name, _ in settings[part]) for part in ("methods", "metrics")
        )
        rates = tuple(settings["rates"])
        return Study(methods, rates, metrics, count, blocks, settings["scored_against"])

    def _check_still_here(self) -> None:
        if self.read().get("study") != self.header["study"]:
            raise StudyError(
                f"{self.path} was deleted, or begun again as another study, while this one ran"
            )

    def _write_header(self) -> None:
        text = json.dumps(self.header, indent=1)
        self._write("study.json", lambda file: file.write(text.encode()))

    def _write(self, name: str, write: Callable[[Any], object]) -> None:
        with saving(self.path / name, "study", "The finished blocks are intact") as file:
            write(file)


@contextlib.contextmanager
def saving(path: Path, job: str, kept: str = "What was saved before is intact") -> Iterator[Any]:
    """A file of a job that can resume, written whole or not at all."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_write(path) as file:
            yield file
    except OSError as error:
        raise StudyError(
            f"cannot write {path}: {error.strerror or error}. {kept}; "
            f"mend this and run the same {job} again to resume"
        ) from error


def _first_header(settings: dict[str, Any], block: int, version: int) -> dict[str, Any]:
    return {
        "format": FORMAT,
        "version": version,
        "begun_as": version,
        "study": digest([version, block, settings]),
        "software": [software()],
        "recognised": [],
        "block": block,
        "parts": [{"count": settings["count"], "block": block}],
        "settings": settings,
    }


def _name(first: int) -> str:
    return f"block-{first:012d}.npz"


def _warn_of_nested_keys(header: dict[str, Any]) -> None:
    """Where a scheme that is a function could reach the key of the table or of a method.

    A header does not say whether a method took a key, but only a user's own or `gabriel_mi` can.
    """
    settings = header["settings"]
    own_scheme = not isinstance(settings.get("scheme", ""), str)
    generated = isinstance(settings["table"], dict)
    keyed = any(not (isinstance(m, dict) and "revision" in m) for _, m in settings["methods"])
    if header["begun_as"] < 3 and own_scheme and (keyed or generated):
        warnings.warn(
            f"this study was begun in format {header['begun_as']} with keys that could "
            "collide: a scheme that splits or folds its key may draw the same numbers as the "
            "generated table or a method, and bias the scores. Run it in another folder for "
            "independent keys",
            StudyWarning,
            stacklevel=3,
        )


def open_study(folder: str | os.PathLike[str]) -> Study:
    """Open a study that `simulate` saved. Reading an unfinished one raises `StudyError`."""
    files = Folder(folder)
    files.header = files.read()
    if not files.header:
        raise StudyError(f"{files.path} has no readable study.json: there is no such file")
    _warn_of_nested_keys(files.header)
    return files.study(files.header["settings"]["count"])
