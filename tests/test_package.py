import ast
import graphlib
import re
import subprocess
import sys
from pathlib import Path

import pytest

import jaxge
from docs.hooks import on_page_markdown
from jaxge.core.method import about
from jaxge.methods import catalogue

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "jaxge"
LAYERS = re.findall(r"^\| `(\w+)/` \|", (ROOT / "docs/architecture.md").read_text("utf-8"), re.M)
ANY_LAYER = ("jaxge.files.archive", "jaxge.files.atomic", "jaxge.files.errors")
LABELLED = LAYERS[LAYERS.index("posing") :]
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}


def imported(source):
    """Every import, also those inside functions and those for type checkers."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def check_no_circle(sources):
    def module_of(name):
        return name if name in sources else name.rpartition(".")[0]

    graph = {name: set(map(module_of, imported(source))) for name, source in sources.items()}
    graphlib.TopologicalSorter(graph).prepare()


def test_every_folder_has_its_place_in_the_order():
    assert sorted(LAYERS) == sorted(path.parent.name for path in PACKAGE.glob("*/__init__.py"))


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_one_way(layer):
    banned = [f"jaxge.{later}" for later in LAYERS[LAYERS.index(layer) + 1 :]] + ["jax._src"]
    names = [
        name
        for path in (PACKAGE / layer).rglob("*.py")
        for name in imported(path.read_text("utf-8"))
    ]
    if layer == "files":
        banned += ["jax.", "optax"]
    elif layer not in LABELLED:
        banned += ["pandas", "matplotlib", "click", "jaxge.files"]
        names = [name for name in names if not name.startswith(ANY_LAYER)]
    assert names
    assert [name for name in names if f"{name}.".startswith(tuple(banned))] == []


def test_no_import_makes_a_circle():
    check_no_circle({name: path.read_text("utf-8") for name, path in MODULES.items()})
    with pytest.raises(graphlib.CycleError):
        check_no_circle({"p.a": "from p.b import f", "p.b": "def f():\n    from p import a"})


def test_the_listed_methods_are_those_that_describe_themselves():
    described = [name for name in jaxge.__all__ if about(getattr(jaxge, name))]
    assert sorted(described) == sorted(name.replace("-", "_") for name in catalogue.METHODS)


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
    page = on_page_markdown((ROOT / "docs/api.md").read_text("utf-8"))
    assert [
        name
        for name in jaxge.__all__
        if getattr(jaxge, name) and not re.search(rf"\.{name}$", page, re.MULTILINE)
    ] == []
