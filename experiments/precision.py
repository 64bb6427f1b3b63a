"""float32 against float64 on the 12 complete trials, as they are and with a mean of 1,000 sd."""

from experiments.common import COMPLETE, KEY, load, show  # isort: skip

import jax
import numpy as np
import pandas as pd

import jaxge
from jaxge.methods import catalogue

MASKS = 4


def compare(name):
    x = load(name)
    masks = np.asarray(jaxge.masks.draw(KEY, x, rate=0.2, count=MASKS, estimable=True))
    shifted = np.repeat([False, True], MASKS)
    tables = (x + shifted[:, None, None] * (1000 * x.std() - x.mean())).astype(np.float32)
    observed = np.concatenate([masks, masks])
    for method in catalogue.METHODS[1:]:
        single, double = (
            jax.device_get(jaxge.impute_batch(catalogue.function(method), t, observed))
            for t in (tables, tables.astype(float))
        )
        gaps = np.abs(single.completed - double.completed).max((1, 2)) / x.std()
        for k in range(len(tables)):
            yield {
                "table": name,
                "method": method,
                "shifted": shifted[k],
                "single": single.converged[k],
                "double": double.converged[k],
                "gap_sd": gaps[k],
            }
    jax.clear_caches()


runs = pd.DataFrame([row for name in COMPLETE for row in compare(name)])
runs = runs[runs["double"]]
show("precision_misses", runs[~runs["single"] | (runs["gap_sd"] > 1e-3)])
show(
    "precision",
    runs.groupby("method", sort=False)
    .agg(
        converged_in_float64=("double", "sum"),
        also_in_float32=("single", "sum"),
        within_a_thousandth=("gap_sd", lambda gaps: (gaps <= 1e-3).sum()),
        largest_gap_sd=("gap_sd", "max"),
    )
    .reset_index(),
)
