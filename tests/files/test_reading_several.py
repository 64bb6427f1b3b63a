import io

import numpy as np
import pandas as pd

import jaxge

RNG = np.random.default_rng(0)


def test_no_trait_that_is_read_is_called_unused():
    heads = [f"{trait}_{site}" for trait in ("yield", "oil") for site in ("North", "East", "West")]
    frame = pd.DataFrame(RNG.normal(20, 2, (9, 6)), [f"G{k}" for k in range(9)], heads)
    text = io.BytesIO(frame.to_csv(index_label="gen").encode())
    for trial in jaxge.read_trials(text, traits=["yield", "oil"]).values():
        assert "not used" not in " ".join(trial.notes)


def test_one_location_in_one_year_is_dropped_by_its_label():
    sides = [f"G{k}" for k in range(9)], ["New Town", "East", "West"], [2021, 2022]
    frame = pd.MultiIndex.from_product(sides, names=["gen", "loc", "year"]).to_frame(index=False)
    frame["yield"] = RNG.normal(20, 2, len(frame))
    options = {"environment": ["loc", "year"]}
    whole = jaxge.read_trial(frame, **options).to_frame()
    found = jaxge.read_trial(frame, drop_rows=["New Town 2022"], **options).to_frame()
    pd.testing.assert_frame_equal(found, whole.drop(columns="New Town 2022"))
