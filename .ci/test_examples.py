"""Run the Python blocks of the README and the docs, and the tutorial's commands."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def blocks(page, language):
    return "\n".join(re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL))


def skip_without_data(code):
    if "datasets" in code and not os.environ.get("JAXGE_DATA"):
        pytest.skip("needs the agridat trials: set JAXGE_DATA to the folder that holds them")


@pytest.fixture(autouse=True)
def _examples_at_hand(tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")


PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if blocks(page, "python")
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_python_blocks(page, tmp_path):
    skip_without_data(blocks(page, "python"))
    subprocess.run([sys.executable, "-c", blocks(page, "python")], cwd=tmp_path, check=True)


def test_tutorial(tmp_path):
    skip_without_data(blocks(ROOT / "docs/tutorial.md", "sh"))
    subprocess.run(
        ["bash", "-ec", blocks(ROOT / "docs/tutorial.md", "sh")], cwd=tmp_path, check=True
    )
    assert {"completed.xlsx", "report.html"} <= {path.name for path in tmp_path.iterdir()}


@pytest.mark.skipif("JAXGE_RSCRIPT" not in os.environ, reason="needs an R with reticulate")
def test_calling_from_r():
    script = blocks(ROOT / "docs/in-r.md", "r")
    environment = os.environ | {"RETICULATE_PYTHON": sys.executable}
    command = [os.environ["JAXGE_RSCRIPT"], "-"]
    subprocess.run(command, input=script, text=True, cwd=ROOT, env=environment, check=True)


@pytest.mark.parametrize("name", ["end_to_end", "influence"])
def test_worked_examples(name):
    skip_without_data("jaxge.datasets")
    subprocess.run([sys.executable, "-m", f"experiments.{name}"], cwd=ROOT, check=True)
