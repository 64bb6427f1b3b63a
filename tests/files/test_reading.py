import csv
import gzip
import io

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxge
from jaxge import TrialError, TrialWarning
from jaxge.files.formats import source
from jaxge.files.reader import records
from tests.support import FIXTURES

INPUTS = FIXTURES / "inputs"
TEXT = (INPUTS / "clean_wide.csv").read_text("utf-8")
HEADER, *ROWS = csv.reader(io.StringIO(TEXT))
CLEAN = pd.DataFrame(
    [[float(v or "nan") for v in row[1:]] for row in ROWS], [row[0] for row in ROWS], HEADER[1:]
)
nan = np.nan


def read(text, **options):
    return jaxge.read_trial(
        io.BytesIO(text if isinstance(text, bytes) else text.encode()), **options
    )


def is_clean(trial):
    assert (set(trial.genotypes), set(trial.environments)) == (set(CLEAN.index), set(CLEAN.columns))
    assert_allclose(trial.to_frame().loc[CLEAN.index, CLEAN.columns], CLEAN, rtol=1e-12)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("clean_wide.csv", {}),
        ("absent_rows.csv", {}),
        ("semicolon_title.csv", {}),
        ("unequal_replicates.csv", {"block": False}),
        ("padded_decimal_comma.txt", {}),
        ("padded_decimal_comma.txt", {"genotype": "gen", "environment": "local", "trait": "rend"}),
        ("database_download.csv", {}),
        (
            "database_download.csv",
            {"environment": "locationName", "trait": "Grain yield - kg/ha|CO_321:0001218"},
        ),
        ("text_named_xls.xls", {}),
        (
            "text_named_xls.xls",
            {"genotype": "Gen_name", "environment": "Loc_desc", "trait": "GRAIN_YIELD"},
        ),
    ],
)
def test_awkward_files_hold_the_clean_table(name, options):
    is_clean(jaxge.read_trial(INPUTS / name, **options))


@pytest.mark.parametrize(
    "data",
    [
        *(TEXT.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        gzip.compress(TEXT.encode()),
        TEXT.replace("\n", "\r"),
        "sep=|\n" + TEXT.replace(",", "|"),
        "Trial 7, spring, all sites\n\n" + TEXT + "\nSource: field book\n",
        "".join(f",{line},,\n,,\n" for line in TEXT.splitlines()),
        TEXT.replace(",", " ; ").replace(".", ","),
        TEXT.replace("genotype,", "", 1),
        CLEAN.reset_index(names="Name").to_csv(),
        CLEAN.to_csv(sep=" ", na_rep="NA", index_label=False, quoting=csv.QUOTE_NONNUMERIC),
        CLEAN.to_csv(na_rep="*", float_format="{:,.1f}".format),
        CLEAN.map(lambda v: f"{v:_.1f}".replace(".", ",").replace("_", "\u202f")).to_csv(sep="\t"),
        CLEAN.T.to_csv(index_label="Location"),
    ],
    ids=range(17),
)
def test_other_ways_to_save_it(data):
    is_clean(read(data))


def test_frames_and_workbooks(tmp_path):
    long = CLEAN.rename_axis("gen").reset_index().melt("gen", var_name="env", value_name="yield")
    for frame in (CLEAN, long, long.set_index(["gen", "env"]), pl.DataFrame(long.to_dict("list"))):
        is_clean(jaxge.Trial.from_frame(frame))
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    for name in ("2019", "copy"):
        sheet = book.create_sheet(name)
        sheet.append(["A title"])
        sheet.append([2019 if h == "2019" else h for h in HEADER])
        for label, values in CLEAN.iterrows():
            sheet.append([label, *(None if np.isnan(v) else v for v in values)])
            sheet.cell(sheet.max_row, 1).data_type = "s"
    book["copy"]["B3"] = "=1+1"
    book.save(path := tmp_path / "trial.xlsx")
    is_clean(jaxge.read_trial(path, sheet="2019"))
    with pytest.raises(TrialError, match="'2019', 'copy'; choose one with --sheet"):
        jaxge.read_trial(path)
    with pytest.raises(TrialError, match="B3 holds the formula"):
        jaxge.read_trial(path, sheet=3)
    with pytest.raises(TrialError, match="workbook cannot be read"):
        read(path.read_bytes()[:300])


def test_weights_given_as_standard_errors_get_a_warning():
    text = "gen,env,y,Weight\nA,N,1,2\nB,N,0,1\nA,S,4,1\nB,S,7,4\n"
    with pytest.warns(jaxge.TrialWarning, match="if it holds weights"):
        jaxge.read_trial(io.StringIO(text), trait="y", std_error="Weight")


def test_replicates_years_traits_and_standard_errors():
    text = (
        "gen,loc,year,y,h,se\nA,N,1,1,9,2\nA,N,1,3,9,2\nB,N,1,0,8,1\nA,N,2,-9,7,1\nB,N,2,5,6,.5\n"
    )
    trials = jaxge.read_trials(
        io.StringIO(text),
        environment=["loc", "year"],
        traits=["y", "h"],
        missing=-9,
        std_error="se",
    )
    trial = trials["y"]
    assert trial.environments == ("N 1", "N 2")
    assert_array_equal(
        [trial.values, trial.replicates, trial.weights],
        [[[2, nan], [0, 5]], [[2, 0], [1, 1]], [[0.5, 0], [1, 4]]],
    )
    assert (trial.error_variance, trial.error_df) == (2, 1)
    assert_array_equal(trials["h"].values, [[9, 7], [8, 6]])
    assert read(text, trait="y", missing=-9).environments == ("N 1", "N 2")
    with pytest.raises(TrialError, match="several traits, 'y', 'h'; choose with --trait"):
        read(text, environment=["loc", "year"])


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (
            (INPUTS / "typo_in_number.csv").read_bytes(),
            "line 4, column 'Ijuí': '31O5.2' is not a number",
        ),
        ("", "empty"),
        ("gen,A,B\n", "no rows below the header"),
        ("G1,4.5,5.5\nG2,3.5,2.5\n", "no header"),
        ("gen,A,B\nx,1,inf\ny,2,3\n", "'inf' is not a number"),
        ("gen,A,B\nx,1,2\ny,2,3,5\n", "line 3 has 4 fields"),
        ("gen,A,A\nx,1,2\ny,2,3\n", "'A' more than once"),
        ("gen,A,B\nx,1,2\ny,2,3\nx,4,5\n", "line 4.*'x' appears again"),
        ("gen,env,y\na,N,1\n,S,2\nb,N,3\n", "line 3, column 'gen' is empty"),
        ("foo,bar,y\na,N,1\na,S,2\nb,N,3\n", "--genotype and --environment"),
        ('gen,A,B\nx,"1,234",987\ny,"2,100",650\n', "may be 1234 or 1.234.*--decimal"),
        ("gen;A;B\nx;1,5;2,5\ny;3.5;4,5\n", "line 3.*'3.5' is not a number with a decimal comma"),
        ('gen,A,B\nx,1,2\n"y,2,3\nz,4,5\n', "line 3 cannot be read"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "not a text file"),
    ],
)
def test_refusals_name_the_cause(data, message):
    with pytest.raises(TrialError, match=message):
        read(data)


@pytest.mark.parametrize(
    ("text", "message", "shape"),
    [
        ("gen,A,B\nx,1,2\nX,2,3\n", "differ only in case.*'x', 'X'", (2, 2)),
        ("gen,A,B\nx,1,-9\ny,2,3\n", "-9 on line 2.*a code", (2, 2)),
        ("gen,A,B,Mean\nx,1,3,2\ny,3,5,4\n", "'Mean', was left out", (2, 2)),
        ("gen,A,B\nx,1,3\ny,3,5\nMean,2,4\n", "'Mean', was left out", (2, 2)),
        ("gen,A,B\nx,1,3\ny,3\nz,2,4\n", "fewer fields", (3, 2)),
    ],
)
def test_warnings(text, message, shape):
    with pytest.warns(TrialWarning, match=message):
        assert read(text).values.shape == shape


def test_limits_come_before_allocation(monkeypatch):
    with pytest.raises(TrialError, match="plot numbers"):
        jaxge.read_trial(INPUTS / "absent_rows.csv", environment="plot")
    monkeypatch.setattr(records, "MAX_CELLS", 39)
    with pytest.raises(TrialError, match="8 genotypes by 5 environments is more than the limit"):
        read(TEXT)
    monkeypatch.setattr(source, "MAX_BYTES", 200)
    with pytest.raises(TrialError, match="larger than"):
        read(gzip.compress(TEXT.encode() + b"\n" * 5000))


def test_a_binary_xls_gives_the_numbers_and_not_their_format():
    pd.testing.assert_frame_equal(
        jaxge.read_trial(INPUTS / "clean_wide.xls").to_frame(), CLEAN, check_names=False
    )
