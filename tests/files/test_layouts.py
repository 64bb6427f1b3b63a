import io
import re
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
import rdata
from numpy.testing import assert_allclose, assert_array_equal

import jaxge
from jaxge import TrialError
from jaxge.files.formats import source
from tests.files.following import hints, read, readings
from tests.files.layouts import LAYOUTS, Writer
from tests.support import FIXTURES

pytestmark = pytest.mark.filterwarnings("ignore::jaxge.TrialWarning")
FOLDER = FIXTURES / "inputs/layouts"
CLEAN = pd.read_csv(FOLDER / "clean.csv", index_col=0)
WIDE, LONG = CLEAN.to_csv(), (FOLDER / "longer_column_names.csv").read_text("utf-8")


def labelled(table):
    return pd.DataFrame(table).add_prefix("G", axis=0).add_prefix("E", axis=1)


def holds(trial, expected=CLEAN):
    actual = trial.to_frame().set_axis([g.partition("|")[0] for g in trial.genotypes])
    columns = (
        sorted(map(tuple, t.loc[expected.index].fillna(0).T.values)) for t in (actual, expected)
    )
    assert actual.shape == expected.shape
    assert_allclose(*columns)


@pytest.mark.parametrize(
    ("name", "typed", "said"),
    [
        ("bar_in_labels.csv", "", "comma-separated"),
        ("download.zip", "", "in the zip file"),
        ("entry_number.csv", "", "genotypes in 'pedigree'"),
        ("longer_column_names.csv", "", "genotypes in 'Pedigree'"),
        ("lookalike_labels.csv", "", "two Unicode forms"),
        ("marked_numbers.csv", "", r"marks '\*', 'a'"),
        ("ontology_trait.csv", "--trait 'Grain yield'", "long table"),
        ("plots_pasted_twice.csv", "", "10 rows.*line 170.*'Jade, North 2021'"),
        ("rank_column.csv", "", "'Rank', was left out"),
        ("replicate_columns.csv", "", "replicates side by side"),
        ("summary_rows.csv", "", "Mean of all entries.*LSD.*CV %.*Heritability"),
        ("transposed.csv", "", "genotypes in the header"),
        ("two_trials_one_site.csv", "", "environments in 'studyName'"),
        ("two_header_rows.csv", "", "header of 2 rows"),
        ("years_across.csv", "", "'location' and the header"),
    ],
)
def test_a_plain_reading_is_taken_and_said(name, typed, said):
    trial = read((FOLDER / name).read_bytes(), typed)
    holds(trial)
    assert re.search(said, " ".join(trial.notes + trial.warnings))
    assert trial.replicates.max() == (3 if name.startswith(("plots", "replicate")) else 1)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("no_header.csv", "no header"),
        ("wide_with_year.csv", "'year'"),
    ],
)
def test_an_ambiguity_is_named_and_its_first_hint_settles_it(name, cause):
    data = (FOLDER / name).read_bytes()
    with pytest.raises(TrialError) as refusal:
        read(data)
    assert cause in str(refusal.value).split(". ")[0]
    holds(read(data, hints(refusal.value)[0]))
    holds(jaxge.read_trial(FOLDER / name, **next(iter(refusal.value.choices.values()))))
    for hint in hints(refusal.value):
        assert min(read(data, hint).values.shape) > 1


def test_sheets_years_and_traits():
    holds(jaxge.read_trial(FOLDER / "sheet_per_site.xlsx"), CLEAN.iloc[:, :3])
    trial = jaxge.read_trial(FOLDER / "years_as_header.csv", missing="lost")
    assert trial.environments == tuple(map(str, range(2010, 2016)))
    assert_array_equal(trial.values[1:], CLEAN.values[1:])
    assert not trial.observed[0].any()
    traits = (FOLDER / "traits_not_environments.csv").read_text("utf-8")
    for text in (traits, traits.replace("yield,height,protein,moisture", "plon,wys,bialko,woda")):
        with pytest.raises(TrialError, match="look like traits") as refusal:
            read(text)
        assert read(text, hints(refusal.value)[0] + " --keep-wild").values.shape == (10, 4)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_random_trial_with_extra_columns_reads_back_or_brings_a_question(layout):
    for seed in range(4):
        writer = Writer([seed, len(layout)])
        data, typed = writer.written(layout)
        found = readings(data, typed)
        assert any(map(writer.is_right, found)), seed


@pytest.mark.parametrize(
    ("text", "typed", "shape"),
    [
        (WIDE, "--drop-row Aster --drop-column 'Ridge 2021' --drop-line 4", (8, 5)),
        (LONG, "--drop-row 'Ridge 2021'", (10, 5)),
        (WIDE, "--transpose", (6, 10)),
        ("gen,a,b\n1,2,3\n" + WIDE, "--skip 2", (10, 6)),
        ((FOLDER / "rank_column.csv").read_text("utf-8"), "--keep-column Rank", (10, 7)),
        (WIDE + "Mean" + ",4000" * 6, "--keep-row Mean", (11, 6)),
        ("gen,A,A,B,B\nx,1,2,3,4\ny,5,7,7,9\n", "--across replicate", (2, 2)),
        (
            WIDE.replace("Elm", "Max").replace("Cedar", "Media").replace("Jade", "DMS 204"),
            "",
            (10, 6),
        ),
    ],
    ids=range(8),
)
def test_guesses_can_be_overridden_and_names_alone_drop_nothing(text, typed, shape):
    assert read(text, typed).values.shape == shape


@pytest.mark.parametrize("statistic", ["max", "min", "median", "std", "count"])
@pytest.mark.parametrize("axis", [0, 1])
def test_a_statistic_is_known_by_its_numbers_alone(statistic, axis):
    frame = CLEAN.copy()
    frame.loc(axis)["Quill"] = CLEAN.agg(statistic, axis=axis).round(1)
    with pytest.raises(TrialError, match="'Quill' may be statistics") as refusal:
        read(frame.to_csv())
    holds(read(frame.to_csv(), hints(refusal.value)[0]))


def test_a_mean_of_some_columns_is_known_in_whole_numbers_that_repeat():
    table = np.random.default_rng(0).normal(100, 7, (50, 6)).round()
    frame = labelled(table)
    frame["Quill"] = table[:, 2:4].mean(1).round()
    with pytest.raises(TrialError, match=r"'Quill' may be statistics.*being the mean"):
        read(frame.to_csv())


def test_ratings_that_look_like_ranks_are_not_dropped():
    table = (np.arange(1, 7) + np.random.default_rng(0).normal(1, 1, (18, 6))).round().clip(1, 9)
    table[3] = np.arange(1, 7)
    frame = labelled(table)
    assert_array_equal(read(frame.to_csv()).values, table)
    frame.loc["Quill"] = np.arange(1, 7)
    with pytest.raises(TrialError, match="'Quill' may be statistics"):
        read(frame.to_csv())


def test_data_that_match_a_statistic_for_a_reason_are_kept():
    steps = np.outer(np.arange(1, 10), np.linspace(100.5, 170.5, 8))
    disease = np.random.default_rng(0).uniform(-30, 60, (30, 8)).clip(0).round(1)
    disease[-1] = 0
    twins = np.vstack([CLEAN.fillna(4000).values] * 3)
    for table in (steps, disease, twins):
        frame = labelled(table)
        assert_array_equal(read(frame.to_csv()).values, table)


def test_scores_in_quarters_are_not_taken_for_means_of_each_other():
    scores = (4 * np.random.default_rng(0).normal(2, 0.7, (30, 8))).round().clip(4) / 4
    scores[-3] = scores[-2] + [0.5, 0, 0, 0.5, 0, 0, 0.25, 0]
    scores[-1] = scores[-2] + [0.25, 0, 0, 0.25, 0, 0, 1, 0.5]
    assert_array_equal(read(labelled(scores).to_csv()).values, scores)


def test_a_genotype_may_first_appear_after_a_mean_in_a_long_table():
    frame = pd.concat([CLEAN, CLEAN.mean().round().to_frame("Trial mean").T])
    frame.iloc[2, 0] = np.nan
    long = frame.T.stack().dropna().rename_axis(["site", "genotype"]).rename("yield")
    holds(read(long.to_csv()), frame.iloc[:-1])


def test_one_hint_keeps_every_factor_apart():
    index = pd.MultiIndex.from_product(
        [CLEAN.index, ["Tam", "Mor", "Dub"], [2018, 2019], ["dry", "wet"]],
        names=["cultivar", "farm", "season", "water"],
    )
    text = pd.DataFrame({"yield": np.random.default_rng(0).normal(5, 1, 120)}, index).to_csv()
    with pytest.raises(TrialError) as refusal:
        read(text)
    assert read(text, hints(refusal.value)[0]).values.shape == (10, 12)


def test_copies_are_counted_again_on_request_and_equal_scores_always():
    assert (
        jaxge.read_trial(FOLDER / "plots_pasted_twice.csv", keep_duplicates=True).replicates.max()
        == 4
    )
    scores = np.random.default_rng(0).integers(1, 4, 160)
    rows = [f"G{k % 8},S{k // 8 % 2},{k // 16 % 2 + 1},{y}" for k, y in enumerate(scores)]
    trial = read("\n".join(["gen,site,rep,score", *rows]))
    assert np.allclose(trial.values, scores.reshape(10, 2, 8).mean(0).T)


def test_a_treatment_is_not_a_replicate():
    plots = pd.read_csv(FOLDER / "plots_pasted_twice.csv").drop_duplicates()
    both = pd.concat([plots.assign(azote=0), plots.assign(azote=120)])
    with pytest.raises(TrialError, match="'azote' tells apart") as refusal:
        read(both.to_csv(index=False), "--trait yield")
    shapes = [
        read(both.to_csv(index=False), f"--trait yield {hint}").replicates
        for hint in hints(refusal.value)
    ]
    assert [(r.shape[1], r.max()) for r in shapes] == [(12, 3), (6, 6), (6, 3), (6, 3)]


def test_several_files_each_with_its_own_decimal_mark(tmp_path):
    paths = [tmp_path / "2021.csv", tmp_path / "2022.csv"]
    (CLEAN.iloc[:, :3] / 1000).to_csv(paths[0], sep=";", decimal=",", float_format="%.3f")
    (CLEAN.iloc[::-1, 3:] / 1000).to_csv(paths[1], index_label="Variety")
    holds(jaxge.read_trial(paths), CLEAN / 1000)
    paths[1].write_text(paths[1].read_text().replace("4.642", "4.6A2"))
    with pytest.raises(TrialError, match="line 2 of '2022', column 'Valley 2022'"):
        jaxge.read_trial(paths)


@pytest.mark.parametrize("cell", ["4443 kg", "444O", "4443a", "4443 g"])
def test_a_unit_or_a_slip_is_no_significance_mark(cell):
    with pytest.raises(TrialError, match="is not a number"):
        read(WIDE.replace("4443.0", cell))


def test_a_footnote_is_no_digit_and_a_line_break_is_a_space():
    holds(read(WIDE.replace("4443.0", "4443²")))
    trial = jaxge.read_trial(FIXTURES / "inputs/line_break_in_label.csv")
    assert len(trial.genotypes) == 3
    assert trial.observed[trial.genotypes.index("Aster early")].all()


def test_r_data_and_the_way_to_get_its_reader(tmp_path, monkeypatch):
    long = pd.read_csv(io.StringIO(LONG), dtype={0: object, 1: object})
    rdata.write_rds(tmp_path / "trial.rds", long, compression="xz")
    rdata.write_rda(tmp_path / "trial.RData", {"seed": 1, "met": long})
    for name in ("trial.rds", "trial.RData"):
        holds(jaxge.read_trial(tmp_path / name))
    monkeypatch.setitem(sys.modules, "rdata", None)
    with pytest.raises(TrialError, match=r"R data.*pip install rdata"):
        jaxge.read_trial(tmp_path / "trial.RData")


def test_a_zip_is_refused_for_what_it_is(monkeypatch):
    def zipped(name, text):
        data = io.BytesIO()
        with zipfile.ZipFile(data, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr(name, text)
        return data.getvalue()

    with pytest.raises(TrialError, match=r"holds no table, only 'map\.png'"):
        read(zipped("map.png", WIDE))
    with pytest.raises(TrialError, match="zip file is damaged"):
        read(zipped("a.csv", WIDE)[:100])
    monkeypatch.setattr(source, "MAX_BYTES", 2000)
    with pytest.raises(TrialError, match="unpacks to more than"):
        read(zipped("a.csv", WIDE + "\n" * 5000))


def test_inspect_explains_without_jax():
    script = (
        "import sys; from jaxge.cli.main import main\n"
        "main(['inspect', sys.argv[1]], standalone_mode=False); assert 'jax' not in sys.modules"
    )
    shown = subprocess.check_output(
        [sys.executable, "-c", script, FOLDER / "rank_column.csv"], text=True
    )
    for line in (
        r"genotype +genotype",
        r"North 2021 +values",
        r"Rank +left out",
        r"Birch 2 +#\.####",
        "Aster +4130 +4443",
    ):
        assert re.search(line, shown), line
