"""Which genotypes to keep, how sure that is, and which trials were poor."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxge.analysis.uncertainty import leading_shares
from jaxge.decision.across_trials import MixedModel
from jaxge.files.trial_table import TrialTable
from jaxge.report.summaries import Summaries

# An environment is called poor below this heritability, above this CV in percent, or above this
# multiple of the median error variance. They are rules of thumb, and only flag: nothing is dropped.
LEAST_HERITABILITY, MOST_CV, MOST_ERROR_RATIO = 0.3, 25, 5


class Decision(NamedTuple):
    """The genotypes, best first.

    Attributes:
        basis: `"index"`, `"BLUP"` or `"mean"`.
        table: Each one's estimate and interval, its chances, and whether to keep it.
    """

    basis: str
    table: pd.DataFrame


def decide(
    trial: TrialTable,
    summaries: Summaries,
    model: MixedModel | None,
    index: pd.DataFrame | None,
    top: int,
    lower_is_better: bool,
    rng: np.random.Generator,
) -> Decision:
    """Rank by the index if there is one, else by the model's BLUPs, else by the completed means.

    For an index or a BLUP, the chances of being best and in the top are shares of independent draws
    from N(estimate, std_error^2). With 4,000 draws, a chance has a standard error of at most 0.008.
    For means, the chances come from the multiple imputations.
    """
    sign = -1 if lower_is_better and index is None else 1
    if index is not None:
        basis, (centre, error) = "index", index.to_numpy(float).T[:2]
        labels, low, high = index.index, centre - 1.96 * error, centre + 1.96 * error
    elif model:
        basis, labels = "BLUP", model.genotypes.index
        centre, error, low, high = (
            model.genotypes[["blup", "std_error", "low", "high"]].to_numpy().T
        )
    else:
        basis, labels = "mean", pd.Index(trial.genotypes)
        centre, (low, high) = summaries.means.estimate, summaries.means.interval()
    if basis == "mean":
        best, among = summaries.chances[:2]
    else:
        sampled: Any = sign * centre + error * rng.standard_normal((4000, len(centre)))
        best, among = leading_shares(sampled, top)
    table = pd.DataFrame(
        {"estimate": centre, "low": low, "high": high, "chance_best": best, "chance_top": among},
        labels.rename("genotype"),
    ).sort_values("estimate", ascending=sign < 0, kind="stable")
    return Decision(basis, table.assign(keep=np.arange(len(table)) < top))


def with_remarks(environments: pd.DataFrame, trial: TrialTable) -> pd.DataFrame:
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
        reasons += [
            (h2 < LEAST_HERITABILITY, h2.map("heritability {:.2f}".format)),
            ((cv > MOST_CV) & ~(np.nanmin(trial.values) < 0), cv.map("CV {:.0f}%".format)),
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
