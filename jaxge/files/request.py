"""What the user said about a file."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from jaxge.files.errors import TrialError, listed, quoted
from jaxge.files.grid import Cell

_CHOICES = {"layout": ("long", "wide"), "decimal": (".", ",")}
_LISTS = ("environment", "traits", "missing")


@dataclass(frozen=True)
class Request:
    """The arguments of `read_trials`."""

    genotype: str | None = None
    environment: list[str] = field(default_factory=list)
    traits: list[str] = field(default_factory=list)
    std_error: str | None = None
    where: Mapping[str, object] | None = None
    missing: list[Cell] = field(default_factory=list)
    layout: str | None = None
    sheet: str | int | None = None
    decimal: str | None = None
    separator: str | None = None
    encoding: str | None = None

    @classmethod
    def checked(cls, **options: Any) -> Self:
        """From arguments in which one name may stand for a list of them."""
        for name, allowed in _CHOICES.items():
            if (value := options.get(name)) is not None and value not in allowed:
                raise TrialError(f"{name} must be one of {listed(allowed)}, not {quoted(value)}")
        options |= {name: _as_list(options.get(name)) for name in _LISTS}
        return cls(**options)


def _as_list(value: Any) -> list[Any]:
    return [] if value is None else [value] if np.ndim(value) == 0 else list(value)
