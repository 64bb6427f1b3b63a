"""Against lme4 1.1-31, emmeans 1.8.4-1 and agricolae 1.3-7."""

import functools
import io
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxge
from jaxge.report.summaries import summarise
from tests.support import FIXTURES

pytestmark = pytest.mark.filterwarnings("ignore::jaxge.TrialWarning")
MEANS, VARIANCES, ANOVA, COMPONENTS = (
    pd.read_csv(FIXTURES / f"expected/{name}.csv", index_col=[0, 1])
    for name in ("adjusted_means", "trial_variances", "ammi_anova", "variance_components")
)


def lines(name):
    if not os.environ.get("JAXGE_DATA"):
        pytest.skip("needs the agridat trials: set JAXGE_DATA to the folder that holds them")
    path = Path(os.environ["JAXGE_DATA"], "agridat", name.removesuffix(".thinned") + ".txt")
    all_lines = path.read_text().splitlines()
    return [
        line for k, line in enumerate(all_lines) if not (name.endswith("thinned") and k % 10 == 3)
    ]


@functools.cache
def read(name, *block, environment=()):
    source = io.StringIO("\n".join(lines(name)))
    return jaxge.read_trial(source, trait="yield", block=block, environment=environment)


@pytest.mark.parametrize(
    ("name", "block"),
    [
        ("omer.sorghum.thinned", ["rep"]),
        ("besag.met", ["rep", "block"]),
        ("damesa.maize", ["rep", "block"]),
    ],
)
def test_adjusted_means_and_each_environments_figures(name, block):
    trial, means = read(name, *block), MEANS.loc[name].set_index("gen", append=True)
    cells = (
        [trial.genotypes.index(g) for _, g in means.index],
        [trial.environments.index(e) for e, _ in means.index],
    )
    assert (np.abs(trial.values[cells] - means["mean"]) / means["se"]).max() < 1e-3
    assert_allclose(trial.weights[cells] ** -0.5, means["se"], 1e-4)
    actual, expected = trial.environment_table(), VARIANCES.loc[name]
    assert_allclose(
        actual.loc[
            expected.index, ["error_variance", "error_df", "genotype_variance", "heritability"]
        ],
        expected[["residual_variance", "residual_df", "genotype_variance", "h2_cullis"]],
        1e-4,
        1e-9,
    )
    assert trial.error_df == expected["residual_df"].sum()
    assert any("boundary, in 'S3'" in note for note in trial.notes) == (name == "damesa.maize")


@pytest.mark.parametrize("name", ["omer.sorghum", "dasilva.maize"])
def test_complete_replicates_leave_the_error_unasked(name):
    trial, expected = read(name), ANOVA.loc[name]
    anova = jaxge.ammi_anova(
        trial.values,
        error_variance=trial.error_variance,
        error_df=trial.error_df,
        replicates=trial.mean_replicates,
        blocking=(trial.errors.replicate_squares.sum(), trial.errors.replicate_df.sum()),
    )
    names = {
        "ENV": "environments",
        "REP(ENV)": "replicates",
        "GEN": "genotypes",
        "GEN:ENV": "interaction",
    }
    for source, field in names.items():
        line = getattr(anova, field)
        actual = line.df, line.sum_of_squares, line.f, line.error_df, line.p_value
        assert_allclose(actual, expected.loc[source, ["df", "ss", "f", "error_df", "p"]], 1e-5)


def test_the_files_design_is_used():
    assert list(read("besag.met").plots.blocks) == ["rep", "block", "row", "col"]
    assert_allclose(read("omer.sorghum.thinned").values, read("omer.sorghum.thinned", "rep").values)


@pytest.mark.parametrize(
    ("name", "environment"), [("omer.sorghum", ()), ("edwards.oats", ("loc", "year"))]
)
def test_variance_components(name, environment, monkeypatch):
    model = read(name, environment=environment).mixed_model()
    order = [
        "gen",
        "gen:loc",
        "gen:year",
        "gen:loc:year",
        "gen:env",
        "env:block",
        "env:rep",
        "Residual",
    ]
    expected = COMPONENTS.loc[name, "variance"].reindex(order).dropna()
    assert_allclose(model.components["variance"], expected, 1e-4)
    if environment:
        return
    # The trial is balanced, so with one error variance everything has a closed form.
    monkeypatch.setattr("jaxge.decision.across_trials._UNEQUAL", np.inf)
    model = read(name).mixed_model()
    genetic, interaction, _, error = expected

    def heritability(places, plots):
        return genetic / (genetic + interaction / places + error / (places * plots))

    assert_allclose(
        model.plans["heritability"],
        [heritability(6, 4), heritability(7, 4), heritability(6, 5)],
        1e-4,
    )
    table = read(name).to_frame()
    means, h = table.mean(axis=1), heritability(6, 4)
    genotypes = model.genotypes.loc[table.index]
    assert_allclose(genotypes["blup"], means.mean() + h * (means - means.mean()), 1e-5)
    assert_allclose(genotypes["std_error"], np.sqrt(genetic * (1 - h * 17 / 18)), 1e-4)
    # The interaction's BLUPs: its estimates, and what the genotype's BLUP left of its mean.
    centred = table - table.mean()
    rest = centred.sub(h * centred.mean(axis=1), axis=0) * interaction / (interaction + error / 4)
    u, d, _ = np.linalg.svd(rest, full_matrices=False)
    u, d = u[:, :-1], d[:-1]
    assert_allclose(genotypes["waasb"], np.abs(u * d**0.5) @ d**2 / (d @ d), 1e-4)


def test_a_wild_plot_is_listed_by_its_line_and_kept():
    rows = [line.split("\t") for line in lines("omer.sorghum")]
    rows[40][-1] = str(float(rows[40][-1]) + 400)
    trial = jaxge.read_trial(io.StringIO("\n".join(map("\t".join, rows))))
    assert trial.outliers().loc[0, ["line", "genotype"]].tolist() == [41, rows[40][2]]
    assert trial.replicates.sum() == 432


def test_an_index_follows_its_weights_and_directions():
    trial = read("omer.sorghum")
    other = jaxge.Trial(**vars(trial) | {"genotypes": trial.genotypes[::-1]})
    ranking = jaxge.selection_index({"a": trial, "b": other}, {"a": 3, "b": -1})
    blups, model = ranking[["a", "b"]], trial.mixed_model()
    scores = (blups - blups.mean()) / model.components["variance"]["genotype"] ** 0.5
    assert_allclose(ranking["index"], (3 * scores["a"] - scores["b"]) / 4, atol=1e-9)
    alone = jaxge.selection_index({"a": trial}, {"a": -1})
    assert_allclose(alone["a"], model.genotypes["blup"][::-1], atol=1e-9)
    assert ranking["index"].is_monotonic_decreasing


@pytest.mark.parametrize(
    ("name", "source", "printed", "digits"),
    [("besag.met", "interaction", 0.014, 3), ("damesa.maize", "genotypes", 0.0015, 4)],
)
def test_the_reports_tests_within_blocks_are_rs(name, source, printed, digits):
    trial = read(name, "rep", "block")
    whole = jaxge.Imputation(trial, trial.values, None, None, "", jaxge.Status.CONVERGED, True, ())
    anova = summarise(whole, None, False, np.random.default_rng(0)).anova
    assert round(float(getattr(anova, source).p_value), digits) == printed
    assert_allclose(anova.terms.sum_of_squares.sum(), anova.interaction.sum_of_squares)
