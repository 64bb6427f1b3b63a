"""The range that a trait evidently has, and a warning of imputed values beyond it."""

import re

import numpy as np
from jaxtyping import Float

from jaxge.files.errors import counted
from jaxge.files.trial_table import TrialTable

# The usual scales of scores, narrowest first.
_SCORES = ((1, 5), (0, 5), (1, 9), (0, 9), (1, 10), (0, 10))
_CALLED_A_PERCENTAGE = re.compile(
    r"%|percent|porcent|pourcent|prozent|pct|incidence", re.IGNORECASE
)
_CALLED_A_SCORE = re.compile(r"score|rating|scale|bonitur|\bnot[ae]\b", re.IGNORECASE)


def out_of_range(completed: Float[np.ndarray, "n p"], trial: TrialTable) -> list[str]:
    """A warning, with the flags that prevent it."""
    values, imputed = trial.values[trial.observed], completed[~trial.observed]
    kind, lower, upper = _evident_range(trial.plots.value if trial.plots else values, trial.trait)
    count = int(((imputed < lower) | (imputed > upper)).sum())
    if not count:
        return []
    if not kind:
        return [
            f"no observed value is negative, but {count} imputed ones are; the "
            "default method takes a lower bound (--lower 0)"
        ]
    return [
        f"the values look like {kind} from {lower} to {upper}, but that range is left by "
        f"{counted(count, 'imputed value')}; if it is the scale, give the default method "
        f"--lower {lower} --upper {upper}"
    ]


def _evident_range(values: Float[np.ndarray, " values"], trait: str) -> tuple[str, float, float]:
    """A scale is evident from the trait's name, from whole or half steps, or if it is reached."""
    least, most = values.min(), values.max()
    if least < 0:
        return "", -np.inf, np.inf
    if most == 1:
        return "proportions", 0, 1
    if most <= 100 and (_CALLED_A_PERCENTAGE.search(trait) or most == 100):
        return "percentages", 0, 100
    scored = _CALLED_A_SCORE.search(trait) or not (values % 0.5).any()
    for lower, upper in _SCORES:
        if lower <= least and most <= upper and (scored or (values == upper).sum() > 1):
            return "scores", lower, upper
    for kind, upper in (("proportions", 1), ("percentages", 100)):
        if least <= 0.2 * upper and 0.9 * upper <= most <= upper:
            return kind, 0, upper
    return "", 0, np.inf
