"""The single values behind a table's cell means."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int


class Errors(NamedTuple):
    """In each environment, the sums of squares of plot error and of replicates."""

    squares: Float[np.ndarray, " p"]
    df: Float[np.ndarray, " p"]
    replicate_squares: Float[np.ndarray, " p"]
    replicate_df: Float[np.ndarray, " p"]

    def pooled(self) -> dict[str, Any]:
        """The fields of a `TrialTable`: these errors, their pooled variance and its df."""
        df = int(self.df.sum())
        variance = float(self.squares.sum() / df) if df else None
        return {"errors": self, "error_variance": variance, "error_df": df}


@dataclass(frozen=True, eq=False)
class Plots:
    """Each plot that has a value.

    Attributes:
        genotype: Its row of the table.
        environment: Its column.
        value: As the file has it, or the mean of its plants.
        line: In its file, which is `files[origin]` where there are several.
        blocks: Its number in each column of replicates and blocks, by that column's name.
        replicate: Which of those holds the complete replicates, if any does.
        adjusted: Whether the means are adjusted for those columns.
    """

    genotype: Int[np.ndarray, " plots"]
    environment: Int[np.ndarray, " plots"]
    value: Float[np.ndarray, " plots"]
    line: Int[np.ndarray, " plots"]
    origin: Int[np.ndarray, " plots"]
    files: tuple[str, ...]
    blocks: dict[str, Int[np.ndarray, " plots"]]
    replicate: str | None = None
    adjusted: bool = False

    def by_environment(self) -> Iterator[tuple[int, Int[np.ndarray, " members"]]]:
        """Each environment that has plots, with their positions."""
        order = np.argsort(self.environment, stable=True)
        places, starts = np.unique(self.environment[order], return_index=True)
        return zip(places.tolist(), np.split(order, starts[1:]), strict=True)

    def subset(self, rows: Bool[np.ndarray, " n"], columns: Bool[np.ndarray, " p"]) -> Self:
        """The plots of the flagged genotypes and environments, renumbered."""
        kept = rows[self.genotype] & columns[self.environment]
        return replace(
            self,
            genotype=(np.cumsum(rows) - 1)[self.genotype[kept]],
            environment=(np.cumsum(columns) - 1)[self.environment[kept]],
            value=self.value[kept],
            line=self.line[kept],
            origin=self.origin[kept],
            blocks={name: codes[kept] for name, codes in self.blocks.items()},
        )
