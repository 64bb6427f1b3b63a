"""The bytes of a path, a stream or standard input."""

import gzip
import io
import os
import sys
import zlib
from typing import Any

from jaxge.files.errors import MAX_BYTES, TrialError


def contents(source: Any) -> bytes | str:
    """All of it, unzipped, unless it is past the limit."""
    too_large = TrialError(
        f"the file is larger than {MAX_BYTES // 2**20} MiB; split it by trial or trait"
    )
    try:
        if isinstance(source, str) and source == "-":
            data = sys.stdin.buffer.read(MAX_BYTES + 1)
        elif hasattr(source, "read"):
            data = source.read(MAX_BYTES + 1)
        elif isinstance(source, str | os.PathLike):
            if os.path.getsize(source) > MAX_BYTES:
                raise too_large
            with open(source, "rb") as file:
                data = file.read(MAX_BYTES + 1)
        else:
            raise TypeError(
                f"source must be a path, a file or a data frame, not {type(source).__name__}"
            )
        if data[:2] == b"\x1f\x8b":
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MAX_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise TrialError(
            f"cannot read {source}: {getattr(error, 'strerror', None) or error}"
        ) from error
    if len(data) > MAX_BYTES:
        raise too_large
    return data
