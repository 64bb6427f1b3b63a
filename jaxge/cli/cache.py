"""The commands' cache folder: kept small, and free of entries that no command wrote."""

import contextlib
import json
import os
from pathlib import Path

from jaxge.files.atomic import atomic_write

MOST_BYTES = 2**29
_FOLDERS = ("compiled", "traced")


def root() -> Path:
    """The folder that `JAXGE_CACHE` names, or `jaxge` in the user's cache folder."""
    if named := os.environ.get("JAXGE_CACHE"):
        return Path(named)
    import platformdirs

    return platformdirs.user_cache_path("jaxge")


def checked_folders(root: Path) -> tuple[Path, Path]:
    """The folders for JAX's compiled programs and for traced ones.

    JAX runs whatever it finds under a program's name. So each command leaves an inventory, and a
    compiled entry that has changed since, or been renamed, is removed.
    """
    compiled, traced = (root / name for name in _FOLDERS)
    for folder in (compiled, traced):
        folder.mkdir(0o700, parents=True, exist_ok=True)
    try:
        inventory = dict(json.loads((root / "inventory.json").read_bytes()))
    except (OSError, ValueError, TypeError):
        inventory = {}
    for path, status in _entries(compiled).items():
        if inventory.get(path.name) != _stamp(status):
            path.unlink(missing_ok=True)
    return compiled, traced


def close(root: Path, most_bytes: int = MOST_BYTES) -> None:
    """Drop the entries that were used longest ago until the rest fit, and list those."""
    entries = {path: status for name in _FOLDERS for path, status in _entries(root / name).items()}
    inventory, size = {}, 0
    with contextlib.suppress(OSError):
        for path in sorted(entries, key=lambda a: -max(entries[a].st_atime, entries[a].st_mtime)):
            size += entries[path].st_size
            if size > most_bytes:
                path.unlink(missing_ok=True)
            elif path.parent.name == "compiled":
                inventory[path.name] = _stamp(entries[path])
        with atomic_write(root / "inventory.json") as file:
            file.write(json.dumps(inventory).encode())


def _entries(folder: Path) -> dict[Path, os.stat_result]:
    entries = {}
    for path in folder.glob("*"):
        # Another command may remove one at any time.
        with contextlib.suppress(OSError):
            if path.is_file():
                entries[path] = path.stat()
    return entries


def _stamp(status: os.stat_result) -> list[int]:
    return [status.st_size, status.st_mtime_ns]
