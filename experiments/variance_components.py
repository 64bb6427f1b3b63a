"""`Trial.mixed_model` beside lme4, which `Rscript` must have, and on large simulated trials.

Each is the first call in a process of its own.
"""

import multiprocessing
import os
import resource
import warnings
from pathlib import Path

from experiments.common import show, timed  # isort: skip

import numpy as np
import pandas as pd

import jaxge
from experiments.r_peers import run_r

warnings.simplefilter("ignore", jaxge.TrialWarning)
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
    found, first = timed(trial.mixed_model)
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
        "lme4_s": theirs["seconds"].item(),
        "largest_gap": np.abs(gaps).max(),
        "peak_gib": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20,
    }


def simulated(sizes):
    """Genotypes, locations and years, with three replicates and every interaction."""
    rng, (g, loc, year, rep) = np.random.default_rng(0), np.indices((*sizes, 3)).reshape(4, -1)
    terms = [g], [loc, year], [g, loc], [g, year], [g, loc, year], [loc, year, rep]
    y = rng.normal(50, 1, len(g))
    for codes in terms:
        y += rng.normal(size=[a.max() + 1 for a in codes])[tuple(codes)]
    frame = pd.DataFrame({"gen": g, "loc": loc, "year": 2000 + year, "rep": rep, "yield": y})
    trial = jaxge.read_trial(
        frame, trait="yield", environment=["loc", "year"][: 1 + (sizes[2] > 1)]
    )
    first, peak = timed(trial.mixed_model)[1], resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {"sizes": sizes, "plots": len(y), "first_s": first, "peak_gib": peak / 2**20}


if __name__ == "__main__":
    sizes = [(500, 60, 1), (2000, 60, 1), (7000, 60, 1), (2000, 20, 3)]
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        show("variance_components", pool.map(measure, ["edwards.oats", "barrero.maize"], 1))
        show("variance_components_large", pool.map(simulated, sizes, 1))
