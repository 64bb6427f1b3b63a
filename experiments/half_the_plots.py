"""With half the plots, which design loses least? A real trial of 58 soybean lines at 8 places."""

import argparse
from functools import partial

from experiments.common import KEY, OUTPUT, load, show  # isort: skip

import numpy as np
from matplotlib.figure import Figure

import jaxge
from jaxge import masks, plots

DESIGNS = {
    "balanced": masks.balanced,
    "3 common checks": partial(masks.common_checks, checks=3),
    "20% overlap": partial(masks.overlapping, overlap=0.2),
    "60% overlap": partial(masks.overlapping, overlap=0.6),
    "random cells": "exact",
}
METRICS = {"realised_gain": "Realised gain (t/ha)", "top_recovered": "True top fifth found"}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--count", type=int, default=500, help="allocations of each design")
count, x = parser.parse_args().count, load("australia.soybean")
studies = {
    name: jaxge.simulate(
        KEY,
        x,
        jaxge.impute,
        rates=0.5,
        count=count,
        scheme=scheme,
        estimable=True,
        metrics=list(METRICS),
    )
    for name, scheme in DESIGNS.items()
}
figure, rows = Figure((9, 2.6), layout="constrained"), {"design": list(DESIGNS)}
for ax, (metric, label) in zip(figure.subplots(1, 2), METRICS.items(), strict=True):
    scores = np.array([study.metrics[metric].ravel() for study in studies.values()])
    rows[metric] = scores.mean(1)
    plots.intervals(list(DESIGNS), scores.mean(1), 1.96 * scores.std(1) / count**0.5, ax=ax)
    ax.set_xlabel(label)
show("half_the_plots", rows)
figure.savefig(OUTPUT / "half_the_plots.png", dpi=90)
