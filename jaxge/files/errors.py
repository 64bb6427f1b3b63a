"""What the labelled layer says when something is wrong."""

from collections.abc import Iterable

MAX_BYTES = 200 * 2**20
MAX_CELLS = 50_000_000


class TrialError(ValueError):
    """A file or table cannot be used. The message names the cause and the way out."""


class TrialWarning(UserWarning):
    """The table was used, but something in it deserves a look."""


def quoted(text: object) -> str:
    """A user's text for a message: shortened, with control characters made visible."""
    shown = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text)[:80])
    return f"'{shown}{'...' if len(str(text)) > 80 else ''}'"


def listed(texts: Iterable[object], most: int = 8) -> str:
    """The first few texts, and how many more there are."""
    items = list(texts)
    more = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(map(quoted, items[:most])) + more


def counted(count: int, noun: str) -> str:
    """`1 cell`, `2 cells`."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
