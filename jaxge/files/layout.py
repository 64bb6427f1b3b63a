"""`Layout`: everything that must be known of a grid in order to read it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple, Self

import numpy as np

from jaxge.files.errors import TrialError, as_flags, listed, quoted

_CHOICES = {
    "layout": ("long", "wide"),
    "decimal": (".", ","),
    "across": ("environment", "genotype", "replicate"),
    "lookalikes": ("merge", "apart"),
}


class Design(NamedTuple):
    """The columns that tell a cell's values apart, which no flag names one by one.

    Attributes:
        replicate: Of complete replicates.
        blocks: That one, and those of blocks and of the field's rows and columns.
        plots: Of plot numbers.
        samples: Of plants or samples within a plot.
    """

    replicate: str | None = None
    blocks: tuple[str, ...] = ()
    plots: tuple[str, ...] = ()
    samples: tuple[str, ...] = ()


@dataclass(frozen=True)
class Layout:
    """Its fields are the arguments of `read_trials`, which set some; the proposer sets the rest.

    A complete layout has one trait. With `across`, that trait's values are in every column that
    has no other role and is not dropped, or in those of them whose header has its name. Otherwise
    they are in `value_column`, or else in the column of its name.
    """

    sheet: str | int | None = None
    encoding: str | None = None
    separator: str | None = None
    skip: int | None = None
    header_rows: int | None = None
    # Stacked files have a mark each.
    decimal: str | tuple[str, ...] | None = None
    missing: list[str] = field(default_factory=list)
    fill_down: bool = False
    layout: str | None = None
    across: str | None = None
    genotype: list[str] = field(default_factory=list)
    environment: list[str] = field(default_factory=list)
    traits: list[str] = field(default_factory=list)
    trait_column: str | None = None
    value_column: str | None = None
    std_error: str | None = None
    replicate: list[str] = field(default_factory=list)
    block: list[str] = field(default_factory=list)
    no_blocks: bool = False
    where: Mapping[str, object] = field(default_factory=dict)
    drop_rows: list[str] = field(default_factory=list)
    drop_lines: list[int] = field(default_factory=list)
    drop_columns: list[str] = field(default_factory=list)
    keep_rows: list[str] = field(default_factory=list)
    keep_columns: list[str] = field(default_factory=list)
    lookalikes: str | None = None
    keep_duplicates: bool = False
    keep_wild: bool = False
    scale: Mapping[str, float] = field(default_factory=dict)
    design: Design = field(default_factory=Design)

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
        for name in ("header_rows", "skip"):
            if (value := options.get(name)) is not None and not (
                isinstance(value, int | np.integer) and value >= 0
            ):
                raise TrialError(f"{name} must be a whole number from 0 up, not {quoted(value)}")
        if isinstance(options.get("block"), bool):
            options["no_blocks"] = not options.pop("block")
        for name in ("where", "scale"):
            options[name] = {str(k): v for k, v in (options.get(name) or {}).items()}
        for factor in options["scale"].values():
            if not (isinstance(factor, int | float | np.number) and 0 < factor < np.inf):
                raise TrialError(f"scale must give numbers above 0, not {quoted(factor)}")
        for name in (option.name for option in fields(cls) if option.default_factory is list):
            value = options.get(name)
            items = [] if value is None else [value] if np.ndim(value) == 0 else value
            options[name] = list(dict.fromkeys(items if name == "drop_lines" else map(str, items)))
        if options.get("across") and options.get("layout") == "long":
            raise TrialError("--across and --transpose describe a wide table, not --layout long")
        if options.get("across") == "genotype" and options["genotype"]:
            raise TrialError("--transpose takes the genotypes from the header; drop --genotype")
        if options.get("std_error") and options["block"]:
            raise TrialError("--block is for plots and --std-error for means; give only one")
        return cls(**options)

    def options(self) -> dict[str, Any]:
        """The arguments that are set."""
        return {
            name: value
            for name, value in vars(self).items()
            if not isinstance(value, tuple) and (value or (value == 0 and value is not False))
        }

    def flags(self) -> str:
        """The flags that give this layout."""
        return as_flags(self.options())

    @property
    def trait(self) -> str:
        """The name of a complete layout's trait. That of a wide table may have none."""
        return self.traits[0] if self.traits else "value"

    @property
    def kept(self) -> set[str]:
        """The labels that hold values, whatever they look like."""
        return {*self.keep_rows, *self.keep_columns}
