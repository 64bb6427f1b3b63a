"""A few sizes that many arrays can be padded to, so that they share compiled programs."""


def rounded_up(size: int, least: int = 4) -> int:
    """The next of 4, 6, 8, 12, 16, 24 and so on. Past 4,096, padding costs more than compiling."""
    size = max(int(size), least)
    power = 1 << (size - 1).bit_length()
    return size if size > 4096 else 3 * power // 4 if 4 * size <= 3 * power else power


def table_shape(n: int, p: int) -> tuple[int, int]:
    """For a trial. A small one takes no time to run, so its sizes are the coarser."""
    return rounded_up(-(-n // 32) * 32), rounded_up(-(-p // 16) * 16)
