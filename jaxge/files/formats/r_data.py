"""The data frames and matrices in R's .rds and .RData files."""

import functools
import re
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxge.files.errors import MAX_CELLS, TrialError
from jaxge.files.formats.grid import Part, as_cell, frame_grid


def _times(unit: str) -> Callable[..., np.ndarray]:
    def as_text(numbers: np.ndarray, _: object) -> np.ndarray:
        times = pd.to_datetime(np.ma.filled(numbers * 1.0, np.nan), unit=unit)
        return np.array(list(map(as_cell, times)), str)

    return as_text


def _integers(doubles: np.ndarray, _: object) -> np.ndarray:
    """The package bit64 keeps each in the bits of a double, and the least stands for NA."""
    integers = np.ascontiguousarray(np.ma.getdata(doubles), np.float64).view(np.int64)
    return np.where(integers == np.iinfo(np.int64).min, "", integers.astype(str))


_CLASSES: dict[Any, Any] = {"Date": _times("D"), "POSIXct": _times("s"), "integer64": _integers}


def is_r_data(data: bytes) -> bool:
    """Whether these bytes, once unzipped, were saved by R."""
    return re.match(rb"RD[XAB][23]\n|X\n\0\0\0[\2\3]|A\n[23]\n\d{6}\n", data) is not None


def r_parts(data: bytes) -> list[Part]:
    """Each table, by its name in R."""
    try:
        import rdata
    except ImportError:
        raise TrialError(
            "this is a file of R data, and reading it needs the package rdata; "
            "install it with `pip install rdata`, or save the table with write.csv"
        ) from None
    try:
        with warnings.catch_warnings():
            # It warns of every class that it treats as a plain data frame, such as a tibble.
            warnings.simplefilter("ignore")
            extension = ".rda" if data.startswith(b"RD") else ".rds"
            parsed = rdata.parser.parse_data(data, extension=extension)
            r_objects = rdata.conversion.convert(
                parsed, constructor_dict={**rdata.conversion.DEFAULT_CLASS_MAP, **_CLASSES}
            )
    except Exception as error:  # as with workbooks
        raise TrialError(
            f"the R data cannot be read ({error}); save the table with write.csv"
        ) from error
    objects = r_objects if isinstance(r_objects, dict) else {"data": r_objects}
    for name, members in [item for item in objects.items() if isinstance(item[1], dict)]:
        objects |= {f"{name}${member}": value for member, value in members.items()}
    frames = {str(name): _frame(value) for name, value in objects.items()}
    parts = [
        Part(name, functools.partial(frame_grid, frame), frame=frame)
        for name, frame in frames.items()
        if frame is not None
    ]
    if not parts:
        raise TrialError("the R data holds no data frame or matrix")
    return parts


def _frame(value: Any) -> pd.DataFrame | None:
    if getattr(value, "ndim", 0) != 2:
        return None
    if value.size > 2 * MAX_CELLS:
        raise TrialError("the R data has more fields than jaxge reads; split it by trial or trait")
    if isinstance(value, np.ndarray):
        rows, columns = (range(1, size + 1) for size in value.shape)
        return pd.DataFrame(value, list(map(str, rows)), [f"V{j}" for j in columns])
    frame = value if isinstance(value, pd.DataFrame) else value.to_pandas()
    return frame.rename_axis(index=None, columns=None)
