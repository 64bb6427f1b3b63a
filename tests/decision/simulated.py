"""Trials whose genotypes' true values are known, and how well a decision on them turns out."""

import jax
import numpy as np
import pandas as pd

import jaxge
from jaxge.report.decision import Field, decide
from jaxge.report.trend import genetic_trend
from jaxge.trials.analysing import analysed_with

N, P, TOP = 40, 6, 5


def _grown(rng, values, errors=0.7, interaction=None):
    interaction = rng.normal(size=(N, P)) if interaction is None else interaction
    levels = 20 + 2 * rng.normal(size=P)
    x = levels + values[:, None] + 0.8 * interaction + errors * rng.normal(size=(N, P))
    return x, levels.mean() + values


def plain(rng):
    x, truth = _grown(rng, rng.normal(size=N))
    return jaxge.Trial(x, range(N), range(P)), {}, truth


def unequal_errors(rng):
    errors = np.exp(rng.normal(size=(N, 1)) + 0.5 * rng.normal(size=(N, P)))
    x, truth = _grown(rng, rng.normal(size=N), errors)
    return jaxge.Trial(x, range(N), range(P), weights=errors**-2), {}, truth


def limits(rng):
    """The highest quarter of each environment is off the scale, so the best are seen least."""
    x, truth = _grown(rng, rng.normal(size=N))
    limit = x.mean(0) + 1
    trial = jaxge.Trial(np.where(x < limit, x, np.nan), range(N), range(P))
    return trial, {"censored": (limit, None)}, truth


def markers(rng):
    """Eight families, which also react alike to environments."""
    founders = np.repeat(rng.integers(2, size=(8, 100)), N // 8, 0)
    dosages = 2.0 * (founders ^ (rng.random((N, 100)) < 0.1))
    terms = 0.8 * dosages @ rng.normal(size=(100, 1 + P)) / 10 + 0.6 * rng.normal(size=(N, 1 + P))
    x, truth = _grown(rng, terms[:, 0], interaction=terms[:, 1:] - terms[:, 1:].mean(0))
    kinship = np.cov(dosages - dosages.mean(0))
    return jaxge.Trial(x, range(N), range(P)), {"kinship": kinship}, truth


def programme(rng, trend=0.3, **sizes):
    key = jax.random.key(rng.integers(2**31))
    grown = jax.device_get(jaxge.synthetic_programme(key, trend=trend, **sizes))
    x, (n, p) = np.where(grown.observed, grown.table, np.nan), grown.table.shape
    trial = jaxge.Trial(x, range(n), range(p), locations=grown.site, years=2000 + grown.year)
    return trial, {}, grown.values + (grown.signal - grown.values[:, None]).mean()


def outcomes(scenario, count, **settings):
    """For each trial: what the decision claims, and what was so."""
    rng, rows = np.random.default_rng(0), []
    for _ in range(count):
        trial, options, truth = scenario(rng, **settings)
        values, checks = analysed_with(trial, options).values, ["0", "1", "2", "3"]
        field = Field.of(trial, values.labels, checks, True, TOP)
        table = decide("BLUP", values, field, 1, (-np.inf, np.inf), None, rng).table
        table["truth"] = pd.Series(truth, trial.genotypes)
        places = table.query("candidate")["truth"].rank(ascending=False)
        kept = table.query("keep")
        row = {
            "chance_best": kept["chance_best"].iloc[0],
            "was_best": places.iloc[0] == 1,
            "chance_top": kept["chance_top"].mean(),
            "was_top": (places[:TOP] <= TOP).mean(),
            "chance_beats": kept["chance_beats_checks"].mean(),
            "did_beat": (kept["truth"] > table["truth"][checks].max()).mean(),
            "coverage": table["truth"].between(table["low"], table["high"]).mean(),
        }
        if trial.years:
            gain = genetic_trend(trial, values, checks).gain.iloc[0]
            lines = table.query("not check")
            true = np.polyfit(lines["first_year"].astype(float), lines["truth"], 1)[0]
            row |= {"trend_error": gain.estimate - true, "trend_held": gain.low < true < gain.high}
        rows.append(row)
    return pd.DataFrame(rows).astype(float)


def as_plots(y, **labels):
    """A long frame of an array, whose axes are named in order."""
    codes = np.indices(y.shape).reshape(y.ndim, -1)
    columns = {
        name: np.array(own)[at] for (name, own), at in zip(labels.items(), codes, strict=True)
    }
    return pd.DataFrame(columns | {"yield": y.ravel()})


def noisy_site(rng, replicates=2, noise=5):
    """One site of five has `noise` times the others' error."""
    values, errors = rng.normal(size=N), np.array([1, 1, 1, 1, noise])[:, None]
    cells = 60 + values[:, None] + 2 * rng.normal(size=5) + 0.5 * rng.normal(size=(N, 5))
    y = cells[..., None] + errors * rng.normal(size=(N, 5, replicates))
    frame = as_plots(y, gen=[f"G{i}" for i in range(N)], loc=list("ABCDE"), rep=range(replicates))
    return jaxge.read_trial(frame), pd.Series(values, frame["gen"].unique())


def locations_in_years(rng, replicates=2):
    """The trial, and the true values at each location: lasting, and in a further year."""
    lasting = 60 + rng.normal(size=(N, 1)) + 0.7 * rng.normal(size=(N, 5)) + rng.normal(size=5)
    cells = lasting[..., None] + 0.5 * rng.normal(size=(N, 1, 4)) + 0.6 * rng.normal(size=(N, 5, 4))
    y = cells[..., :3, None] + rng.normal(size=(N, 5, 3, replicates))
    y[rng.random((N, 5, 3)) < 0.2] = np.nan
    labels = {"gen": [f"G{i}" for i in range(N)], "loc": list("ABCDE"), "year": [2021, 2022, 2023]}
    frame = as_plots(y, **labels, rep=range(replicates))
    rows = pd.MultiIndex.from_product([labels["gen"], labels["loc"]])
    truth = pd.DataFrame({"lasting": lasting.ravel(), "future": cells[..., 3].ravel()}, rows)
    return jaxge.read_trial(frame, environment=["loc", "year"]), truth
