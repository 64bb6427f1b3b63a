import errno
import json
import os
import shutil
import types
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxge
from tests.reference import methods as reference
from tests.support import FIXTURES, real, table

KEY = jax.random.key(3)
ADDITIVE = {"additive": partial(jaxge.em_ammi, rank=0)}
SAVED_TABLE = np.arange(30.0).reshape(6, 5) ** 2 % 7 + np.arange(5)


def small(**changes):
    settings = {"key": KEY, "x": SAVED_TABLE, "methods": ADDITIVE, "rates": [0.1, 0.2], "count": 10}
    return jaxge.simulate(**{**settings, "metrics": ["pe"], "block": 4, **changes})


def reference_errors(count=10):
    stack = np.asarray(jaxge.masks.draw(KEY, SAVED_TABLE, rate=0.2, count=count))
    errors = [
        (reference.em_ammi(SAVED_TABLE, m, rank=0).completed - SAVED_TABLE)[~m] for m in stack
    ]
    return [np.sqrt(np.mean(e**2)) for e in errors]


def test_results_follow_the_masks_whatever_the_blocks_and_devices():
    study = small()
    assert_allclose(study.metrics["pe"][0, 1], reference_errors())
    one_device = jax.make_mesh((1,), ("any",), devices=jax.devices()[:1])
    assert_allclose(small(block=7, mesh=one_device).metrics["pe"], study.metrics["pe"], rtol=1e-12)
    row = study.summary()[1]
    assert_allclose(
        [row.mean, row.sd], [np.mean(reference_errors()), np.std(reference_errors(), ddof=1)]
    )


def test_failures_are_counted_and_shown():
    study = jaxge.simulate(KEY, table(), [partial(jaxge.em_svd, max_iter=2)], rates=0.6, count=40)
    row = study.summary()[0]
    assert row.failed == (study.status == jaxge.Status.NOT_ESTIMABLE).sum() > 0
    assert row.failed + row.unconverged == 40
    assert "unconverged" in str(study)


@pytest.mark.parametrize(
    "changes",
    [{"rates": [0.1, 1.2]}, {"scheme": "x"}, {"count": 0}, {"metrics": ["r2"]}, {"methods": {}}],
)
def test_bad_arguments(changes):
    with pytest.raises(ValueError, match=next(iter(changes))):
        small(**changes)


def test_2014_table_2():
    methods = {
        "em-svd": jaxge.em_svd,
        **ADDITIVE,
        "gabriel": partial(jaxge.gabriel, threshold=0.7, stop="published"),
        "dfmi": partial(jaxge.dfmi, threshold=0.7, rtol=1e-3, max_iter=12),
    }
    study = jaxge.simulate(
        KEY, real("eucalyptus").values, methods, rates=0.2, count=100, metrics=["nrmse"]
    )
    assert_allclose(
        [row.mean for row in study.summary()], [0.2649, 0.2661, 0.2757, 0.2774], atol=0.012
    )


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
