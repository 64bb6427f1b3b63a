"""On a labelled trial the default method's code runs on NumPy's arrays."""

import operator

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxge
from jaxge.default.plan import Plan
from jaxge.default.problem import Problem
from jaxge.posing.posed import Posed
from jaxge.trials.running import Run
from tests.support import compilations, mask, table


def dense():
    x = np.array(table())
    x[0, 0], weights = 1e4, np.random.default_rng(0).integers(1, 4, x.shape) * 1.0
    return x, np.array(mask()), {"weights": weights, "bounds": (8.0, np.inf)}


def programme():
    """Cohorts of 110 genotypes, each in a few environments of two years."""
    rng, years, cohorts = np.random.default_rng(0), np.arange(96) // 16, np.arange(550) // 110
    near = np.isin(years - cohorts[:, None], [0, 1])
    observed = near & (rng.random(near.shape) < 0.12)
    observed[np.arange(550), 16 * cohorts + np.arange(550) % 16] = observed[0] = True
    x = rng.normal(size=near.shape) + rng.normal(cohorts)[:, None] + rng.normal(size=96)
    return x, observed, {"years": years * 1.0}


def posed(x, observed, known):
    trial = jaxge.Trial(np.where(observed, x, np.nan), *(map(str, range(a)) for a in x.shape))
    return Posed(trial, Problem(trial.values, observed, **known), {})


@pytest.mark.parametrize("case", [dense, programme])
def test_it_compiles_nothing_and_gives_the_arrays_result(case):
    x, observed, known = case()
    given = posed(x, observed, known)
    assert bool(Plan.of(given.problem).listed) == (case is programme)
    with compilations() as compiled:
        found = Run.of(given, "impute", 2, any_draws=True).result(operator.call)
    assert not compiled
    model = jaxge.fit(x, observed, **known)
    assert_allclose(found.completed, model.completed, atol=1e-8)
    assert_allclose(found.std_error, model.std_error, atol=1e-8)
    assert_allclose(found.correlations, model.environment_correlations, atol=1e-8)


def test_its_draws_are_distributed_as_the_arrays_are():
    (x, observed, known), count = dense(), 4000
    ours = Run.of(posed(x, observed, known), "impute", count, any_draws=True).result(operator.call)
    theirs = jaxge.multiple_impute(jax.random.key(0), x, observed, draws=count, **known).draws
    assert (ours.draws[:, observed] == x[observed]).all()
    assert ours.draws[:, ~observed].min() >= 8
    a, b = (
        (draws - ours.completed)[:, ~observed] / ours.std_error[~observed]
        for draws in (ours.draws, np.asarray(theirs))
    )
    # Four standard errors of the difference of two means, and of two variances.
    assert_allclose(a.mean(0), b.mean(0), atol=4 * np.sqrt(2 / count))
    assert_allclose(np.cov(a.T), np.cov(b.T), atol=4 * np.sqrt(2 * 3 / count))


def test_without_draws_the_seed_is_not_used():
    trial = posed(*dense()).trial
    assert_allclose(trial.impute(seed=-1).completed, trial.impute().completed, 0)
