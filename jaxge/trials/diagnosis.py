"""What can be imputed in a trial, and what to tell its owner first."""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxge.files.errors import TrialError, listed, quoted
from jaxge.files.labelled import Labelled


class Usable(NamedTuple):
    """The trial without its empty rows and columns, where those were, and warnings."""

    trial: Labelled
    rows: Bool[np.ndarray, " n"]
    columns: Bool[np.ndarray, " p"]
    warnings: list[str]


def usable_part(trial: Labelled) -> Usable:
    """Set empty rows and columns aside, and refuse a design that cannot be completed."""
    for i, j in np.argwhere(np.isinf(trial.values))[:1]:
        raise TrialError(
            f"{quoted(trial.genotypes[i])} in {quoted(trial.environments[j])} is infinite"
        )
    rows, columns = trial.observed.sum(1) > 0, trial.observed.sum(0) > 0
    part = trial.subset(rows, columns)
    if min(part.values.shape) < 2:
        raise TrialError(
            f"at least 2 genotypes and 2 environments need values; found {part.describe()}"
        )
    seen = part.observed
    _check_connected(part)
    constant = (np.nanmax(part.values, 0) == np.nanmin(part.values, 0)) & (seen.sum(0) > 1)
    findings = (
        ("genotypes with no values stay empty", trial.genotypes, ~rows),
        ("environments with no values stay empty", trial.environments, ~columns),
        ("every value is the same, as in a failed trial, in", part.environments, constant),
        (
            "genotypes seen in only one environment are weakly supported",
            part.genotypes,
            seen.sum(1) == 1,
        ),
        (
            "environments with only one genotype are weakly supported",
            part.environments,
            seen.sum(0) == 1,
        ),
    )
    messages = [
        f"{what}: {listed(itertools.compress(labels, flags))}"
        for what, labels, flags in findings
        if flags.any()
    ]
    return Usable(part, rows, columns, messages)


def _check_connected(trial: Labelled) -> None:
    seen = trial.observed
    columns = np.arange(seen.shape[1]) == 0
    while True:
        rows = seen[:, columns].any(1)
        reached = seen[rows].any(0)
        if (reached == columns).all():
            break
        columns = reached
    if columns.all():
        return
    first, rest = (
        f"genotypes {listed(itertools.compress(trial.genotypes, rows == side))} in environments "
        f"{listed(itertools.compress(trial.environments, columns == side))}"
        for side in (True, False)
    )
    raise TrialError(
        f"the trial is disconnected: two groups share no cell, so they cannot be compared. One is "
        f"{first}; the other is {rest}. Analyse them apart, or add a genotype grown in both"
    )
