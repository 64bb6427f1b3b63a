"""`impute`, the network and the stack on the same masks: `python -m experiments.default_method`.

Errors are RMSE on hidden cells over that of the additive fit. Each table's scores are kept, and
`--reuse` scores again only the methods that it does not name.
"""

import argparse

from experiments.common import COMPLETE, KEY, OUTPUT, load, show  # isort: skip

import jax
import numpy as np
import pandas as pd

import jaxge
from experiments import series
from experiments.accuracy import SPARSE

METHODS = {
    "stack": jaxge.stacked_shrinkage,
    "network": jaxge.learned_shrinkage,
    "impute": jaxge.impute,
}


def tables(group):
    """Each table's name, values, and how many masks hide what share of it."""
    if group == "complete":
        yield from ((name, load(name), {0.2: 20, 0.5: 10}) for name in COMPLETE)
    elif group == "sparse":
        yield from ((name, load(name), {0.1: count}) for name, count in SPARSE.items())
    else:
        for name, files in series.index(trained_on=False).groupby("series")["file"]:
            x = series.table(next((f for f in files if "yield" in f), files.iloc[0]))
            yield name, x, {0.2: int(np.clip(20_000 // np.isfinite(x).sum(), 2, 20))}


def scores(method, x, rates):
    for rate, count in rates.items():
        masks = np.asarray(jaxge.masks.draw(KEY, x, rate=rate, count=count, estimable=True))
        runs = [jax.device_get(method(x, mask)) for mask in masks]
        hidden = ~masks & ~np.isnan(x)
        errors = (np.stack([run.completed for run in runs]) - x)[hidden]
        row = {"hidden": rate, "rmse": np.sqrt(np.mean(errors**2))}
        if hasattr(runs[0], "std_error"):
            limits = 1.96 * np.stack([run.std_error for run in runs])[hidden]
            row["coverage"] = np.mean(np.abs(errors) < limits)
        yield row


def scored(group, name, x, rates, methods, reused):
    for label in ("additive", *methods):
        path = OUTPUT / f"default_{name}_{label}.csv"
        if not (label in reused and path.exists()):
            pd.DataFrame(scores(METHODS.get(label, jaxge.additive), x, rates)).to_csv(
                path, index=False
            )
        yield pd.read_csv(path).assign(
            group=group, table=name, shape="{}x{}".format(*x.shape), method=label
        )
    jax.clear_caches()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    groups = ["complete", "held-out", "sparse"]
    parser.add_argument("--groups", nargs="+", choices=groups, default=groups)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--reuse", nargs="+", choices=["additive", *METHODS], default=[])
    args = parser.parse_args()
    OUTPUT.mkdir(exist_ok=True)
    frame = pd.concat(
        part
        for group in args.groups
        for table in tables(group)
        for part in scored(group, *table, args.methods, args.reuse)
    )
    wide = frame.pivot(
        index=["group", "hidden", "table", "shape"], columns="method", values=["rmse", "coverage"]
    )
    ratios = wide["rmse"][args.methods].div(wide["rmse"]["additive"], axis=0)
    coverage = wide["coverage"][args.methods].add_suffix("_coverage")
    show("default_tables", ratios.join(coverage).reset_index())
    by = ["group", "hidden"]
    means = np.exp(np.log(ratios).groupby(by).mean())
    worst = ratios.groupby(by).max().add_suffix("_worst")
    show("default_groups", means.join([worst, coverage.groupby(by).mean()]).reset_index())
