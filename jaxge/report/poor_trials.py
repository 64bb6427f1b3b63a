"""Which environments were poor trials."""

import numpy as np
import pandas as pd

from jaxge.files.trial_table import TrialTable

# An environment is called poor below this heritability, above this CV in percent, or above this
# multiple of the median error variance. They are rules of thumb, and only flag: nothing is dropped.
LEAST_HERITABILITY, MOST_CV, MOST_ERROR_RATIO = 0.3, 25, 5


def with_remarks(
    environments: pd.DataFrame, trial: TrialTable, lower_is_better: bool
) -> pd.DataFrame:
    """The table of environments, with how each agrees with the rest, and why it is poor."""
    frame = environments.assign(agreement=_agreement(trial))
    spread = np.fmax.reduce(trial.values, 0) - np.fmin.reduce(trial.values, 0)
    reasons = [
        (frame["genotypes"] == 0, "no values"),
        ((spread == 0) & (frame["genotypes"] > 2), "every value is the same"),
    ]
    if "heritability" in frame:
        h2, cv, error = (frame[name] for name in ("heritability", "cv_percent", "error_variance"))
        # A higher mean comes with a larger error, so both it and the CV must stand out.
        noisy = (error > MOST_ERROR_RATIO * error.median()) & ~(cv <= cv.median())
        # Where there is little of a disease, its CV is large however good the trial.
        has_cv = not (lower_is_better or np.nanmin(trial.values) < 0)
        reasons += [
            (h2 < LEAST_HERITABILITY, h2.map("heritability {:.2f}".format)),
            ((cv > MOST_CV) & has_cv, cv.map("CV {:.0f}%".format)),
            (noisy, (error / error.median()).map("{:.0f} times the usual error".format)),
        ]
    texts = [np.where(flags, text, "") for flags, text in reasons]
    return frame.assign(
        poor=[", ".join(filter(None, remarks)) for remarks in zip(*texts, strict=True)]
    )


def _agreement(trial: TrialTable) -> np.ndarray:
    """Each environment's correlation with the genotypes' standardised means in all others."""
    frame = pd.DataFrame(trial.values)
    z = (frame - frame.mean()) / frame.std().where(frame.std() > 0)
    others = z.fillna(0).rsub(z.sum(axis=1), axis=0) / z.notna().rsub(z.count(axis=1), axis=0)
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.array(
            [z[j].corr(others[j].where(np.isfinite(others[j])), min_periods=4) for j in z]
        )
