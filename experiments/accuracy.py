"""Every method on every table with the same masks: RMSE over that of the additive fit.

A method that would take more than `--budget` seconds on a table is left out there.
"""

import argparse
import warnings

from experiments.common import COMPLETE, KEY, OUTPUT, load, show  # isort: skip

import jax
import numpy as np
import pandas as pd
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, KNNImputer

import jaxge
from jaxge.methods import catalogue

SPARSE = {"edwards.oats": 5, "barrero.maize": 2, "soyurt": 1}
STOP = {"rtol": 1e-4, "max_iter": 200}
# With the rough seconds of one run, from genotypes and environments.
PEERS = {
    "IterativeImputer": (IterativeImputer(), lambda n, p: 0.02 * p + 1e-8 * n * p**3),
    "KNNImputer": (KNNImputer(), lambda n, p: 2e-8 * n * n * p),
}


def deletions(name, x):
    """The masks of each scheme. Every genotype and environment stays connected."""
    rate, count = (0.1, SPARSE[name]) if name in SPARSE else (0.2, 20)
    options = {
        "random": (rate, count, "random"),
        "lowest": (rate, 1, "lowest"),
        "heavy": (0.4, -(-count // 2), "random"),
    }
    return {
        k: np.asarray(jaxge.masks.draw(KEY, x, rate=r, count=c, scheme=s, estimable=True))
        for k, (r, c, s) in options.items()
    }


def runs(x, masks, budget):
    """Each method's completed tables, convergence flags, and standard errors if it has them."""
    holes = int((~masks[0]).sum())
    for name in catalogue.METHODS:
        if name == catalogue.DEFAULT:
            found = jax.tree.map(lambda *a: np.stack(a), *(jaxge.impute(x, mask) for mask in masks))
            yield name, found.completed, found.converged, found.std_error
        elif name in catalogue.SHRINKAGE:
            continue  # `default_method` compares these
        elif (
            name == "additive"
            or catalogue.seconds(name, x.shape, holes, STOP["max_iter"]) * len(masks) < budget
        ):
            options = {} if catalogue.about(name).stops_early else STOP
            found = jaxge.impute_batch(catalogue.function(name), x, masks, **options)
            yield name, np.asarray(found.completed), np.asarray(found.converged), None
    for name, (imputer, seconds) in PEERS.items():
        if seconds(*x.shape) * len(masks) < budget:
            with warnings.catch_warnings(action="ignore"):
                tables = np.stack(
                    [imputer.fit_transform(np.where(mask, x, np.nan)) for mask in masks]
                )
            yield name, tables, np.ones(len(masks), bool), None


def score(name, budget):
    x = load(name)
    schemes = deletions(name, x)
    masks, labels = (
        np.concatenate(list(schemes.values())),
        np.repeat(list(schemes), [len(m) for m in schemes.values()]),
    )
    for method, tables, converged, std_error in runs(x, masks, budget):
        for scheme in schemes:
            hidden = (~masks & ~np.isnan(x)) & (labels == scheme)[:, None, None]
            errors = (tables - x)[hidden]
            covered = (
                np.nan if std_error is None else np.mean(np.abs(errors) < 1.96 * std_error[hidden])
            )
            rmse, failed = np.sqrt(np.mean(errors**2)), np.mean(~converged[labels == scheme])
            yield {
                "table": name,
                "scheme": scheme,
                "method": method,
                "rmse": rmse,
                "unconverged": failed,
                "coverage": covered,
            }
    jax.clear_caches()


def summarise(frame):
    additive = frame[frame["method"] == "additive"].set_index(["table", "scheme"])["rmse"]
    frame["ratio"] = (
        frame["rmse"]
        / additive.loc[pd.MultiIndex.from_frame(frame[["table", "scheme"]])].to_numpy()
    )
    complete = frame[frame["table"].isin(COMPLETE)].groupby(["scheme", "method"], sort=False)
    means = complete.agg(
        ratio=("ratio", lambda r: np.exp(np.log(r).mean())),
        worst=("ratio", "max"),
        unconverged=("unconverged", "mean"),
        tables=("ratio", "size"),
    )
    show("accuracy_complete", means.reset_index().sort_values(["scheme", "ratio"]))
    own = frame["method"] == catalogue.DEFAULT
    rival = (
        frame[~own]
        .sort_values("ratio")
        .groupby(["table", "scheme"])
        .head(1)[["table", "scheme", "method", "ratio"]]
    )
    show(
        "accuracy_default",
        frame[own][["table", "scheme", "ratio", "coverage"]].merge(
            rival, on=["table", "scheme"], suffixes=("", "_of_best_rival")
        ),
    )
    show(
        "accuracy_all",
        frame.pivot_table("ratio", ["scheme", "table"], "method", sort=False)
        .round(3)
        .reset_index(),
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", default=[*COMPLETE, *SPARSE])
    parser.add_argument("--budget", type=float, default=15)
    parser.add_argument("--reuse", action="store_true", help="keep tables that are already scored")
    args = parser.parse_args()
    OUTPUT.mkdir(exist_ok=True)
    paths = {name: OUTPUT / f"accuracy_of_{name}.csv" for name in args.tables}
    for name, path in paths.items():
        if not (args.reuse and path.exists()):
            pd.DataFrame(score(name, args.budget)).to_csv(path, index=False)
    summarise(pd.concat(map(pd.read_csv, paths.values()), ignore_index=True))
