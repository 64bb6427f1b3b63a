import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxge
from jaxge import Status
from jaxge.mixed import truncated
from tests.support import families, real

KEY = jax.random.key(0)
DOSAGES, X = families()
KINSHIP = np.asarray(jaxge.kinship(DOSAGES))
SEEN = np.random.default_rng(1).random(X.shape) < 0.6
SEEN[np.arange(40), np.arange(40) % 4] = True


def error(found, hidden, x=X):
    return np.linalg.norm((found.completed - x)[hidden])


@pytest.mark.parametrize(("low", "high"), [(-1e4, -1), (-1, 0.5), (8, 1e4), (-1e4, -30), (5, 5.1)])
def test_truncated_normals_in_float32_match_scipy(low, high):
    exact, limits = stats.truncnorm(low, high), jnp.float32([low, high])
    assert_allclose(truncated.moments(*limits), exact.stats(), rtol=0.02)
    shares = np.float32([0.01, 0.5, 0.99])
    drawn = np.sort(truncated.quantile(*limits, shares))
    assert_allclose(drawn, exact.ppf(shares), atol=0.02 * exact.std())


def test_the_lowest_values_are_found_and_drawn_within_their_limits():
    x = real("huehn.wheat").values.astype(np.float32)
    seen = np.asarray(jaxge.masks.below_quantile(x, 0.2))
    upper = np.where(seen, x, np.inf).min(0)
    found = jaxge.multiple_impute(KEY, x, seen, censored=(None, upper))
    assert error(found, ~seen, x) < 0.5 * error(jaxge.additive(x, seen), ~seen, x)
    assert np.mean(np.abs(found.completed - x)[~seen] < 1.96 * found.std_error[~seen]) > 0.85
    for limit in (upper, upper - 20 * x.std()):
        draws = jaxge.multiple_impute(KEY, x, seen, censored=(None, limit)).draws
        assert ((draws <= limit) | seen).all()
        assert (draws.std(0)[~seen] > 0).all()
    many = jaxge.multiple_impute(KEY, x, seen, censored=(None, upper), draws=1000)
    z = (many.draws - many.completed)[:, ~seen] / many.std_error[~seen]
    assert_allclose([z.mean(), z.std()], [0, 1], atol=0.05)


def test_limits_mix_with_ordinary_holes_and_have_a_gradient():
    x, hole = X[:9], ~SEEN[:9]
    upper = np.where(hole & (np.arange(4) < 2), x + 0.1, np.nan)

    def completed(upper):
        return jaxge.impute(x, ~hole, censored=(None, upper)).completed

    found, slope = jax.jvp(completed, (upper,), (np.ones_like(x),))
    assert not (found > upper).any()
    assert_allclose(slope, (completed(upper + 1e-5) - completed(upper - 1e-5)) / 2e-5, atol=1e-6)
    assert_allclose(completed(np.nan * upper), jaxge.impute(x, ~hole).completed)
    absent = jax.make_jaxpr(lambda x: jaxge.impute(x, censored=(None, None), kinship=None))(x)
    assert str(absent) == str(jax.make_jaxpr(jaxge.impute)(x))


def test_van_radens_matrix_for_any_ploidy_and_missing_calls():
    for ploidy in (2, 4):
        calls = DOSAGES * ploidy / 2
        calls[0, :5] = np.nan
        p = np.nanmean(calls, 0) / ploidy
        z = np.nan_to_num(calls - ploidy * p)
        assert_allclose(jaxge.kinship(calls), z @ z.T / (ploidy * p @ (1 - p)), atol=1e-12)


def test_relatives_help_and_strangers_do_no_harm():
    order = np.random.default_rng(0).permutation(40)
    plain = error(jaxge.impute(X, SEEN), ~SEEN)
    assert error(jaxge.impute(X, SEEN, kinship=KINSHIP), ~SEEN) < 0.9 * plain
    assert error(jaxge.impute(X, SEEN, kinship=KINSHIP[order][:, order]), ~SEEN) < 1.05 * plain


def test_untested_genotypes_and_separate_groups_are_predicted():
    new = (np.arange(40) % 5 == 0)[:, None] & np.ones(4, bool)
    found = jaxge.impute(X, ~new, kinship=KINSHIP)
    assert found.status == Status.CONVERGED
    assert error(found, new) < 0.7 * np.linalg.norm((X - X[~new[:, 0]].mean(0))[new])
    assert 0.6 < np.std((found.completed - X)[new] / found.std_error[new]) < 1.4
    apart = np.arange(40)[:, None] % 2 == np.arange(4) % 2
    assert jaxge.impute(X, apart, kinship=KINSHIP).status == Status.CONVERGED
    assert jaxge.impute(X, apart, kinship=np.eye(40)).status == Status.NOT_ESTIMABLE


def test_kernels_batch_and_have_a_gradient():
    def loss(x, seen):
        return jaxge.impute(x, seen, kinship=KINSHIP).completed.std()

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(loss), (None, 0)))(X, SEEN[None])
    step = np.random.default_rng(0).normal(size=X.shape) * 1e-5
    assert_allclose(values[0], loss(X, SEEN))
    assert_allclose((slopes * step).sum(), (loss(X + step, SEEN) - loss(X - step, SEEN)) / 2, 1e-3)
    assert_array_equal(slopes[0][~SEEN], 0)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"kinship": KINSHIP[:5]}, "not square"),
        ({"kinship": np.triu(KINSHIP)}, "not symmetric"),
        ({"kinship": 1 - np.eye(40)}, "not positive semi-definite"),
        ({"environment_kernel": np.eye(3)}, "each of the 4 environments"),
        ({"censored": (2, 1)}, "lower below upper"),
        ({"censored": (None, np.ones(3))}, "one for each environment"),
        ({"bounds": (None, np.ones(3))}, "one for each environment"),
    ],
)
def test_what_cannot_be_used_is_named(options, words):
    with pytest.raises(ValueError, match=words):
        jaxge.impute(X, SEEN, **options)


def test_rounding_is_forgiven_and_too_many_genotypes_are_refused():
    rounded, exact = (jaxge.impute(X, SEEN, kinship=k) for k in (KINSHIP.round(2), KINSHIP))
    assert_allclose(rounded.completed, exact.completed, atol=0.1 * X.std())
    with pytest.raises(ValueError, match="past the limit"):
        jaxge.impute(np.ones((10_001, 2)), kinship=np.broadcast_to(1.0, (10_001, 10_001)))


def test_moving_the_data_and_their_limits_moves_the_holes_as_far():
    x, seen = X[:9], SEEN[:9]

    def completed(shift, stretch):
        limit = stretch * (x.min(0) - 1) + shift
        return jaxge.impute(stretch * x + shift, seen, censored=(None, limit)).completed

    by_shift, by_stretch = jax.jit(jax.jacfwd(completed, (0, 1)))(0.0, 1.0)
    assert_allclose(by_shift, 1, atol=1e-9)
    assert_allclose(by_stretch, completed(0.0, 1.0), atol=1e-8)


def test_bounds_and_limits_that_leave_no_value_fail():
    x, seen, none = X[:9], SEEN[:9], (-np.inf, np.inf)

    def run(bounds, censored):
        return jaxge.impute(x, seen, bounds=bounds, censored=censored)

    traced = jax.jit(run)
    assert traced((0.0, 20.0), (20.0, np.inf)).status == Status.CONVERGED
    for given in [
        ((20.0, 0.0), none),
        ((np.nan, 20.0), none),
        (none, (20.0, 0.0)),
        (none, (np.inf, np.inf)),
        ((10.0, np.inf), (-np.inf, 5.0)),
        ((-np.inf, 10.0), (15.0, np.inf)),
    ]:
        failed = traced(*given)
        assert (failed.status, failed.converged) == (Status.NON_FINITE, False)
        assert np.isnan(failed.completed[~seen]).all()
        with pytest.raises(ValueError, match="lower below upper"):
            run(*given)
    draw = jax.jit(lambda bounds: jaxge.multiple_impute(KEY, x, seen, bounds=bounds, draws=2))
    assert np.isnan(draw((20.0, 0.0)).draws[:, ~seen]).all()


def test_a_kernel_that_is_closed_over_is_checked_under_jit():
    with pytest.raises(ValueError, match="not symmetric"):
        jax.jit(lambda x: jaxge.impute(x, kinship=np.triu(KINSHIP)))(X)


def test_a_traced_kernel_that_is_no_covariance_fails():
    status = jax.jit(lambda k: jaxge.impute(X, kinship=k).status)
    variances = np.diagonal(KINSHIP)
    distances = variances[:, None] + variances - 2 * KINSHIP
    assert status(KINSHIP) == Status.CONVERGED
    assert {int(status(k)) for k in (np.triu(KINSHIP), -KINSHIP, distances)} == {Status.NON_FINITE}


def test_locations_and_years_lead_toward_the_predictor_that_knows_the_variances():
    rng, n = np.random.default_rng(0), 30
    location, year = np.divmod(np.arange(18), 3)
    same_location, same_year = (np.equal.outer(own, own) for own in (location, year))
    covariance = 1 + same_location + 0.3 * same_year + 0.3 * np.eye(18)
    x = rng.normal(size=18) + rng.multivariate_normal(
        np.zeros(18), covariance, n, method="cholesky"
    )
    seen = rng.random(x.shape) < 0.6
    # Henderson's predictor, with a fixed mean for each environment.
    v, design, kept = np.kron(np.eye(n), covariance), np.tile(np.eye(18), (n, 1)), seen.ravel()
    precision, y = np.linalg.inv(v[kept][:, kept]), x[seen]
    means = np.linalg.solve(*(design[kept].T @ precision @ a for a in (design[kept], y)))
    best = design @ means + v[:, kept] @ precision @ (y - design[kept] @ means)
    floor = np.linalg.norm(best[~kept] - x[~seen])

    def imputed(rows, **options):
        labels = [f"L{place} {when}" for place, when in zip(location, year, strict=True)]
        sides = {"locations": tuple(map(str, location)), "years": tuple(map(str, year))}
        trial = jaxge.Trial(np.where(seen, x, np.nan)[rows], list(map(str, rows)), labels, **sides)
        return trial.impute(**options)

    found, order = imputed(np.arange(n)), rng.permutation(n)
    without = error(imputed(np.arange(n), environment_kernel=None), ~seen, x)
    assert floor < error(found, ~seen, x) < without - (without - floor) / 4
    assert 0.8 < np.std((found.completed - x)[~seen] / found.std_error[~seen]) < 1.2
    assert_allclose(imputed(order).completed, found.completed[order], atol=1e-8)
