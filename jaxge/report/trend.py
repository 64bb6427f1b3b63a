"""A programme's genetic trend."""

from typing import NamedTuple

import pandas as pd

from jaxge.decision.values import Values
from jaxge.files.errors import TrialError
from jaxge.files.trial_table import TrialTable
from jaxge.report import entries


class Trend(NamedTuple):
    """Estimates with their standard errors and 95% intervals.

    Attributes:
        gain: One row: the least-squares slope of the genotypes' values on their first year.
        cohorts: The mean value of the genotypes that entered in each year.
    """

    gain: pd.DataFrame
    cohorts: pd.DataFrame


def genetic_trend(trial: TrialTable, values: Values, checks: list[str]) -> Trend:
    """Of the genotypes other than the checks."""
    time = entries.timeline(trial)
    if time is None:
        raise TrialError("the trend needs years whose numbers show their order")
    first = entries.testing(trial)["first_year"].reindex(values.labels)
    lines = (first.notna() & ~values.labels.isin(checks)).to_numpy()
    time, first, values = time.groupby(level=0).first(), first[lines], values.only(lines)
    years = time[time.index.isin(first)].sort_values()
    if len(years) < 3:
        raise TrialError("the trend needs genotypes that entered in three years or more")
    entry = time[first].to_numpy() - time[first].mean()
    members = years.index.to_numpy()[:, None] == first.to_numpy()
    gain = values.combined(entry[None] / (entry @ entry), pd.Index(["gain a year"], name="trend"))
    counts = members.sum(1)
    cohorts = values.combined(members / counts[:, None], years.index.rename("first_year"))
    return Trend(gain, cohorts.assign(genotypes=counts, time=years.to_numpy()))
