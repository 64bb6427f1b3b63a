import functools
import json
import shutil

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxge
from jaxge.learning import checkpoints
from tests.learning.models import KEY, START, Answer, shrunk, stop_after, train, trial
from tests.support import FIXTURES, mask, table


def same_run(first, second, **tolerance):
    for name in ("log_ratio", "sd"):
        assert_allclose(first.params[name], second.params[name], **tolerance)
    assert_allclose(first.losses, second.losses, **tolerance)
    assert_allclose(first.held_out_losses, second.held_out_losses, **tolerance)


def test_training_finds_the_variance_ratio_and_the_error():
    trained = train(steps=120)
    assert abs(trained.params["log_ratio"]) < 0.3
    # Student's t with 6 df, fitted to normal errors, has 0.87 of their scale; and 2.447 / 1.96.
    assert_allclose(trained.params["sd"], 0.87 * 2.447 / 1.96, rtol=0.06)
    assert (trained.params["note"], trained.params["count"]) == ("left alone", 3)
    assert trained.gain > 0.05


def test_a_likelihood_of_ones_own_is_of_the_observed_values():
    def likelihood(truth, completed, hidden, std_error):
        terms = jnp.square((truth - completed) / std_error) / 2 + jnp.log(std_error)
        return terms.mean(where=hidden)

    assert_allclose(train(loss=likelihood, steps=120).params["sd"], 1, rtol=0.06)


def test_a_better_std_error_does_not_excuse_worse_predictions():
    def coupled(x, observed, *, params):
        fit = jaxge.additive(x, observed).completed
        return Answer(fit + params, jnp.full(x.shape, jnp.exp(4 * params - 4)))

    with pytest.warns(jaxge.LearningWarning, match="nothing was learned"):
        assert train(method=coupled, params=0.0).gain == 0


def test_one_device_gives_what_two_give():
    one = jax.sharding.Mesh(np.array(jax.devices()[:1]), ("any",))
    same_run(train(mesh=one), train(), atol=1e-9)


def test_a_stopped_run_resumes_to_the_same_parameters(tmp_path):
    for steps in (13, 29):
        with pytest.raises(KeyboardInterrupt):
            train(folder=tmp_path, progress=stop_after(steps))
    done = []
    same_run(train(folder=tmp_path, progress=done.append), train(), rtol=0)
    assert done == [29] + [1] * 11
    same_run(train(folder=tmp_path), train(), rtol=0)
    with np.load(tmp_path / "training.npz", allow_pickle=False) as archive:
        assert json.loads(dict(archive)["header"].item())["version"] == 1


def test_other_settings_are_refused_and_the_folder_is_kept(tmp_path, monkeypatch):
    with pytest.raises(KeyboardInterrupt):
        train(folder=tmp_path, progress=stop_after(6))
    before = (tmp_path / "training.npz").read_bytes()
    other_optimiser = {"optimiser": optax.adam(optax.linear_schedule(0.2, 0.01, 30))}
    for named, change in {
        "key": {"key": jax.random.key(1)},
        "steps": {"steps": 41},
        "params": {"params": START | {"sd": 2.5}},
        "optimiser": other_optimiser,
        "method": {"method": lambda x, o, params: shrunk(x + 0.1, o, params=params)},
        "loss": {"loss": jaxge.metrics.msd},
        "scheme": {"scheme": "exact"},
        "target": {"target": "table"},
        "generator": {"tables": lambda key: jax.tree.map(lambda a: a * 1.01, trial(key))},
    }.items():
        with pytest.raises(jaxge.StudyError, match=f"other settings: .*{named}"):
            train(folder=tmp_path, **change)
    monkeypatch.setattr(checkpoints, "software", lambda: {"jaxge": "9"})
    with pytest.raises(jaxge.StudyError, match="optimiser"):
        train(folder=tmp_path, **other_optimiser)
    assert (tmp_path / "training.npz").read_bytes() == before
    (tmp_path / "training.npz").write_bytes(before[:-200])
    with pytest.raises(jaxge.StudyError, match="damaged"):
        train(folder=tmp_path)


def test_a_version_1_folder_resumes_under_other_software(tmp_path, monkeypatch):
    shutil.copytree(FIXTURES / "training_v1", tmp_path / "run")
    monkeypatch.setattr(checkpoints, "software", lambda: {"jaxge": "9"})
    done = []

    def traced_otherwise(x, observed, *, params):
        return shrunk(x * 1, observed, params=params)

    resumed = train(folder=tmp_path / "run", method=traced_otherwise, progress=done.append)
    assert done[0] == 13
    same_run(resumed, train(), atol=1e-8)


@pytest.mark.thorough
def test_the_default_goes_on_from_an_earlier_releases_parameters(tmp_path, monkeypatch):
    run = functools.partial(jaxge.train_imputer, jax.random.key(0), [table()], held_out=0, steps=4)
    params = jaxge.load_params(FIXTURES / "params_v3.npz")
    with monkeypatch.context() as earlier:
        earlier.setattr(checkpoints, "software", lambda: {"jaxge": "0"})
        with pytest.raises(KeyboardInterrupt):
            run(params=params, folder=tmp_path, progress=stop_after(2))
    with np.load(tmp_path / "training.npz") as archive:
        losses = archive["losses"]
    for _ in range(2):
        resumed = run(folder=tmp_path)
        assert_allclose(resumed.losses[: len(losses)], losses, rtol=0)
        assert resumed.params["line_by_sweep"].shape[1] == 8


class Level(eqx.Module):
    value: jax.Array
    link: object

    def __call__(self, x, observed):
        return jnp.full(x.shape, self.link(self.value))


def level(tables, start=0.0, **options):
    """The constant that a module learns."""
    settings = {"params": Level(jnp.array(start), jnp.negative), "loss": jaxge.metrics.msd}
    trained = train(tables, method=lambda x, o, params: params(x, o), **settings | options)
    return -float(trained.params.value)


OWN_PARAMS = {
    "layers": [np.arange(3.0), (jnp.ones((2, 1), jnp.bfloat16), None)],
    "settings": {2: "relu", 1: True, 0: {}},
    "key": jax.random.key(5),
}


def test_a_users_own_parameters_are_saved(tmp_path):
    jaxge.save_params(tmp_path / "own", OWN_PARAMS)
    for path in (tmp_path / "own", FIXTURES / "params_v4.npz"):
        assert eqx.tree_equal(jaxge.load_params(path), OWN_PARAMS)
    jaxge.save_params(tmp_path / "module", Level(jnp.array(2.5), jnp.negative))
    loaded = jaxge.load_params(tmp_path / "module", like=Level(jnp.array(0.0), jnp.negative))
    assert loaded(np.ones((1, 1)), None) == -2.5
    for like, cause in (
        (None, "pass one such as like="),
        (Level(jnp.ones(2), 0), r"at .value it has the shape \(\)"),
    ):
        with pytest.raises(jaxge.ParamsError, match=cause):
            jaxge.load_params(tmp_path / "module", like=like)
    with pytest.raises(jaxge.ParamsError, match="path comes first"):
        jaxge.save_params(OWN_PARAMS, tmp_path / "own")


def test_the_target_the_loss_and_the_scheme_are_the_users():
    flat = np.ones((9, 5))
    apart = [trial(KEY)._replace(table=2 * flat, signal=-flat)] * 2
    assert_allclose(level(apart), -1, atol=0.15)
    assert_allclose(level(apart, target="table"), 2, atol=0.15)

    def half(truth, completed, hidden):
        return jaxge.metrics.msd(truth / 2, completed, hidden)

    assert_allclose(level([2 * flat], loss=half, held_out=0), 1, atol=0.15)
    ramp = flat * np.arange(-4.0, 5)[:, None] / 2

    def in_numpy(key, x, rate):
        return (np.asarray(x) < 2) | (np.arange(5) == 0)

    assert_allclose(level(lambda key: ramp, scheme=in_numpy), 2, atol=0.15)


def test_a_generator_in_numpy_is_not_frozen():
    rng, seen = np.random.default_rng(0), set()

    def drawn(key):
        seen.add(value := rng.normal(1))
        return np.full((9, 5), value)

    assert_allclose(level(drawn), 1, atol=0.2)
    assert len(seen) > 40 * 16


def test_a_method_never_sees_the_hidden_values():
    def cheat(x, observed, *, params):
        return params * jnp.nan_to_num(x, nan=1.0)

    options = {"method": cheat, "params": 8.0, "loss": jaxge.metrics.msd}
    assert_allclose(train(**options).params, 10, atol=0.3)
    with pytest.raises(ValueError, match="holes of x are NaN"):
        train(**options | {"method": lambda x, o, params: params * x})


def test_a_classical_method_learns_its_penalty():
    tables = [table(seed=k) for k in range(5)]
    options = {"method": jaxge.soft_impute, "optimiser": optax.adam(0.3), "steps": 15}
    trained = train(tables, params={"penalty": 5.0}, rate=0.1, **options)

    def error(penalty):
        x, observed = table(seed=9), mask()
        return np.abs(jaxge.soft_impute(x, observed, penalty=penalty).completed - x).sum()

    assert error(trained.params["penalty"]) < 0.8 * error(5.0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"method": None}, "give method= too"),
        ({"params": {"count": 3}}, "must hold the floats"),
        ({"method": lambda x, o, params: params["sd"] * x[0]}, r"table of shape \(9, 5\)"),
        ({"loss": lambda truth, completed, hidden: completed}, "one number"),
        ({"optimiser": optax.adam}, "optimiser must be"),
        ({"scheme": "worst"}, "scheme must be"),
        ({"scheme": lambda key, x, rate: x == x}, "leave no cell"),
        ({"tables": table()}, "list of tables"),
        ({"tables": trial(KEY)}, "at least two"),
        ({"tables": lambda key: jnp.ones(3)}, "what tables returns"),
    ],
)
def test_mistakes_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        train(**change)


def test_draws_from_a_users_method_follow_its_true_errors():
    x = np.asarray(jaxge.synthetic_trial(KEY, 80, 5, rank=0, noise=1.0, environment_sd=0.0).table)
    observed = np.arange(80)[:, None] % 5 != np.arange(5)
    options = {"method": shrunk, "params": {"log_ratio": 0.0, "sd": 1.0}, "draws": 50}
    drawn = jaxge.multiple_impute(KEY, x, observed, **options)
    assert drawn.converged
    assert_allclose(drawn.completed, shrunk(x, observed, params=options["params"]).completed)
    assert_array_equal(drawn.draws[7][observed], x[observed])
    spread = np.std((drawn.draws - drawn.completed)[:, ~observed])
    assert_allclose(spread, np.sqrt(1 + 1 / 5), rtol=0.12)
    labelled = jaxge.Trial(np.where(observed, x, np.nan), list(map(str, range(80))), "ABCDE")
    assert_allclose(labelled.impute(**options).draws, drawn.draws)
    bounded = jaxge.multiple_impute(KEY, x, observed, bounds=(9, None), **options)
    assert 9 <= bounded.draws[:, ~observed].min() < 9.01


def test_plain_floats_come_back_into_an_example(tmp_path):
    jaxge.save_params(tmp_path / "own", {"w": np.ones(1), "share": 0.8})
    like = {"w": jax.ShapeDtypeStruct((1,), float), "share": 0.0}
    assert jaxge.load_params(tmp_path / "own", like=like) == {"w": 1, "share": 0.8}
