"""The tables of `$JAXGE_DATA/training`, by series. Only MIT and CC BY ones are trained on."""

import os
from pathlib import Path

import pandas as pd

FOLDER = Path(os.environ.get("JAXGE_DATA", "."), "training")


def index(trained_on):
    """One row a table. The years of one barley nursery share genotypes, so are one series."""
    frame = pd.read_csv(FOLDER / "index.csv")
    frame["series"] = frame["trial"].str.replace(r"^(barley_\w{3})_.*", r"\1", regex=True)
    free = frame["licence"].str.fullmatch(r"MIT|CC BY( 4\.0)?")
    return frame[free.groupby(frame["series"]).transform("all") == trained_on]


def table(file):
    return pd.read_csv(FOLDER / file, index_col=0).to_numpy(float)
