from functools import partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxge
from jaxge import masks, metrics
from tests.support import table

KEY, FULL = jax.random.key(0), np.ones((30, 6))


@pytest.mark.parametrize("rate", [0.5, 0.37])
def test_every_design_spends_its_plots_evenly(rate):
    for design in (masks.balanced, masks.common_checks, masks.overlapping):
        sown = np.asarray(design(KEY, FULL, rate))
        assert sown.sum() == round((1 - rate) * 180)
        assert np.ptp(sown.sum(0)) <= 1
        assert np.ptp(sown.sum(1)[sown.sum(1) < 6]) <= 1
        assert (sown != design(jax.random.key(1), FULL, rate)).any()


def test_what_sets_the_designs_apart():
    sown = np.asarray(masks.balanced(KEY, FULL, 0.5), int)
    # In a perfect design, each pair of environments would share 30 * 3 / 15 genotypes.
    assert np.abs((sown.T @ sown)[np.triu_indices(6, 1)] - 6).max() <= 1
    checked = np.asarray(masks.common_checks(KEY, FULL, 0.5, checks=[4, 7]))
    assert np.flatnonzero(checked.all(1)).tolist() == [4, 7]
    assert masks.overlapping(KEY, FULL, 0.5, overlap=0.4).all(1).sum() == 0.4 * 15
    assert masks.overlapping(KEY, FULL, 0.5, overlap=1.0).any(1).all()
    with pytest.raises(ValueError, match="need more plots"):
        masks.common_checks(KEY, FULL, 0.5, checks=16)


def test_the_metrics_of_selection_by_hand():
    truth = np.outer([5.0, 4, 3, 2, 1], [1, 1])
    completed = truth[[0, 2, 1, 3, 4]]
    assert metrics.top_recovered(truth, completed, top=2) == 0.5
    assert metrics.realised_gain(truth, completed, top=2) == (5 + 3) / 2 - 3
    assert metrics.realised_gain(truth, completed, lower_is_better=True) == 2


def fill_with_zero(x, observed):
    return jax.numpy.where(observed, x, 0)


def test_a_scheme_sees_each_rate_and_may_be_made_estimable():
    def first_rows(key, x, rate):
        return np.arange(9)[:, None] + np.zeros(5) >= int(10 * rate)

    def run(**options):
        counted = {"hidden": lambda truth, completed, hidden: hidden.sum()}
        study = jaxge.simulate(
            KEY, table(), fill_with_zero, rates=[0.1, 0.3], count=2, metrics=counted, **options
        )
        return study.metrics["hidden"][0, :, 0].tolist()

    assert run(scheme=first_rows) == [5, 15]
    assert run(scheme=first_rows, estimable=True) == [4, 12]
    with pytest.raises(TypeError, match="what scheme returns must be boolean"):
        run(scheme=lambda key, x, rate: x)


def test_a_stack_takes_turns_and_a_function_makes_fresh_trials():
    first = {"first": lambda truth, completed, hidden: truth[0, 0]}
    run = partial(
        jaxge.simulate, KEY, methods=fill_with_zero, rates=[0.1, 0.2], count=5, metrics=first
    )
    stack = np.stack([table(seed=k) for k in range(3)])
    assert_array_equal(run(stack).metrics["first"][0, 1], stack[[0, 1, 2, 0, 1], 0, 0])
    fresh = partial(jaxge.synthetic_trial, genotypes=9, environments=5)
    found = run(fresh).metrics["first"][0]
    assert len(set(found[0])) == 5
    assert_allclose(found, run(fresh, block=2).metrics["first"][0, ::-1])
