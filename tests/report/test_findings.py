import re

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxge
from jaxge.decision.locations import location_groups
from jaxge.report import page, tables
from jaxge.report.findings import Goal, analyse
from jaxge.report.poor_trials import with_remarks
from tests.support import FIXTURES, real, table


def findings(trial):
    return analyse(trial, "additive", {}, Goal(), 5)


@pytest.mark.filterwarnings("ignore::jaxge.TrialWarning")
def test_a_replicated_trial_has_rs_anova_all_its_groups_and_its_poor_trials():
    trial = real("omer.sorghum")
    report = findings(trial)
    frames, text = tables.frames(report), page.render(trial, report, {}, 0, None)
    expected = pd.read_csv(FIXTURES / "expected/ammi_anova.csv", index_col=[0, 1]).loc[
        "omer.sorghum"
    ]
    lines = expected.loc[["ENV", "REP(ENV)", "GEN", "GEN:ENV", "PC1"], ["df", "ss", "f", "p"]]
    assert_allclose(frames["anova"][["df", "sum_of_squares", "f", "p_value"]][:5], lines, 1e-5)
    assert "<b>G17</b> in E4" in text
    assert re.findall("<h2>(.*)</h2>", text)[0] == "Decision"
    assert list(frames["environments"].query("poor != ''").index) == ["E2", "E4"]
    assert frames["decision"]["chance_top"].sum() == pytest.approx(5)
    assert frames["winners"]["chance"].min() < 0.8
    assert "Left out, because groups of locations need" in text
    for ours, jitted in ((report.summaries.gge, jaxge.gge), (report.summaries.ammi, jaxge.ammi)):
        assert_allclose(ours.genotype_scores, jitted(trial.values).genotype_scores, atol=1e-8)
    jitted = jaxge.ammi_bootstrap(jax.random.key(0), trial.values, terms=4).p_value
    assert_allclose(report.summaries.bootstrap, jitted, atol=0.07)


@pytest.mark.parametrize("lower_is_better", [False, True])
def test_a_high_cv_makes_a_poor_trial_of_a_yield_but_not_of_a_disease(lower_is_better):
    trial = jaxge.Trial(table(), "ABCDEFGHI", "VWXYZ")
    given = {"genotypes": 9, "heritability": 0.9, "cv_percent": 60.0, "error_variance": 1.0}
    found = with_remarks(pd.DataFrame(given, trial.environments), trial, lower_is_better)
    assert set(found["poor"]) == {"" if lower_is_better else "CV 60%"}


def test_plot_error_gives_the_normal_chance_of_winning():
    draws = np.array([[[1.0, 0], [0, 0]]] * 2)
    chances = jaxge.rank_chances(draws, key=jax.random.key(0), std_error=np.ones((2, 2)))
    assert_allclose(chances.best_in_environment[0], [stats.norm.cdf(0.5**0.5), 0.5], atol=0.03)


def test_holes_on_poor_genotypes_are_noticed():
    x = table((20, 7))
    trial = jaxge.Trial(
        np.where(jaxge.masks.below_quantile(x, 0.2), x, np.nan), range(20), range(7)
    )
    sensitivity = findings(trial).sensitivity
    assert sensitivity.on_poor > 0.8
    means = sensitivity.table
    truth = x.mean(1)[means.index.astype(int)]
    assert np.abs(means["other_mean"] - truth).sum() < 0.6 * np.abs(means["mean"] - truth).sum()


@pytest.mark.parametrize("lasting", [True, False])
def test_groups_of_locations_are_said_to_repeat_only_if_they_do(lasting):
    rng, sides = np.random.default_rng(0), np.tile([1, -1], (5, 4))
    sides = sides if lasting else rng.permuted(sides, axis=1)
    x = np.outer(rng.normal(size=12), sides.ravel()) + 0.05 * rng.normal(size=(12, 40))
    trial = jaxge.Trial(x, range(12), range(40), locations="ABCDEFGH" * 5, years=np.arange(40) // 8)
    groups = location_groups(trial, x)
    assert (groups.p_value < 0.05) == lasting
    assert not lasting or "".join(groups.locations.query("group == 1").index) == "ACEG"
