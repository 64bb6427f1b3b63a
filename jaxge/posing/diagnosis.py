"""What can be imputed in a trial, and what to tell its owner first."""

import itertools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxge.arrays.links import linked_to
from jaxge.files.errors import TrialError, listed, quoted
from jaxge.files.trial_table import TrialTable

STAY_EMPTY = "genotypes with no values stay empty"


class Usable(NamedTuple):
    """The trial without its empty rows and its empty or constant columns.

    Attributes:
        trial: What is left.
        rows: Which genotypes those are.
        columns: Which environments.
        constants: The value of each constant environment; NaN in the others.
        warnings: What to tell the owner.
    """

    trial: TrialTable
    rows: Bool[np.ndarray, " n"]
    columns: Bool[np.ndarray, " p"]
    constants: Float[np.ndarray, " p"]
    warnings: list[str]


def usable_part(
    trial: TrialTable,
    limits: tuple[Float[np.ndarray, "n p"], ...] | None = None,
    kinship: Float[np.ndarray, "n n"] | None = None,
    others: Bool[np.ndarray, "n p"] | None = None,
) -> Usable:
    """Set aside what says nothing of genotypes, and refuse a design that cannot be completed.

    Cells with limits, and relatives, count as links. In a joint fit, the genotypes and environments
    that have a cell among the `others`, those of the other traits, are kept too.
    """
    for i, j in np.argwhere(np.isinf(trial.values))[:1]:
        raise TrialError(
            f"{quoted(trial.genotypes[i])} in {quoted(trial.environments[j])} is infinite"
        )
    observed, filled = trial.observed, trial.observed.sum(0) > 0
    constants = _constants(trial)
    informed = observed
    if limits:
        informed = observed | np.isfinite(limits[0]) | np.isfinite(limits[1])
        constants[((constants < limits[0]) | (constants > limits[1])).any(0)] = np.nan
    constant = ~np.isnan(constants)
    # With fewer than two others there would be no table left to work on.
    fewest = 2 if others is None else 1
    own = filled & ~constant if (filled & ~constant).sum() >= fewest else filled
    beside: Any = np.zeros_like(observed) if others is None else others
    lent, borrowed = beside.any(1), beside.any(0)
    links = informed[:, own]
    rows = links.any(1) | lent
    if kinship is not None:
        related = (kinship != 0).astype(np.float32)
        links, rows = links | (related @ links.astype(np.float32) > 0), rows | (related @ rows > 0)
    part, columns = trial.subset(rows, own), own | borrowed
    if min(part.observed.any(1).sum(), columns.sum()) < 2:
        raise TrialError(
            f"at least 2 genotypes and 2 environments need values; found {part.describe()}"
        )
    seen = part.observed
    _check_connected(part, links[rows])
    direct, lent = informed[np.ix_(rows, own)], (lent & rows)[rows]
    groups = linked_to(direct, 0) if kinship is not None else np.ones(own.sum(), bool)
    findings = (
        (STAY_EMPTY, trial.genotypes, ~observed.any(1) & ~rows),
        ("predicted from their relatives alone are", part.genotypes, ~direct.any(1) & ~lent),
        (
            "genotypes with no values are predicted from their other traits",
            part.genotypes,
            ~direct.any(1) & lent,
        ),
        ("known only from their limits are", part.genotypes, direct.any(1) & ~seen.any(1)),
        (
            "the trial is disconnected, so only kinship links its groups, and a difference between "
            "them that the kinship does not show is credited to the environments. One group is",
            part.environments,
            groups & ~groups.all(),
        ),
        ("environments with no values stay empty", trial.environments, ~filled & ~columns),
        (
            "environments with no values get no mean, only the genotypes' differences from it",
            trial.environments,
            ~filled & columns,
        ),
        (
            "where every value is the same, as in a failed trial, the holes get that value, and "
            "nothing else is predicted from it. That is so in",
            trial.environments,
            constant,
        ),
        (
            "genotypes seen only in such environments stay empty in the others",
            trial.genotypes,
            observed.any(1) & ~rows,
        ),
        (
            "genotypes seen in only one environment are weakly supported",
            part.genotypes,
            (direct.sum(1) == 1) & seen.any(1) & (own.sum() > 1),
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
    part = part if others is None else trial.subset(rows, columns)
    return Usable(part, rows, columns, constants, messages)


def telling(trial: TrialTable) -> Bool[np.ndarray, "n p"]:
    """The cells from which another trait can learn: those outside constant environments."""
    return trial.observed & np.isnan(_constants(trial))


def _constants(trial: TrialTable) -> Float[np.ndarray, " p"]:
    """The value of each environment in which all values are equal; NaN for the others.

    Two equal scores may be chance, so they count only if they are zeros, or if the trial has at
    most three genotypes.
    """
    low, high = np.fmin.reduce(trial.values, 0), np.fmax.reduce(trial.values, 0)
    counts = trial.observed.sum(0)
    enough = (counts > 2) | ((counts == 2) & ((low == 0) | (len(trial.values) <= 3)))
    return np.where((low == high) & enough, low, np.nan)


def _check_connected(trial: TrialTable, links: Bool[np.ndarray, "n p"]) -> None:
    """Refuse a trial that falls into groups with no genotype or environment in common."""
    columns = linked_to(links, 0)
    if columns.all():
        return
    rows = links[:, columns].sum(1) > 0
    first, rest = (
        f"genotypes {listed(itertools.compress(trial.genotypes, rows == side))} in environments "
        f"{listed(itertools.compress(trial.environments, columns == side))}"
        for side in (True, False)
    )
    raise TrialError(
        f"the trial is disconnected: two groups share no cell, so they cannot be compared. One is "
        f"{first}; the other is {rest}. Analyse them apart, or add a genotype grown in both"
    )
