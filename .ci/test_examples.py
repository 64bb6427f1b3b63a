"""Run the Python blocks of the README and the docs, and the tutorial's commands."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def blocks(page, language):
    return "\n".join(re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL))


PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if blocks(page, "python")
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_python_blocks(page, tmp_path):
    subprocess.run([sys.executable, "-c", blocks(page, "python")], cwd=tmp_path, check=True)


def test_tutorial(tmp_path):
    subprocess.run(
        ["bash", "-ec", blocks(ROOT / "docs/tutorial.md", "sh")], cwd=tmp_path, check=True
    )
    assert {"completed.xlsx", "report.html"} <= {path.name for path in tmp_path.iterdir()}


@pytest.mark.parametrize("name", ["end_to_end", "influence"])
def test_worked_examples(name):
    subprocess.run([sys.executable, "-m", f"experiments.{name}"], cwd=ROOT, check=True)
