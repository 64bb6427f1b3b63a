"""Studies that are saved, resumed and extended, in each format."""

import errno
import json
import os
import shutil
import types
import warnings
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxge
from jaxge.core import method
from tests.study.saved import (
    SAVED_TABLE,
    reference_errors,
    small,
)
from tests.support import FIXTURES


def test_resuming_after_a_full_disk_and_a_truncated_block(tmp_path, monkeypatch):
    def fill_disk(masks):
        if masks:
            monkeypatch.setattr(
                os, "fsync", lambda _: (_ for _ in ()).throw(OSError(errno.ENOSPC, "No space left"))
            )

    with pytest.raises(jaxge.StudyError, match=r"No space left.*intact"):
        small(folder=tmp_path, progress=fill_disk)
    monkeypatch.undo()
    assert sorted(p.name for p in tmp_path.iterdir()) == ["block-000000000000.npz", "study.json"]
    with pytest.raises(jaxge.StudyError, match="missing or damaged"):
        jaxge.open_study(tmp_path).summary()
    small(folder=tmp_path)
    last = tmp_path / "block-000000000008.npz"
    last.write_bytes(last.read_bytes()[:-40])
    done = []
    assert_array_equal(
        small(folder=tmp_path, block=9, progress=done.append).metrics["pe"], small().metrics["pe"]
    )
    assert done == [8, 2]


def test_other_settings_are_refused(tmp_path):
    def own(rank):
        return lambda x, observed: jaxge.em_ammi(x, observed, rank=rank)

    small(folder=tmp_path, methods={"own": own(0)})
    for changes, cause in [
        ({"x": SAVED_TABLE + 1}, "table"),
        ({"key": jax.random.key(4)}, "key"),
        ({"rates": [0.1]}, "rates"),
        ({"methods": {"own": own(1)}}, "methods"),
    ]:
        with pytest.raises(jaxge.StudyError, match=f"other {cause};"):
            small(folder=tmp_path, **{"methods": {"own": own(0)}, **changes})


def test_a_later_version_is_named(tmp_path):
    header = json.loads((FIXTURES / "study_v3/study.json").read_text())
    (tmp_path / "study.json").write_text(json.dumps({**header, "version": 99}))
    with pytest.raises(jaxge.StudyError, match="upgrade jaxge"):
        jaxge.open_study(tmp_path)


class Filler:
    def __init__(self, value):
        self.settings = types.SimpleNamespace(inner=types.SimpleNamespace(value=value))

    def fill(self, x, observed):
        return jnp.where(observed, x, self.settings.inner.value)


class FillerModule(eqx.Module):
    value: jax.Array

    def __call__(self, x, observed):
        return jnp.where(observed, x, self.value)


@pytest.mark.parametrize(
    "settings",
    [
        lambda v: {"methods": {"own": Filler(v).fill}},
        lambda v: {"methods": {"own": FillerModule(jnp.array(v))}},
        lambda v: {"methods": {"own": jax.jit(Filler(v).fill)}},
        lambda v: {"methods": {"own": partial(jaxge.em_sreg, filter=lambda d, _: 0 * d + 1 / v)}},
        lambda v: {"metrics": {"own": lambda *given: Filler(v).fill(given[0], given[2]).sum()}},
        lambda v: {"scheme": lambda key, x, rate: x > v},
        lambda v: {"x": lambda key: v * jax.random.normal(key, (6, 5))},
    ],
)
def test_a_function_is_known_by_what_it_computes(tmp_path, settings):
    small(folder=tmp_path, **settings(1.0))
    done = []
    small(folder=tmp_path, progress=done.append, **settings(1.0))
    assert done == [10]
    with pytest.raises(jaxge.StudyError, match="holds a study with other"):
        small(folder=tmp_path, **settings(2.0))


def test_a_function_that_cannot_be_recognised_is_refused_a_folder(tmp_path):
    def own(x, observed):
        return jax.pure_callback(np.nan_to_num, x, x, vmap_method="sequential")

    with pytest.raises(jaxge.StudyError, match="calls back into Python"):
        small(folder=tmp_path, methods=own)
    assert np.isfinite(small(methods=own).metrics["pe"][0, 1]).all()


def copied(fixture, tmp_path):
    """A stored study with one block missing, and its scores."""
    folder = shutil.copytree(FIXTURES / fixture, tmp_path / "copy")
    whole = jaxge.open_study(folder).metrics["pe"]
    (folder / "block-000000000004.npz").unlink()
    return folder, whole


@pytest.mark.parametrize("fixture", ["study_v1", "study_v2"])
def test_an_earlier_format_opens_whole_and_is_not_resumed(tmp_path, fixture):
    folder, whole = copied(fixture, tmp_path)
    assert_allclose(whole[0, 1], reference_errors())
    before = {path: path.read_bytes() for path in folder.iterdir()}
    with pytest.raises(jaxge.StudyError, match=f"format {fixture[-1]}.*cannot be resumed"):
        small(folder=folder)
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_an_earlier_format_opens_with_any_method_and_says_if_its_keys_could_collide():
    for folder in FIXTURES.glob("study_v[12]_own/*"):
        with warnings.catch_warnings(record=True, action="always") as caught:
            scores = jaxge.open_study(folder).metrics["pe"]
        blocks = [np.load(path)["scores"][0] for path in sorted(folder.glob("block-*"))]
        assert_array_equal(scores, np.concatenate(blocks, -1))
        assert ["could collide" in str(a.message) for a in caught] == [True] * (
            folder.name == "keys"
        )


@pytest.mark.parametrize("name", ["study_v3_impute", "study_v3_revision_3"])
def test_a_revised_method_does_not_go_on_if_its_scores_have_changed(tmp_path, name):
    folder, _ = copied(name, tmp_path)
    before = {path: path.read_bytes() for path in folder.iterdir()}
    with pytest.raises(jaxge.StudyError, match=r"no longer gives the scores.*revised"):
        small(folder=folder, methods=jaxge.impute, count=8)
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_a_revised_method_goes_on_if_it_gives_the_stored_scores(tmp_path, monkeypatch):
    for revision, count in ((2, 4), (3, 8)):
        revised = method.about(jaxge.additive)._replace(revision=revision)
        monkeypatch.setitem(method._built_in, jaxge.additive, revised)
        resumed = small(folder=tmp_path, methods=jaxge.additive, count=count)
        monkeypatch.setattr("jaxge.study.resuming.software", lambda: {"jaxge": "9"})
    assert_allclose(resumed.metrics["pe"], small(methods=jaxge.additive, count=8).metrics["pe"])
    assert json.loads((tmp_path / "study.json").read_text())["recognised"]


def test_under_another_jax_functions_are_recognised_by_their_scores(tmp_path, monkeypatch):
    def own(value, detour=lambda a: a):
        return {"methods": {"own": lambda x, o: detour(Filler(value).fill(x, o))}}

    design = {"scheme": partial(jaxge.masks.common_checks, checks=1)}
    whole = small(folder=tmp_path, **own(1.0), **design).metrics["pe"]
    stored = json.loads((tmp_path / "study.json").read_text())["settings"]["scheme"]
    assert stored == {
        "function": "jaxge.masks.common_checks",
        "revision": 1,
        "options": {"checks": 1},
    }
    (tmp_path / "block-000000000004.npz").unlink()
    with pytest.raises(jaxge.StudyError, match="other methods"):
        small(folder=tmp_path, **own(1.0, jnp.copy), **design)
    monkeypatch.setattr(jax, "__version__", "9.9")
    for changed in (own(1.0 + 1e-9), own(2.0, jnp.copy)):
        with pytest.raises(jaxge.StudyError, match="other methods"):
            small(folder=tmp_path, **changed, **design)
    assert_allclose(small(folder=tmp_path, **own(1.0, jnp.copy), **design).metrics["pe"], whole)


def test_a_stored_study_is_extended(tmp_path):
    folder, whole = copied("study_v3", tmp_path)
    assert_allclose(whole[0, 1], reference_errors())
    done = []
    longer = small(folder=folder, count=17, progress=done.append)
    assert sum(done[1:]) == 7 + 2
    assert_allclose(longer.metrics["pe"][0, 1], reference_errors(17))
    assert_allclose(small(folder=folder).metrics["pe"], whole)
    assert_array_equal(jaxge.open_study(folder).metrics["pe"], longer.metrics["pe"])
    with pytest.raises(jaxge.StudyError, match="other count"):
        small(folder=folder, count=12)


def test_a_folder_that_is_begun_again_takes_nothing_from_the_old_job(tmp_path):
    folder, other = tmp_path / "study", {"x": SAVED_TABLE**2}

    def begin_again(masks):
        if masks:
            shutil.rmtree(folder)
            small(folder=folder, **other)

    with pytest.raises(jaxge.StudyError, match="begun again as another study"):
        small(folder=folder, progress=begin_again)
    # A job may also be past that check, or be of a release that makes none.
    for fixture in ("study_v2", "study_v3"):
        shutil.copy(FIXTURES / fixture / "block-000000000000.npz", folder)
        with pytest.raises(jaxge.StudyError, match="belongs to another study"):
            jaxge.open_study(folder).summary()
        assert_allclose(small(folder=folder, **other).metrics["pe"], small(**other).metrics["pe"])
