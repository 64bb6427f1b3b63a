"""Padding arrays to one of a few sizes, so that they share compiled programs."""

from typing import Any

# Padding trades running time for fewer compilations. Beyond these sizes running takes the longer,
# so nothing is padded.
_LONGEST_SIDE, _MOST_CELLS = 4096, 20_000


def grown(array: Any, shape: tuple[int, ...], blank: Any = 0) -> Any:
    """`array` padded with `blank` up to this shape. For a NumPy array, that compiles nothing."""
    widths = [(0, new - old) for new, old in zip(shape, array.shape, strict=True)]
    return array.__array_namespace__().pad(array, widths, constant_values=blank)


def rounded_up(size: int, least: int = 4) -> int:
    """The size to pad to: the next of 4, 6, 8, 12, 16, 24 and so on."""
    size = max(int(size), least)
    power = 1 << (size - 1).bit_length()
    return size if size > _LONGEST_SIDE else 3 * power // 4 if 4 * size <= 3 * power else power


def table_shape(n: int, p: int) -> tuple[int, int] | None:
    """The shape to pad a trial to, or None if it is too large to gain from padding.

    A small table runs in no time, so sides are first rounded to multiples of 32 and 16.
    """
    if n * p > _MOST_CELLS:
        return None
    return rounded_up(-(-n // 32) * 32), rounded_up(-(-p // 16) * 16)
