"""Published figures are as quoted in the help pages of agridat and geneticae."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxge
from tests.support import real, table

KEY = jax.random.key(0)


def test_wheat_gge_explains_78_percent_in_two_mega_environments():
    trial = real("wheat")
    fit = jaxge.gge(trial.values)
    assert round(100 * float(fit.shares[:2].sum())) == 78
    u, d, vt = np.linalg.svd(trial.values - trial.values.mean(0), full_matrices=False)
    assert_array_equal(fit.winners, (u[:, :2] * d[:2] @ vt[:2]).argmax(0))
    assert_array_equal(fit.mega_environments, pd.factorize(np.asarray(fit.winners))[0])


@pytest.mark.parametrize(
    ("model", "published"),
    [("ammi", [0, 0.156, 0.272, 0.046, 0.111]), ("gge", [0, 0.296, 0.148, 0.047, 0.285])],
)
def test_bootstrap_of_forkman_and_piepho(model, published):
    result = jaxge.ammi_bootstrap(KEY, real("cornelius.maize").values, samples=10_000, model=model)
    assert_allclose(result.p_value, published, atol=0.015)


def test_digbys_joint_regression():
    trial = real("digby.jointregression")
    order = np.argsort(trial.genotypes)
    slopes = np.array([0.953, 0.739, 1.082, 1.024, 1.142, 0.877, 1.089, 0.914, 1.196, 0.947])
    assert_allclose(
        jaxge.joint_regression(trial.values).slopes[order], slopes / slopes.mean(), atol=0.002
    )
    constants = np.array([3.272, 3.268, 4.051, 3.724, 3.641, 3.195, 3.232, 3.268, 3.749, 3.179])
    effects = jaxge.ammi(jaxge.em_ammi(trial.values, rank=0).completed).genotype_effects
    assert_allclose(effects[order], constants - constants.mean(), atol=0.001)


def test_anova_matches_statsmodels():
    import statsmodels.api as sm

    plots = table((6, 4))[..., None] + np.random.default_rng(0).normal(size=(6, 4, 3))
    frame = pd.Series(
        plots.ravel(),
        pd.MultiIndex.from_product(map(range, plots.shape), names=["gen", "env", "rep"]),
        name="y",
    ).reset_index()
    expected = sm.stats.anova_lm(sm.formula.ols("y ~ C(gen) * C(env) + C(env):C(rep)", frame).fit())
    trial = jaxge.read_trial(frame)
    options = {
        "error_variance": trial.error_variance,
        "error_df": trial.error_df,
        "replicates": trial.mean_replicates,
    }
    anova = jaxge.ammi_anova(trial.values, **options)
    for line, (_, row) in zip(anova[:3], expected.iterrows(), strict=False):
        assert_allclose(
            [line.df, line.sum_of_squares, line.f, line.p_value],
            row[["df", "sum_sq", "F", "PR(>F)"]],
        )
    assert_array_equal([anova.terms.df, anova.residuals.df], [[7, 5, 3], [15, 8, 3]])
    assert_allclose(anova.terms.sum_of_squares.sum(), anova.interaction.sum_of_squares)
    assert_array_equal(
        jaxge.ammi_anova(trial.values, imputed=4, **options).residuals.df, [11, 4, 0]
    )


def test_ammi_rebuilds_the_table_with_fixed_signs_and_batches():
    x = table()
    fit, turned = jaxge.ammi(x), jaxge.ammi(x[::-1, ::-1])
    assert_allclose(fit.fitted(4), x)
    assert_allclose(turned.genotype_scores[::-1], fit.genotype_scores, atol=1e-9)
    assert_allclose(fit.environment_scores.max(0), np.abs(fit.environment_scores).max(0))
    assert_allclose(jax.vmap(jaxge.ammi)(np.stack([x, 2 * x])).fitted(1)[1], 2 * fit.fitted(1))
    with pytest.raises(ValueError, match="must be complete"):
        jaxge.ammi(np.where(x > 12, np.nan, x))


@pytest.mark.parametrize("centring", ["environment", "double", "global", "none"])
def test_gge_rebuilds_the_table(centring):
    x = table()
    fit = jaxge.gge(
        x, rank=5, centring=centring, scaling="sd", partition="genotype", lower_is_better=True
    )
    assert_allclose(fit.fitted, x)
    assert_array_equal(fit.winners, x.argmin(0))
    assert_allclose(np.linalg.norm(fit.genotype_scores, axis=0), fit.singular_values, atol=1e-12)


def test_stability_from_the_definitions():
    x = real("huehn.wheat").values
    (n, p), result, index = x.shape, jaxge.stability(x, error_variance=2.0), x.mean(0)
    (slope, _), squares = np.polyfit(index, x.T, 1, full=True)[:2]
    assert_allclose([result.slope, result.deviation], [slope, squares / (p - 2) - 2])
    assert_allclose(result.ecovalence, (x - index).var(1) * p)
    # Shukla's variance is Grubbs's estimator, from the variances of pairwise differences.
    pairs = (x[:, None] - x).var(2, ddof=1)
    assert_allclose(result.shukla, (pairs.sum(1) - pairs.sum() / 2 / (n - 1)) / (n - 2))
    assert_allclose(result.superiority, np.square(x.max(0) - x).sum(1) / (2 * p))
    u, d, _ = np.linalg.svd(x - index - x.mean(1, keepdims=True) + x.mean())
    scores = u[:, :2] * np.sqrt(d[:2])
    assert_allclose(result.asv, np.hypot((d[0] / d[1]) ** 2 * scores[:, 0], scores[:, 1]))
    assert_allclose(result.waas, np.average(np.abs(scores), 1, d[:2] ** 2))


def test_chances_count_draws_and_share_ties():
    draws = np.array([[[3.0, 1], [2, 1], [0, 0]], [[1, 1], [2, 1], [0, 0]]])
    result = jaxge.rank_chances(draws, top=2)
    assert_allclose([result.best, result.top], [[0.5, 0.5, 0], [1, 1, 0]])
    assert_allclose(result.best_in_environment, [[0.5, 0.5], [0.5, 0.5], [0, 0]])
    assert_allclose(jaxge.rank_chances(draws, lower_is_better=True).best, [0, 0, 1])
    noisy = jaxge.rank_chances(draws, key=KEY).best
    assert 0 < noisy[2] < 0.2
    assert_allclose(noisy.sum(), 1)


def test_only_the_uncertain_genotype_gets_a_wide_region():
    draws = np.repeat(table((20, 6))[None], 50, 0)
    draws[:, 3, 2] += np.random.default_rng(0).normal(size=50)
    sizes = np.trace(jaxge.aligned_scores(draws).genotypes.covariance, axis1=1, axis2=2)
    assert sizes[3] > 5 * np.median(sizes)
    means = jaxge.pooled_means(draws)
    assert_allclose(
        means.between, np.where(np.arange(20) == 3, draws[:, 3, 2].var(ddof=1) / 36, 0), atol=1e-12
    )


def test_stability_says_what_two_environments_cannot_give():
    with pytest.warns(jaxge.TrialWarning, match="deviation.*third environment.*ASV"):
        result = jaxge.stability(table()[:, :2])
    assert [name for name, a in result._asdict().items() if np.isnan(a).any()] == [
        "deviation",
        "asv",
    ]
