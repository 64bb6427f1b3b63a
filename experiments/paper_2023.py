"""Arciniegas-Alarcón et al. (2023): regularised Gabriel on the three public tables."""

from experiments.common import AUTHORS, load, show  # isort: skip

import numpy as np

import jaxge
from experiments import printed
from tests.reference.loop import standardised
from tests.reference.selection import paper_m2

for name, figures in printed.REGULARISED.items():
    x, components = (load(name).T, 1) if name == "barley" else (load(name), 2)
    masks = {
        share: np.asarray(jaxge.masks.below_quantile(x, share)) if share else x == x
        for share in (0, 0.05, 0.1, 0.2)
    }
    rows = []
    for share, penalty, pe, m2, angle in figures:
        options = {"penalty": float(penalty), **AUTHORS}
        left_out = jaxge.cross_validate(jaxge.gabriel, x, masks[share], **options)
        table = np.where(
            masks[share], left_out.predicted, jaxge.gabriel(x, masks[share], **options).completed
        )
        pair = standardised(x)[0], standardised(table)[0]
        rows.append(
            {
                "hidden": share,
                "penalty": penalty,
                "printed_pe": pe,
                "pe": np.sqrt(np.mean((table - x) ** 2)),
                "printed_m2": m2,
                "paper_m2": paper_m2(x, table),
                "true_m2": float(jaxge.metrics.procrustes(*pair)),
                "printed_angle": angle,
                "angle": float(jaxge.metrics.critical_angle(*pair, components)),
                "unconverged": int(left_out.unconverged),
            }
        )
    show(f"2023_{name}", rows)
    searches = {
        share: jaxge.search_penalty(x, mask, truth=x, components=components, **AUTHORS)
        for share, mask in masks.items()
    }
    show(
        f"2023_{name}_best",
        [
            {"hidden": share, **{k: float(v) for k, v in found.best._asdict().items()}}
            for share, found in searches.items()
        ],
    )
