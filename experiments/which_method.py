"""Write the tables of `docs/which-method.md` from `jaxge.benchmark`. Run it again to resume."""

import argparse
import functools
import re
import warnings
from pathlib import Path

from experiments.common import COMPLETE, KEY, OUTPUT, load  # isort: skip

import jax
import numpy as np
import pandas as pd
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, KNNImputer

import jaxge
from experiments import series
from jaxge.benchmarking.protocol import PROGRAMMES, RATES
from jaxge.benchmarking.results import Benchmark
from jaxge.methods import catalogue

PAGE = Path(__file__).parents[1] / "docs/which-method.md"
DEFAULT = {"impute": jaxge.impute}
OTHERS = {"The network": jaxge.learned_shrinkage}
SPARSE = {"edwards.oats": "`edwards.oats`", "barrero.maize": "`barrero.maize`", "soyurt": "SoyURT"}


def published():
    stop = {"rtol": 1e-4, "max_iter": 200}
    return {
        name: functools.partial(
            catalogue.function(name), **({} if catalogue.about(name).stops_early else stop)
        )
        for name in catalogue.METHODS
        if name not in catalogue.SHRINKAGE
    }


def from_scikit_learn(imputer):
    def method(x, observed):
        with warnings.catch_warnings(action="ignore"):
            return imputer.fit_transform(np.asarray(x))

    return method


def held_out():
    """One table of each series that nothing was trained on."""
    return {
        name: series.table(next((f for f in files if "yield" in f), files.iloc[0]))
        for name, files in series.index(trained_on=False).groupby("series")["file"]
    }


def scored(methods, trials, folder):
    """One trial at a time, so that the programs of the last can be dropped."""
    rows = ()
    for name in trials:
        one = {name: trials[name]} if isinstance(trials, dict) else [name]
        print(name, flush=True)
        scores = jaxge.benchmark(KEY, methods, one, budget=30, folder=folder)
        rows += scores.rows
        jax.clear_caches()
    return Benchmark(rows, scores.protocol)


def markdown(rows):
    frame = pd.DataFrame(rows).fillna("")
    lines = [frame.columns, ["---"] * frame.shape[1], *frame.to_numpy()]
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def all_methods(scores):
    summary = scores.summary().set_index(["method", "holes"])
    for name in summary.xs("random", level="holes").index:
        row, random = summary.loc[name], summary.loc[name, "random"]
        yield {
            "Method": f"**{name}**" if name in DEFAULT else name,
            "Trials": int(random.trials),
            "Random": f"{random.relative_error:.3f} ({random.worst:.2f})",
            **{holes.title(): f"{row.relative_error[holes]:.3f}" for holes in list(RATES)[1:]},
            "Not converged": "" if "scikit" in name else f"{random.unconverged:.0%}",
        }


def error_and_coverage(row):
    coverage = "" if np.isnan(row.coverage) else f" ({row.coverage:.0%})"
    return f"{row.relative_error:.3f}{coverage}"


def beside_the_others(label, scores, kinds=("random",)):
    summary = scores.summary().set_index(["holes", "method"])
    for holes in kinds:
        figures = {a: error_and_coverage(summary.loc[holes, a]) for a in DEFAULT | OTHERS}
        yield {"Trials": label, "Holes": holes, **figures}


def programmes(scores):
    frame = scores.to_frame().query("holes == 'programme'")
    for trial, rows in frame.groupby("trial", sort=False):
        by_method = rows.set_index("method")
        yield {
            "Programme": trial.removeprefix("programme "),
            "Error of `impute`": error_and_coverage(by_method.loc["impute"]),
            "Its trend error": f"{by_method.trend_error['impute']:+.2f}",
            "The additive fit's": f"{by_method.trend_error['additive']:+.2f}",
            **{f"{name}'s": f"{by_method.trend_error[name]:+.2f}" for name in OTHERS},
        }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", default=OUTPUT / "which-method")
    run = functools.partial(scored, folder=parser.parse_args().folder)
    peers = {
        f"{imputer.__name__} (scikit-learn)": from_scikit_learn(imputer())
        for imputer in (KNNImputer, IterativeImputer)
    }
    ours, others = DEFAULT | OTHERS, held_out()
    tables = {
        "methods": list(all_methods(run(DEFAULT | published() | peers, COMPLETE))),
        "programmes": list(programmes(run(ours | {"additive": jaxge.additive}, PROGRAMMES.keys()))),
        "parts": [
            *beside_the_others("12 complete", run(ours, COMPLETE), RATES),
            *beside_the_others(f"{len(others)} held-out series", run(ours, others)),
        ],
    }
    for name, label in SPARSE.items():
        table = load(name)
        label = "{}, {}x{}".format(label, *table.shape)
        tables["parts"] += beside_the_others(label, run(ours, {name: table}))
    page = PAGE.read_text()
    for name, rows in tables.items():
        page = re.sub(rf"(<!-- {name} -->\n\n)(\|.*\n)*", rf"\g<1>{markdown(rows)}", page)
    PAGE.write_text(page)
