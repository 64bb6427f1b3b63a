"""Whether every environment is in one unit."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxge.files.errors import TrialError, listed, quoted
from jaxge.files.layout import Layout

# An environment may be in another unit if its typical value is _SUSPECT times the usual one, and
# _GAP times the nearest. A drought can cut a yield tenfold, but then the values scatter widely for
# their size, so only those with a CV under STEADY are compared. All three are judgements.
_GAP, _SUSPECT, STEADY = 3, 5, 0.35


def check_one_unit(values: Float[np.ndarray, "n p"], labels: list[str], layout: Layout) -> None:
    """Ask about environments that stand apart in size, but scatter like the rest for that size."""
    positive = values > 0
    columns = np.nonzero(positive)[1]
    cells = pd.Series(values[positive], columns)[positive.sum(0)[columns] > 2]
    sizes = cells.groupby(level=0).median().sort_values()
    if len(sizes) < 2 or (values < 0).any():
        return
    gaps = (cells / sizes[cells.index].to_numpy() - 1).abs()
    spreads = 1.4826 * gaps.groupby(level=0).median()[sizes.index]
    groups = (sizes / sizes.shift() > _GAP).cumsum()
    usual = groups == groups.mode().iloc[0]
    ratios, typical = sizes / sizes[usual].median(), spreads[usual].median()
    # Where a crop has failed, the little that is left scatters widely.
    scattered = (spreads > STEADY) | ((spreads > 2 * typical) & (ratios > 0.02) & (ratios < 1))
    odd = ~usual & ((ratios > _SUSPECT) | (ratios < 1 / _SUSPECT)) & ~scattered
    settled = {*layout.scale, *layout.kept}
    factors = {labels[j]: ratio for j, ratio in ratios[odd].items() if labels[j] not in settled}
    if factors and typical < STEADY:
        first = labels.index(next(iter(factors)))
        raise TrialError(
            f"the values of {quoted(labels[first])} are near {sizes[first]:.3g} and most others "
            f"near {sizes[usual].median():.3g}, so {listed(factors)} may be in another unit",
            conversion(factors) | {"If the unit is the same": {"scale": dict.fromkeys(factors, 1)}},
        )


def conversion(ratios: dict[str, float]) -> dict[str, dict[str, Any]]:
    """The choice that divides these environments by the nearest power of ten."""
    factors = {label: 10.0 ** -round(np.log10(ratio)) for label, ratio in ratios.items()}
    return {"To convert, if the units differ by this power of ten": {"scale": factors}}
