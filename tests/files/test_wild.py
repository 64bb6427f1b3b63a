"""The screen: what cannot be data becomes a hole, and all else stays."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxge
from jaxge.datasets.sources import SOURCES
from jaxge.files import scales
from tests.support import FIXTURES, real

pytestmark = pytest.mark.filterwarnings("ignore::jaxge.TrialWarning")
DESIGNS = FIXTURES / "inputs/designs"
CLEAN = pd.read_csv(DESIGNS / "clean.csv")


def changed(rows, values):
    return CLEAN.assign(**{"yield": CLEAN["yield"].mask(rows, values)})


@pytest.mark.parametrize(
    ("value", "cause"),
    [(53, "point"), (0.53, "point"), (9999, "code"), (-9, "code"), (0, "lost"), (171.7, "far")],
)
def test_a_slip_counts_as_a_blank(value, cause, tmp_path):
    row = CLEAN.index == 121
    changed(row, value).to_csv(path := tmp_path / "slip.csv", index=False)
    with pytest.warns(jaxge.TrialWarning, match="line 123 .'G16' in 'Loc2'"):
        trial = jaxge.read_trial(path)
    assert_array_equal(trial.values, jaxge.read_trial(changed(row, np.nan)).values)
    ((line, _, _, kept, reason),) = trial.set_aside.to_numpy()
    assert (line, kept, cause in reason) == (123, value, True)
    assert jaxge.read_trial(path, keep_wild=True).to_frame().loc["G16", "Loc2"] == value


def test_the_long_output_keeps_the_value():
    frame = jaxge.read_trial(changed(CLEAN.index == 121, 53)).impute().to_frame("long")
    (row,) = frame.dropna(subset="set_aside").to_dict("records")
    assert (row["set_aside"], row["imputed"], 4 < row["yield"] < 7) == (53, True, True)


def test_holes_written_as_zeros():
    trial = jaxge.read_trial(CLEAN.fillna(0))
    assert_array_equal(trial.values, jaxge.read_trial(CLEAN).values)


def test_a_slip_among_replicates():
    plots = pd.read_csv(DESIGNS / "slip_in_a_plot.csv")
    assert_allclose(
        *(jaxge.read_trial(each).to_frame().sort_index() for each in (plots, plots.drop(58)))
    )
    twins = plots.query("genotype == 'G10' and location == 'Loc1'").index
    plots.loc[twins, "yield"] = 66.9, 65.0, 68.1
    assert jaxge.read_trial(plots).set_aside is None
    plots.loc[twins, "yield"] = 0
    with pytest.raises(jaxge.TrialError, match="'G10' is 0 in 'Loc1'"):
        jaxge.read_trial(plots)


def test_skewed_traits_failed_sites_and_resistant_lines_stay():
    rng, n = np.random.default_rng(0), len(CLEAN)
    skewed = changed(CLEAN.index >= 0, np.exp(rng.normal(1, 1.2, n)).round(1))
    failed = changed(CLEAN.location == "Loc3", rng.exponential(0.3, n).round(1))
    resistant = changed(CLEAN.genotype == "G05", 0).rename(columns={"yield": "rust severity"})
    assert [jaxge.read_trial(each).set_aside for each in (skewed, failed, resistant)] == [None] * 3


def test_slips_do_not_hide_each_other():
    rows = CLEAN.index.isin(CLEAN.dropna().query("location == 'Loc2'").index[:4])
    for factor in (10, 0.1):
        assert len(jaxge.read_trial(changed(rows, factor * CLEAN["yield"])).set_aside) == 4


def test_small_counts_stay():
    for seed in range(10):
        days = np.random.default_rng(seed).normal(4.5, 1.5, len(CLEAN)).round()
        assert jaxge.read_trial(changed(CLEAN.index >= 0, days)).set_aside is None


def test_a_line_that_fails_at_several_sites_brings_a_question():
    with pytest.raises(jaxge.TrialError, match=r"'G10' is 0 .* may really have failed"):
        jaxge.read_trial(changed((CLEAN.genotype == "G10") & (CLEAN.location < "Loc4"), 0))


def test_real_trials_stay():
    real("wheat")
    trials = [
        jaxge.read_trial(
            jaxge.datasets.path(name),
            genotype="gen",
            environment=source.environment,
            trait=source.trait,
            block=False,
        )
        for name, source in SOURCES.items()
        if name != "lavoranti.eucalyptus"
    ]
    lost = sum(len(trial.set_aside) for trial in trials if trial.set_aside is not None)
    assert lost <= 0.0005 * sum(trial.observed.sum() for trial in trials)


@pytest.mark.parametrize("factor", [10, 1000, 0.001])
def test_another_unit_brings_a_choice_that_converts_it(factor):
    frame = changed(CLEAN.location == "Loc3", factor * CLEAN["yield"])
    with pytest.raises(jaxge.TrialError, match="'Loc3' may be in another unit") as asked:
        jaxge.read_trial(frame)
    converted, kept = (jaxge.read_trial(frame, **each) for each in asked.value.choices.values())
    assert_allclose(converted.values, jaxge.read_trial(CLEAN).values)
    assert_allclose(kept.to_frame()["Loc3"], factor * converted.to_frame()["Loc3"])


@pytest.mark.parametrize(
    ("name", "lower"),
    [
        ("yield", False),
        ("yield under disease", False),
        ("Rust severity", True),
        ("lodging_%", True),
        ("rust_score", None),
        ("disease_control_pct", None),
        ("blight resistance %", None),
    ],
)
def test_which_end_is_better(name, lower):
    assert scales.lower_is_better(name) is lower


@pytest.mark.parametrize(
    ("name", "values", "ends"),
    [
        ("yield", [3.2, 8.9, 9.0], (0, np.inf)),
        ("gain", [-1, 2], (-np.inf, np.inf)),
        ("protein %", [11, 14], (0, 100)),
        ("yield_pct_of_check", [80, 99], (0, np.inf)),
        ("aphid_count", [0, 9, 9], (0, np.inf)),
        ("stand", [80, 95, 100, 100, 100], (0, 100)),
        ("vigour score", [2, 3, 7], (1, 9)),
        ("rust (0-5)", [1, 2], (0, 5)),
    ],
)
def test_the_evident_range(name, values, ends):
    assert scales.evident_range(name, np.array(values, float))[1:] == ends
