"""`Trial.mixed_model` beside lme4, which `Rscript` must have: time, memory and agreement."""

import os
import resource
import warnings
from pathlib import Path

from experiments.common import best_of, show  # isort: skip

import numpy as np
import pandas as pd

import jaxge
from experiments.r_peers import run_r

LME4 = """
suppressMessages(library(lme4)); m <- read("plots")
d <- data.frame(y = m[, 1], lapply(setNames(2:6, c("g", "e", "loc", "year", "r")),
                                   function(j) factor(m[, j])))
seconds <- system.time(fit <- lmer(
  y ~ e + (1 | g) + (1 | g:loc) + (1 | g:year) + (1 | g:e) + (1 | e:r), d))[["elapsed"]]
v <- as.data.frame(VarCorr(fit))
order <- match(c("g", "g:loc", "g:year", "g:e", "e:r", "Residual"), v$grp)
keep(seconds = seconds, variances = v$vcov[order])
"""


def measure(name):
    path = Path(os.environ.get("JAXGE_DATA", "."), "agridat", f"{name}.txt")
    trial = jaxge.read_trial(path, trait="yield", environment=["loc", "year"])
    found, first, later = best_of(1, trial.mixed_model)
    plots = trial.plots
    places = (
        pd.factorize(np.array(own))[0][plots.environment] for own in (trial.locations, trial.years)
    )
    columns = [
        plots.value,
        plots.genotype,
        plots.environment,
        *places,
        plots.blocks[plots.replicate],
    ]
    theirs = run_r(LME4, plots=np.column_stack(columns))
    gaps = found.components["variance"].to_numpy() / theirs["variances"].ravel() - 1
    return {
        "trial": name,
        "plots": len(plots.value),
        "first_s": first,
        "later_s": later,
        "lme4_s": theirs["seconds"].item(),
        "largest_gap": np.abs(gaps).max(),
        "peak_gib": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20,
    }


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore", category=jaxge.TrialWarning):
        show("variance_components", [measure(name) for name in ("edwards.oats", "barrero.maize")])
