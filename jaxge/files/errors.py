"""What the labelled layer says when something is wrong."""

from collections.abc import Iterable, Mapping
from typing import Any

# Limits that turn a runaway file, or a wrongly named column, into a message before memory is taken.
# The sizes are judgements; a table of MAX_CELLS is 400 MB in float64.
MAX_BYTES = 200 * 2**20
MAX_CELLS = 50_000_000
# A flag is given once for each item, so it is singular where its argument is plural.
_PLURALS = ("traits", "drop_rows", "drop_lines", "drop_columns", "keep_rows", "keep_columns")


class TrialError(ValueError):
    """A file or table cannot be used. The message names the cause and the way out.

    Attributes:
        cause: The message without its choices.
        choices: Where options settle the matter: what each way out means, and the arguments
            of `read_trials` that take it. Each has been run, and gives a table.
    """

    def __init__(
        self, message: str = "", choices: Mapping[str, Mapping[str, Any]] | None = None
    ) -> None:
        self.cause, self.choices = message, dict(choices or {})
        ways = "".join(f"\n  {what}: {as_flags(how)}" for what, how in self.choices.items())
        super().__init__(f"{message}. Run it again with one of these:{ways}" if ways else message)


class TrialWarning(UserWarning):
    """The table was used, but something in it deserves a look."""


def as_flags(options: Mapping[str, Any]) -> str:
    """Arguments of `read_trials` as they are typed in a shell."""
    words = []
    for name, given in options.items():
        flag = "--" + (name[:-1] if name in _PLURALS else name).replace("_", "-")
        if isinstance(given, Mapping):
            given = [f"{column}={label}" for column, label in given.items()]
        for value in given if isinstance(given, list) else [given]:
            bare = isinstance(value, int) or name in ("layout", "across", "lookalikes")
            typed = str(value) if bare else "'" + _visible(value).replace("'", "'\\''") + "'"
            words += [flag] if value is True else [flag, typed]
    return " ".join(words)


def quoted(text: object) -> str:
    """A user's text for a message: shortened, with control characters made visible."""
    return f"'{_visible(str(text)[:80])}{'...' if len(str(text)) > 80 else ''}'"


def _visible(text: object) -> str:
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))


def listed(texts: Iterable[object], most: int = 8) -> str:
    """The first few texts, and how many more there are."""
    items = list(texts)
    more = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(map(quoted, items[:most])) + more


def counted(count: int, noun: str) -> str:
    """`1 cell`, `2 cells`."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def drop_or_keep(kind: str, labels: list[str]) -> dict[str, dict[str, Any]]:
    """The two ways to settle ambiguous `rows` or `columns`."""
    return {
        f"To leave out {listed(labels, 3)}": {f"drop_{kind}": labels},
        f"To keep {listed(labels, 3)}": {f"keep_{kind}": labels},
    }
