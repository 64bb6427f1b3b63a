import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxge
from tests.support import FIXTURES, TALL, WIDE, mask, table

KEY = jax.random.key(0)


def test_a_smaller_network_trains_saves_and_serves(tmp_path):
    start, x, observed = jaxge.network.initial(KEY, depth=2, width=6), table(), mask()
    untrained = jaxge.impute(x, observed, params=start)
    assert untrained.iterations == 2
    assert_allclose(untrained.completed, jaxge.additive(x, observed).completed)

    def programme(key):
        return jaxge.synthetic_programme(key, years=3, sites=2, cohort=4, checks=1)

    trained = jaxge.train_imputer(KEY, programme, params=start, steps=30, batch=8)
    assert_allclose(trained.held_out_losses[0], 1, atol=1e-3)
    assert trained.gain > 0
    jaxge.save_params(tmp_path / "small", trained.params)
    assert np.load(tmp_path / "small")["version"] == 2
    jax.tree.map(assert_array_equal, jaxge.load_params(tmp_path / "small"), trained.params)
    with pytest.raises(jaxge.ParamsError, match="shape"):
        jaxge.impute(x, params=start | {"row_in": jaxge.network.shipped()["row_in"]})


def test_files_of_both_versions(tmp_path):
    x, observed, params = table(), mask(), jaxge.load_params(FIXTURES / "params_v2.npz")
    result = jaxge.impute(x, observed, params=params)
    assert result.iterations == 2
    assert_allclose(result.completed, jaxge.additive(x, observed).completed)
    jaxge.save_params(tmp_path / "shipped", jaxge.network.shipped())
    assert np.load(tmp_path / "shipped")["version"] == 1


@pytest.mark.parametrize("shape", [TALL, WIDE])
def test_the_ridge_layer_is_a_regression_for_each_cell(shape):
    z, penalties = np.random.default_rng(0).normal(size=(2, *shape)), np.array([0.5, 4])
    predicted = np.asarray(jaxge.network.ridge_layer(z, penalties))
    for k, i, j in np.ndindex(z.shape):
        others = np.delete(z[k], i, 0)
        a, column, row = np.delete(others, j, 1), others[:, j], np.delete(z[k, i], j)
        slopes = np.linalg.solve(a.T @ a + penalties[k] * np.eye(a.shape[1]), a.T @ column)
        assert_allclose(predicted[k, i, j], row @ slopes)


def test_the_features_are_free_of_units_and_the_baseline_is_in_them():
    x, observed = table(), mask()
    features, baseline = jaxge.network.features(x, observed)
    again, scaled = jaxge.network.features(np.where(observed, 1000 * x - 5, np.nan))
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-9), features, again)
    assert_allclose(scaled.error_unit, 1000 * baseline.error_unit)
    assert_allclose(baseline.fit[~observed], jaxge.additive(x, observed).completed[~observed])
