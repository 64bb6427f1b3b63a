from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxge
from tests.study.saved import ADDITIVE, KEY, reference_errors, small
from tests.support import real, table


def noise(key):
    return jax.random.normal(key, (6, 5))


def guess(x, observed, key):
    return jnp.where(observed, x, noise(key))


def test_results_follow_the_masks_whatever_the_blocks_and_devices():
    study = small()
    assert_allclose(study.metrics["pe"][0, 1], reference_errors(rtol=1e-12))
    one_device = jax.make_mesh((1,), ("any",), devices=jax.devices()[:1])
    assert_allclose(small(block=7, mesh=one_device).metrics["pe"], study.metrics["pe"], rtol=1e-12)
    row = study.summary()[1]
    assert_allclose(
        [row.mean, row.sd],
        [np.mean(reference_errors(rtol=1e-12)), np.std(reference_errors(rtol=1e-12), ddof=1)],
    )


def test_failures_are_counted_and_shown():
    study = jaxge.simulate(KEY, table(), [partial(jaxge.em_svd, max_iter=2)], rates=0.6, count=40)
    row = study.summary()[0]
    assert row.failed == (study.status == jaxge.Status.NOT_ESTIMABLE).sum() > 0
    assert row.failed + row.unconverged == 40
    assert "unconverged" in str(study)


@pytest.mark.parametrize(
    "changes",
    [{"rates": [0.1, 1.2]}, {"scheme": "x"}, {"count": 0}, {"metrics": ["r2"]}, {"methods": {}}],
)
def test_bad_arguments(changes):
    with pytest.raises(ValueError, match=next(iter(changes))):
        small(**changes)


def test_2014_table_2():
    methods = {
        "em-svd": jaxge.em_svd,
        **ADDITIVE,
        "gabriel": partial(jaxge.gabriel, threshold=0.7, stop="published"),
        "dfmi": partial(jaxge.dfmi, threshold=0.7, rtol=1e-3, max_iter=12),
    }
    study = jaxge.simulate(
        KEY, real("eucalyptus").values, methods, rates=0.2, count=100, metrics=["nrmse"]
    )
    assert_allclose(
        [row.mean for row in study.summary()], [0.2649, 0.2661, 0.2757, 0.2774], atol=0.012
    )


@pytest.mark.parametrize(
    "derive",
    [
        lambda key: key,
        *(partial(lambda k, key: jax.random.split(key, 4)[k], k) for k in (1, 2)),
        lambda key: jax.random.split(jax.random.fold_in(key, 2))[0],
    ],
)
def test_no_scheme_reaches_the_keys_of_the_table_or_the_method(derive):
    def hidden_mean(table, hidden):
        return jnp.where(hidden, table, 0).sum() / 15

    study = jaxge.simulate(
        KEY,
        noise,
        guess,
        scheme=lambda key, x, rate: noise(derive(key)) > 0,
        rates=0.5,
        count=400,
        metrics={
            "table": lambda truth, _, hidden: hidden_mean(truth, hidden),
            "method": lambda _, completed, hidden: hidden_mean(completed, hidden),
            "both": lambda truth, completed, hidden: hidden_mean(truth * completed, hidden),
        },
    )
    # Each is a mean of some 6,000 numbers with sd 1. A shared key would give 0.8 or 1.
    assert_allclose([row.mean for row in study.summary()], 0, atol=4 / 6000**0.5)


def test_a_scheme_gets_the_key_of_its_masks_number():
    def count(truth, completed, hidden):
        return hidden.sum()

    def by_third_key(key, x, rate):
        return noise(jax.random.split(key, 3)[2]) > jax.scipy.stats.norm.ppf(rate)

    study = small(scheme=by_third_key, metrics={"hidden": count}, methods=guess)
    masks = [by_third_key(jax.random.fold_in(KEY, k), None, 0.2) for k in range(10)]
    assert_array_equal(study.metrics["hidden"][0, 1], (~np.array(masks)).sum((1, 2)))
