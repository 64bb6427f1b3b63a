"""What the defaults do on real trials: the screen, and each environment's own error variance."""

import os
import warnings
from pathlib import Path
from unittest import mock

from experiments.common import show  # isort: skip

import numpy as np
import pandas as pd

import jaxge
from jaxge.datasets.sources import SOURCES
from jaxge.decision import across_trials
from tests.decision import simulated

warnings.simplefilter("ignore", jaxge.TrialWarning)
SLIPS = {
    "times 10": lambda y: 10 * y,
    "a tenth": lambda y: y / 10,
    "0": lambda y: 0,
    "-9": lambda y: -9,
    "9999": lambda y: 9999,
}


def public():
    """Each trial's name, its rows, and how to read them."""
    for name, source in SOURCES.items():
        frame = pd.read_csv(jaxge.datasets.path(name), sep="\t")
        options = {"genotype": "gen", "environment": source.environment, "trait": source.trait}
        kept = ["gen", *source.environment, source.trait, *frame.columns.intersection(["rep"])]
        yield name, frame[kept].dropna().reset_index(drop=True), options | {"keep_duplicates": True}


def training():
    for path in sorted(Path(os.environ["JAXGE_DATA"], "training").glob("*__*.csv")):
        trait = path.stem.split("__")[1]
        cells = pd.read_csv(path, index_col=0).stack().dropna().rename_axis(["gen", "env"])
        options = {"genotype": "gen", "environment": ("env",), "trait": trait}
        yield path.stem, cells.rename(trait).reset_index(), options


def as_they_stand(trials):
    found = dict.fromkeys(["trials", "questions", "values", "set_aside"], 0)
    for name, frame, options in trials:
        found["trials"] += 1
        try:
            wild = jaxge.read_trial(frame, **options, block=False).set_aside
        except jaxge.TrialError as error:
            found["questions"] += 1
            print(name, str(error)[:100])
            continue
        found["values"] += len(frame)
        found["set_aside"] += 0 if wild is None else len(wild)
    return found


def planted(trials, rng, count):
    """Whether no BLUP moves by a quarter of their sd, from the result with that value blank."""
    for name, frame, options in trials:
        if "yield" not in options["trait"] or len(frame) > 3000:
            continue
        for kind in list(SLIPS) * count:
            row, y = rng.integers(len(frame)), frame[options["trait"]].astype(float)
            frames = [
                frame.assign(**{y.name: y.mask(y.index == row, value)})
                for value in (SLIPS[kind](y[row]), np.nan)
            ]
            try:
                slipped, blank = (
                    jaxge.read_trial(each, **options).mixed_model().genotypes["blup"]
                    for each in frames
                )
            except jaxge.TrialError:
                yield {"trial": name, "slip": kind, "held": False}
                continue
            yield {
                "trial": name,
                "slip": kind,
                "held": (slipped - blank).abs().max() <= blank.std() / 4 + 1e-9,
            }


def both_ways(trial):
    """The BLUPs with each environment's own error variance, and with one for all."""
    own = trial.mixed_model().genotypes["blup"]
    with mock.patch.object(across_trials, "_UNEQUAL", np.inf):
        return own, trial.mixed_model().genotypes["blup"]


def held_out(trials, rng, splits):
    """How BLUPs from half of the environments correlate with the plain means of the other half."""
    for name, frame, options in trials:
        try:
            trial = jaxge.read_trial(frame, **options)
        except jaxge.TrialError:
            continue
        (n, p), found = trial.values.shape, []
        for _ in range(splits * (p >= 6 and len(frame) < 8000)):
            half = rng.permutation(p) < p / 2
            rest = trial.to_frame().loc[:, ~half]
            means = (rest - rest.mean()).mean(axis=1)
            try:
                blups = both_ways(trial.subset(np.ones(n, bool), half))
            except jaxge.TrialError:
                continue
            found += [[each.corr(means) for each in blups]] * bool(blups[1].std() > 1e-9)
        if found:
            own, alike = np.nanmean(found, 0)
            yield {"trial": name, "replicated": bool(trial.error_df), "own": own, "alike": alike}


def noisy_site(rng, replicates, noise):
    trials = (simulated.noisy_site(rng, replicates, noise) for _ in range(100))
    found = [[each.corr(truth) for each in both_ways(trial)] for trial, truth in trials]
    found = np.nan_to_num(found)
    return {"replicates": replicates, "noise": noise} | dict(
        zip(("own", "alike"), np.nanmean(found, 0), strict=True)
    )


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    show("defaults_noisy_site", [noisy_site(rng, r, noise) for r in (1, 2) for noise in (1, 5)])
    for trials, count, splits in ((training, 1, 3), (public, 4, 10)):
        name = f"defaults_{trials.__name__}"
        show(f"{name}_screen", [as_they_stand(trials())])
        slips = pd.DataFrame(planted(trials(), rng, count))
        show(f"{name}_slips", slips.groupby("slip")["held"].agg(["mean", "size"]).reset_index())
        show(
            f"{name}_slips_by_trial",
            slips.groupby("trial")["held"].mean().nsmallest(8).reset_index(),
        )
        gains = pd.DataFrame(held_out(trials(), rng, splits)).eval("gain = own - alike")
        show(
            f"{name}_errors",
            gains.groupby("replicated")["gain"]
            .agg(["mean", "sem", "min", "max", "size"])
            .reset_index(),
        )
