import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxge
from experiments import printed
from tests.reference import methods as reference
from tests.reference.loop import standardised
from tests.reference.selection import paper_m2, predicted_table
from tests.support import mask, real, table

KEY = jax.random.key(0)
# See docs/reproduction.md. Most have folds that do not converge.
NOT_REPRODUCED = {
    ("wheat", 0.1, 0.4),
    ("wheat", 0.1, 0.6),
    ("wheat", 0.2, 0),
    ("wheat", 0.2, 0.6),
    ("wheat", 0.2, 0.9),
    ("wheat", 0.2, 1),
    ("eucalyptus", 0.1, 1.7),
    ("eucalyptus", 0.1, 1.8),
    ("eucalyptus", 0.2, 1.2),
    ("eucalyptus", 0.2, 1.4),
    ("barley", 0.05, 0.6),
}
AUTHORS = {"threshold": 0.7, "restandardise": True, "stop": "published"}


def test_printed_press_and_gcv():
    eucalyptus, barley = real("eucalyptus").values, real("barley").values.T
    press = jaxge.eigenvector_press(eucalyptus)
    assert_allclose(press.scores, printed.PRESS, atol=5e-5)
    assert press.rank == 2
    assert_allclose(
        jaxge.gcv_rank(eucalyptus).scores[1:6], printed.GCV["eucalyptus"][:5], atol=5e-5
    )
    assert_allclose(jaxge.gcv_rank(barley).scores[1:5], printed.GCV["barley"][:4], atol=5e-5)
    with pytest.raises(ValueError, match="x must be complete"):
        jaxge.gcv_rank(np.where(mask(), table(), np.nan))


def test_gabriel_press():
    z = standardised(table())[0]
    expected = [
        np.mean([(reference.gabriel_cell(z, *c, rank=k) - z[c]) ** 2 for c in np.ndindex(z.shape)])
        for k in range(1, 5)
    ]
    assert_allclose(jaxge.gabriel_press(table()).scores, expected)


def test_the_vote_finds_a_clear_rank():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(30, 2)) @ rng.normal(size=(2, 12)) + 0.3 * rng.normal(size=(30, 12))
    assert jaxge.vote_rank(KEY, x, repeats=9, max_rank=4).rank == 2


@pytest.mark.parametrize("name", ["wheat", "eucalyptus", "barley"])
def test_2023_tables(name):
    x = real(name).values
    x = x.T if name == "barley" else x
    for share, penalty, pe, m2, angle in printed.REGULARISED[name]:
        if (name, share, penalty) in NOT_REPRODUCED:
            continue
        observed = np.asarray(jaxge.masks.below_quantile(x, share)) if share else x == x
        options = {"penalty": float(penalty), **AUTHORS}
        predicted = jaxge.cross_validate(jaxge.gabriel, x, observed, **options).predicted
        result = np.where(observed, predicted, jaxge.gabriel(x, observed, **options).completed)
        assert abs(np.sqrt(np.mean((result - x) ** 2)) - pe) < 0.002
        assert abs(paper_m2(x, result) / m2 - 1) < 0.02
        if name != "barley":
            assert (
                abs(
                    jaxge.metrics.critical_angle(standardised(x)[0], standardised(result)[0])
                    - angle
                )
                < 0.012
            )


def test_penalty_search_widens_only_from_the_upper_edge():
    x, observed = table((8, 4), 3), mask((8, 4), holes=1)
    result = jaxge.search_penalty(x, observed, truth=x, **AUTHORS)
    expected = predicted_table(x, observed, 0.3)
    assert_allclose(result.scores.pe[3], np.sqrt(np.mean((expected - x) ** 2)))
    ends = []
    for scores, best in zip(result.scores, result.best, strict=True):
        end = 10
        while np.argmin(scores[: end + 1]) == end:
            end += 10
        ends.append(end)
        assert_allclose(best, np.argmin(scores[: end + 1]) / 10)
    assert np.isfinite(result.scores.pe).sum() == max(ends) + 1


@pytest.mark.parametrize(
    ("shape", "options"), [((8, 4), AUTHORS), ((4, 8), {"filter": "ridge", "weight": 0.9})]
)
def test_penalty_search_on_a_complete_table_matches_the_folds(shape, options):
    x = table(shape)
    expected = jaxge.cross_validate(jaxge.gabriel, x, penalty=0.4, accelerate=False, **options).rmse
    assert_allclose(jaxge.search_penalty(x, **options).scores.pe[4], expected, rtol=1e-10)


def test_weight_search():
    x = table((8, 4))
    result = jaxge.search_weight(x)
    errors = {
        w: float(jaxge.cross_validate(jaxge.gabriel, x, weight=w).rmse)
        for w in (0.8, 0.9, 1.0, float(result.weight))
    }
    assert_allclose(result.weights[10], min((0.8, 0.9, 1.0), key=errors.get))
    assert_allclose(result.rmse.min(), min(errors.values()))


def test_learned_penalty_is_as_good_as_a_grid():
    x = table((8, 4))
    result = jaxge.learn_penalty(x, filter="ridge", starts=2, steps=25, optimiser=optax.adam(0.2))
    grid = [
        jaxge.cross_validate(jaxge.gabriel, x, filter="ridge", penalty=p).rmse
        for p in [*np.arange(0, 3, 0.1), result.penalty.item()]
    ]
    assert_allclose(result.loss, grid[-1])
    assert result.loss <= 1.005 * min(grid[:-1])
    assert result.history[1, -1] < result.history[1, 0]


def test_a_filter_trained_on_two_trials_helps_on_a_third():
    options = {"method": jaxge.em_sreg, "rank": None, "count": 4, "steps": 12}
    start = jaxge.filters.FlexibleParams(bias=-4.0)
    result = jaxge.train_filter(
        KEY,
        [table(seed=1), 100 * table(seed=2)],
        "flexible",
        start,
        optimiser=optax.adam(0.2),
        **options,
    )
    before, after = (
        jaxge.cross_validate(
            jaxge.em_sreg, table(), rank=None, filter="flexible", filter_params=p
        ).rmse
        for p in (start, result.params)
    )
    assert after < 0.9 * before
    # Gains above 1 make EM diverge; a step that reaches them must be taken back.
    lost = np.isnan(result.history)
    assert not (lost[1:] & lost[:-1]).any()
    assert result.history[~lost][-1] < result.history[0]


def test_comparison_ranks_and_pairs():
    x = np.outer(np.arange(1.0, 10), [1, 2, 4, 7, 9])
    best, additive = jaxge.compare_methods(KEY, x, {"em-svd": jaxge.em_svd})
    assert (best.method, best.difference, additive.ratio) == ("em-svd", 0, 1)
    assert best.rmse < 1e-3
    assert additive.difference > 3 * additive.std_error > 0


def test_a_users_method_may_be_called_additive():
    x, zeros = table(), lambda x, observed: jnp.where(observed, x, 0)
    best, worst = jaxge.compare_methods(KEY, x, {"additive": zeros}, folds=5)
    assert (best.method, worst.method) == ("jaxge.additive", "additive")
    assert_allclose(worst.rmse, np.sqrt(np.mean(x**2)))
