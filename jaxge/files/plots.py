"""The single values behind a table's cell means."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from jaxtyping import Bool, Float, Int


@dataclass(frozen=True, eq=False)
class Plots:
    """Each plot that has a value.

    Attributes:
        genotype: Its row of the table.
        environment: Its column.
        value: As the file has it.
        line: In its file, which is `files[origin]` where there are several.
        blocks: Its number in each column of replicates and blocks, by that column's name.
        adjusted: Whether those columns were asked for, so that the means are adjusted for them.
    """

    genotype: Int[np.ndarray, " plots"]
    environment: Int[np.ndarray, " plots"]
    value: Float[np.ndarray, " plots"]
    line: Int[np.ndarray, " plots"]
    origin: Int[np.ndarray, " plots"]
    files: tuple[str, ...]
    blocks: dict[str, Int[np.ndarray, " plots"]]
    adjusted: bool = False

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
