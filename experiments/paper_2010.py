"""Arciniegas-Alarcón et al. (2010): three rank rules for Gabriel's method.

The paper's simulation used a cotton trial that is not public; eucalyptus stands in.
"""

from functools import partial
from pathlib import Path

from experiments.common import KEY, boxplots, load, show  # isort: skip

import numpy as np
import pandas as pd

import jaxge
from experiments import printed
from jaxge import metrics

RULES = {
    "max": partial(jaxge.gabriel, rule="max", max_iter=100),
    "crit1": partial(jaxge.gabriel, rule="crit1", max_iter=100),
    "eigen": partial(jaxge.gabriel, threshold=0.72, max_iter=100),
}
x = load("eucalyptus")
cells = pd.read_csv(Path(__file__).parents[1] / "tests/fixtures/expected/gabriel_2010_table3.csv")
holes, observed = (cells["row"] - 1, cells["column"] - 1), np.ones(x.shape, bool)
observed[holes] = False

rows = []
for rule, method in RULES.items():
    result = method(x, observed)
    cells[f"our_{rule}"] = np.asarray(result.completed)[holes]
    ours = (metrics.msd(x, result.completed, ~observed), *metrics.effects_msd(x, result.completed))
    for what, value, theirs in zip(
        ("cells", "genotypes", "environments"), ours, printed.MSD[rule], strict=True
    ):
        rows.append(
            {
                "rule": rule,
                "converged": bool(result.converged),
                "msd_of": what,
                "printed": theirs,
                "ours": float(value),
            }
        )
show("2010_table_3", cells)
show("2010_tables_3_to_5", rows)

# Is the printed column of the max rule some early sweep?
gaps = [
    np.abs(np.asarray(RULES["max"](x, observed, max_iter=k).completed)[holes] - cells["max"]).max()
    for k in range(1, 101)
]
show("2010_max_rule", [{"closest_sweep": int(np.argmin(gaps)) + 1, "largest_gap": min(gaps)}])

study = jaxge.simulate(KEY, x, RULES, scheme="exact", metrics=["msd", "pearson"])
show("2010_simulation", study.summary())
scores = np.asarray(metrics.standardised(study.metrics["msd"]))
show(
    "2010_table_1",
    [
        {
            "rate": rate,
            "rule": rule,
            "mean": s.mean(),
            "variance": s.var(ddof=1),
            "median": np.median(s),
            "iqr": np.ptp(np.quantile(s, [0.25, 0.75])),
            "friedman_f": float(metrics.friedman(scores[:, r]).f_statistic),
            "levene": float(metrics.levene(scores[:, r]).statistic),
        }
        for r, rate in enumerate(study.rates)
        for rule, s in zip(RULES, scores[:, r], strict=True)
    ],
)
boxplots("2010_standardised_msd", scores, study.methods, study.rates)
boxplots("2010_pearson", study.metrics["pearson"], study.methods, study.rates)
