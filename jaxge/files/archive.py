"""NumPy archives, in which studies, trainings and parameters are stored."""

import os
import zipfile
import zlib

import numpy as np

# What reading an absent or damaged archive raises, or looking in it for what it lacks.
DAMAGE = OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error


def read_arrays(path: str | os.PathLike[str], most_bytes: float = np.inf) -> dict[str, np.ndarray]:
    """Every array by name. Pickles are refused, and so is more than `most_bytes`, unread."""
    with open(path, "rb") as file, np.lib.npyio.NpzFile(file) as archive:
        assert archive.zip
        if sum(part.file_size for part in archive.zip.infolist()) > most_bytes:
            raise ValueError(f"it holds over {most_bytes / 2**20:.0f} MiB")
        return dict(archive)
