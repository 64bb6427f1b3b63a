"""A layout must account for every column, by the values."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxge
from jaxge import TrialError
from tests.files.following import hints, printed_flags, read, readings
from tests.files.test_audit import NAMES, plots
from tests.support import FIXTURES

pytestmark = pytest.mark.filterwarnings("ignore::jaxge.TrialWarning")
FOLDER = FIXTURES / "inputs/designs"
CLEAN = pd.read_csv(FIXTURES / "inputs/layouts/clean.csv", index_col=0)


def cell_means(name, genotype, places, trait):
    frame = pd.read_csv(FOLDER / name)
    return frame.pivot_table(trait, genotype, places, sort=False)


@pytest.mark.parametrize(
    ("name", "typed", "shape", "mean"),
    [
        ("lab_batch.csv", "", (30, 2), 84.7547),
        ("id_after_years.csv", "", (20, 12), 67.8668),
        ("neighbours.csv", "", (40, 2), 2.7878),
        ("trait_y.csv", "--trait grain", (10, 4), 49.9175),
    ],
)
def test_columns_that_mislead(name, typed, shape, mean):
    (trial,) = readings((FOLDER / name).read_bytes(), typed)
    assert trial.values.shape == shape
    assert_allclose(np.nanmean(trial.values), mean, atol=5e-5)


@pytest.mark.parametrize(
    ("name", "typed", "cause", "shape"),
    [
        ("two_harvests.csv", "--trait yield", "'harvest_days' tells apart", (10, 8)),
        ("two_harvests.csv", "--trait yield --environment location", "'harvest_days'", (10, 8)),
        ("timestamps.csv", "", "'timestamp' tells apart", (12, 4)),
        ("traits_side_by_side.csv", "", "several traits, 'GY', 'GPC'", (30, 4)),
        ("twin_labels_dash.csv", "", "'G-10' and 'G10'", (30, 8)),
    ],
)
def test_questions_whose_every_choice_works(name, typed, cause, shape):
    data = (FOLDER / name).read_bytes()
    with pytest.raises(TrialError, match=cause):
        read(data, typed)
    assert readings(data, typed)[0].values.shape == shape


def test_a_second_trial_at_a_site_is_another_environment():
    name = "two_trials_at_a_site.csv"
    expected = cell_means(name, "genotype", ["location", "trial", "year"], "yield")
    expected.columns = [" ".join(map(str, key)) for key in expected]
    actual = jaxge.read_trial(FOLDER / name, block=False).to_frame()
    assert_allclose(actual, expected.loc[actual.index, actual.columns])
    assert actual.shape == expected.shape


def test_unnamed_columns_that_fit_a_role_alike_are_all_offered():
    text = (FOLDER / "lab_batch.csv").read_text().replace("FIELD", "Acker")
    with pytest.raises(TrialError, match=r"(?s)environments in 'Acker'.*in 'assay_batch_number'"):
        read(text)


def test_twins_are_one_genotype_only_if_they_never_meet():
    clean = jaxge.read_trial(FOLDER / "clean.csv").to_frame()
    merged = jaxge.read_trial(FOLDER / "twin_labels_case.csv").to_frame().rename(str.upper)
    assert_array_equal(merged.loc[clean.index, clean.columns], clean)
    assert (
        len(jaxge.read_trial(FOLDER / "twin_labels_case.csv", lookalikes="apart").genotypes) == 31
    )
    frame = plots(gen=["Rht", "rht", *NAMES], env=list("NSW"), rep=[1, 2])
    assert len(read(frame.to_csv(index=False)).genotypes) == 42
    # One replicate is spelled otherwise.
    frame = frame[frame["gen"] != "rht"]
    frame.loc[0, "gen"] = "RHT"
    assert (read(frame.to_csv(index=False)).replicates == 2).all()


@pytest.mark.parametrize("trait", ["score", "Quill"])
def test_a_measured_column_divides_nothing(trait):
    for seed in range(10):
        frame = plots(gen=NAMES[:12], env=list("NSW"), rep=[1, 2]).drop(columns="rep")
        frame[trait] = np.random.default_rng(seed).integers(1, 3 + seed, len(frame))
        assert read(frame.to_csv(index=False), "--trait y").values.shape == (12, 3)


@pytest.mark.parametrize("name", ["row spacing", "plant height", "index"])
def test_a_treatment_is_not_taken_at_its_name(name):
    frame = plots(gen=NAMES[:9], env=list("NSW"), rep=[1, 2], **{name: [17.5, 35]})
    with pytest.raises(TrialError, match=f"'{name}' tells apart"):
        read(frame.to_csv(index=False), "--trait y")


def test_labels_that_look_like_marked_numbers_are_labels():
    frame = plots(rep=[1, 2], gen=NAMES, env=["2000BA", "2000CA", "2001BA"])
    assert read(frame.to_csv(index=False)).environments == ("2000BA", "2000CA", "2001BA")


def test_a_genotype_may_be_named_by_two_columns():
    frame = plots(family=list("ABCD"), line=[1, 2, 3], site=list("NSW"), rep=[1, 2])
    expected = frame.groupby(["family", "line", "site"], sort=False)["y"].mean().to_numpy()
    trial = read(frame.to_csv(index=False))
    assert trial.genotypes[:4] == ("A 1", "A 2", "A 3", "B 1")
    assert_allclose(trial.values.ravel(), expected)
    unnamed = frame.set_axis(["a", "b", *frame.columns[2:]], axis=1)
    assert jaxge.read_trial(unnamed, genotype=["a", "b"]).genotypes == trial.genotypes
    inoculated = frame.rename(columns={"family": "gen", "line": "strain"})
    with pytest.raises(TrialError, match="'strain' tells apart"):
        read(inoculated.to_csv(index=False))


def test_statistics_below_a_row_of_means_bring_no_question():
    figures = {
        "Mean": CLEAN.mean().round(),
        "Top 5": CLEAN.apply(lambda column: column.nlargest(5).mean()).round(),
        "l.s.d. 5%": (CLEAN.std() * 1.3).round(),
        "Reps": 3,
    }
    frame = pd.concat([CLEAN, pd.DataFrame(figures).T])
    (trial,) = readings(frame.to_csv())
    assert_array_equal(trial.to_frame(), CLEAN)
    assert "--drop-row 'Top 5'" in printed_flags(frame.to_csv())


def test_an_identifier_is_not_dropped_on_its_numbers_alone():
    text = (FOLDER / "id_after_years.csv").read_text().replace(",id\n", ",Quill\n")
    with pytest.raises(TrialError, match="'Quill' may be no environment") as refusal:
        read(text)
    assert read(text, hints(refusal.value)[0]).values.shape == (20, 12)


def test_a_trait_that_names_the_overall_column_is_offered_a_way():
    data = (FIXTURES / "inputs/more_layouts/overall-blup-column.csv").read_bytes()
    with pytest.raises(TrialError, match="'yield_ha' names one column"):
        read(data, "--trait yield_ha")
    assert [(t.trait, t.values.shape) for t in readings(data, "--trait yield_ha")] == [
        ("yield_ha", (16, 6))
    ]


def test_a_choice_that_does_not_work_is_not_offered():
    text = plots(gen=NAMES, env=list("NSW")).assign(oil=7.5, ash="").to_csv(index=False)
    with pytest.raises(TrialError, match="several traits") as refusal:
        jaxge.read_trial(io.StringIO(text.replace("7.5", "1e200", 1)))
    assert list(refusal.value.choices) == ["For 'y'"]


def test_entries_numbered_afresh_are_no_genotypes():
    frame = plots(entry=range(1, 21), site=list("NSWE"))
    with pytest.raises(TrialError, match="'entry' numbers the entries"):
        read(frame.to_csv(index=False))
    frame["y"] += np.random.default_rng(1).normal(0, 8, 20).round(1).repeat(4)
    assert read(frame.to_csv(index=False)).values.shape == (20, 4)


def test_a_heading_between_rows_is_not_pooled_over():
    first, second = (plots(gen=NAMES[:8], env=list("NSW")) for _ in range(2))
    second["y"] += 20
    text = f"{first.to_csv(index=False)}Irrigated,,\n{second.to_csv(index=False, header=False)}"
    with pytest.raises(TrialError, match="'section' tells apart"):
        read(text)
    apart, averaged, *_ = readings(text)
    assert_allclose(apart.to_frame()["N Irrigated"], second["y"][::3])
    assert_allclose(averaged.values.ravel(), first["y"] + 10)


def test_a_name_for_a_wide_tables_trait_selects_and_copies_nothing():
    text = CLEAN.to_csv()
    assert_array_equal(read(text, "--trait all").to_frame(), CLEAN)  # as in Valley
    with pytest.raises(TrialError, match="name the same values"):
        read(text, "--trait oil --trait protein")


def test_a_table_that_is_repeated_under_its_numbers_is_not_averaged():
    numbered = CLEAN.reset_index().rename_axis("No")
    text = (
        numbered.to_csv() + numbered.assign(**(CLEAN * 1.2).round().reset_index(drop=True)).to_csv()
    )
    with pytest.raises(TrialError, match="'Aster' appears again"):
        read(text)


def test_a_slip_in_the_first_row_is_no_line_of_the_header():
    paths = [io.StringIO(CLEAN[place].rename("yield").to_csv()) for place in CLEAN]
    paths[0] = io.StringIO(paths[0].read().replace("4130.0", "about 4130"))
    with pytest.raises(TrialError, match="'about 4130' is not a number"):
        jaxge.read_trial(paths)


def test_sheets_may_differ_in_the_order_and_number_of_their_columns():
    data = io.BytesIO()
    with pd.ExcelWriter(data) as book:
        for k, place in enumerate(CLEAN):
            frame = CLEAN[place].rename("yield").reset_index()
            frame = frame.assign(note="seen") if k == 2 else frame.iloc[:, :: 1 if k else -1]
            frame.to_excel(book, sheet_name=place, index=False)
    assert_array_equal(read(data.getvalue()).to_frame(), CLEAN)


@pytest.mark.parametrize(
    "levels", [["None", "Full"], ["-", "+"], ["", "x"], ["Full", ""], ["", 120]]
)
def test_a_control_may_be_blank_or_look_missing(levels):
    frame = plots(gen=NAMES[:9], env=list("NSW"), rep=[1, 2], spray=levels)
    with pytest.raises(TrialError, match="'spray' tells apart") as refusal:
        read(frame.to_csv(index=False), "--trait y")
    apart = read(frame.to_csv(index=False), f"--trait y {hints(refusal.value)[0]}")
    assert_allclose(apart.values.ravel(), frame["y"].to_numpy().reshape(27, 2, 2).mean(1).ravel())


def test_a_total_among_the_replicates_is_left_out():
    frame = plots(gen=NAMES[:9], env=list("NSW"), rep=[1, 2, 3])
    cells = frame.groupby(["gen", "env"], sort=False, as_index=False)["y"]
    both = pd.concat([frame, cells.sum().assign(rep="Total")])
    assert_allclose(read(both.to_csv(index=False)).values.ravel(), cells.mean()["y"])


@pytest.mark.parametrize("column", ["harvested", "barcode"])
def test_years_that_only_a_date_or_a_code_shows_are_not_pooled(column):
    frame = plots(gen=NAMES[:9], env=list("NSW"), year=[2021, 2022], rep=[1, 2])
    days = np.random.default_rng(0).integers(10, 29, len(frame))
    forms = {"harvested": "{}-07-{}", "barcode": "P{}x{}n{}"}
    frame[column] = list(map(forms[column].format, frame.pop("year"), days, frame.index))
    with pytest.raises(TrialError, match=f"'{column}'"):
        read(frame.to_csv(index=False))


def test_lists_side_by_side_must_line_up():
    lists = [CLEAN[place].sort_values().reset_index() for place in CLEAN]
    with pytest.raises(TrialError, match="lists the genotypes again in another order"):
        read(pd.concat(lists, axis=1).to_csv(index=False))


@pytest.mark.parametrize(("name", "unit"), [("Test wt", ""), ("Quill", "lb/bu")])
def test_a_second_trait_of_the_same_size_is_known_by_its_name_or_unit(name, unit):
    frame = CLEAN.assign(**{name: np.random.default_rng(0).normal(4000, 200, 10).round()})
    header, rows = frame.to_csv().split("\n", 1)
    text = f"{header}\n{',bu/ac' * 6},{unit}\n{rows}"
    with pytest.raises(TrialError, match=f"'{name}' may be no environment"):
        read(text)
    assert_array_equal(readings(text)[0].to_frame(), CLEAN)


def test_sites_may_be_headings_and_a_range_may_be_a_treatment():
    header, *_ = texts = [CLEAN[place].rename("yield").to_csv().split("\n", 1) for place in CLEAN]
    blocks = [f"{place}\n{rows}" for place, (_, rows) in zip(CLEAN, texts, strict=True)]
    text = "".join(blocks).replace("\n", f"\n{header[0]}\n", 1).replace(",\n", ",NA\n")
    assert_array_equal(read(text).to_frame(), CLEAN)
    frame = plots(gen=NAMES[:9], env=list("NSW"), Range=["Irrigated", "Rainfed"], rep=[1, 2])
    with pytest.raises(TrialError, match="'Range' tells apart"):
        read(frame.to_csv(index=False))
