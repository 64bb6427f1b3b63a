"""The bytes of a path, a stream or standard input."""

import bz2
import gzip
import io
import lzma
import os
import re
import sys
import zlib
from typing import Any

from jaxge.files.errors import MAX_BYTES, TrialError

_COMPRESSED: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"BZh[1-9]1AY&SY": bz2.open,
    b"\xfd7zXZ\0": lzma.open,
}


def contents(source: Any) -> bytes | str:
    """The whole source, decompressed. One that is larger than `MAX_BYTES` is refused."""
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
        for mark, unpacked in _COMPRESSED.items():
            if isinstance(data, bytes) and re.match(mark, data):
                data = unpacked(io.BytesIO(data)).read(MAX_BYTES + 1)
                break
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise TrialError(
            f"cannot read {source}: {getattr(error, 'strerror', None) or error}"
        ) from error
    if len(data) > MAX_BYTES:
        raise too_large
    return data
