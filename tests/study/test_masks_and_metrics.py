import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, sparse, stats

import jaxge
from jaxge import masks, metrics
from jaxge.study.masks import _lowest_scores
from tests.support import mask, real, table

KEY = jax.random.key(0)


def test_random_schemes():
    x = np.where(mask(), table(), np.nan)
    drawn = masks.draw(KEY, x, rate=0.3, count=2000)
    assert not drawn[:, ~mask()].any()
    assert_allclose(1 - drawn[:, mask()].mean(), 0.3, atol=0.005)
    assert_array_equal(masks.draw(KEY, x, rate=0.3, count=2, first=700), drawn[700:702])
    assert (
        (~masks.draw(KEY, np.ones((15, 27)), rate=0.1, count=3, scheme="exact")).sum((1, 2)) == 41
    ).all()
    assert sorted(np.bincount(np.asarray(masks.partition(KEY, mask(), 4))[mask()])) == [
        10,
        10,
        11,
        11,
    ]


@pytest.mark.parametrize("scheme", ["random", "exact", "lowest"])
def test_estimable_spares_only_what_connects(scheme):
    options = {"rate": 0.65, "count": 30, "scheme": scheme}
    free, kept = (
        np.asarray(masks.draw(KEY, table(), estimable=flag, **options)) for flag in (False, True)
    )

    def groups(observed):
        return sparse.csgraph.connected_components(
            sparse.bmat([[None, sparse.csr_array(observed)], [sparse.csr_array(observed.T), None]])
        )[0]

    assert max(map(groups, free)) > 1
    for before, after in zip(free, kept, strict=True):
        assert groups(after) == 1
        assert after.sum() - before.sum() == (0 if scheme == "exact" else groups(before) - 1)


def test_schemes_by_value():
    x = table((21, 6)).round()
    for rate in (0.05, 0.1, 0.33):
        assert_array_equal(masks.below_quantile(x, rate), x >= np.quantile(x, rate, axis=0))
    assert (~masks.lowest(real("eucalyptus").values, 1 / 3)).sum() == 49
    assert (~masks.lowest(real("barley").values, 1 / 3)).sum() == 36


@pytest.mark.parametrize(
    "options", [{"rate": 0}, {"rate": 1.0}, {"scheme": "corner"}, {"count": 0}]
)
def test_bad_mask_arguments(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        masks.draw(KEY, table(), **{"rate": 0.1, **options})


@pytest.mark.parametrize("shape", [(9, 5), (20, 30)])
def test_metrics_match_scipy(shape):
    truth, completed, hidden = table(shape).round(), table(shape, 1).round(), table(shape, 2) > 10
    a, b, junk = truth[hidden], completed[hidden], np.where(hidden, truth, np.nan)
    assert_allclose(metrics.msd(junk, completed, hidden), np.mean((a - b) ** 2))
    assert_allclose(
        metrics.nrmse(junk, completed, hidden), np.sqrt(np.mean((a - b) ** 2)) / a.std(ddof=1)
    )
    assert_allclose(metrics.pearson(junk, completed, hidden), stats.pearsonr(a, b).statistic)
    assert_allclose(metrics.spearman(junk, completed, hidden), stats.spearmanr(a, b).statistic)
    a, b = truth - truth.mean(0), completed - completed.mean(0)
    assert_allclose(
        metrics.procrustes(truth, completed),
        np.square(a @ linalg.orthogonal_procrustes(a, b)[0] - b).sum(),
    )
    vectors = [np.linalg.svd(t)[2][:2].T for t in (a, b)]
    assert_allclose(metrics.critical_angle(a, b, 2), linalg.subspace_angles(*vectors).max())


def test_accuracy_and_effects_by_hand():
    draws = np.array([1.0, 2, 6])[:, None, None] * np.ones((2, 2))
    assert_allclose(metrics.accuracy(np.ones((2, 2)), draws, np.eye(2) > 0), [7, 6, 13])
    assert_allclose(metrics.effects_msd(np.zeros((2, 2)), np.array([[1.0, 3], [5, 7]])), [4, 1])
    assert_allclose(metrics.standardised(np.array([[1.0], [2], [3]])), [[-1], [0], [1]])


def test_significance_matches_scipy_and_leaves_out_nan():
    scores = (table((3, 80)) - table((3, 80)).mean(1, keepdims=True)).round(1)
    holed = np.column_stack([scores, [np.nan, 1, 2]])
    pairs = [
        (metrics.friedman(holed), stats.friedmanchisquare(*scores)),
        (metrics.wilcoxon(*holed[:2]), stats.wilcoxon(*scores[:2], method="asymptotic")),
        (metrics.levene(holed), stats.levene(*scores, center="mean")),
        (metrics.levene(holed, "median"), stats.levene(*scores)),
    ]
    for ours, scipys in pairs:
        assert_allclose([ours.statistic, ours.p_value], [scipys.statistic, scipys.pvalue])


def test_synthetic_trial_has_its_rank_and_noise():
    table, signal = jaxge.synthetic_trial(KEY, 100, 30, rank=3, noise=0.4)
    interaction = signal - signal.mean(0) - signal.mean(1, keepdims=True) + signal.mean()
    assert np.linalg.matrix_rank(interaction, 1e-8) == 3
    assert_allclose([interaction.std(), (table - signal).std()], [0.7, 0.4], rtol=0.04)


@pytest.mark.parametrize("count", [0, 1, 17, 40, 99])
def test_the_lowest_scores_are_those_of_a_stable_sort(count):
    rng = np.random.default_rng(count)
    score, among = (rng.integers(0, 8, (8, 8)) / 8).astype(np.float32), rng.random((8, 8)) < 0.8
    places = np.argsort(np.where(among, score, 2), None, stable=True).argsort().reshape(8, 8)
    found = _lowest_scores(jax.numpy.asarray(score), among, np.int32(count))
    assert (found == (among & (places < count))).all()
