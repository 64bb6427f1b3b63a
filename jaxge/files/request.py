"""What the user said about a file."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Self

import numpy as np

from jaxge.files.errors import TrialError, listed, quoted
from jaxge.files.formats.grid import Cell

_CHOICES = {
    "layout": ("long", "wide"),
    "decimal": (".", ","),
    "across": ("environment", "genotype", "replicate"),
}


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
    across: str | None = None
    replicate: list[str] = field(default_factory=list)
    block: list[str] = field(default_factory=list)
    header_rows: int | None = None
    skip: int | None = None
    drop_rows: list[str] = field(default_factory=list)
    drop_lines: list[int] = field(default_factory=list)
    drop_columns: list[str] = field(default_factory=list)
    keep_rows: list[str] = field(default_factory=list)
    keep_columns: list[str] = field(default_factory=list)
    keep_duplicates: bool = False
    fill_down: bool = False
    no_blocks: bool = False
    keep_wild: bool = False
    scale: Mapping[str, float] = field(default_factory=dict)

    @classmethod
    def checked(cls, transpose: bool = False, **options: Any) -> Self:
        """From arguments in which one name may stand for a list of them."""
        if transpose:
            if options.get("across") not in (None, "genotype"):
                raise TrialError("--transpose means --across genotype; give only one of them")
            options["across"] = "genotype"
        for name, allowed in _CHOICES.items():
            if (value := options.get(name)) is not None and value not in allowed:
                raise TrialError(f"{name} must be one of {listed(allowed)}, not {quoted(value)}")
        if options.get("across") and options.get("layout") == "long":
            raise TrialError("--across and --transpose describe a wide table, not --layout long")
        for name in ("header_rows", "skip"):
            if (value := options.get(name)) is not None and not (
                isinstance(value, int | np.integer) and value >= 0
            ):
                raise TrialError(f"{name} must be a whole number from 0 up, not {quoted(value)}")
        if isinstance(options.get("block"), bool):
            options["no_blocks"] = not options.pop("block")
        options["scale"] = {str(k): v for k, v in (options.get("scale") or {}).items()}
        for factor in options["scale"].values():
            if not (isinstance(factor, int | float | np.number) and 0 < factor < np.inf):
                raise TrialError(f"scale must give numbers above 0, not {quoted(factor)}")
        if options.get("std_error") and _as_list(options.get("block")):
            raise TrialError("--block is for plots and --std-error for means; give only one")
        lists = [option.name for option in fields(cls) if option.default_factory is list]
        options |= {name: _as_list(options.get(name)) for name in lists}
        for name in ("drop_rows", "drop_columns", "keep_rows", "keep_columns"):
            options[name] = list(map(str, options[name]))
        return cls(**options)

    @property
    def all_sheets(self) -> bool:
        """Whether every sheet is asked for."""
        return self.sheet == "all"

    @property
    def kept(self) -> set[str]:
        """The labels that hold values, whatever they look like."""
        return {*self.keep_rows, *self.keep_columns}

    @property
    def label_columns(self) -> list[str]:
        """The names that were given for the columns of genotypes and environments."""
        return [name for name in (self.genotype, *self.environment) if name]

    def drop_or_keep(self, drop: str, labels: list[str]) -> dict[str, dict[str, Any]]:
        """The two ways to settle doubtful labels. `drop` is `drop_rows` or `drop_columns`."""
        keep = drop.replace("drop", "keep")
        return {
            "To leave that out": {drop: [*getattr(self, drop), *labels]},
            "To keep it": {keep: [*getattr(self, keep), *labels]},
        }


def _as_list(value: Any) -> list[Any]:
    return [] if value is None else [value] if np.ndim(value) == 0 else list(value)
