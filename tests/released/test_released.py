"""What was written or stored with a released jaxge keeps working."""

import json
import pickle
import pkgutil

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxge
from jaxge.cli.main import main
from jaxge.core import checks
from jaxge.core.iterate import iterate, pooled
from jaxge.core.loop import Iteration, Step
from jaxge.core.stopping import stopping
from jaxge.core.table import additive_part
from tests.released import record, surface
from tests.support import FIXTURES, mask, masks, table

STORED = pickle.loads((FIXTURES / "pickles/0af110b.pickle").read_bytes())
RECORDS = [
    pickle.loads((FIXTURES / f"pickles/{commit}.pickle").read_bytes())
    for commit in ("17da34f", "4199b89")
]
RELEASES = sorted((FIXTURES / "surface").glob("*.json"))


def broken_calls(old, new):
    """The parameters through which a call that worked would now fail or differ."""
    by_place = [name for name in old if old[name].startswith("POSITIONAL")]
    moved = [name for name, now in zip(by_place, new, strict=False) if name != now]
    changed = [
        name
        for name in old
        if not f"{new.get(name)} ".startswith(f"{old[name]} ".replace("required ", ""))
    ]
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
        new = surface.described(pkgutil.resolve_name(name))
        # The default method is whichever is the most accurate.
        old = json.loads(json.dumps(old).replace("'stacked-shrinkage'", "'impute'"))
        assert broken_calls(old.get("parameters", {}), new.get("parameters", {})) == [], name
        assert new.get("fields") == old.get("fields") or name.startswith("jaxge.core.loop"), name
        for member, was in old.get("members", {}).items():
            now = new["members"][member]
            assert not broken_calls(was, now) if isinstance(was, dict) else was == now, member


def test_pickled_results_and_trials_load():
    stored = STORED
    trial, result = stored["trial"], stored["imputation"]
    assert isinstance(trial, jaxge.Trial)
    assert_array_equal(trial.values, jaxge.read_trial(FIXTURES / "inputs/clean_wide.csv").values)
    assert_allclose(trial.impute("additive").to_frame(), result.to_frame())
    assert isinstance(stored["error"], jaxge.TrialError)
    assert stored["tuning"].lanes == 64
    assert stored["functions"] == [jaxge.impute_batch, jaxge.filters.ridge, jaxge.gabriel]
    assert len(stored["study"].summary()) == 1
    assert np.isfinite(stored["transformer"].transform(trial.values)).all()


@pytest.mark.parametrize("name", STORED["results"])
def test_methods_keep_their_values(name):
    stored = STORED["results"][name]
    found = getattr(jaxge, name)(table(), mask())
    assert type(found) is type(stored)
    if name == "em_svd":
        # Its regressions reach the same table in fewer sweeps.
        assert found.iterations <= stored.iterations
        found = found._replace(iterations=stored.iterations)
    for now, then in zip(found, stored, strict=True):
        assert_allclose(now, then, atol=1e-9)


@pytest.mark.parametrize("name", RECORDS[0]["results"])
def test_recorded_calls_keep_their_values(name):
    now = record.calls()[name]()
    for then in (recorded["results"][name] for recorded in RECORDS):
        assert type(now) is type(then)
        for actual, expected in zip(jax.tree.leaves(now), jax.tree.leaves(then), strict=True):
            assert_allclose(actual, expected, atol=1e-8)


@pytest.mark.parametrize("recorded", RECORDS)
def test_recorded_objects_load_whole(recorded):
    trial, imputation, model = (recorded[name] for name in ("trial", "imputation", "mixed_model"))
    assert_array_equal(trial.replicates, jaxge.read_trial(record.TRIAL).replicates)
    assert_allclose(trial.impute("learned-shrinkage").completed, imputation.completed)
    assert len(imputation.draws_frame()) == 3 * len(trial.genotypes)
    assert_allclose(trial.mixed_model().heritability, model.heritability)
    assert recorded["trained"].params.keys() == jaxge.load_params().keys()
    assert recorded["trained"].gain >= 0
    assert [row.scored for row in recorded["study"].summary()] == [4] * 4  # masks, for each metric
    assert np.isfinite(recorded["transformer"].transform(trial.values)).all()
    kinds = [jaxge.TrialError, jaxge.ParamsError, jaxge.StudyError]
    assert list(map(type, recorded["errors"])) == kinds
    assert all(value is getattr(jaxge, name) for name, value in recorded["functions"].items())


def _step(y, memo, table, shrinkage):
    return Step(shrinkage * additive_part(y))


@pooled
def shrunk_additive(
    x, observed=None, *, shrinkage=0.9, rtol=None, atol=None, max_iter=None, sweeps=None
):
    x, observed = checks.masked_table(x, observed)
    rule = stopping(x, rtol, atol, max_iter, sweeps)
    return iterate(Iteration(_step), x, observed, shrinkage, rule)[0]


def test_a_method_written_on_the_cores_own_modules():
    assert shrunk_additive(np.array([[1, 2], [3, np.nan]])).converged
    x, stack = table(), masks(count=3)
    found = jaxge.impute_batch(shrunk_additive, x, stack, shrinkage=1, rtol=1e-12)
    assert_allclose(found.completed[2], jaxge.additive(x, stack[2]).completed)
    assert np.isfinite(jax.grad(lambda s: shrunk_additive(x, stack[0], shrinkage=s)[0].sum())(0.9))
