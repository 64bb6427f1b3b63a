"""`jaxge.fit`: its parts, its density, its predictions and its draws."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats
from sklearn.covariance import LedoitWolf

import jaxge
from tests.support import families, mask, real, table

KEY, DF = jax.random.key(0), 10
X = table() + 0.4 * np.random.default_rng(1).normal(size=(9, 5))
ROWS = np.where(mask((4, 5)), table((4, 5)), np.nan)


@pytest.fixture(scope="module")
def model():
    return jaxge.fit(X, mask())


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


def predictive(model):
    return np.diag(model.population.estimation_variances) + np.asarray(model.environment_covariance)


def test_impute_and_its_draws_are_views_of_it(model):
    drawn = jaxge.multiple_impute(KEY, X, mask(), draws=3)
    for name, value in jaxge.impute(X, mask())._asdict().items():
        assert_allclose(getattr(model, name), value, atol=1e-10)
    assert_allclose(model.sample(KEY, 3), drawn.draws, atol=1e-10)
    assert_allclose(pickle.loads(pickle.dumps(model)).sample(KEY, 3), drawn.draws, atol=1e-10)


def test_the_parts_make_the_covariance_and_follow_the_unit_and_order(model):
    own = np.diag(model.specific_variances + model.noise_variances)
    assert_allclose(model.loadings @ model.loadings.T + own, model.environment_covariance)
    sds = np.sqrt(np.diag(model.environment_covariance))
    assert_allclose(
        model.environment_correlations * np.outer(sds, sds), model.environment_covariance
    )
    moved = jaxge.fit(50 * X[::-1, ::-1] + 3, mask()[::-1, ::-1])
    assert_allclose(moved.environment_means[::-1], 50 * model.environment_means + 3)
    assert_allclose(moved.loadings[::-1], 50 * model.loadings, atol=1e-7)
    assert_allclose(moved.genotype_effects[::-1], 50 * model.genotype_effects, atol=1e-7)
    assert_allclose(moved.scores[::-1], model.scores, atol=1e-8)
    assert_allclose(moved.cell_weights[::-1, ::-1], model.cell_weights, atol=1e-8)


def test_an_additive_table_gives_its_effects():
    g, e = np.arange(9.0) ** 1.5, np.array([1, 5, 2, 8, 3.0])
    model = jaxge.fit(np.add.outer(g, e), mask())
    assert_allclose(model.genotype_effects, g - g.mean(), atol=1e-6)
    assert_allclose(model.environment_means, e + g.mean(), atol=1e-6)
    assert_allclose(model.environment_covariance, g.var(ddof=1), rtol=1e-6)
    assert_allclose(model.predict(np.where(e > 4, 7 + e, np.nan)).completed, 7 + e, atol=1e-6)


def test_the_density_is_students_and_predictions_are_its_conditionals(model):
    mean, shape = np.asarray(model.environment_means), predictive(model)
    for row, found in zip(ROWS, model.log_prob(ROWS), strict=True):
        seen = ~np.isnan(row)
        t = stats.multivariate_t(mean[seen], shape[seen][:, seen] * (DF - 2) / DF, DF)
        assert_allclose(found, t.logpdf(row[seen]))
    i, j = np.argwhere(np.isnan(ROWS))[0]
    values = np.linspace(-60, 80, 4001)
    rows = np.where(np.arange(5) == j, values[:, None], ROWS[i])
    density, found = np.exp(model.log_prob(rows) - model.log_prob(ROWS)[i]), model.predict(ROWS)
    moments = [
        integrate.simpson(density * (values - found.completed[i, j]) ** k, values) for k in range(3)
    ]
    assert_allclose(moments, [1, 0, found.std_error[i, j] ** 2], atol=1e-6)
    assert_array_equal(found.completed[~np.isnan(ROWS)], ROWS[~np.isnan(ROWS)])


def test_a_row_with_no_values_or_a_bad_one_touches_no_other(model):
    rows = ROWS.copy()
    rows[0], rows[1] = np.nan, [np.inf, 1, np.nan, 1, 1]
    found = model.predict(rows)
    assert_allclose(found.completed[0], model.environment_means)
    assert_allclose(found.std_error[0] ** 2, np.diag(predictive(model)))
    assert np.isnan(found.completed[1, 2])
    assert_allclose(found.completed[2:], model.predict(ROWS).completed[2:])
    assert model.log_prob(rows)[0] == 0


def test_nothing_is_said_of_an_empty_environment_or_a_design_that_falls_apart():
    empty = jaxge.fit(X, mask() & (np.arange(5) != 2))
    found = empty.predict(np.where(np.arange(5) < 2, X[0], np.nan))
    for values in (empty.environment_means, found.completed, empty.noise_variances):
        assert_array_equal(np.isnan(values), np.arange(5) == 2)
    assert np.isnan(empty.log_prob(X[0]))
    apart = jaxge.fit(X, (np.arange(9) < 4)[:, None] == (np.arange(5) < 2))
    assert apart.status == jaxge.Status.NOT_ESTIMABLE
    assert np.isnan(apart.environment_covariance).all()
    assert np.isnan(apart.genotype_effects).all()


@pytest.mark.thorough
def test_padding_changes_no_part(model):
    padded = jaxge.fit(np.pad(X, (0, 2)), np.pad(mask(), (0, 2), constant_values=1), sizes=X.shape)
    assert_allclose(padded.environment_covariance[:5, :5], model.environment_covariance)
    assert_allclose(padded.genotype_effects, np.pad(model.genotype_effects, (0, 2)), atol=1e-9)
    assert_allclose(padded.log_prob(np.pad(ROWS, ((0, 0), (0, 2)))), model.log_prob(ROWS))
    genetic = padded.sample(KEY, 2, noise=False)[:, :9, :5]
    assert_allclose(genetic, model.sample(KEY, 2, noise=False), atol=1e-8)


@pytest.mark.thorough
def test_gradients_are_right_and_ignore_what_the_mask_hides():
    @jax.jit
    @jax.value_and_grad
    def loss(x):
        model = jaxge.fit(x, mask())
        genetic = model.sample(KEY, 1, noise=False)
        return model.log_prob(ROWS).sum() + model.predict(ROWS).std_error.sum() + genetic[0, 0, 0]

    x, move = np.where(mask(), X, np.nan), 1e-5 * np.random.default_rng(0).normal(size=X.shape)
    slope = loss(x)[1]
    assert_allclose((slope * move).sum(), (loss(x + move)[0] - loss(x - move)[0]) / 2, rtol=1e-5)
    assert not slope[~mask()].any()


@pytest.mark.thorough
def test_bounds_hold_for_new_genotypes_and_genetic_values():
    low = X.min() - 0.01
    model = jaxge.fit(X.astype(np.float32), mask(), bounds=(low, None))
    found = model.predict(np.float32([low - 9, np.nan, np.nan, low - 9, low - 9]))
    genetic = model.sample(KEY, 20, noise=False)
    assert found.completed.dtype == genetic.dtype == model.loadings.dtype == np.float32
    assert (found.completed[1:3] > low).all()
    assert genetic.min() >= np.float32(low)


@pytest.mark.thorough
def test_with_a_kinship_untested_genotypes_have_genetic_values():
    dosages, x = families()
    untested = np.arange(40) % 8 == 0
    model = jaxge.fit(np.where(untested[:, None], np.nan, x), kinship=jaxge.kinship(dosages))
    genetic = model.sample(KEY, 200, noise=False)
    assert rms((genetic.mean(0) - model.completed)[untested]) < 0.15 * rms(
        model.std_error[untested]
    )
    assert np.corrcoef(model.genotype_effects[untested], x[untested].mean(1))[0, 1] > 0.8
    assert_allclose(model.environment_means, x.mean(0), atol=0.2)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda model: model.predict(X.T), "last axis of the 5 environments"),
        (lambda model: model.log_prob(X, mask()[:3]), "observed must have the shape"),
        (lambda model: model.sample(KEY, 0), "count"),
        (lambda model: jax.tree.map(lambda a: jnp.stack([a, a]), model).predict(X), "jax.vmap"),
    ],
)
def test_what_cannot_be_used_is_named(model, call, words):
    with pytest.raises(ValueError, match=words):
        call(model)


@functools.cache
def simulated(fill):
    """200 trials of 58x8, with a main factor, two more of sd 0.5, and noise of variance 0.5."""
    rng = np.random.default_rng(7)
    loadings = rng.normal([1, 0, 0], [0.2, 0.5, 0.5], (200, 8, 3))
    signal = rng.normal(10, 2, (200, 1, 8)) + rng.normal(size=(200, 58, 3)) @ loadings.mT
    x = signal + 0.5**0.5 * rng.normal(size=signal.shape)
    observed = np.asarray(jaxge.masks.draw(KEY, x[0], rate=1 - fill, count=200, estimable=True))
    found = jax.device_get(_fits(jax.random.split(KEY, 200), x, observed))
    return x, signal, observed, loadings @ loadings.mT + 0.5 * np.eye(8), *found


@jax.jit
@jax.vmap
def _fits(key, x, observed):
    model = jaxge.fit(x, observed)
    return model, model.sample(key, 120), model.sample(key, 120, noise=False)


def within(draws, truth):
    low, high = np.quantile(draws, [0.025, 0.975], axis=1, method="weibull")
    return (low < truth) & (truth < high)


@pytest.mark.thorough
@pytest.mark.parametrize("fill", [0.8, 0.4, 0.3])
def test_draws_cover_the_interactions_mean_square_and_the_genetic_values(fill):
    def mean_square(a):
        a = a - a.mean(-1, keepdims=True)
        return a.var(-2).mean(-1)

    x, signal, observed, _, _, draws, genetic = simulated(fill)
    assert within(mean_square(draws), mean_square(x)).mean() > 0.85
    for cells in (observed, ~observed):
        assert 0.92 < within(genetic, signal)[cells].mean() < 0.98
    assert rms((genetic.mean(1) - signal)[observed]) < 0.9 * rms(x - signal)


@pytest.mark.thorough
def test_a_cell_that_was_censored_for_being_low_was_also_unlucky():
    x, signal = (a[:12] for a in simulated(0.8)[:2])
    limits = np.quantile(x, 0.3, axis=1, keepdims=True)

    @jax.vmap
    def genetic(x, limits):
        return jaxge.fit(x, x > limits, censored=(None, limits)).sample(KEY, 60, noise=False)

    draws = jax.jit(genetic)(x, limits)
    assert (
        abs((draws.mean(1) - signal)[x <= limits].mean()) < 0.4 * (signal - x)[x <= limits].mean()
    )
    assert within(draws, signal)[x <= limits].mean() > 0.9


@pytest.mark.thorough
def test_correlations_are_nearer_the_truth_than_the_completed_tables():
    def pairs(a):
        sds = np.sqrt(np.diagonal(a, 0, 1, 2))
        return (a / sds[:, None] / sds[..., None])[:, *np.triu_indices(8, 1)]

    *_, covariances, models, _, _ = simulated(0.4)
    fitted = pairs(np.asarray(models.environment_covariance)) - pairs(covariances)
    completed = pairs(np.array([np.cov(a.T) for a in models.completed])) - pairs(covariances)
    assert abs(fitted.mean()) < 0.06
    assert rms(fitted) < 0.75 * rms(completed)


@pytest.mark.thorough
def test_new_genotypes_of_a_real_trial():
    x, new = real("steptoe.morex.pheno").values, np.arange(152) % 3 == 0
    observed = (np.random.default_rng(0).random(x.shape) < 0.6) | ~new[:, None]
    model, holes = jaxge.fit(x, np.tile(~new, (16, 1)).T), ~observed[new]
    found, refit = model.predict(x[new], observed[new]), jaxge.fit(x, observed).completed[new]
    assert rms(found.completed - x[new]) < 1.03 * rms(refit - x[new])
    assert 0.92 < (abs(found.completed - x[new]) < 1.96 * found.std_error)[holes].mean() < 0.98
    peer = LedoitWolf().fit(x[~new])
    assert model.log_prob(x[new]).mean() > peer.score(x[new])
