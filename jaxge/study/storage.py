"""A study in a folder: `study.json`, and one `.npz` file per block of masks."""

import hashlib
import inspect
import json
import os
import zipfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxge.files.atomic import atomic_write
from jaxge.study.results import Block, Study

FORMAT, VERSION = "jaxge-study", 1


class StudyError(RuntimeError):
    """A study cannot be saved, resumed, read or continued. Finished blocks are intact."""


def describe(value: Any, depth: int = 0) -> Any:
    """A JSON value that changes when a setting, an array or a user's function does."""
    if value is None or isinstance(value, str | bool | int):
        return value
    if isinstance(value, float):
        return value if np.isfinite(value) else repr(value)
    if isinstance(value, dict):
        return {str(name): describe(item, depth) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [describe(item, depth) for item in value]
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return jax.device_get(jax.random.key_data(value)).tolist()
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        array = np.asarray(jax.device_get(value))
        return (
            array.tolist()
            if array.size <= 4
            else f"{array.dtype}{list(array.shape)} {_digest(array.tobytes())}"
        )
    if isinstance(value, partial):
        return describe(
            {"function": value.func, "args": value.args, "options": value.keywords}, depth
        )
    function = inspect.unwrap(value) if callable(value) else value
    if not inspect.isfunction(function):
        state = getattr(value, "__dict__", None) if callable(value) and depth < 2 else None
        return describe([type(value).__qualname__, state], depth + 1)
    if function.__module__ and function.__module__.startswith("jaxge."):
        return f"jaxge.{function.__name__}"
    if depth > 2:
        return function.__qualname__
    captured = inspect.getclosurevars(function)
    context = [
        function.__defaults__,
        function.__kwdefaults__,
        {**captured.nonlocals, **captured.globals},
    ]
    text = json.dumps([_code(function.__code__), describe(context, depth + 1)], sort_keys=True)
    return f"{function.__name__} {_digest(text.encode())}"


def _code(code: Any) -> list[Any]:
    constants = [
        _code(c)
        if inspect.iscode(c)
        else sorted(map(repr, c))
        if isinstance(c, frozenset)
        else repr(c)
        for c in code.co_consts
    ]
    return [code.co_code.hex(), code.co_names, constants]


def _digest(data: bytes) -> str:
    return "sha256:" + hashlib.sha256(data).hexdigest()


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
                "block": block,
                "settings": settings,
            }
            self._write(
                "study.json", lambda file: file.write(json.dumps(header, indent=1).encode())
            )
            return block
        header = self.header()
        wanted = json.loads(json.dumps(settings))
        differing = [name for name in wanted if wanted[name] != header["settings"].get(name)]
        if differing:
            raise StudyError(
                f"{self.path} holds a study with other {', '.join(differing)}; "
                "repeat its settings (they are in study.json) or use another folder"
            )
        return header["block"]

    def header(self) -> dict[str, Any]:
        """The checked contents of `study.json`."""
        try:
            header = json.loads((self.path / "study.json").read_text("utf-8"))
            name, version, _, _ = (header[k] for k in ("format", "version", "block", "settings"))
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise StudyError(f"{self.path} has no readable study.json: {error}") from error
        if name != FORMAT or version != VERSION:
            raise StudyError(
                f"{self.path} is {name} version {version}, and this jaxge reads {FORMAT} "
                f"version {VERSION}; upgrade jaxge"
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
