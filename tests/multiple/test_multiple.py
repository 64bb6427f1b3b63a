import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxge
from experiments import printed
from tests.support import WIDE, mask, real, table

KEY = jax.random.key(0)


@pytest.mark.parametrize("name", ["eucalyptus", "barley"])
def test_2016_variance_between_draws(name):
    x, schemes = real(name).values, ["gnorm", "gadd", "glr"]

    def between(key, observed):
        draws = jaxge.gabriel_mi(key, x, observed, scheme=schemes, rank=1, draws=50).draws
        return jax.vmap(lambda d: jaxge.metrics.accuracy(x, d, ~observed).vb)(draws)

    result = jax.jit(jax.vmap(between))(
        jax.random.split(KEY, 100), jaxge.masks.draw(KEY, x, rate=0.1, count=100)
    )
    assert_allclose(
        result.mean(0), [printed.MULTIPLE[name][scheme][0][0] for scheme in schemes], rtol=0.03
    )


def test_gcv_draws_fill_their_interval_on_a_wide_table():
    x, observed = table(WIDE), mask(WIDE)
    result = jaxge.gabriel_mi(
        KEY, x, observed, scheme=["gcv1", "gcv4"], draws=500, error_variance=0.05
    )
    error = np.sqrt(
        jaxge.cross_validate(jaxge.gabriel, x, observed, rank=int(result.rank)).rmse ** 2 - 0.05
    )
    assert_allclose(
        np.abs(result.draws - result.completed).max((1, 2, 3)),
        [0.5 * error, 1.96 * error],
        rtol=0.01,
    )
    assert_array_equal(result.draws[0, 7][observed], x[observed])


@pytest.mark.parametrize(
    "options", [{"draws": 1}, {"scheme": "gcv3"}, {"error_variance": -1}, {"penalty": -1.0}]
)
def test_bad_arguments(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        jaxge.gabriel_mi(KEY, table(), **options)


def test_gcv_draws_survive_a_lost_genotype():
    result = jaxge.gabriel_mi(KEY, table(), mask() & (np.arange(9) > 0)[:, None], rank=1)
    assert result.status == jaxge.Status.NOT_ESTIMABLE
    assert np.isfinite(result.draws).all()


def test_rubins_rules_by_hand():
    pooled = jaxge.pool([1.0, 2, 3], [2.0, 2, 2], complete_df=17)
    # Total 2 + 4/3, of which 0.4 is missing: 12.5 and 9.18 degrees of freedom combine.
    assert_allclose(
        [pooled.std_error**2, pooled.missing_share, pooled.df],
        [10 / 3, 0.4, 1 / (1 / 12.5 + 1 / 9.18)],
    )
    assert_allclose(jaxge.pool([1.0, 1], [1.0, 1]).interval(), [1 - 1.959964, 1 + 1.959964])


def test_proper_draws_match_the_standard_errors_and_move_together():
    x = np.array(jaxge.synthetic_trial(KEY, 10, 5, rank=0, genotype_sd=2.0, noise=1.0).table)
    x[0, 1:] = np.nan
    result = jaxge.multiple_impute(KEY, x, draws=100)
    draws = np.asarray(result.draws)
    assert_array_equal(draws[:, 1:], np.broadcast_to(x[1:], (100, 9, 5)))
    assert_allclose(result.completed, jaxge.impute(x).completed)
    assert_allclose(draws[:, 0, 1:].std(0), result.std_error[0, 1:], rtol=0.3)
    assert np.corrcoef(draws[:, 0, 1:].T)[np.triu_indices(4, 1)].mean() > 0.2


def test_a_statistic_is_pooled_by_rubins_rules():
    # The means are 1, 2 and 6, so between is 7; each variance is 2.
    draws = np.array([1.0, 2, 6])[:, None, None] + np.array([[-1, 1], [1, -1]])
    pooled = jaxge.pool_statistic(lambda x: (x.mean(), 2 * x.var()), draws, complete_df=10)
    share = (4 / 3 * 7) / (2 + 4 / 3 * 7)
    df = 1 / (share**2 / 2 + 13 / (10 * 11 * (1 - share)))
    assert_allclose(pooled, [3, (2 + 4 / 3 * 7) ** 0.5, df, 2, 7, share])
