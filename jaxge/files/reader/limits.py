"""The limits of a cell's mean, from plots that are written as `<0.5` or `>9`."""

from typing import Any

import numpy as np

from jaxge.files.reader.records import Records

# Beside a measured plot, a censored one is taken to lie within this many plot errors of its limit.
_REACH = 4


def cell_limits(records: Records, error_variance: float | None) -> dict[str, Any]:
    """The fields `limits` and `partly_censored` of a `TrialTable`.

    The mean of a cell's values and limits bounds it on one side. If some of its plots were
    measured, the others lie near their limits, and not below 0 in a trait that never is. That
    bounds the other side.
    """
    values, signs = records.parsed.values, records.parsed.signs
    valued, reach = ~np.isnan(values), _REACH * np.sqrt(error_variance or np.nanvar(values))
    floor = np.where((np.nanmin(values) >= 0) & (values > 0), 0, -np.inf)
    lower = records.means(np.where(signs < 0, np.maximum(values - reach, floor), values))
    upper = records.means(np.where(signs > 0, values + reach, values))
    below, above = (records.means(np.where(valued, signs == s, np.nan)) for s in (-1, 1))
    share = np.nan_to_num(below + above)
    partly = (share > 0) & (share < 1 - 1e-9)
    measured = records.means(values * (signs == 0))
    return {
        "limits": (
            np.where(partly | (above > 0), lower, -np.inf),
            np.where(partly | (below > 0), upper, np.inf),
        ),
        "partly_censored": (share * partly, np.where(partly, measured, 0))
        if partly.any()
        else None,
    }
