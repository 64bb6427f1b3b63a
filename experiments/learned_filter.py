"""Train Gabriel's flexible filter on some trials and test it on the one left out."""

from experiments.common import KEY, load, show  # isort: skip

import jax
import numpy as np

import jaxge

NAMES = ["eucalyptus", "wheat", "barley"]
STOP = {"rtol": 1e-4, "max_iter": 200}
tables = {name: load(name) for name in NAMES}

rows = []
for name, x in tables.items():
    others = [table for other, table in tables.items() if other != name]
    learned = jaxge.train_filter(KEY, others, rule="max", count=8, steps=30, **STOP)
    masks = jaxge.masks.draw(jax.random.key(1), x, rate=0.2, count=10, estimable=True)

    def rmse(tables, x=x, masks=masks):
        return float(np.sqrt(np.mean((np.asarray(tables) - x)[~masks] ** 2)))

    def gabriel(x=x, masks=masks, **options):
        return jaxge.impute_batch(jaxge.gabriel, x, masks, **STOP, **options).completed

    # The penalty is searched on each mask's own observed cells, as a user would.
    penalties = [
        jaxge.search_penalty(x, mask, max_penalty=2, stop="published").penalty for mask in masks
    ]
    searched = jax.vmap(lambda mask, p, x=x: jaxge.gabriel(x, mask, penalty=p, **STOP).completed)(
        masks, np.array(penalties)
    )
    additive = rmse(jaxge.impute_batch(jaxge.em_ammi, x, masks, rank=0).completed)
    rows.append(
        {
            "left_out": name,
            "learned": rmse(gabriel(rule="max", filter="flexible", filter_params=learned.params))
            / additive,
            "gabriel_eigen": rmse(gabriel()) / additive,
            "searched_penalty": rmse(searched) / additive,
            "unconverged_in_training": int(learned.unconverged.sum()),
        }
    )
show("learned_filter", rows)
