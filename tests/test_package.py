import ast
import re
import subprocess
import sys
from pathlib import Path

import pytest

import jaxge

ROOT = Path(__file__).parents[1]
LAYERS = [
    "core",
    "methods",
    "study",
    "selection",
    "multiple",
    "analysis",
    "trials",
    "report",
    "cli",
]


def imported(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_one_way(layer):
    banned = [f"jaxge.{later}" for later in LAYERS[LAYERS.index(layer) + 1 :]] + ["jax._src"]
    if LAYERS.index(layer) < LAYERS.index("trials"):
        banned += ["pandas", "matplotlib", "click"]
    names = [name for path in (ROOT / "jaxge" / layer).rglob("*.py") for name in imported(path)]
    assert names
    assert [name for name in names if name.startswith(tuple(banned))] == []


@pytest.mark.parametrize(
    ("code", "absent"),
    [
        (
            "import jax; was = dict(jax.config.values); import jaxge; jaxge.impute, "
            "jaxge.simulate, jaxge.ammi; assert was.items() <= jax.config.values.items()",
            {"pandas", "matplotlib", "click"},
        ),
        ("import jaxge.cli.main", {"jax", "pandas", "numpy"}),
    ],
)
def test_importing_is_light(code, absent):
    done = subprocess.run(
        [sys.executable, "-c", f"{code}; import sys; print(*sys.modules)"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert not absent & set(done.stdout.split())


def test_every_public_name_is_in_the_api_reference():
    page = (ROOT / "docs/api.md").read_text("utf-8")
    assert [
        name
        for name in jaxge.__all__
        if getattr(jaxge, name) and not re.search(rf"\.{name}$", page, re.MULTILINE)
    ] == []
