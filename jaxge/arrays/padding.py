"""Padding arrays to one of a few sizes, so that they share compiled programs."""

from typing import Any

# Beyond these, running takes longer than compiling, and padding only adds to it.
_LONGEST_SIDE, _MOST_CELLS = 4096, 20_000


def grown(array: Any, shape: tuple[int, ...], blank: Any = 0) -> Any:
    """In the leading corner of an array of this shape. On NumPy's, that compiles nothing."""
    widths = [(0, new - old) for new, old in zip(shape, array.shape, strict=True)]
    return array.__array_namespace__().pad(array, widths, constant_values=blank)


def rounded_up(size: int, least: int = 4) -> int:
    """The next of 4, 6, 8, 12, 16, 24 and so on."""
    size = max(int(size), least)
    power = 1 << (size - 1).bit_length()
    return size if size > _LONGEST_SIDE else 3 * power // 4 if 4 * size <= 3 * power else power


def table_shape(n: int, p: int) -> tuple[int, int] | None:
    """For a trial, unless it is large. A small one takes no time, so its sizes are the coarser."""
    if n * p > _MOST_CELLS:
        return None
    return rounded_up(-(-n // 32) * 32), rounded_up(-(-p // 16) * 16)
