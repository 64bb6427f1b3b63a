"""Whether to select for each location, and whom."""

from typing import Any, NamedTuple

import pandas as pd

from jaxge.decision.across_trials import Analysis
from jaxge.decision.units import BY_LOCATION
from jaxge.files.errors import TrialError
from jaxge.files.trial_table import TrialTable
from jaxge.report.decision import Field

# Below this genetic correlation, an interaction matters for selection. The rule of thumb is from
# Robertson (1959), Biometrics 15, 469-485.
LEAST_CORRELATION = 0.8


class Places(NamedTuple):
    """The lasting differences between locations.

    Attributes:
        correlation: Between two locations: var(g) / (var(g) + var(genotype x location)).
        share: That of genotype x location in the whole variance.
        leaders: At each location, the best three candidates' rows of `intervals`. The locations
            of the latest year come first.
        intervals: Of the candidates and the checks at each location.
    """

    correlation: float
    share: float
    leaders: dict[str, pd.DataFrame]
    intervals: pd.DataFrame

    @property
    def differ(self) -> bool:
        """Whether the locations are better taken as several targets."""
        return self.correlation < LEAST_CORRELATION


def places(
    trial: TrialTable, analysis: Analysis | None, field: Field, lower_is_better: bool
) -> Places:
    """From the variance components and the BLUPs at each location."""
    blups = analysis.model.by_location if analysis else None
    if analysis is None or blups is None:
        raise TrialError(
            "what lasts at a location can be estimated only from locations that recur over years"
        )
    variance, share = analysis.model.components.loc[BY_LOCATION, ["variance", "share"]]
    blups = blups[blups.index.isin(field.table.index[field.table["candidate"]])]
    if field.year:
        current = {
            k
            for k, year in zip(trial.locations or (), trial.years or (), strict=True)
            if year == field.year
        }
        blups = blups[sorted(blups.columns, key=lambda location: location not in current)]
    rows: Any = analysis.model.location_intervals
    rows = rows[rows.index.isin(field.table.query("candidate or check").index, "genotype")]
    best = {
        k: v.sort_values(ascending=lower_is_better, kind="stable")[:3] for k, v in blups.items()
    }
    return Places(
        analysis.genetic_variance / (analysis.genetic_variance + variance),
        share,
        {k: rows.xs(k, level="location").loc[v.index] for k, v in best.items()},
        rows,
    )
