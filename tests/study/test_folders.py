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
from tests.study.saved import (
    OWN,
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


def test_a_version_1_study_opens_and_resumes(tmp_path):
    assert_allclose(jaxge.open_study(FIXTURES / "study_v1").metrics["pe"][0, 1], reference_errors())
    folder = shutil.copytree(FIXTURES / "study_v1", tmp_path / "copy")
    (folder / "block-000000000004.npz").unlink()
    assert_allclose(small(folder=folder).metrics["pe"][0, 1], reference_errors())
    header = json.loads((folder / "study.json").read_text())
    (folder / "study.json").write_text(json.dumps({**header, "version": 99}))
    with pytest.raises(jaxge.StudyError, match="upgrade jaxge"):
        jaxge.open_study(folder)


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


def test_a_function_that_cannot_be_told_is_refused_a_folder(tmp_path):
    def own(x, observed):
        return jax.pure_callback(np.nan_to_num, x, x, vmap_method="sequential")

    with pytest.raises(jaxge.StudyError, match="calls back into Python"):
        small(folder=tmp_path, methods=own)
    assert np.isfinite(small(methods=own).metrics["pe"][0, 1]).all()


def test_a_version_2_study_resumes_unless_its_method_was_revised(tmp_path):
    folder = shutil.copytree(FIXTURES / "study_v2", tmp_path / "copy")
    (folder / "block-000000000004.npz").unlink()
    assert_allclose(small(folder=folder).metrics["pe"][0, 1], reference_errors())
    header = json.loads((folder / "study.json").read_text())
    assert header["software"][-1] == {"jaxge": jaxge.__version__, "jax": jax.__version__}
    header["settings"]["methods"][0][1]["revision"] = 0
    (folder / "study.json").write_text(json.dumps(header))
    with pytest.raises(jaxge.StudyError, match="other methods"):
        small(folder=folder)


def test_a_version_1_study_of_impute_goes_on_with_the_stack(tmp_path):
    folder = shutil.copytree(FIXTURES / "study_v1_own/impute", tmp_path / "copy")
    whole = jaxge.open_study(folder).metrics["pe"]
    (folder / "block-000000000004.npz").unlink()
    with pytest.warns(jaxge.StudyWarning, match="was stacked_shrinkage"):
        assert_allclose(small(folder=folder, methods=jaxge.impute).metrics["pe"], whole)


def test_a_version_1_study_does_not_resume_with_a_changed_object(tmp_path):
    folder = shutil.copytree(FIXTURES / "study_v1_own/object", tmp_path / "copy")
    small(folder=folder, methods=Filler(1.0).fill)
    with pytest.raises(jaxge.StudyError, match="no longer gives the scores"):
        small(folder=folder, methods=Filler(2.0).fill)


def copied(fixture, tmp_path, without=4):
    """A stored study with one block missing, and its scores."""
    folder = shutil.copytree(FIXTURES / fixture, tmp_path / "copy")
    with warnings.catch_warnings(action="ignore", category=jaxge.StudyWarning):
        whole = jaxge.open_study(folder).metrics["pe"]
    (folder / f"block-{without:012d}.npz").unlink()
    return folder, whole


def test_a_version_2_study_keeps_its_keys_and_says_that_they_could_collide(tmp_path):
    folder, whole = copied("study_v2_own/keys", tmp_path)
    with pytest.warns(jaxge.StudyWarning, match="could collide"):
        assert_allclose(small(folder=folder, **OWN["keys"]).metrics["pe"], whole)
    with pytest.warns(jaxge.StudyWarning, match="could collide"):
        jaxge.open_study(folder)
    assert not np.allclose(small(**OWN["keys"]).metrics["pe"], whole)


@pytest.mark.filterwarnings("error::jaxge.StudyWarning")
def test_a_version_2_study_of_a_design_resumes_under_any_jax(tmp_path):
    folder, whole = copied("study_v2_own/design", tmp_path)
    with pytest.raises(jaxge.StudyError, match="other scheme"):
        small(folder=folder, scheme=jaxge.masks.balanced, methods=jaxge.additive)
    assert_allclose(small(folder=folder, **OWN["design"]).metrics["pe"], whole)


@pytest.mark.parametrize(
    ("fixture", "settings"),
    [
        ("study_v2_own/kernel", OWN["kernel"]),
        ("study_v3_impute", {"methods": jaxge.impute, "count": 8}),
    ],
)
def test_a_study_of_an_earlier_impute_opens_and_is_not_mixed_with_todays(
    tmp_path, fixture, settings
):
    folder, whole = copied(fixture, tmp_path)
    assert np.isfinite(whole[..., :4]).all()
    before = {path: path.read_bytes() for path in folder.iterdir()}
    with pytest.raises(jaxge.StudyError, match=r"earlier jaxge\.impute, whose values have changed"):
        small(folder=folder, **settings)
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_under_another_jax_functions_are_told_by_their_scores(tmp_path, monkeypatch):
    def own(value, detour=lambda a: a):
        return {"methods": {"own": lambda x, o: detour(Filler(value).fill(x, o))}}

    design = {"scheme": OWN["design"]["scheme"]}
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


@pytest.mark.parametrize("fixture", ["study_v1", "study_v2", "study_v3"])
def test_a_study_of_any_version_is_extended(tmp_path, fixture):
    folder, whole = copied(fixture, tmp_path)
    assert_allclose(whole[0, 1], reference_errors())
    done = []
    longer = small(folder=folder, count=17, progress=done.append)
    assert sum(done[1:]) == 7 + (2 if fixture == "study_v3" else 4)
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
