"""Each thing that a user can say changes the decision when it should, alone and in pairs.

G00 has the highest values. Each flag gives its own reason why one of the leaders must not lead.
"""

import itertools
import re

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose

import jaxge
from jaxge.cli.main import main
from jaxge.report import page, tables
from jaxge.report.findings import Goal, analyse
from tests.support import FIXTURES

pytestmark = pytest.mark.filterwarnings("ignore::jaxge.TrialWarning")
N, P = 18, 6
NAMES = [f"G{k:02}" for k in range(N)]
FLAGS = ("std_error", "check", "latest", "index", "censored", "lower_is_better")
KNOWLEDGE = FIXTURES / "inputs/knowledge"


def decided(flags):
    """The findings, and who should lead. The flags disqualify G00 and G01 in turn."""
    rng, sign = np.random.default_rng(0), -1 if "lower_is_better" in flags else 1
    merit = np.concatenate([[12, 10, 8], np.linspace(3, -3, N - 3)])
    x, rust = (a[:, None] + 0.4 * rng.normal(size=(N, P)) for a in (merit, np.zeros(N)))
    errors, options, goal = np.full((N, P), 0.3), {}, {"lower_is_better": sign < 0}
    reasons = [flag for flag in flags if flag != "lower_is_better"]
    for row, flag in enumerate(reasons):
        if flag == "std_error":
            x[row] -= merit[row]
            x[row, 0], errors[row, 0] = 200, 100
        elif flag == "check":
            goal["checks"] = NAMES[row]
        elif flag == "latest":
            x[row, 4:] = np.nan
        elif flag == "index":
            rust[row] += 10
            goal["index"] = {"yield": sign, "rust": -1}
            goal["traits"] = {"rust": jaxge.Trial(rust, NAMES, range(P), "rust")}
        elif flag == "censored":
            x[row, :5] = np.nan
            limit = np.where(np.arange(N)[:, None] == row, 50 - sign * np.full(P, 2.0), np.nan)
            options["censored"] = (None, limit)[::sign]
    trial = jaxge.Trial(
        50 + sign * x,
        NAMES,
        range(P),
        "yield",
        weights=errors**-2 if "std_error" in flags else None,
        locations=list("AB" * 3),
        years=2020 + np.arange(P) // 2,
    )
    return trial, analyse(trial, "impute", options, Goal(**goal), 2), NAMES[len(reasons)]


@pytest.mark.parametrize(
    "flags", [(), *zip(FLAGS), *itertools.combinations(FLAGS, 2)], ids="+".join
)
def test_the_leader(flags):
    _, findings, leader = decided(flags)
    table = findings.decision.table
    assert table.index[0] == table["chance_best"].idxmax() == leader
    assert set(table.index) == set(NAMES)
    assert table["chance_best"].sum() == pytest.approx(1)
    means = tables.frames(findings)["means"]
    assert means.loc[leader, "chance_best"] == table.loc[leader, "chance_best"]


def test_a_check_is_shown_with_percentages_and_never_kept():
    trial, findings, _ = decided(["check"])
    table = findings.decision.table
    assert not table.loc["G00", "keep"]
    assert table.loc["G01", "percent_of_checks"] == pytest.approx(100 * 60 / 62, abs=1)
    assert table.loc["G01", "chance_beats_checks"] < 0.01
    assert (
        "G00" in re.search("<table.*?</table>", page.render(trial, findings, {}, 0, None), re.S)[0]
    )


def test_markers_move_the_estimates_and_not_only_the_chances():
    trial, options, truth = simulated_families()
    plain, related = (trial.mixed_model(**each).genotypes["blup"] for each in ({}, options))
    errors = [np.std(blups[list(trial.genotypes)] - truth) for blups in (plain, related)]
    assert errors[1] < 0.8 * errors[0]


def simulated_families():
    rng, family = np.random.default_rng(0), np.arange(60) // 10
    truth = np.linspace(-1.2, 1.2, 6)[family] + 0.2 * rng.normal(size=60)
    trial = jaxge.Trial(truth[:, None] + 1.5 * rng.normal(size=(60, 4)), range(60), range(4))
    return trial, {"kinship": 0.95 * np.equal.outer(family, family) + 0.05 * np.eye(60)}, truth


@pytest.mark.parametrize("weights", [{"yield": 1, "don": -3}, {"don": -1}])
def test_genotypes_below_the_limit_of_detection_lead_an_index_against_the_toxin(weights):
    trials = {name: jaxge.read_trial(KNOWLEDGE / "plots.csv", trait=name) for name in weights}
    assert set(jaxge.selection_index(trials, weights).index[:2]) == {"G00", "G01"}


def test_a_censored_plot_is_averaged_with_its_neighbour():
    trial = jaxge.read_trial(KNOWLEDGE / "one_plot_censored.csv")
    result = trial.impute(bounds=(0, None))
    assert (
        3
        <= result.completed[trial.genotypes.index("G01"), trial.environments.index("North")]
        <= 3.25
    )


def test_an_index_that_contradicts_the_direction_is_refused():
    trial = jaxge.read_trial(KNOWLEDGE / "plots.csv", trait="rust")
    with pytest.raises(ValueError, match="rust"):
        jaxge.report_tables(trial, index={"rust": 1}, lower_is_better=True)


def test_a_scores_scale_holds_the_intervals():
    x = np.clip(np.add.outer(np.linspace(-1, 7, N), np.linspace(0, 5, P)).round(), 1, 9)
    x[-3:, -2:] = np.nan
    trial = jaxge.Trial(x, NAMES, range(P), "score")
    findings = analyse(trial, "impute", {}, Goal(), 2)
    assert "the range of scores, 1 to 9" in page.render(trial, findings, {}, 0, None)
    frames = tables.frames(findings)
    ends = pd.concat([frames[name][["low", "high"]] for name in ("decision", "blups")])
    assert 1 <= ends.min(axis=None) < ends.max(axis=None) <= 9


def test_bounds_that_the_data_contradict_are_named():
    trial = decided(["std_error"])[0]
    assert not decided([])[1].warnings
    with pytest.warns(jaxge.TrialWarning, match="the bounds leave out 1 observed value"):
        trial.mixed_model(bounds=(None, 100))


def with_protein(name="protein"):
    """G00 has the least disease and too little protein, which is measured at half the sites."""
    rng = np.random.default_rng(0)
    disease, protein = np.linspace(10, 44, N), np.where(np.arange(N) % 3, 13.0, 10)
    disease, protein = (a[:, None] + 0.3 * rng.normal(size=(N, P)) for a in (disease, protein))
    trial = jaxge.Trial(disease, NAMES, range(P), "disease")
    return trial, {name: jaxge.Trial(protein[:, :3], NAMES, range(3), name)}


@pytest.mark.parametrize("index", [None, {"disease": -10, "protein": 1}])
def test_a_genotype_that_fails_a_threshold_is_not_kept(index):
    trial, traits = with_protein()
    asked = {"per_unit": bool(index), "at_least": {"protein": 12}}
    frames = jaxge.report_tables(
        trial, method="additive", lower_is_better=True, top=3, index=index, traits=traits, **asked
    )
    table = frames["decision"]
    assert list(table.query("keep").index) == ["G01", "G02", "G04"]
    assert_allclose(table["chance_top"], table["keep"], atol=0.01)
    assert_allclose(table["chance_meets_all"][NAMES], np.arange(N) % 3 > 0, atol=0.01)
    gap = table["estimate"]["G02"] - table["estimate"]["G01"]
    assert gap == pytest.approx(-20 if index else 2, 0.15)
    assert frames["genetic_correlations"].shape == (2, 2)


@pytest.mark.parametrize("finished", [False, True])
def test_the_page_of_an_index_whose_thresholds_none_meets(finished):
    trial, traits = with_protein(name := "<i>protein")
    asked = {"index": {"disease": -1, name: 1}, "traits": traits, "at_least": {name: 15}}
    if finished:
        trials = traits | {"disease": trial}
        asked = {"index": jaxge.selection_index(trials, asked["index"], at_least={name: 15})}
    text = jaxge.html_report(trial, method="additive", **asked)
    assert "<title>Trial report: selection index of disease, &lt;i&gt;protein</title>" in text
    assert "<b>Keep none</b>" in text
    assert "Genetic correlation" in text
    assert name not in text


def test_the_command_takes_weights_per_unit_and_thresholds(tmp_path):
    trial, traits = with_protein()
    columns = {k: each.to_frame().stack() for k, each in (traits | {"disease": trial}).items()}
    text = pd.DataFrame(columns).rename_axis(["gen", "env"]).to_csv()
    flags = "--index disease=-10 --per-unit --at-least protein=12 --at-most disease=15 --top 3"
    command = ["report", "-", "--method", "additive", "-o", str(tmp_path / "page.html")]
    assert CliRunner().invoke(main, command + flags.split(), text).exit_code == 0
    written = (tmp_path / "page.html").read_text("utf-8")
    assert "<b>Keep</b> <b>G01</b> and <b>G02</b>:" in written
    assert "per unit of each trait" in written
    assert "weights of --index" in CliRunner().invoke(main, [*command, "--per-unit"], text).stderr
