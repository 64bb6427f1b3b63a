"""Arciniegas-Alarcón et al. (2014): six methods on eucalyptus, 1000 masks at each of 3 rates.

`--open` also varies the stops of Biplot and EM-AMMI1, whose printed figures we do not reach.
"""

import sys
from functools import partial

from experiments.common import KEY, boxplots, load, machine, show, timed  # isort: skip

import numpy as np

import jaxge
from experiments import printed


def voted_em_svd(x, observed, key):
    return jaxge.em_svd(x, observed, rank=jaxge.vote_rank(key, x, observed).rank, stop="published")


# The paper gives no stop for DFMI; it gets 1e-3 sd, and the 100 sweeps of the others.
METHODS = {
    "Biplot": jaxge.biplot,
    "DFMI": partial(jaxge.dfmi, threshold=0.7, rtol=1e-3, max_iter=100),
    "GabrielEigen": partial(jaxge.gabriel, threshold=0.7, stop="published"),
    "EM-SVD": voted_em_svd,
    "EM-AMMI0": partial(jaxge.em_ammi, rank=0, stop="published"),
    "EM-AMMI1": partial(jaxge.em_ammi, rank=1, stop="published"),
}
x = load("eucalyptus")
study, seconds = timed(jaxge.simulate, KEY, x, METHODS, metrics=["nrmse", "m2", "spearman"])
print(f"{seconds:.0f} s with compilation on {machine()}")

show(
    "2014_table_1",
    {"rank": range(1, 8), "printed": printed.PRESS, "ours": jaxge.eigenvector_press(x).scores},
)
show(
    "2014_table_2",
    [
        {"printed": printed.NRMSE[row.method][study.rates.index(row.rate)], **row._asdict()}
        for row in study.summary()
        if row.metric == "nrmse"
    ],
)
m2 = study.metrics["m2"]
show(
    "2014_tests_of_m2",
    [
        {
            "rate": rate,
            "friedman_p": float(jaxge.metrics.friedman(m2[1:5, r]).p_value),
            **{
                f"{study.methods[m]}_vs_AMMI0_p": float(
                    jaxge.metrics.wilcoxon(m2[m, r], m2[4, r]).p_value
                )
                for m in (1, 2, 3)
            },
        }
        for r, rate in enumerate(study.rates)
    ],
)
for metric in ("m2", "spearman"):
    boxplots(f"2014_{metric}", study.metrics[metric], study.methods, study.rates)

if "--open" in sys.argv:
    rows = []
    for name, method in {
        **{f"Biplot, rtol {t}": partial(jaxge.biplot, rtol=t) for t in (1e-2, 3e-3, 1e-3, 1e-4)},
        "Biplot, rank 3": partial(jaxge.biplot, rank=3),
        **{
            f"EM-AMMI1, {k} sweeps": partial(METHODS["EM-AMMI1"], max_iter=k)
            for k in (5, 10, 20, 50, 100)
        },
    }.items():
        scores = jaxge.simulate(KEY, x, {name: method}, metrics=["nrmse"]).metrics["nrmse"][0]
        rows.append(
            {
                "variant": name,
                **dict(zip(map(str, study.rates), np.nanmean(scores, 1), strict=True)),
            }
        )
    show("2014_open", rows)
