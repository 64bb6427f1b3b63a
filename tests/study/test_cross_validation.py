import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxge
from tests.reference import methods as reference
from tests.support import mask, table


def column_mean(x, observed):
    return jnp.where(observed, x, jnp.nanmean(x, 0))


def test_leave_one_out_on_a_table_with_holes():
    x, observed = table(), mask()
    found = jaxge.cross_validate(jaxge.em_ammi, np.where(observed, x, np.nan), rank=0)
    expected = np.full(x.shape, np.nan)
    for i, j in np.argwhere(observed):
        training = observed.copy()
        training[i, j] = False
        expected[i, j] = reference.em_ammi(x, training, rank=0).completed[i, j]
    assert_allclose(found.predicted, expected)
    assert_allclose(found.rmse, np.sqrt(np.nanmean((expected - x) ** 2)))
    assert (found.count, found.skipped, found.unconverged) == (42, 0, 0)
    assert jaxge.cross_validate(jaxge.em_ammi, x, observed, rank=0, max_iter=1).unconverged == 42


def test_a_users_method_never_sees_the_held_out_value():
    x = table()
    assert_allclose(jaxge.cross_validate(column_mean, x).predicted, (x.sum(0) - x) / 8)
    assert jaxge.cross_validate(column_mean, x, mask(), min_observed=4).skipped == 12


def test_one_value_a_row_of_a_square_table_is_not_broadcast_in_silence():
    square, row_means = table((5, 5)), lambda x, observed: jax.numpy.nanmean(x, 1)
    with pytest.warns(UserWarning, match="keepdims"):
        jaxge.cross_validate(row_means, square)
    with pytest.warns(UserWarning, match="keepdims"):
        jaxge.simulate(jax.random.key(0), square, row_means, count=2)
    with pytest.raises(TypeError, match=r"jax\.random\.key"):
        jaxge.simulate(0, square, row_means)


def test_results_and_sharded_tables_can_be_used_again():
    x = table((8, 4))
    found = jaxge.cross_validate(column_mean, x)
    assert_allclose(jaxge.metrics.pe(x, found.predicted, x == x), found.rmse)
    mesh = jax.sharding.Mesh(jax.devices(), ("rows",))
    sharded = jax.device_put(x, jax.NamedSharding(mesh, jax.P("rows")))
    assert_allclose(
        jaxge.em_svd(sharded, mask((8, 4))).completed,
        reference.em_svd(x, mask((8, 4))).completed,
        atol=1e-5,
    )


def test_repeated_folds_keep_the_table_connected():
    x, observed, key = table(), mask(), jax.random.key(0)
    observed[0] = np.arange(5) == 0
    found = jaxge.cross_validate(jaxge.em_ammi, x, observed, folds=5, repeats=2, key=key, rank=0)
    assert (found.count, found.skipped) == (2 * observed.sum() - 2, 2)
    held = np.array(jaxge.masks.partition(jax.random.fold_in(key, 1), observed, 5) == 3)
    held[0, 0] = False
    assert_allclose(
        found.repeats[1][held], reference.em_ammi(x, observed & ~held, rank=0).completed[held]
    )
    assert_array_equal(np.isnan(found.predicted)[1:], ~observed[1:])
    with pytest.raises(ValueError, match="key is needed"):
        jaxge.cross_validate(column_mean, x, folds=5)
