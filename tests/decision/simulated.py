"""Trials whose genotypes' true values are known, and how well a decision on them turns out."""

import jax
import numpy as np
import pandas as pd

import jaxge
from jaxge.decision.index import Criteria, index_of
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


def traits(rng, n=N, genetic=0.7, error=0.3, count=2, families=0, years=0, sd=1):
    """Traits x genotypes x environments, their levels, the true values, and options of the fit.

    Every pair of traits has these correlations; None draws one from -0.9 to 0.9. The first trait is
    the most heritable, and the last has the genetic `sd`. With `years`, a cohort enters in each,
    0.3 better than the last, and its best third in the first trait is grown for a second year.
    """
    genetic, error = (rng.uniform(-0.9, 0.9) if r is None else r for r in (genetic, error))

    def correlated(r, *shape):
        return rng.multivariate_normal(np.zeros(count), r + (1 - r) * np.eye(count), shape).T

    values, options, p = correlated(genetic, n), {}, P * max(years, 1)
    if families:
        family = np.arange(n) % families
        values = (values + correlated(genetic, families)[:, family]) / 2**0.5
        options = {"kinship": (np.equal.outer(family, family) + np.eye(n)) / 2}
    entry = np.arange(n) * years // n
    values = (values + 0.3 * entry) * np.r_[[1] * (count - 1), sd][:, None]
    levels = 20 + 2 * rng.normal(size=(count, 1, p))
    noise = np.r_[1.2, [1.8] * (count - 1)][:, None, None] * correlated(error, p, n)
    x = levels + values[..., None] + noise
    if years:
        age = np.arange(p) // P - entry[:, None]
        first = pd.Series(x[0][age == 0].reshape(n, P).mean(1))
        advanced = (first.groupby(entry).rank(pct=True) > 2 / 3).to_numpy()[:, None]
        grown = (age == 0) | (age == 1) & advanced | (np.arange(n) < 3)[:, None]
        x = np.where(grown, x, np.nan)
    return x, levels, values, options


def as_trials(x):
    """By the names a, b, c and so on. Each six environments are the sites of a year."""
    n, p = np.shape(x)[1:]
    when = {"locations": np.arange(p) % P, "years": 2000 + np.arange(p) // P} if p > P else {}
    return {
        name: jaxge.Trial(table, range(n), range(p), name, **when)
        for name, table in zip("abcdefghijkl", x, strict=False)
    }


def index_outcomes(count, weights=(1, 2), per_unit=True, lacking=0, derived=False, **settings):
    """For each trial with its last trait at half the sites: what the index claims, and what was so.

    The share `lacking` of the genotypes, the poorest in the first trait, have none of the last.
    With `derived`, the first trait comes again, and so does its sum with the last. The last trait
    must reach its population's mean, and the first stay under 1 above its own. The separate index
    sums each trait's own BLUPs.
    """
    rng, rows = np.random.default_rng(0), []
    for _ in range(count):
        x, levels, values, options = traits(rng, count=len(weights), **settings)
        unmeasured = np.arange(x.shape[2]) % P >= P // 2
        x[-1, :, unmeasured] = levels[-1, :, unmeasured] = np.nan
        x[-1, np.nanmean(x[0] - levels[0], 1).argsort()[: int(lacking * x.shape[1])]] = np.nan
        trials = as_trials([*x, x[0], x[0] + x[-1]] if derived else x)
        analyses = {name: analysed_with(trial, options) for name, trial in trials.items()}
        last, means = list(trials)[len(x) - 1], np.nanmean(levels, (1, 2))
        given = dict.fromkeys(trials, 0) | dict(zip(trials, weights, strict=False))
        criteria = Criteria(given, per_unit, {last: means[-1]}, {"a": means[0] + 1})
        index = index_of(analyses, criteria, rng)
        labels, genotypes = index.values.labels, trials["a"].genotypes
        sd = np.r_[[1] * (len(x) - 1), settings.get("sd", 1)]
        c = weights if per_unit else weights / sd / np.abs(weights).sum()
        truth = pd.Series(c @ (values - values.mean(1, keepdims=True)), genotypes)
        meets = pd.Series((values[-1] >= 0) & (values[0] <= 1), genotypes)
        field = Field.of(trials["a"], labels, ["0"], True, min(max(len(labels) // 8, 2), 10))
        table = decide("index", index.values, field, 1, (-np.inf, np.inf), None, rng).table
        kept, candidates = table.query("keep"), table.query("candidate").index
        own = pd.concat({k: each.model.genotypes["blup"] for k, each in analyses.items()}, axis=1)
        separate = (own - own.mean()).fillna(0) @ index.weights["per_unit"]
        likely = index.table["chance_meets_all"].nlargest(len(labels) // 3)
        rows.append(
            {
                "gain": truth[kept.index].mean() - truth[candidates].mean(),
                "separate_gain": truth[separate[candidates].nlargest(field.top).index].mean()
                - truth[candidates].mean(),
                "error": (table["estimate"] - truth)[candidates].var(),
                "separate_error": (separate - truth)[candidates].var(),
                "coverage": truth[table.index].between(table["low"], table["high"]).mean(),
                "chance_top": kept["chance_top"].mean(),
                "was_top": kept.index.isin(truth[candidates].nlargest(field.top).index).mean(),
                "chance_beats": kept["chance_beats_checks"].mean(),
                "did_beat": (truth[kept.index] > truth["0"]).mean(),
                "chance_meets": likely.mean(),
                "did_meet": meets[likely.index].mean(),
                "correlation": index.correlations("genetic").loc["a", last],
            }
        )
    return pd.DataFrame(rows)
