"""The distribution of the genotypes' values, against closed forms and simulated truth."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxge
from jaxge.mixed import truncated
from jaxge.trials.analysing import analysed_with
from tests.decision import simulated
from tests.support import FIXTURES, compilations

pytestmark = pytest.mark.filterwarnings("ignore::jaxge.TrialWarning")


def test_with_unequal_errors_and_holes_the_values_solve_hendersons_equations():
    rng = np.random.default_rng(1)
    whole = simulated.unequal_errors(rng)[0]
    (n, p), x = whole.values.shape, np.where(rng.random((40, 6)) < 0.9, whole.values, np.nan)
    analysis = analysed_with(jaxge.Trial(x, range(n), range(p), weights=whole.weights), {})
    genetic, interaction = analysis.model.components["variance"].iloc[:2]
    rows, columns = np.nonzero(np.isfinite(x))
    design = np.hstack([np.eye(p)[columns], np.eye(n)[rows]])
    weighted = design.T / (interaction + 1 / whole.weights[rows, columns])
    covariance = np.linalg.inv(weighted @ design + np.diag([0] * p + [1 / genetic] * n))
    means, values = np.hstack([np.full((n, p), 1 / p), np.eye(n)]), analysis.values
    assert_allclose(values.estimate, means @ covariance @ weighted @ x[rows, columns], atol=1e-9)
    joint = values.shared @ values.shared.T + np.diag(values.own**2)
    assert_allclose(joint, means @ covariance @ means.T, atol=1e-9)


@pytest.mark.parametrize("limits", [(-np.inf, 0.3), (1, np.inf), (-1, 2), (-np.inf, -12), (8, 9)])
def test_the_moments_between_limits(limits):
    found = truncated.moments(*np.array(limits, float)[:, None])
    assert_allclose(np.ravel(found), stats.truncnorm.stats(*limits), 1e-4)


def test_with_standard_errors_the_components_are_remls():
    path = FIXTURES / "inputs/unequal_std_errors.csv"
    model = jaxge.read_trial(path, trait="blue", std_error="se").mixed_model()
    assert_allclose(model.components["variance"].iloc[:2], [10.175, 2.017], atol=1e-3)


@pytest.mark.parametrize("name", ["unequal_errors", "limits", "markers", "programme"])
def test_a_mixed_model_compiles_nothing(name):
    sizes = {"years": 5, "sites": 3, "cohort": 11} if name == "programme" else {}
    trial, options, _ = getattr(simulated, name)(np.random.default_rng(0), **sizes)
    jax.clear_caches()
    with compilations() as compiled:
        trial.mixed_model(**options)
    assert not compiled


def test_waasb_has_metans_terms():
    folder = FIXTURES / "inputs/knowledge"
    expected = pd.read_csv(folder / "right_waasb.csv", index_col=0).iloc[:, 0]
    model = jaxge.read_trial(folder / "plots.csv", trait="yield").mixed_model()
    assert_allclose(model.genotypes.loc[expected.index, "waasb"], expected, atol=2e-3)


@pytest.mark.parametrize("name", ["unequal_errors", "limits", "markers", "programme"])
def test_the_chances_are_calibrated(name):
    sizes = {"years": 6, "sites": 3, "cohort": 12} if name == "programme" else {}
    found = simulated.outcomes(getattr(simulated, name), 80, **sizes)
    for claim, fact in (("best", "was_best"), ("top", "was_top"), ("beats", "did_beat")):
        gaps = found[f"chance_{claim}"] - found[fact]
        # A small programme's trend is shrunk, so its new lines beat old checks a little more often.
        modesty = 0.05 * (claim == "beats" and bool(sizes))
        assert -3 * gaps.sem() - modesty < gaps.mean() < 3 * gaps.sem()
    assert 0.92 < found["coverage"].mean() < 0.98
    if sizes:
        assert abs(found["trend_error"].mean()) < 0.075
        assert found["trend_held"].mean() > 0.87
