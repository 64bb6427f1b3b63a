import functools
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jaxge
from jaxge.benchmarking import entrants, protocol
from tests.benchmarking.methods import KEY, Answer, X, one_too_high
from tests.support import FIXTURES

PROGRAMME = functools.partial(jaxge.synthetic_programme, years=3, sites=2, cohort=3, checks=3)


def run(methods, trials=None, key=KEY, **options):
    return jaxge.benchmark(key, methods, trials or {"small": X}, progress=False, **options)


def column_means(x, observed, level=0.0):
    return jnp.where(observed, x, jnp.nanmean(x, 0) + level)


def least_squares(x, observed):
    n, p = x.shape
    design = np.hstack([np.repeat(np.eye(n), p, 0), np.tile(np.eye(p), (n, 1))])
    effects = np.linalg.lstsq(design[observed.ravel()], x[observed], rcond=None)[0]
    return (design @ effects).reshape(n, p)


def test_the_scores_are_those_of_plain_numpy():
    frame = run([one_too_high, column_means]).to_frame().set_index(["method", "holes"])
    for task in protocol.tasks(KEY, "small", protocol.named_trials({"small": X})["small"]):
        kept = task.kept[: task.distinct]
        additive = np.sqrt(np.mean(np.stack([least_squares(X, m) - X for m in kept])[~kept] ** 2))
        means = np.stack([np.where(m, X, X.mean(0, where=m)) for m in kept])
        row = frame.loc["column_means", task.holes]
        assert_allclose(row.relative_error, np.sqrt(np.mean((means - X)[~kept] ** 2)) / additive)
        best = set(np.argsort(X.mean(1))[-3:])
        tops = [len(best & set(np.argsort(table.mean(1))[-3:])) / 3 for table in means]
        assert_allclose(row.top_recovered, np.mean(tops))
        assert np.isnan(row.coverage)
        row = frame.loc["one_too_high", task.holes]
        assert_allclose([row.relative_error, row.bias], 1 / additive)
        assert_allclose(row.coverage, (~kept)[..., :3].sum() / (~kept).sum())
        assert_allclose((~kept).mean(), protocol.RATES[task.holes], atol=0.06)
    assert list(frame.loc["column_means"].index) == list(protocol.RATES)


def test_the_interval_has_the_spread_that_other_keys_give():
    rows = pd.concat(
        run(one_too_high, key=jax.random.key(seed)).to_frame()[:1] for seed in range(20)
    )
    claimed = np.log(rows.relative_error_high / rows.relative_error).mean() / 2.093
    assert 0.65 < claimed / np.log(rows.relative_error).std() < 1.5


def test_a_programme_shows_a_lost_trend():
    def no_genotypes(x, observed):
        return column_means(x, observed)

    scores = run([no_genotypes, jaxge.additive], {"p": functools.partial(PROGRAMME, trend=3.0)})
    lost, kept = scores.to_frame().query("holes == 'programme'").trend_error
    assert lost < -2
    assert abs(kept) < 0.2


def test_failures_and_omissions_are_shown_and_never_scored():
    def fails_at_times(x, observed):
        return jnp.where(observed[0, 0], column_means(x, observed), jnp.nan)

    scores = run({"$fails$": fails_at_times, "slow": jaxge.dfmi}, budget=0)
    failing, slow = scores.to_frame().query("holes == 'random'").itertuples()
    assert 0 < failing.failed < 1
    assert np.isnan([failing.relative_error, slow.relative_error]).all()
    assert slow.masks == 0
    assert "0/1" in str(scores)
    ax = scores.plot(Figure().subplots())
    ax.figure.draw_without_rendering()
    assert "random: $fails$ (0 of 1 trials)" in [label.get_text() for label in ax.get_yticklabels()]


def test_masks_depend_on_neither_the_other_trials_nor_the_precision():
    both = run(column_means, {"other": 2 * X, "small": X})
    with jax.enable_x64(False):
        alone = run(column_means).to_frame()
    errors = both.to_frame().pivot(index="holes", columns="trial", values="relative_error")
    assert_allclose(errors.small[alone.holes], alone.relative_error, rtol=1e-4)
    summary = both.summary().set_index("holes")
    assert_allclose(summary.relative_error[errors.index], np.sqrt(errors.small * errors.other))


def test_a_folder_resumes_grows_and_refuses_other_settings(tmp_path, monkeypatch):
    first = run(column_means, folder=tmp_path).to_frame()
    ran, running = [], entrants.Entrant.run
    monkeypatch.setattr(
        entrants.Entrant, "run", lambda self, task: ran.append(self.name) or running(self, task)
    )
    more = run([column_means, one_too_high], folder=tmp_path).to_frame()
    pd.testing.assert_frame_equal(more[:5], first)
    assert set(ran) == {"additive", "one_too_high"}
    for named, change in {
        "key": {"key": jax.random.key(1)},
        "table": {"trials": {"small": X + 1}},
        "function": {"methods": {"column_means": functools.partial(column_means, level=1.0)}},
    }.items():
        with pytest.raises(jaxge.StudyError, match=f"another {named}"):
            run(**{"methods": column_means, "folder": tmp_path} | change)
    for file in tmp_path.iterdir():
        file.write_text(file.read_text().replace('"cells": [', '"cells": [1'))
    assert_allclose(run(column_means, folder=tmp_path).to_frame().bias, first.bias)


def test_a_folder_notices_a_numpy_method_that_changed_only_for_heavy_holes(tmp_path):
    def with_fallback(level):
        return {"m": lambda x, o: np.nanmean(np.asarray(x), 0) + 0 * o + level * (o.mean() < 0.65)}

    run(with_fallback(0), folder=tmp_path)
    with pytest.raises(jaxge.StudyError, match="another function"):
        run(with_fallback(5), folder=tmp_path)


def test_no_figure_rests_on_rounding_or_on_a_missing_std_error():
    exact = run(column_means, {"exact": np.add.outer(X[:, 0], X[0])}).to_frame()
    assert exact.relative_error.isna().all()
    partly = run(lambda x, o: Answer(X + 1, np.where(np.eye(*X.shape), np.nan, 1))).to_frame()
    assert np.isnan(partly.coverage[0])


def test_version_1_of_the_folder_and_the_protocol(tmp_path, monkeypatch):
    shutil.copytree(FIXTURES / "benchmark_v1", tmp_path / "kept")
    fresh = run(one_too_high).to_frame().drop(columns="seconds")
    monkeypatch.setattr(entrants.Entrant, "run", None)
    stored = run(one_too_high, folder=tmp_path / "kept").to_frame().drop(columns="seconds")
    pd.testing.assert_frame_equal(stored, fresh)


@pytest.mark.parametrize(
    ("methods", "trials", "message"),
    [
        (lambda x, o: x[0], None, "must return a table"),
        (column_means, [X], "dictionary"),
        (column_means, {"a": np.eye(2) * np.nan}, r"trials\['a'\] has too few"),
        (functools.partial(jaxge.em_svd, rank=-1), None, "rank"),
    ],
)
def test_mistakes_are_named(methods, trials, message):
    with pytest.raises(ValueError, match=message):
        run(methods, trials)
