"""The index of several traits, against plain multi-trait BLUPs and simulated truth."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import jaxge
from jaxge.decision.joint import joint_of
from jaxge.trials.analysing import analysed_with
from tests.decision import simulated
from tests.decision.simulated import N, P, as_trials

pytestmark = pytest.mark.filterwarnings("ignore::jaxge.TrialWarning")
GENETIC, ERRORS = (np.array([[1, r], [r, 1]]) for r in (-0.6, 0.4))


def tables(**settings):
    return simulated.traits(np.random.default_rng(1), **settings)[0]


def at_known_correlations(x):
    """The joint values, and the genetic and the residual covariances that they rest on."""
    analyses = {name: analysed_with(trial, {}) for name, trial in as_trials(x).items()}
    sd = np.sqrt([each.model.components["variance"].iloc[:2] for each in analyses.values()]).T
    genetic, residual = (r * np.outer(s, s) for r, s in zip((GENETIC, ERRORS), sd, strict=True))
    return joint_of(analyses, (GENETIC, ERRORS)), genetic, residual


def henderson(y, fixed, random, genetic, residual):
    """The fixed effects and then the genotypes', and their errors' covariance."""
    design = np.hstack([fixed, random])
    weighted = design.T @ np.linalg.inv(residual)
    prior = linalg.block_diag(0 * fixed.T @ fixed, np.kron(np.linalg.inv(genetic), np.eye(N)))
    covariance = np.linalg.inv(weighted @ design + prior)
    return covariance @ weighted @ y, covariance


def test_complete_tables_solve_hendersons_multi_trait_equations():
    joint, genetic, residual = at_known_correlations(x := tables())
    trait, row, column = np.indices(x.shape).reshape(3, -1)
    designs = np.eye(2 * P)[trait * P + column], np.eye(2 * N)[trait * N + row]
    effects, covariance = henderson(x.ravel(), *designs, genetic, np.kron(residual, np.eye(N * P)))
    c = np.array([2.0, -1])
    index = np.hstack([np.kron(c, np.full((N, P), 1 / P)), np.kron(c, np.eye(N))])
    values, gaps = joint.values(c), index - index[0]
    assert_allclose(values.estimate, index @ effects, atol=1e-9)
    assert_allclose(values.difference_errors(0) ** 2, np.diag(gaps @ covariance @ gaps.T), 0, 1e-9)


def test_a_trait_at_half_the_sites_and_on_half_the_genotypes_gets_the_blup_of_the_means():
    x = tables()
    x[1, :, P // 2 :] = x[1, x[0].mean(1).argsort()[: N // 2]] = np.nan
    joint, genetic, residual = at_known_correlations(x)
    means = np.r_[x[0].mean(1), x[1, :, : P // 2].mean(1)]
    noise, seen = np.kron(residual * [[1, 1], [1, 2]] / P, np.eye(N)), np.isfinite(means)
    designs = np.repeat(np.eye(2), N, 0), np.eye(2 * N)
    effects, _ = henderson(means[seen], *(a[seen] for a in designs), genetic, noise[seen][:, seen])
    assert_allclose(joint.estimates.T.to_numpy().ravel(), np.hstack(designs) @ effects, atol=1e-9)


def test_a_large_trials_correlations_are_those_of_its_mean_products():
    x = tables(n=600, genetic=-0.5, error=0.5)
    means = x.mean(2)
    rest = x - means[..., None] - (x - means[..., None]).mean(1, keepdims=True)
    residual = np.einsum("sij,tij->st", rest, rest) / (599 * (P - 1))
    found = jaxge.selection_index(as_trials(x), {"a": 1, "b": 1}).attrs
    for kind, c in (("error", residual), ("genetic", np.cov(means) - residual / P)):
        expected = c[0, 1] / np.sqrt(c[0, 0] * c[1, 1])
        assert found[f"{kind}_correlations"]["a"]["b"] == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize("per_unit", [False, True])
def test_the_order_the_units_and_the_direction_of_a_trait_do_not_matter(per_unit):
    x = tables(count=3)
    x[1, :, P // 2 :] = x[2, :5] = np.nan
    weights = {"a": 1, "b": 2, "c": -1}
    found = jaxge.selection_index(as_trials(x), weights, per_unit=per_unit, at_least={"c": 20})
    weights = {"a": 1e-3 if per_unit else 1, "b": 2, "c": 1}
    trials = as_trials([7 - 1e3 * x[2], x[1], x[0]])
    other = jaxge.selection_index(trials, weights, per_unit=per_unit, at_most={"a": 7 - 2e4})
    pd.testing.assert_frame_equal(found.iloc[:, :2], other.iloc[:, :2], atol=1e-4)
    assert_allclose(found["chance_meets_all"], other["chance_meets_all"], atol=0.04)


def test_a_trait_that_is_given_twice_is_known_no_better():
    a, b = tables()
    once = jaxge.selection_index(as_trials([a, b]), {"a": 2, "b": 1})
    twice = jaxge.selection_index(as_trials([a, b, 3 * a]), {"a": 1, "b": 1, "c": 1})
    assert_allclose(twice["index"][once.index], once["index"], atol=0.02)
    assert_allclose(twice["std_error"][once.index], once["std_error"], 0.05)


def test_a_trait_with_next_to_no_genetic_variance_is_in_doubt_by_one_genetic_sd():
    a, b = tables(genetic=0, error=0)
    rest = b - b.mean(0) - (means := b.mean(1, keepdims=True) - b.mean())
    noise = np.square(rest).sum() / ((N - 1) * (P - 1) * P)
    trials = as_trials([a, rest + means / means.std(ddof=1) * np.sqrt(1.001 * noise)])
    errors = jaxge.selection_index(trials, {"a": 0, "b": 1})["std_error"]
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(1, 0.1)


def test_the_chances_of_meeting_thresholds_are_students():
    trial = as_trials(tables())["a"]
    values = analysed_with(trial, {}).values
    low, high = np.quantile(values.estimate, [0.3, 0.6])
    found = jaxge.selection_index({"a": trial}, {"a": 1}, at_least={"a": low}, at_most={"a": high})
    under = stats.t(N - 1, values.estimate, values.std_error).cdf
    expected = np.c_[1 - under(low), under(high), under(high) - under(low)]
    columns = ["chance_a_at_least", "chance_a_at_most", "chance_meets_all"]
    assert_allclose(found.loc[values.labels, columns], expected, atol=0.03)


def test_the_chance_of_meeting_all_follows_the_correlation():
    a = tables()[0]
    limits = {"a": a.mean(), "b": a.mean()}
    found = jaxge.selection_index(as_trials([a, a]), {"a": 1}, at_least=limits)
    assert found["chance_a_at_least"].between(0.3, 0.7).any()
    assert_allclose(found["chance_meets_all"], found["chance_a_at_least"], atol=0.06)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"at_least": {"oil": 1}}, "a threshold for 'oil', but the traits are 'a', 'b'"),
        ({"at_most": {"b": np.nan}}, "must be a finite number"),
        ({"at_least": {"b": 21}, "at_most": {"b": 19}}, "no genotype can have both"),
        ({"at_least": {"b": 2000}}, "check its unit"),
    ],
)
def test_thresholds_that_cannot_be_meant_are_refused(given, message):
    with pytest.raises(jaxge.TrialError, match=message):
        jaxge.selection_index(as_trials(tables()), {"a": 1}, **given)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("settings", "gains"),
    [
        ({"genetic": -0.7}, True),
        ({"weights": (0, 1)}, True),
        ({"derived": True}, False),
        ({"n": 20, "genetic": 0, "error": 0}, False),
        ({"n": 80, "families": 10}, False),
    ],
    ids=["opposed", "indirect", "derived", "unrelated", "families"],
)
def test_the_index_gains_on_separate_blups_and_its_chances_hold(settings, gains):
    found = simulated.index_outcomes(100, **settings)
    more = found["gain"] - found["separate_gain"]
    assert more.mean() > (2 if gains else -2) * more.sem()
    for claim, fact in (("top", "was_top"), ("beats", "did_beat"), ("meets", "did_meet")):
        gaps = found[f"chance_{claim}"] - found[fact]
        assert gaps.mean() < 3 * gaps.sem()
        assert gaps.mean() > -0.1
    assert 0.92 < found["coverage"].mean() < 0.98
