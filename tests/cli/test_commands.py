import functools
import io
import os
import shutil
import subprocess
import sys

import jax
import numpy as np
import openpyxl
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal

import jaxge
from jaxge.benchmarking import device
from jaxge.cli import hosts, runtime
from jaxge.cli.main import main
from jaxge.files.writing import Page, csv_parts, xlsx_bytes
from tests.reference import methods as reference
from tests.support import FIXTURES

CLEAN = FIXTURES / "inputs/clean_wide.csv"
TRIAL = jaxge.read_trial(CLEAN)


@pytest.fixture(autouse=True)
def _leave_jax_alone(monkeypatch):
    monkeypatch.setattr(runtime, "start", lambda *_, **__: None)


def run(*args, code=0, **more):
    result = CliRunner().invoke(main, list(map(str, args)), catch_exceptions=False, **more)
    assert result.exit_code == code, result.stderr
    return result


def frame(result):
    return pd.read_csv(
        io.StringIO(result.stdout), keep_default_na=False, na_values=[""], dtype={"genotype": str}
    )


def test_kept_programs_follow_the_data_and_options_and_survive_damage(tmp_path, monkeypatch):
    monkeypatch.setattr(runtime, "start", lambda *_, **__: tmp_path)

    def check(x, rank):
        text = pd.DataFrame(x, TRIAL.genotypes, TRIAL.environments).to_csv(index_label="genotype")
        found = frame(run("impute", "-", "--method", "biplot", "--rank", rank, input=text))
        expected = reference.biplot(x, TRIAL.observed, rank=rank).completed
        assert_allclose(found.iloc[:, 1:], expected, rtol=1e-5)

    check(TRIAL.values, 1)
    (kept,) = tmp_path.iterdir()
    written = kept.stat().st_mtime_ns
    check(TRIAL.values**2, 1)
    assert kept.stat().st_mtime_ns == written
    kept.write_bytes(kept.read_bytes()[:500])
    check(TRIAL.values, 1)
    first = kept.read_bytes()
    check(TRIAL.values, 2)
    for path in tmp_path.iterdir():
        path.write_bytes(first)
    check(TRIAL.values, 2)


def test_a_real_process_with_a_pipe_and_an_unusable_cache(tmp_path):
    (tmp_path / "file").touch()
    command = [sys.executable, "-m", "jaxge", "impute", "-", "--method", "gabriel", "--rank", "1"]
    environment = {
        **os.environ,
        "XDG_CACHE_HOME": str(tmp_path / "file"),
        "PYTHONIOENCODING": "ascii",
    }
    done = subprocess.run(
        command, input=CLEAN.read_bytes(), capture_output=True, env=environment, check=True
    )
    found = jaxge.read_trial(io.BytesIO(done.stdout))
    assert (found.genotypes, found.environments) == (TRIAL.genotypes, TRIAL.environments)
    assert_allclose(found.values, reference.gabriel(TRIAL.values, TRIAL.observed, rank=1).completed)
    assert b"\n'=Top," in done.stdout
    assert b"8 genotypes x 5 environments, 5 cells missing (12.5%)" in done.stderr


def test_a_csv_file_tells_excel_that_it_is_utf_8(tmp_path):
    shown = run("impute", CLEAN, "--method", "em-svd").stdout_bytes
    run("impute", CLEAN, "--method", "em-svd", "-o", tmp_path / "done.csv")
    assert shown.startswith("genotype,São João".encode())
    assert (tmp_path / "done.csv").read_bytes() == b"\xef\xbb\xbf" + shown


@pytest.mark.parametrize("name", ["out.csv", "out.tsv", "out.xlsx"])
@pytest.mark.parametrize("shape", ["wide", "long"])
def test_output_reads_back_exactly(tmp_path, name, shape):
    labels = ["=Top", "'=x", "+1", "@a", "007", "a;=b", 'q"r,s', "NA"]
    values = TRIAL.values / 7
    book = openpyxl.Workbook()
    for row in [
        ["genotype", "-E", *TRIAL.environments[1:]],
        *(
            [g, *("" if np.isnan(v) else repr(v) for v in r)]
            for g, r in zip(labels, values.tolist(), strict=True)
        ),
    ]:
        book.active.append(row)
        book.active.cell(book.active.max_row, 1).data_type = "s"
    book.save(tmp_path / "in.xlsx")
    run("impute", tmp_path / "in.xlsx", "--format", shape, "-o", tmp_path / name)
    found = jaxge.read_trial(tmp_path / name)
    assert (list(found.genotypes), found.environments[0]) == (labels, "-E")
    assert_array_equal(found.values[TRIAL.observed], values[TRIAL.observed])
    if name.endswith("xlsx"):
        cells = [
            cell
            for row in openpyxl.load_workbook(tmp_path / name).active.iter_rows()
            for cell in row
        ]
        assert [cell.value for cell in cells if cell.fill.fill_type] == found.values[
            ~TRIAL.observed
        ].tolist()
        assert all(cell.data_type != "f" for cell in cells)


@pytest.mark.parametrize("method", ["learned-shrinkage", "em-svd"])
def test_long_output_flags_cells_and_gives_errors(method):
    found = frame(run("impute", CLEAN, "--format", "long", "--method", method))
    assert_array_equal(found["imputed"], ~TRIAL.observed.ravel())
    assert_array_equal(found["std_error"] > 0, found["imputed"])


def test_draws_for_mice():
    first, again, other = (run("impute", CLEAN, "--draws", 3, "--seed", seed) for seed in (1, 1, 2))
    assert first.stdout == again.stdout != other.stdout
    found = frame(first)
    assert (found[".imp"].tolist(), found[".id"].tolist()) == (
        np.repeat(range(4), 8).tolist(),
        [*range(1, 9)] * 4,
    )
    assert (found.iloc[:, 3:] == "NA").sum(axis=1).groupby(found[".imp"]).sum().tolist() == [
        5,
        0,
        0,
        0,
    ]


def test_several_traits():
    text = "gen,env,y,h\na,N,1,10\na,S,2,\nb,N,3,30\nb,S,,50\nc,N,5,0\nc,S,6,20\n"
    output = run(
        "impute", "-", "--trait", "y", "--trait", "h", "--method", "additive", input=text
    ).stdout
    found = jaxge.read_trials(io.StringIO(output), traits=["y", "h"])
    assert_allclose([found["y"].values[1, 1], found["h"].values[0, 1]], [4, 30], rtol=1e-5)


def test_no_convergence_is_said_and_has_its_own_code():
    result = run("impute", CLEAN, "--method", "em-svd", "--max-iter", 2, code=4)
    assert "did not converge in 2 sweeps" in result.stderr
    assert len(frame(result)) == 8


@pytest.mark.parametrize(
    ("args", "code", "message"),
    [
        (["absent.csv"], 3, "cannot read absent.csv"),
        ([FIXTURES / "inputs/disconnected.csv"], 3, "disconnected"),
        ([CLEAN, "--genotype", "line"], 3, "is not a column"),
        ([CLEAN, "--method", "magic"], 2, "must be one of"),
        ([CLEAN, "--rank", 1], 2, "does not take --rank"),
        ([CLEAN, "--method", "gabriel", "--penalty", -1], 2, "penalty must be"),
        ([CLEAN, "--method", "em-svd", "--draws", 5], 2, "draws come from"),
        ([CLEAN, "-o", CLEAN.parent / "../inputs" / CLEAN.name], 5, "is the input file"),
        ([CLEAN, "-o", "absent/out.csv"], 5, "does not exist"),
    ],
)
def test_mistakes(args, code, message):
    result = run("impute", *args, code=code)
    assert message in result.stderr
    assert not result.stdout


def test_hours_of_work_are_announced_before_they_start():
    rows = (f"g{i},e{(i + k) % 500},{i % 7 + k}" for i in range(3000) for k in range(3))
    result = run(
        "impute", "-", "--method", "gabriel", input="\n".join(["gen,env,y", *rows]), code=6
    )
    assert "would take hours" in result.stderr
    assert "--method impute" in result.stderr


def test_compare_and_simulate(tmp_path):
    run(
        "compare",
        CLEAN,
        "--method",
        "em-svd",
        "--method",
        "gabriel:rank=1",
        "-o",
        tmp_path / "ranking.csv",
    )
    ranking = pd.read_csv(tmp_path / "ranking.csv")
    assert sorted(ranking["method"]) == ["additive", "em-svd", "gabriel:rank=1"]
    assert ranking["rmse"].is_monotonic_increasing
    flags = [
        "simulate",
        CLEAN,
        "--method",
        "additive",
        "--rate",
        0.2,
        "--count",
        7,
        "--block",
        3,
        "--metric",
        "pe",
    ]
    runs, summary = frame(run(*flags)), frame(run(*flags, "--summary"))
    assert runs["mask"].tolist() == list(range(7))
    assert_allclose(summary["mean"], runs["pe"].mean())


def test_limits_by_environment_and_holes_that_were_lowest():
    place = TRIAL.environments[0]
    found = frame(
        run("impute", CLEAN, "--holes", "lowest", "--lower", 0, "--upper", f"{place}=900")
    )
    values = found.iloc[:, 1:].to_numpy()
    assert (TRIAL.observed | (values <= np.nanmin(TRIAL.values, 0))).all()
    assert values[:, 0].min() <= 900
    assert (
        "default method"
        in run("impute", CLEAN, "--method", "dfmi", "--holes", "lowest", code=2).stderr
    )
    assert "a limit for 'Mars'" in run("impute", CLEAN, "--lower", "Mars=1", code=3).stderr


def test_the_report_as_a_workbook_with_an_index(tmp_path):
    long = TRIAL.to_frame("long").eval("rust = -value").dropna().to_csv(index=False)
    flags = ["--index", "rust=-2", "--index", "value=1", "--top", 3, "--method", "additive"]
    run(
        "report",
        "-",
        *flags,
        "--tables",
        tmp_path / "t.xlsx",
        "-o",
        tmp_path / "p.html",
        input=long,
    )
    sheets = pd.read_excel(
        tmp_path / "t.xlsx", None, dtype={"genotype": str}, keep_default_na=False
    )
    kept = sheets["decision"].query("keep")["genotype"]
    assert list(kept) == list(TRIAL.mixed_model().genotypes.index[:3])
    assert {"environments", "components", "blups", "anova", "completed"} < sheets.keys()
    assert "by\nthe selection index" in (tmp_path / "p.html").read_text("utf-8")


def test_a_design_with_its_checks_and_blocks_of_masks():
    flags = (
        "--scheme common-checks --checks 007 --checks 1E5 --rate 0.4 --count 4 --block 2 --top 2"
    )
    found = frame(run("simulate", CLEAN, *flags.split(), "--method", "additive"))
    assert len(found) == 4
    assert set(found["top_recovered"]) <= {0, 0.5, 1}
    assert "needs --scheme" in run("simulate", CLEAN, "--overlap", 0.2, code=2).stderr


@pytest.mark.parametrize(
    ("flags", "scheme"),
    [
        ("cohorts --years 3 --checks 1 --trend 0.5", {"years": 3, "checks": 1, "trend": 0.5}),
        ("staged-selection --stages 2 --lower-is-better", {"stages": 2, "lower_is_better": True}),
    ],
)
def test_the_holes_of_a_programme_follow_their_flags(flags, scheme):
    name, *others = flags.split()
    common = ["--rate", 0.3, "--count", 4, "--method", "additive", "--metric", "pe", "--seed", 3]
    written = frame(run("simulate", CLEAN, "--scheme", name, *others, *common))
    hide = functools.partial(getattr(jaxge.masks, name.replace("-", "_")), **scheme)
    study = jaxge.simulate(
        jax.random.key(3), TRIAL.values, jaxge.additive, rates=[0.3], count=4, scheme=hide
    )
    assert_allclose(written["pe"], study.metrics["pe"].ravel(), rtol=1e-5)
    assert "needs --scheme" in run("simulate", CLEAN, *others[:2], code=2).stderr


def test_the_device_check_takes_the_cpu_only_if_asked_and_tries_both_precisions(monkeypatch):
    monkeypatch.delenv("JAX_PLATFORMS", raising=False)
    assert "fallen back to the CPU" in run("check-device", code=4).stderr
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    command = "check-device", "--method", "additive", "--count", 8
    single, double = frame(run(*command)).itertuples()
    assert (single.dtype, single.compared, single.agreeing) == ("float32", 8, 8)
    assert (double.dtype, double.agreeing) == ("float64", 8)
    assert double.median_gap_sd < 1e-12 < single.median_gap_sd < 1e-4

    def shifted(*given, reference=device.reference):
        answers = reference(*given)
        return answers._replace(completed=answers.completed + 1e-3)

    monkeypatch.setattr(device, "reference", shifted)
    assert "answers for additive in float64" in run(*command, code=4).stderr


@pytest.mark.parametrize(
    ("variables", "cards"),
    [
        ({"SLURM_STEP_TASKS_PER_NODE": "1(x2)", "CUDA_VISIBLE_DEVICES": "0,1"}, []),
        ({"CUDA_VISIBLE_DEVICES": "0,1"}, [1]),
        ({"CUDA_VISIBLE_DEVICES": "0"}, [0]),
        ({"CUDA_VISIBLE_DEVICES": "0,1", "SLURM_GPUS_PER_TASK": "2"}, []),
        ({"SLURM_TRES_PER_TASK": "cpu=4,gres/gpu=1"}, []),
        ({"CUDA_VISIBLE_DEVICES": "0,1", "JAX_LOCAL_DEVICE_IDS": "0"}, None),
        ({}, None),
    ],
)
def test_a_slurm_task_takes_only_cards_that_it_sees(variables, cards, monkeypatch):
    calls = []
    monkeypatch.setattr(jax.distributed, "initialize", lambda *given, **_: calls.append(given))
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    job = {"SLURM_STEP_NUM_TASKS": "2", "SLURM_STEP_TASKS_PER_NODE": "2,1", "SLURM_LOCALID": "1"}
    for name, value in (job | variables).items():
        monkeypatch.setenv(name, value)
    hosts.join(None, None, None)
    assert calls == [(None, None, None, cards)]


def test_a_device_out_of_memory_ends_with_6(monkeypatch):
    def huge(*_, **__):
        jax.block_until_ready(jax.numpy.zeros(2**58, "int8"))

    monkeypatch.setattr(jaxge, "compare_methods", huge)
    message = run("compare", CLEAN, code=6).stderr
    assert "more memory" in message
    assert "Traceback" not in message


def test_labels_survive_an_output_in_another_code_page():
    command = [sys.executable, "-m", "jaxge", "inspect", "-"]
    text = "genotype,A,B,C\nŞahin,1,2.5,3\nb,2,3,4.5\nc,4,5.5,7\n".encode()
    variables = os.environ | {"PYTHONIOENCODING": "cp1252"}
    done = subprocess.run(command, input=text, capture_output=True, env=variables, check=True)
    assert "Şahin" in done.stdout.decode()


def test_a_write_protected_file_is_not_replaced(tmp_path):
    (path := tmp_path / "kept.csv").write_text("mine")
    path.chmod(0o444)
    assert "write-protected" in run("impute", CLEAN, "-o", path, code=5).stderr
    with pytest.raises(PermissionError):
        jaxge.save_params(path, jaxge.load_params())
    assert path.read_text() == "mine"


def test_no_output_takes_the_place_of_a_saved_run(tmp_path):
    new, old = tmp_path / "new", shutil.copytree(FIXTURES / "study_v3", tmp_path / "old")
    new.mkdir()
    before = {path: path.read_bytes() for path in old.iterdir()}
    for command in (
        ("simulate", CLEAN, "--folder", new, "-o", new / "study.json"),
        ("simulate", CLEAN, "--folder", new, "-o", old / ".." / "new" / "block-000000000000.npz"),
        ("simulate", CLEAN, "--folder", new / "sub", "-o", new / "sub"),
        ("train", CLEAN, CLEAN, "--folder", new, "-o", new / "training.npz"),
        *(("impute", CLEAN, "-o", path) for path in before),
    ):
        assert "where a run is saved" in run(*command, code=5).stderr
    assert {path: path.read_bytes() for path in old.iterdir()} == before
    assert not list(new.iterdir())


def test_numpys_numbers_and_infinities_are_written_as_such():
    row = [
        np.float64(0.1),
        np.float32(0.5),
        np.int64(3),
        np.True_,
        np.inf,
        -np.inf,
        pd.NA,
        "a\uffff",
    ]
    table = pd.DataFrame(np.array([row], object), columns=list("abcdefgh"))
    book = openpyxl.load_workbook(io.BytesIO(xlsx_bytes([Page("t", table)], [])))
    assert list(book["t"].values)[1] == (0.1, 0.5, 3, True, "Inf", "-Inf", None, "a\ufffd")
    assert b"".join(csv_parts(table.iloc[:, :7], header=False)) == b"0.1,0.5,3,TRUE,inf,-inf,\n"


@pytest.mark.parametrize("separator", [",", "\t"])
def test_numbers_and_labels_come_back_from_csv_exactly(separator, monkeypatch):
    monkeypatch.setattr("jaxge.files.writing._CELLS_AT_ONCE", 35)
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(9, 4)) * 10.0 ** rng.integers(-30, 30, (9, 4)))
    frame.iloc[0, 0], frame.iloc[8, 3] = np.nan, -np.inf
    frame.insert(2, "label", ["null", "a,b", 'a"b', "a;b", "a\tb", "a\nb", "],[", "é", "x"])
    frame = frame.assign(count=range(9), flag=np.arange(9) > 4).rename(columns=str)
    text = io.BytesIO(b"".join(csv_parts(frame, separator, "NA")))
    options = {"keep_default_na": False, "na_values": "NA", "float_precision": "round_trip"}
    found = pd.read_csv(text, sep=separator, **options)
    pd.testing.assert_frame_equal(found, frame, check_exact=True, check_column_type=False)


@pytest.mark.parametrize(
    ("platforms", "work", "unoptimised"), [("", 0.1, True), ("cuda", 0.1, False), ("", 99, False)]
)
def test_only_small_work_on_a_cpu_goes_unoptimised(platforms, work, unoptimised, tmp_path):
    code = (
        "import click, os; from jaxge.cli import runtime\n"
        f"with click.Context(click.Command('c')): runtime.start({work})\n"
        "import jax; print(jax.config.jax_platforms, os.environ)"
    )
    variables = {"JAX_PLATFORMS": platforms, "JAXGE_CACHE": str(tmp_path)}
    shown = subprocess.check_output([sys.executable, "-c", code], env=variables, text=True)
    assert ("optimization_level=0" in shown) == shown.startswith("cpu ") == unoptimised
    assert "'XLA_PYTHON_CLIENT_PREALLOCATE': 'false'" in shown


def test_an_internal_error_is_not_called_a_wrong_argument(monkeypatch):
    assert (
        "penalty must be"
        in run("impute", CLEAN, "--method", "gabriel", "--penalty", -1, code=2).stderr
    )
    run("compare", CLEAN, "--method", "em-ammi:initial=abc", code=2)
    assert (
        "bounds rule out"
        in run("impute", CLEAN, "--holes", "lowest", "--lower", 1e6, code=2).stderr
    )
    monkeypatch.setattr("jaxge.posing.posed.usable_part", lambda *_: np.ones(2) + np.ones(3))
    said = run("impute", CLEAN, code=1).stderr
    assert "internal error" in said
    assert "could not be broadcast" in said


def test_a_program_under_anothers_name_is_ignored(tmp_path, monkeypatch):
    monkeypatch.setattr(runtime, "start", lambda *_, **__: tmp_path)

    def both():
        return [run("impute", CLEAN, "--method", "biplot", "--rank", k).stdout for k in (1, 2)]

    first = both()
    paths = list(tmp_path.iterdir())
    for path, content in zip(paths, [path.read_bytes() for path in paths[::-1]], strict=True):
        path.write_bytes(content)
    assert len(set(first)) == len(paths) == 2
    assert both() == first


def test_inspect_shows_what_a_pedigree_matches():
    folder = FIXTURES / "inputs/more_layouts"
    shown = run("inspect", folder / "side-trial.csv", "--pedigree", folder / "pedigree-purdy.csv")
    assert "the relationships of 8 genotypes, of 8" in shown.stdout
    assert "1.000  0.500" in shown.stdout


def test_parameters_are_not_overwritten_and_a_trial_is_not_trained_on_twice(tmp_path):
    saved, copy = tmp_path / "own.params", tmp_path / "copy.csv"
    jaxge.save_params(saved, jaxge.factors.shipped())
    before = saved.read_bytes()
    for command in ("impute", "report", "compare", "train"):
        run(command, CLEAN, "--params", saved, "-o", saved, code=5)
    assert saved.read_bytes() == before
    TRIAL.to_frame()[::-1].to_csv(copy)
    assert "the same trial" in run("train", CLEAN, copy, "-o", saved, code=2).stderr


def test_with_several_traits_a_warning_names_its_own():
    plots = TRIAL.to_frame("long").iloc[:, :3].set_axis(["gen", "env", "y"], axis=1)
    plots["oil"] = (2 * plots["y"] ** 2).mask(plots["gen"] == TRIAL.genotypes[0])
    flags = "--trait", "y", "--trait", "oil", "--separately"
    said = run("impute", "-", *flags, input=plots.to_csv(index=False)).stderr
    assert "for 'oil', genotypes with no values stay empty" in said
    assert "for 'y'," not in said
