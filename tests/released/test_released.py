"""What was written against the released jaxge keeps working."""

import json
import pkgutil

import pytest

import jaxge
from jaxge.cli.main import main
from tests.released import surface
from tests.support import FIXTURES

RELEASES = sorted((FIXTURES / "surface").glob("*.json"))
CHANGELOG = (FIXTURES.parents[1] / "CHANGELOG.md").read_text("utf-8")
GONE = ("stacked_shrinkage", "StackedResult", "Labelled")


def broken_calls(old, new):
    """The parameters through which a call that worked would now fail or differ."""
    by_place = [name for name in old if old[name].startswith("POSITIONAL")]
    moved = [name for name, now in zip(by_place, new, strict=False) if name != now]
    changed = [
        name
        for name in old
        if not f"{new.get(name)} ".startswith(f"{old[name]} ".replace("required ", ""))
    ]
    # Where it was False, the trait's name now decides.
    if "None" in new.get("lower_is_better", "") and "`lower_is_better` defaults to" in CHANGELOG:
        changed = [name for name in changed if name != "lower_is_better"]
    needed = [
        n for n in new if n not in old and new[n].endswith("required") and "VAR" not in new[n]
    ]
    return moved + changed + needed


def test_a_broken_signature_is_noticed():
    old = surface.parameters(lambda x, y=1, *, z=2: None)
    assert not broken_calls(old, surface.parameters(lambda x, y=1, w=0, *, v=0, z=2: None))
    for new in (
        lambda x, w=0, y=1, *, z=2: 0,
        lambda x, y=1, *, z=3: 0,
        lambda x, y=1, *, z=2, v: 0,
    ):
        assert broken_calls(old, surface.parameters(new))


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_names_signatures_and_flags(release):
    for name, old in json.loads(release.read_text()).items():
        if name.startswith("jaxge "):
            new = surface.flags(main.commands[name.split()[1]])
            for flag, (multiple, count, required, is_flag, choices) in old.items():
                assert new[flag][0] >= multiple, flag
                assert new[flag][1] in (count, -1), flag
                assert (new[flag][2] <= required, new[flag][3]) == (True, is_flag), flag
                assert not new[flag][4] or set(choices) <= set(new[flag][4]), flag
            assert not [flag for flag in new.keys() - old.keys() if new[flag][2]]
            continue
        if (last := name.rpartition(".")[2]) in GONE:
            assert f"`{last}`" in CHANGELOG
            continue
        # The API reference shows where a function is defined, but says to import it from jaxge.
        if last in jaxge.__all__ and name.count(".") > 2:
            name = f"jaxge.{last}"
        new = surface.described(pkgutil.resolve_name(name))
        assert broken_calls(old.get("parameters", {}), new.get("parameters", {})) == [], name
        assert new.get("fields") == old.get("fields"), name
        for member, was in old.get("members", {}).items():
            now = new["members"][member]
            assert not broken_calls(was, now) if isinstance(was, dict) else was == now, member
