"""The bytes of a path, a stream or standard input."""

import io
import os
import sys
from typing import Any

import xopen

from jaxge.files.errors import MAX_BYTES, TrialError


def contents(source: Any) -> bytes | str:
    """The whole source, decompressed. One that is larger than `MAX_BYTES` is refused."""
    if not (hasattr(source, "read") or isinstance(source, str | os.PathLike)):
        raise TypeError(
            f"source must be a path, a file or a data frame, not {type(source).__name__}"
        )
    try:
        if hasattr(source, "read") or source == "-":
            data = (sys.stdin.buffer if source == "-" else source).read(MAX_BYTES + 1)
        else:
            with open(source, "rb") as file:
                data = file.read(MAX_BYTES + 1)
        if isinstance(data, bytes) and len(data) <= MAX_BYTES:
            data = xopen.xopen(io.BytesIO(data), "rb", threads=0).read(MAX_BYTES + 1)
    except Exception as error:  # each compression raises its own type
        reason = getattr(error, "strerror", None) or error
        raise TrialError(f"cannot read {source}: {reason}") from error
    if len(data) > MAX_BYTES:
        raise TrialError(
            f"the file is larger than {MAX_BYTES // 2**20} MiB; split it by trial or trait"
        )
    return data
