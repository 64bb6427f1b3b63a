"""Kinds of public files that are easily misread, each as a small invented one."""

import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxge
from jaxge import TrialError
from jaxge.files.formats import r_data
from jaxge.files.proposer import sheets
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
        ("genotypes-across-two-keys.csv", "", (8, 8), "G01"),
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
        ("treatment-as-genotype.csv", "", "If 'PanelNo' is the genotype", (8, 8)),
        ("overall-blup-column.csv", "", "'yield_ha' may be no environment", (16, 6)),
        ("ranks-with-slips.csv", "--header-rows 0", "being ranks", (16, 4)),
    ],
)
def test_an_ambiguity_is_asked_and_its_first_hint_is_right(name, typed, cause, shape):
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
    with pytest.raises(TrialError, match="'Quill' may be statistics") as refusal:
        read(by_numbers.to_csv())
    assert [len(read(by_numbers.to_csv(), way).genotypes) for way in hints(refusal.value)] == [
        10,
        11,
    ]
    town = frame.rename(index={"Cedar": "Media"})
    assert read(town.to_csv()).genotypes == tuple(town.index)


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
    assert read(data.getvalue()).genotypes == jaxge.read_trial(KNOWLEDGE / "percent.xlsx").genotypes


def test_rs_dates_and_long_integers():
    trial = jaxge.read_trial(KNOWLEDGE / "dates_and_long_integers.rds", environment="sown")
    assert trial.genotypes == ("1152921504606846977", "1152921504606846978")
    assert trial.environments == ("2021-01-01", "2021-03-02")
    assert list(r_data._CLASSES["Date"](np.array([18628.0, np.nan]), {})) == ["2021-01-01", ""]
    bits = np.array([2**60 + 1, -(2**63)]).view(float)
    assert list(r_data._CLASSES["integer64"](bits, {})) == [str(2**60 + 1), ""]


def test_large_r_tables_are_listed_without_being_read(tmp_path, monkeypatch):
    rdata = pytest.importorskip("rdata")
    rdata.write_rda(tmp_path / "two.RData", {"a": np.ones((900, 600)), "b": np.ones((600, 900))})
    monkeypatch.setattr(sheets, "cut", lambda *_: pytest.fail("a table was read"))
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


def plots(**levels):
    frame = pd.MultiIndex.from_product(levels.values()).to_frame(False, list(levels))
    return frame.assign(y=np.random.default_rng(0).normal(50, 5, len(frame)).round(1))


NAMES = [f"PI{k}" for k in range(300, 340)]


def test_a_corner_may_caption_the_rows_of_the_header():
    heads = pd.MultiIndex.from_product([["Height", "Stand"], list("NSW")], names=["Trait", "Env"])
    frame = pd.DataFrame(table((40, 6)), NAMES, heads)
    trial = read(frame.to_csv(), "--trait Height")
    assert trial.genotypes == tuple(NAMES)
    assert_allclose(trial.values, frame["Height"])


def test_very_many_rows_are_not_taken_for_environments_on_the_corners_word():
    text = pd.DataFrame(table((40, 4)), NAMES, list("NSWE")).to_csv(index_label="Location")
    with pytest.raises(
        TrialError, match="4 genotypes, such as 'N', and 40 environments"
    ) as refusal:
        read(text)
    assert [read(text, hint).values.shape for hint in hints(refusal.value)] == [(40, 4), (4, 40)]


def test_a_flag_is_no_rival_to_the_genotypes():
    frame = plots(Stock=NAMES, Site=list("NSW"), Rep=[1, 2])
    frame["Lodged"] = np.random.default_rng(1).choice(["yes", "no"], len(frame))
    assert read(frame.to_csv(index=False)).genotypes == tuple(NAMES)


def test_places_and_years_with_longer_names():
    frame = plots(gen=NAMES, **{"Field-Location": list("NSW"), "Harvest year": [2020, 2021]})
    frame["Experiment"] = np.repeat(["early", "late"], len(frame) // 2)
    frame["Release year"] = np.repeat([2001, 2005, 2009, 2011], len(frame) // 4)
    trial = read(frame.to_csv(index=False), "--trait y")
    assert trial.environments == tuple(f"{p} {year}" for p in "NSW" for year in (2020, 2021))


@pytest.mark.parametrize("form", ["{trait}_{place}", "{trait}DB{place}", "{place}_{trait}"])
@pytest.mark.parametrize(("traits", "ratio"), [(("Oil", "Fibre"), 2), (("Zn", "Mg"), 40)])
def test_traits_side_by_side_are_not_environments(form, traits, ratio):
    frame = pd.DataFrame(table((40, 4)) + 20, NAMES, ["MI18", "MI19", "NE18", "NE19"])
    both = pd.concat(
        [
            (frame * size).set_axis([form.format(trait=name, place=p) for p in frame], axis=1)
            for name, size in zip(traits, (1, ratio), strict=True)
        ],
        axis=1,
    )
    with pytest.raises(TrialError, match="for several traits") as refusal:
        read(both.to_csv())
    assert_allclose(read(both.to_csv(), hints(refusal.value)[0]).values, frame)


def test_a_trait_does_not_take_a_longer_ones_columns():
    heads = [f"{trait}_{place}" for trait in ("Fe", "FeBio") for place in "NSW"]
    frame = pd.DataFrame(table((40, 6)), NAMES, heads)
    assert_allclose(read(frame.to_csv(), "--trait Fe").values, frame[heads[:3]])


def test_a_combined_environment_is_left_out():
    frame = pd.DataFrame(table((40, 4)), NAMES, list("NSWE")).round(2)
    long = frame.assign(Combined=frame.mean(axis=1).round(2)).stack().rename_axis(["gen", "env"])
    assert read(long.rename("y").to_csv()).environments == tuple("NSWE")


def test_unnamed_plots_and_misplaced_marks_are_named():
    frame = plots(gen=NAMES, env=list("NSW"), rep=[1, 2]).astype(object)
    assert not read(frame.replace("PI300", "NA").to_csv(index=False)).warnings
    with pytest.raises(TrialError, match="'NA' has more plots than a genotype has"):
        read(frame.replace(NAMES[:3], "NA").to_csv(index=False))
    frame.loc[7, "y"] = "52,536,827"
    assert "5.25368e+07 on line 9" in read(frame.to_csv(index=False)).warnings[0]


@pytest.mark.parametrize("header", ["gen,NDF_N,NDF_S,ADF_N,ADF_S", "gen,NDF,,ADF,\n,N,S,N,S"])
def test_traits_of_unfamiliar_names_bring_a_question(header):
    rows = "\nx,45.1,47.3,28.2,29.9\ny,43.6,46.2,27.5,30.4\nz,48.4,44.9,29.1,27.8\n"
    with pytest.raises(TrialError, match="for several traits, 'NDF', 'ADF'") as refusal:
        read(header + rows)
    assert read(header + rows, hints(refusal.value)[1]).values[0].tolist() == [28.2, 29.9]


def test_a_choice_of_trait_can_be_passed_back():
    text = "gen,env,oil,protein\nx,A,1,5\nx,B,2,6\ny,A,3,7\ny,B,4,9\n"
    with pytest.raises(TrialError) as refusal:
        jaxge.read_trial(io.StringIO(text))
    trial = jaxge.read_trial(io.StringIO(text), **refusal.value.choices["For 'protein'"])
    assert trial.values.tolist() == [[5, 6], [7, 9]]
    with pytest.raises(TypeError, match="use read_trials for several"):
        jaxge.read_trial(io.StringIO(text), traits=["oil", "protein"])
