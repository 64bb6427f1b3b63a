"""Cells so far from the rest of their genotype and environment that they may be slips."""

import numpy as np
import pandas as pd

from jaxge.files.errors import counted, quoted
from jaxge.files.trial_table import TrialTable

# In robust standard deviations of the interaction. A judgement: real interactions have long tails.
_FAR = 6


def wild_cells(trial: TrialTable, first: pd.Index) -> list[str]:
    """A warning that names the worst, starting with those of the genotypes in `first`.

    The residuals are those of Tukey's median polish, which a wild cell does not drag along.
    """
    cells = trial.to_frame().stack().dropna()
    if len(cells) < 20:
        return []
    residuals = cells
    for level in (1, 0) * 4:
        residuals = residuals - residuals.groupby(level=level).transform("median")
    sizes = residuals.abs()[cells.groupby(level=0).transform("size") > 2]
    sizes = sizes[sizes > 1e-9 * cells.std()]
    # 1.4826 makes a median absolute deviation a normal sd. Scores that mostly agree have none.
    scales = 1.4826 * sizes.groupby(level=1).transform("median").clip(lower=sizes.median())
    scores = (sizes / np.maximum(scales, cells.std() / 10)).sort_values(ascending=False)
    wild = sorted(scores.index[scores > _FAR], key=lambda cell: cell[0] not in first)
    named = ", ".join(f"{quoted(g)} in {quoted(e)} ({cells[g, e]:g})" for g, e in wild[:4])
    effect = (
        "Only the BLUPs allow for a standard error"
        if trial.weights is not None
        else "None was dropped"
    )
    return [
        f"check {counted(len(wild), 'cell')} far from the rest of the table, such as {named}. "
        f"{effect}, and one such cell can sway a mean, AMMI, GGE and stability"
    ] * bool(wild)
