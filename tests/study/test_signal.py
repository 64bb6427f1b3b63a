"""Studies of simulated trials, whose noise-free values are known."""

import shutil
from functools import partial
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxge
from tests.study.saved import KEY, SAVED_TABLE, small
from tests.support import FIXTURES

MAKE = partial(jaxge.synthetic_trial, genotypes=6, environments=5)


def column_means(x, observed):
    completed = jnp.where(observed, x, jnp.nanmean(x, 0))
    return SimpleNamespace(completed=completed, draws=jnp.stack([completed - 1, completed + 1]))


def expected(table, signal, kept, hidden):
    completed = np.where(kept, table, np.mean(table, 0, where=kept))
    means, top = signal.mean(1), -(-len(table) // 5)
    best, chosen = np.argsort(-means)[:top], np.argsort(-completed.mean(1))[:top]
    return {
        "msd": np.mean((completed - signal)[hidden] ** 2),
        "realised_gain": means[chosen].mean() - means.mean(),
        "top_recovered": np.isin(chosen, best).mean(),
        "genotype_msd": (completed.mean(1) - means).var(),
        "b": 2 * np.mean((completed - table)[hidden] ** 2),
        "own": signal[hidden].sum(),
    }


@pytest.mark.parametrize("form", ["trial", "object", "list", "stack", "function", "programme"])
def test_methods_and_schemes_see_the_table_and_scores_are_against_the_signal(form):
    two = [MAKE(key, noise=3.0) for key in jax.random.split(KEY)]
    programme = jaxge.synthetic_programme(KEY, years=3, sites=2, cohort=4, noise=3.0)
    x, trials = {
        "trial": (two[0], two[:1] * 2),
        "object": (SimpleNamespace(**jax.device_get(two[0])._asdict()), two[:1] * 2),
        "list": (two, two),
        "stack": (jax.tree.map(lambda *parts: jnp.stack(parts), *two), two),
        "function": (lambda key: two[0], two[:1] * 2),
        "programme": (programme, [programme] * 2),
    }[form]
    observed = np.asarray(programme.observed) if form == "programme" else np.ones((6, 5), bool)
    names = ("msd", "realised_gain", "top_recovered", "genotype_msd", "b")
    study = jaxge.simulate(
        KEY,
        x,
        column_means,
        rates=0.5,
        count=2,
        observed=observed,
        scheme=lambda key, x, rate: x > jnp.nanmean(x, 0),
        metrics={name: name for name in names} | {"own": lambda truth, _, h: (truth * h).sum()},
    )
    assert study.scored_against == "signal"
    assert "against the noise-free signal" in str(study)
    for k, (table, signal, *_) in enumerate(jax.device_get(trials)):
        kept = observed & (table > table.mean(0, where=observed))
        for name, value in expected(table, signal, kept, observed & ~kept).items():
            assert_allclose(study.metrics[name][0, 0, k], value, err_msg=name)


def test_selection_on_noise_alone_gains_nothing():
    make = partial(MAKE, genotypes=5, rank=0, genotype_sd=0.0, noise=1.0)
    options = {"rates": 0.5, "count": 2000, "block": None, "metrics": ["realised_gain"]}
    run = partial(small, methods=column_means, scheme=lambda key, x, rate: x == x, **options)
    assert_allclose(run(x=make).metrics["realised_gain"], 0, atol=1e-12)
    # The largest of 5 standard normals has mean 1.163, and sd below 1; these are means of 5 cells.
    noisy = run(x=lambda key: make(key).table)
    assert_allclose(noisy.summary()[0].mean * 5**0.5, 1.163, atol=4 / 2000**0.5)
    assert str(noisy).endswith("Scored against the table.")


def test_what_is_not_one_kind_of_trial_is_refused():
    trial = MAKE(KEY)
    with pytest.raises(ValueError, match="with and without a signal"):
        small(x=[trial, trial.table])
    with pytest.raises(ValueError, match=r"x\.signal has shape"):
        small(x=trial._replace(signal=trial.signal[:1]))
    for function in (jaxge.impute_batch, jaxge.cross_validate):
        with pytest.raises(TypeError, match=r"pass its \.table"):
            function(jaxge.additive, trial)


def test_the_columns_of_a_data_frame_are_not_a_table_and_a_signal():
    frame = pd.DataFrame(SAVED_TABLE, columns=["table", "signal", *"abc"])
    assert_array_equal(small(x=frame).metrics["pe"], small().metrics["pe"])


def test_a_folder_keeps_to_its_signal(tmp_path):
    trial = MAKE(KEY)
    small(x=trial, folder=tmp_path, count=4)
    with pytest.raises(jaxge.StudyError, match="against the signal, not the table"):
        small(x=trial.table, folder=tmp_path)
    with pytest.raises(jaxge.StudyError, match="other table"):
        small(x=trial._replace(signal=trial.signal + 1), folder=tmp_path)
    small(x=trial, folder=tmp_path)
    stored = jaxge.open_study(tmp_path)
    assert stored.scored_against == "signal"
    assert_allclose(stored.metrics["pe"], small(x=trial).metrics["pe"])


@pytest.mark.filterwarnings("ignore:.*keys that could collide")
def test_studies_that_do_not_say_were_scored_against_the_table():
    studies = [jaxge.open_study(path.parent) for path in FIXTURES.glob("study_*/**/study.json")]
    assert {study.scored_against for study in studies} == {"table"}
    assert all(str(study).endswith("Scored against the table.") for study in studies)


def test_a_stored_study_of_synthetic_trials_goes_on_only_against_their_tables(tmp_path):
    folder = shutil.copytree(FIXTURES / "study_v3_generated", tmp_path / "copy")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    with pytest.raises(jaxge.StudyError, match=r"against the table, not the signal.*\.table"):
        small(x=MAKE, folder=folder)
    assert {path: path.read_bytes() for path in folder.iterdir()} == before
    run, done = partial(small, x=lambda key: MAKE(key).table), []
    assert_allclose(run(folder=folder, progress=done.append).metrics["pe"], run().metrics["pe"])
    assert done[0] == 4
