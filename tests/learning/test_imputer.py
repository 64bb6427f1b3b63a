import jax
import numpy as np
import optax
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal

import jaxge
from jaxge.cli import runtime
from jaxge.cli.main import main
from tests.support import masks, table

KEY = jax.random.key(0)
TABLES = [table((9 + k % 2, 5), seed=k) for k in range(12)]
TABLES[0][2, 3] = np.nan


def error(params):
    runs = [
        jaxge.impute_batch(jaxge.impute, table(seed=k), masks(), params=params)
        for k in range(50, 60)
    ]
    return np.mean(
        [np.square(run.completed - table(seed=k)).mean() for k, run in enumerate(runs, 50)]
    )


def test_training_from_the_additive_fit_helps_on_new_trials():
    start = jaxge.network.shipped()
    start["cell_out"] *= 0
    done = []
    found = jaxge.train_imputer(KEY, TABLES, params=start, steps=20, progress=done.append)
    assert (len(found.losses), sum(done), found.skipped, len(found.held_out)) == (20, 20, 0, 2)
    assert_allclose(found.held_out_losses[0], 1, atol=1e-3)
    assert error(found.params) < 0.98 * error(start)


def test_a_training_that_goes_wrong_returns_the_start():
    # One step uphill, and then two to NaN.
    optimiser = optax.sgd(lambda count: jax.numpy.where(count, np.nan, -0.5))
    with pytest.warns(jaxge.LearningWarning) as caught:
        found = jaxge.train_imputer(KEY, TABLES, optimiser=optimiser, steps=3)
    assert [str(each.message)[:19] for each in caught] == [
        "2 of 3 steps were s",
        "nothing was learned",
    ]
    for defaults in (jaxge.load_params(), jaxge.factors.shipped()):
        jax.tree.map(assert_array_equal, found.params, defaults)


def test_bad_tables_are_named():
    with pytest.raises(ValueError, match="at least two"):
        jaxge.train_imputer(KEY, TABLES[:3], series="aaa")
    with pytest.raises(ValueError, match=r"tables\[1\] has too few"):
        jaxge.train_imputer(KEY, [table(), np.array([[1, 2], [3, np.nan]])])


def test_simulated_trials_vary_and_their_noise_has_mean_zero():
    trials = jax.vmap(lambda key: jaxge.realistic_trial(key, 9, 5))(jax.random.split(KEY, 500))
    noise = np.asarray(trials.table - trials.signal).reshape(500, -1)
    assert abs((noise / noise.std(1, keepdims=True)).mean()) < 0.03
    shares = noise.var(1) / np.asarray(trials.table).var(1).mean(1)
    assert np.quantile(shares, 0.1) < 0.15 < 0.6 < np.quantile(shares, 0.9)


def test_the_commands_train_and_take_parameters(tmp_path, monkeypatch):
    monkeypatch.setattr(runtime, "start", lambda *_, **__: tmp_path)

    def run(*args, code=0):
        result = CliRunner().invoke(main, list(map(str, args)), catch_exceptions=False)
        assert result.exit_code == code, result.stderr
        return result

    files = [tmp_path / f"{k}.csv" for k in range(3)]
    for file, x in zip(files, TABLES[::2], strict=False):
        jaxge.Trial(x, "abcdefghi", "VWXYZ").to_frame().to_csv(file)
    training = ["train", *files, "--folder", tmp_path / "run", "-o", tmp_path / "own"]
    assert "1 held-out trial" in run(*training, "--steps", 20).stderr
    assert "other settings: steps" in run(*training, "--steps", 21, code=5).stderr
    assert jaxge.load_params(tmp_path / "own").keys() == jaxge.factors.shipped().keys()
    zeros = jax.tree.map(np.zeros_like, jaxge.network.shipped())
    jaxge.save_params(tmp_path / "own", zeros)
    own, additive = (
        run("impute", files[0], *flags).stdout.splitlines()[3].split(",")[4]
        for flags in (["--params", tmp_path / "own"], ["--method", "additive"])
    )
    assert_allclose(float(own), float(additive))
    assert (
        "not a file of jaxge parameters"
        in run("impute", files[0], "--params", files[1], code=3).stderr
    )
    assert "at least two" in run("train", files[0], "-o", tmp_path / "own", code=2).stderr
