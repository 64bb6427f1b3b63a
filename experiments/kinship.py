"""`impute` with markers over `impute` without, on the trials of `$JAXGE_DATA/markers`.

`--bglr` puts BGLR's multi-trait model beside it, and `--large` times a simulated programme.
"""

import argparse
import os
import resource
from pathlib import Path

from experiments.common import KEY, show, timed  # isort: skip

import jax
import numpy as np
import pandas as pd
from scipy import optimize

import jaxge
from experiments.r_peers import run_r

HIDDEN = {"wheat599": 0.25, "steptoe_morex": 0.2, "drops_maize": 0.2, "chip_potato": 0.2}
BGLR = """
library(BGLR); y <- read("y"); K <- read("K"); set.seed(1)
seconds <- system.time(fit <- Multitrait(y = y, ETA = list(list(K = K, model = "RKHS")),
  nIter = 2000, burnIn = 500, verbose = FALSE))[["elapsed"]]
R <- fit$resCov$R
for (i in fit$missing_records) {
  hole <- is.na(y[i, ]); residual <- (y - fit$ETAHat)[i, !hole]
  correction <- R[hole, !hole, drop = FALSE] %*% solve(R[!hole, !hole], residual)
  y[i, hole] <- fit$ETAHat[i, hole] + correction
}
keep(completed = y, seconds = seconds)
"""


def load(name):
    folder = Path(os.environ.get("JAXGE_DATA", "."), "markers", name)
    table, markers = (pd.read_csv(folder / f, index_col=0) for f in ("table.csv", "markers.csv.gz"))
    return table.to_numpy(), np.asarray(jaxge.kinship(markers.loc[table.index].to_numpy(float)))


def gblup(x, kinship):
    """Each environment by itself, with its variance ratio by maximum likelihood."""
    fits = np.empty_like(x)
    for j, y in enumerate(x.T):
        seen = ~np.isnan(y)
        values, vectors = np.linalg.eigh(kinship[np.ix_(seen, seen)])
        turned = vectors.T @ (y[seen] - y[seen].mean())

        def deviance(log_ratio, values=values, turned=turned):
            variances = values + np.exp(log_ratio)
            return np.log(variances).sum() + len(turned) * np.log((turned**2 / variances).sum())

        ratio = np.exp(optimize.minimize_scalar(deviance, bounds=(-4, 6)).x)
        fits[:, j] = y[seen].mean() + kinship[:, seen] @ vectors @ (turned / (values + ratio))
    return fits


def scored(x, masks, method):
    """The RMSE, the coverage if there are standard errors, and the first and last seconds."""
    runs, seconds = zip(*(timed(method, np.where(mask, x, np.nan)) for mask in masks), strict=True)
    hidden = ~masks & ~np.isnan(x)
    errors = (np.stack([getattr(run, "completed", run) for run in runs]) - x)[hidden]
    limits = 1.96 * np.stack([getattr(run, "std_error", np.nan * x) for run in runs])[hidden]
    return np.sqrt(np.mean(errors**2)), np.mean(np.abs(errors) < limits), seconds[0], seconds[-1]


def measure(name, count, bglr):
    x, kinship = load(name)
    rng = np.random.default_rng(0)
    masks = np.asarray(jaxge.masks.draw(KEY, x, rate=HIDDEN[name], count=count, estimable=True))
    new = np.stack([~np.isnan(x) & (rng.permutation(len(x)) % 5 > 0)[:, None] for _ in masks])
    order = rng.permutation(len(x))

    def informed(y):
        return jaxge.impute(y, kinship=kinship)

    own, plain = scored(x, masks, informed), scored(x, masks, jaxge.impute)
    shuffled = scored(x, masks, lambda y: jaxge.impute(y, kinship=kinship[np.ix_(order, order)]))
    unseen = scored(x, new, informed)
    row = {
        "trial": name,
        "markers": own[0] / plain[0],
        "coverage": own[1],
        "shuffled": shuffled[0] / plain[0],
        "its_coverage": shuffled[1],
        "new_over_gblup": unseen[0] / scored(x, new, lambda y: gblup(y, kinship))[0],
        "new_coverage": unseen[1],
        "first_s": own[2],
        "later_s": own[3],
    }
    # On the potatoes BGLR stops, because its prior covariance is not positive definite.
    if bglr and name != "chip_potato":
        # BGLR's priors suit traits of one scale.
        y = np.where(masks[0], x, np.nan)
        centre, scale = np.nanmean(y, 0), np.nanstd(y, 0)
        found = run_r(BGLR, y=(y - centre) / scale, K=kinship)
        theirs = scored(x, masks[:1], lambda _: centre + scale * found["completed"])[0]
        row |= {
            "over_bglr": scored(x, masks[:1], informed)[0] / theirs,
            "bglr_s": found["seconds"].item(),
        }
    jax.clear_caches()
    return row


def large(n=5000, p=50):
    rng = np.random.default_rng(0)
    parents = rng.integers(2, size=(60, 1000))
    pairs = rng.integers(60, size=(n, 2))
    choice = np.repeat(rng.random((n, 50)) < 0.5, 20, 1)
    dosages = 2.0 * np.where(choice, parents[pairs[:, 0]], parents[pairs[:, 1]])
    factors = (dosages - dosages.mean(0)) @ rng.normal(size=(1000, 3)) / 30
    x = factors @ np.vstack([np.ones(p), rng.normal(0, 0.4, (2, p))]) + rng.normal(size=(n, p))
    seen = rng.random((n, p)) < 0.1
    found, seconds = timed(jaxge.impute, x, seen, kinship=jaxge.kinship(dosages))
    errors = (found.completed - x)[~seen]
    return {
        "seconds": seconds,
        "peak_gib": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20,
        "status": int(found.status),
        "rmse_over_noise": float(np.sqrt(np.mean(errors**2))),
        "coverage": float(np.mean(np.abs(errors) < 1.96 * found.std_error[~seen])),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", nargs="+", choices=HIDDEN, default=list(HIDDEN))
    parser.add_argument("--masks", type=int, default=5)
    parser.add_argument("--bglr", action="store_true")
    parser.add_argument("--large", action="store_true")
    args = parser.parse_args()
    if args.large:
        show("kinship_large", [large()])
    else:
        show("kinship", [measure(name, args.masks, args.bglr) for name in args.trials])
