import itertools
import json
import os
import re
import shutil
import subprocess
from html import unescape

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import jaxge
from jaxge import plots
from jaxge.analysis import components
from jaxge.report import model_charts
from jaxge.report.drawing import place_labels
from jaxge.report.findings import Goal, analyse
from jaxge.report.summaries import first_share_of_noise
from jaxge.selection.comparison import Standing
from tests.support import mask, table

LABELS = ["<script>document.title='run'</script>", "$5 & $6", "Núñez", "{{ 7 * 7 }}", *"EFGHI"]
# Appended to a copy of the page, to read back what the browser made of it.
PROBE = """<script>
addEventListener("load", () => {
  const folded = document.body.scrollHeight;
  const decision = document.querySelector("table").getBoundingClientRect().bottom;
  document.querySelectorAll("details").forEach(part => part.open = true);
  document.body.textContent = JSON.stringify({ folded, decision,
  title: document.title, text: document.body.innerText,
  images: [...document.images].map(image => image.naturalWidth),
  imputed: document.querySelectorAll("table.values td.imputed").length,
  overflow: document.documentElement.scrollWidth - document.documentElement.clientWidth})
})</script>"""


def new_axes():
    return Figure((7, 5.5), layout="constrained").add_subplot()


@pytest.mark.parametrize("name", ["ammi1", "ammi2", "which_won_where", "mean_vs_stability"])
def test_twenty_labels_do_not_collide(name):
    x, ax = table((20, 10)), new_axes()
    fit = jaxge.ammi(x) if name.startswith("ammi") else jaxge.gge(x)
    assert getattr(plots, name)(fit, [f"$Línea {k}$" for k in range(20)], ax=ax) is ax
    ax.figure.draw_without_rendering()
    labels = [text for text in ax.texts if text.get_text()]
    assert len(labels) == 30
    assert not any(text.get_parse_math() for text in labels)
    assert not any(
        a.overlaps(b) for a, b in itertools.combinations([t.get_window_extent() for t in labels], 2)
    )
    assert f"{float(fit.shares[0]):.1%}" in ax.get_xlabel() + ax.get_ylabel()
    assert name == "ammi1" or ax.get_aspect() == 1


def test_labels_that_cannot_fit_are_left_out_and_none_overlap():
    ax = new_axes()
    place_labels(ax, [(np.full(2, 0.5), f"A long label, number {k}", {}) for k in range(80)])
    boxes = [text.get_window_extent() for text in ax.texts]
    assert 10 < len(boxes) < 80
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


def test_a_crowd_is_labelled_sparingly_and_the_other_plots_draw():
    assert len(plots.ammi2(jaxge.ammi(table((150, 8))), ax=new_axes()).texts) == 15 + 8
    assert plots.error_curve([1, 2, 3], [5.0, 3, np.nan], ax=new_axes()).lines[1].get_xdata() == [2]
    ax = plots.comparison(
        [Standing("a", 1, 1, 0, 0, 9, 0, 0), Standing("b", 2, 2, 1, 0.2, 9, 3, 0)], ax=new_axes()
    )
    assert [label.get_text() for label in ax.get_yticklabels()] == ["a", "b (not all converged)"]


def chromium(tmp_path, *args):
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if not program:
        pytest.skip("needs Chromium on the PATH")
    flags = (
        "--headless --disable-gpu --disable-quic --no-first-run "
        "--disable-background-networking --disable-component-update --disable-sync"
    )
    command = [
        program,
        *flags.split(),
        f"--user-data-dir={tmp_path / 'profile'}",
        *["--no-sandbox"] * (os.geteuid() == 0),
        *args,
    ]
    return subprocess.run(command, capture_output=True, text=True, timeout=180, check=True).stdout


def test_the_page_in_a_browser(tmp_path):
    x = table()
    x[2] += 9
    page = jaxge.html_report(
        jaxge.Trial(np.where(mask(), x, np.nan), LABELS, list("VWXYZ"), "<b>yield</b>"), draws=5
    )
    assert not re.search(r"(src|href)=\"(?!data:)|url\(|<script", page)
    (tmp_path / "page.html").write_text(page, "utf-8")
    (tmp_path / "probed.html").write_text(
        re.sub(r"<meta http-equiv[^>]*>", "", page) + PROBE, "utf-8"
    )
    dom = chromium(tmp_path, "--dump-dom", (tmp_path / "probed.html").as_uri())
    seen = json.loads(unescape(re.search(r"<body>(.*)</body>", dom, re.DOTALL)[1]))
    assert seen["title"] == "Trial report: <b>yield</b>"
    assert all(label in seen["text"] for label in LABELS)
    assert not re.search(r"\bnan\b", seen["text"], re.IGNORECASE)
    assert "Núñez has the highest mean" in seen["text"]
    assert (seen["imputed"], seen["overflow"], len(seen["images"])) == (3, 0, 10)
    assert min(seen["images"]) > 0
    assert seen["decision"] < 800
    assert seen["folded"] < 3000
    chromium(tmp_path, f"--print-to-pdf={tmp_path / 'page.pdf'}", (tmp_path / "page.html").as_uri())
    assert 3 < len(re.findall(rb"/Type /Page\b", (tmp_path / "page.pdf").read_bytes())) < 16


@pytest.mark.parametrize("shape", [(9, 5), (2, 2)])
def test_a_complete_table_where_lower_is_better(shape):
    x = table(shape)
    x[1] -= 20
    page = jaxge.html_report(
        jaxge.Trial(x, "ABCDEFGHI"[: shape[0]], "VWXYZ"[: shape[1]]),
        method="additive",
        lower_is_better=True,
    )
    assert "<b>B</b> has the lowest mean" in page
    assert "<b>B</b> in every environment" in page
    assert "nothing was imputed" in page
    assert ("needs a third environment" in page) == (shape[1] == 2)
    assert not re.search(r"\bnan\b", re.sub(r"<img[^>]*>", "", page), re.IGNORECASE)


@pytest.mark.parametrize("method", ["additive", "impute"])
def test_the_report_validates_on_the_folds_of_a_comparison_with_its_seed(method):
    trial = jaxge.Trial(np.where(mask(), table() - 100, np.nan), "ABCDEFGHI", "VWXYZ")
    findings = analyse(trial, method, {}, Goal(), draws=5, seed=3)
    methods = {method: getattr(jaxge, method)}
    compared = jaxge.compare_methods(jax.random.key(3), trial.values, methods)
    for found, expected in zip(findings.standings, compared, strict=True):
        assert found == pytest.approx(expected)


@pytest.mark.parametrize("shape", [(8, 4), (150, 90)])
def test_the_bootstraps_noise_is_that_of_normal_matrices(shape):
    rng = np.random.default_rng(0)
    squares = np.linalg.svd(rng.normal(size=(400, *shape)), compute_uv=False) ** 2
    drawn = np.concatenate([first_share_of_noise(*shape, rng) for _ in range(3)])
    assert stats.ks_2samp(drawn, squares[:, 0] / squares.sum(1)).pvalue > 0.01


@pytest.mark.parametrize("shape", [(130, 101), (101, 130)])
def test_a_large_tables_terms_are_lapacks(shape):
    x = np.random.default_rng(0).normal(size=shape)
    u, d, vt = components.svd(x)
    np.testing.assert_allclose(d, np.linalg.svd(x, compute_uv=False), rtol=1e-9)
    np.testing.assert_allclose(u * d @ vt, x, atol=1e-9)


def test_what_was_set_aside_or_assumed_comes_before_keep():
    x = np.where(mask(), table(), np.nan)
    trial = jaxge.Trial(x, "ABCDEFGHI", "VWXYZ", notes=("a note",), warnings=("a warning",))
    before = jaxge.html_report(trial, draws=5).partition("<b>Keep</b>")[0]
    assert all(text in before for text in ("a note", "a warning", "because they were poor"))


def test_the_kept_are_named_in_a_crowd():
    rng, ax = np.random.default_rng(0), new_axes()
    labels = pd.Index([f"G{k}" for k in range(200)])
    frame = pd.DataFrame(rng.random((200, 3)), labels, ["blup", "waasb", "waasby"])
    kept = frame.nsmallest(5, "waasby").index
    model_charts.yield_and_stability(frame, kept, ax=ax)
    assert set(kept) <= {text.get_text() for text in ax.texts}
