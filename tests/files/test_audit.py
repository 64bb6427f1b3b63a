"""Kinds of public files that are easily misread, each as a small invented one."""

import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import jaxge
from jaxge import TrialError
from jaxge.files import pipeline
from tests.files.following import hints, read
from tests.support import FIXTURES, table

pytestmark = pytest.mark.filterwarnings("ignore::jaxge.TrialWarning")
FOLDER, KNOWLEDGE = FIXTURES / "inputs/more_layouts", FIXTURES / "inputs/knowledge"
WIDE = (FIXTURES / "inputs/layouts/clean.csv").read_text("utf-8")


@pytest.mark.parametrize(
    ("name", "typed", "shape", "first"),
    [
        ("id-traits.csv", "--trait total.yield", (8, 4), "KX220-1"),
        ("years-before-1900.csv", "", (8, 12), "Alder"),
        ("no-label-column.csv", "", (8, 4), "1"),
        ("id-env.csv", "", (8, 4), "KX220-1"),
        ("location-year.csv", "", (8, 8), "Alder"),
        ("design-column-as-trait.csv", "", (8, 4), "Alder"),
        ("accession-number-wide.csv", "", (8, 20), "Alder"),
        ("entry-number.csv", "", (8, 8), "100"),
        ("plural-genotype.txt", "", (8, 4), "1"),
        ("breedbase-blank-date.csv", "", (8, 6), "KX220-1"),
        ("brapi-study-id.csv", "", (14, 8), "Brisa"),
        ("side-summary.xlsx", "--sheet all --trait 'Protein [%]'", (8, 4), "Alder"),
        ("../knowledge/integer_row_names.rds", "", (12, 4), "101"),
    ],
)
def test_read_unaided(name, typed, shape, first):
    trial = read((FOLDER / name).read_bytes(), typed)
    assert (trial.values.shape, trial.genotypes[0]) == (shape, first)
    assert not any("copied" in warning for warning in trial.warnings)


@pytest.mark.parametrize(
    ("name", "typed", "cause", "shape"),
    [
        ("id-traits.csv", "", "several traits", (8, 4)),
        ("treatment-as-genotype.csv", "", "If 'PanelNo' is the genotype", (8, 4)),
        ("overall-blup-column.csv", "", "'yield_ha' may be no environment", (16, 6)),
        ("ranks-with-slips.csv", "--header-rows 0", "being ranks", (16, 4)),
        ("genotypes-across-two-keys.csv", "", "--transpose", (8, 8)),
    ],
)
def test_a_doubt_is_asked_and_its_first_hint_is_right(name, typed, cause, shape):
    data = (FOLDER / name).read_bytes()
    with pytest.raises(TrialError, match=cause) as refusal:
        read(data, typed)
    assert read(data, f"{typed} {hints(refusal.value)[0]}").values.shape == shape


def test_a_column_that_one_file_lacks_is_not_the_genotype():
    trial = jaxge.read_trial([FOLDER / f"two-files-{site}.csv" for site in ("Upland", "Delta")])
    assert (trial.values.shape, trial.genotypes[0]) == ((8, 2), "KX220-1")


def test_a_row_is_dropped_only_if_label_and_numbers_agree():
    frame = pd.read_csv(io.StringIO(WIDE), index_col=0)
    means = frame.mean().round(1).to_frame().T
    named = pd.concat([frame, means.set_axis(["Mean"])])
    assert read(named.to_csv()).genotypes == tuple(frame.index)
    by_numbers = pd.concat([frame[:5], means.set_axis(["Quill"]), frame[5:]])
    for rows, label in ((by_numbers, "Quill"), (frame.rename(index={"Cedar": "Media"}), "Media")):
        trial = read(rows.to_csv())
        assert trial.genotypes == tuple(rows.index)
        assert f"'{label}' was kept" in trial.warnings[0]


def test_a_column_that_explains_the_plots_of_a_cell_is_not_averaged_over():
    rng = np.random.default_rng(0)
    index = pd.MultiIndex.from_product([list("ABCDEFGH"), list("NSW"), [1, 2, 3, 4]])
    frame = index.to_frame(False, ["gen", "site", "rep"])
    frame["water"] = rng.choice(["dry", "wet"], len(frame))
    frame["yield"] = rng.normal(5, 0.3, len(frame)) + 2 * (frame["water"] == "wet")
    with pytest.raises(TrialError, match="'water' tells apart"):
        read(frame.to_csv(index=False))


def test_whole_measurements_are_no_labels_and_data_is_no_title():
    yields = np.random.default_rng(0).integers(3000, 5000, (9, 4))
    with pytest.raises(TrialError, match="look like measurements"):
        read(pd.DataFrame(yields, columns=["Upland", "Delta", "Mesa", "Ford"]).to_csv(index=False))
    with pytest.raises(TrialError, match="line 1 is like the data"):
        read("Alder,41,52,47\ngenotype,N,S,W\nBrisa,44,50,49\nCobalt,40,57,43\n")


def test_cells_of_workbooks():
    with pytest.raises(TrialError, match="with no saved value"):
        jaxge.read_trial(KNOWLEDGE / "formula_placeholder.xlsx")
    assert jaxge.read_trial(KNOWLEDGE / "percent.xlsx").limits[1][0, 0] == 0.05
    book, data = openpyxl.load_workbook(KNOWLEDGE / "percent.xlsx"), io.BytesIO()
    book.active.row_dimensions[3].hidden = True
    book.save(data)
    assert any("hidden rows" in note for note in read(data.getvalue()).notes)


def test_rs_dates_and_long_integers():
    trial = jaxge.read_trial(KNOWLEDGE / "dates_and_long_integers.rds", environment="sown")
    assert trial.genotypes == ("1152921504606846977", "1152921504606846978")
    assert trial.environments == ("2021-01-01", "2021-03-02")


def test_large_r_tables_are_listed_without_being_read(tmp_path, monkeypatch):
    rdata = pytest.importorskip("rdata")
    rdata.write_rda(tmp_path / "two.RData", {"a": np.ones((900, 600)), "b": np.ones((3, 3))})
    monkeypatch.setattr(pipeline, "find_table", lambda *_: pytest.fail("a table was read"))
    with pytest.raises(TrialError, match="the tables 'a', 'b'; choose one with --sheet"):
        jaxge.read_trial(tmp_path / "two.RData")


def test_a_trait_that_is_part_of_some_headers_takes_only_those():
    frame = pd.read_csv(io.StringIO(WIDE), index_col=0)
    both = frame.add_prefix("Oil ").join((2 * frame).add_prefix("Protein "))
    assert_array_equal(read(both.to_csv(), "--trait oil").to_frame(), frame)
    with pytest.raises(TrialError, match="rows seem to mix traits"):
        read(both.T.to_csv(), "--trait protein")


def test_an_environment_without_interaction_is_not_taken_for_a_mean():
    for seed in range(40):
        frame = pd.DataFrame(table((30, 6), seed)).add_prefix("G", axis=0).add_prefix("E")
        assert read(frame.to_csv()).values.shape == (30, 6)
