"""With no options, the design and the trait in a file reach the decision."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.anova import anova_lm

import jaxge
from jaxge.decision.precision import error_ratios
from jaxge.report import entries
from jaxge.report.anova import trial_anova
from tests.decision import simulated
from tests.support import FIXTURES, mask, table

pytestmark = pytest.mark.filterwarnings("ignore::jaxge.TrialWarning")
DESIGNS = FIXTURES / "inputs/designs"


def read(name, **options):
    return jaxge.read_trial(DESIGNS / f"{name}.csv", **options)


def test_blocks_and_standard_errors_need_no_flag():
    found, named = read("alpha_blocks"), read("alpha_blocks", block=["rep", "block"])
    assert_allclose(found.values, named.values, atol=1e-3)
    plain = pd.read_csv(DESIGNS / "alpha_blocks.csv").groupby(["genotype", "location"])["yield"]
    means = read("alpha_blocks", block=False).to_frame()
    assert_allclose(means, plain.mean().unstack().reindex_like(means))
    errors = pd.read_csv(DESIGNS / "standard_error_column.csv").dropna()["se"]
    weights = read("standard_error_column").weights
    assert_allclose(np.sort(weights[weights > 0]), np.sort(errors**-2))


def test_the_plot_is_the_unit():
    trial = read("plants_in_plots", trait="height")
    line = trial_anova(trial, trial.values).interaction
    assert_allclose([line.f, line.df, line.error_df], [1.18, 33, 44], atol=0.005)


def test_one_replicate_has_one_residual():
    frame = pd.read_csv(DESIGNS / "one_rep_blocks.csv")
    variances = jaxge.read_trial(frame).mixed_model().components["variance"]
    assert_allclose(variances[1:], [0.0849], atol=5e-5)
    effects = np.random.default_rng(0).normal(size=100)
    frame["yield"] += effects[frame.groupby(["location", "block"]).ngroup()]
    variances = jaxge.read_trial(frame).mixed_model().components["variance"]
    assert_allclose(variances.iloc[-1], 0.0849, atol=0.015)


@pytest.mark.parametrize("replicates", [1, 2])
def test_a_noisy_site_counts_for_little(replicates):
    rng, found = np.random.default_rng(0), []
    for _ in range(10):
        trial, truth = simulated.noisy_site(rng, replicates)
        without = trial.to_frame().drop(columns="E").mean(axis=1)
        found.append([trial.mixed_model().genotypes["blup"].corr(truth), without.corr(truth)])
    assert_allclose(*np.mean(found, 0), atol=0.02)


def test_error_variances_are_shrunk():
    df = np.full(200, 10.0)
    squares = np.random.default_rng(0).chisquare(df)
    assert np.log(error_ratios(squares, df)).std() < 0.2 * np.log(squares).std()
    assert error_ratios(np.array([0, 50, 50, 1250.0]), df[:4] * 5).argmax() == 3


def test_named_checks_keep_their_lead():
    trial, checks = read("strong_checks"), ["CheckA", "CheckB", "CheckC"]
    both = trial.mixed_model(checks=checks).genotypes["blup"], trial.to_frame().mean(axis=1)
    assert_allclose(*(a[checks].mean() - a.drop(checks).mean() for a in both), atol=1e-4)


def test_third_year_candidates_are_not_taken_for_checks():
    frame = pd.read_csv(DESIGNS / "programme.csv").replace(
        {"genotype": {"Check": "Old"}}, regex=True
    )
    trial = jaxge.read_trial(frame)
    assert entries.likely_checks(trial, pd.Index(trial.genotypes)) == []


def test_a_programmes_anova_is_that_of_its_plots():
    trial, frame = read("programme"), pd.read_csv(DESIGNS / "programme.csv").dropna()
    fit = smf.ols(
        "Q('yield') ~ site + genotype", frame.assign(site=frame.location + frame.year.astype(str))
    ).fit()
    expected = anova_lm(fit)["sum_sq"].to_numpy()
    noise = np.random.default_rng(0).normal(size=trial.values.shape)
    found = trial_anova(trial, np.where(trial.observed, trial.values, noise))
    assert_allclose(
        [found.environments.sum_of_squares, found.genotypes.sum_of_squares], expected[:2]
    )
    within = found.replicates.sum_of_squares + trial.error_variance * trial.error_df
    assert_allclose(found.terms.sum_of_squares.sum() + within, expected[2])
    assert trial.mixed_model().genotypes["waasb"].isna().all()


def test_the_array_anova_takes_a_mask():
    x, seen = table(), mask()
    rows, columns = np.nonzero(seen)
    cells = pd.DataFrame({"y": x[seen], "g": rows, "e": columns})
    expected = anova_lm(smf.ols("y ~ C(e) + C(g)", cells).fit())
    found = jax.jit(lambda a, b: jaxge.ammi_anova(a, imputed=b))(x, ~seen)
    lines = found.environments, found.genotypes, found.interaction
    assert_allclose([line[:2] for line in lines], expected[["sum_sq", "df"]], rtol=1e-4)
    whole = jaxge.ammi_anova(x, imputed=seen & False).terms.sum_of_squares
    assert_allclose(whole, jaxge.ammi_anova(x).terms.sum_of_squares, rtol=1e-3)


def test_intervals_by_location_hold():
    rng, held = np.random.default_rng(0), []
    for _ in range(20):
        trial, truth = simulated.locations_in_years(rng)
        rows = trial.mixed_model().location_intervals
        truth = truth.reindex(rows.index)
        lasting = truth["lasting"].between(rows["low"], rows["high"])
        held.append([lasting, truth["future"].between(rows["future_low"], rows["future_high"])])
    assert_allclose(np.mean(held, (0, 2)), 0.95, atol=0.02)


@pytest.mark.thorough
def test_bounds_truncate():
    x, seen = table(), mask()
    free = jaxge.impute(x, seen)
    mean, sd = (np.asarray(a)[~seen] for a in (free.completed, free.std_error))
    lower = float(mean.min())
    expected = stats.truncnorm((lower - mean) / sd, np.inf, mean, sd)
    found = jaxge.multiple_impute(jax.random.key(0), x, seen, draws=500, bounds=(lower, None))
    assert_allclose(found.completed[~seen], expected.mean(), rtol=1e-4)
    assert_allclose(found.std_error[~seen], expected.std(), rtol=1e-3)
    assert_allclose(found.draws[:, ~seen].std(0), expected.std(), rtol=0.12)
    assert (found.draws[:, ~seen] > lower).all()
    slopes = jax.grad(
        lambda a: sum(map(jnp.sum, jaxge.impute(a, seen, bounds=(lower, None))[::4]))
    )(x)
    assert np.isfinite(slopes).all()


@pytest.mark.thorough
def test_a_disease_keeps_its_scale_and_its_better_end():
    scores = read("rust_score")
    draws = scores.impute(draws=50).draws
    assert (draws.min(), draws.max() <= 9) == (1, True)
    with pytest.raises(jaxge.TrialError, match="--higher-is-better"):
        jaxge.report_tables(scores)
    assert scores.mixed_model().genotypes["waasby"].isna().all()
    percentages = read("disease_percent")
    kept = jaxge.report_tables(percentages)["decision"].query("keep")
    assert (percentages.to_frame().mean(axis=1).rank(pct=True)[kept.index] < 0.5).all()
    assert kept["low"].min() >= 0


@pytest.mark.thorough
def test_a_cell_with_a_huge_error_does_not_rule_ammi():
    x = jaxge.read_trial(DESIGNS / "clean.csv").values

    def interaction(value, error):
        values, weights = x.copy(), np.full(x.shape, 25.0)
        values[0, 0], weights[0, 0] = value, error**-2
        trial = jaxge.Trial(values, range(30), range(8), weights=weights)
        return jaxge.report_tables(trial)["anova"].loc["Interaction", "sum_of_squares"]

    assert_allclose(interaction(40, 30), interaction(np.nanmean(x[:, 0]), 30), rtol=0.01)


def test_a_residual_of_zero_beside_interactions_gives_blups():
    rng, place, year = np.random.default_rng(0), [0, 1, 1, 2], [0, 1, 2, 0]
    x = 9 + rng.normal(size=(16, 1)) + rng.normal(size=(16, 3))[:, place]
    x += rng.normal(size=(16, 3))[:, year]
    trial = jaxge.Trial(x, range(16), range(4), locations=place, years=year)
    assert trial.mixed_model().genotypes["blup"].corr(trial.to_frame().mean(axis=1)) > 0.95
