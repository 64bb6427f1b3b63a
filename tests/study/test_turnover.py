import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxge
from tests.support import table

KEY, X = jax.random.key(0), table((60, 12))
YEAR = np.arange(12) // 2


@pytest.mark.parametrize("rate", [0.2, 0.5, 0.75])
def test_cohorts_stay_for_a_run_of_years_and_hide_the_rate(rate):
    grown = np.asarray(jaxge.masks.cohorts(KEY, X, rate, years=6, checks=[0, 7]))
    by_year = grown[:, ::2]
    assert_array_equal(grown, by_year[:, YEAR])
    assert grown[[0, 7]].all()
    assert ((np.diff(by_year, prepend=0, axis=1) == 1).sum(1) == 1).all()
    assert np.ptp(np.delete(by_year.sum(1), [0, 7])) <= 1
    assert_allclose(1 - grown.mean(), rate, atol=0.01)


def test_cohorts_follow_labels_and_the_trend():
    labels = [str(14 - year) for year in YEAR]  # from 14 down to 9
    grown = np.asarray(jaxge.masks.cohorts(KEY, X, 5 / 6, years=labels, checks=0, trend=1))
    assert_array_equal(grown.argmax(1)[np.argsort(X.mean(1))], np.repeat([10, 8, 6, 4, 2, 0], 10))
    with pytest.raises(ValueError, match=r"at most 0\.792"):
        jaxge.masks.cohorts(KEY, X, 0.8, years=6)


@pytest.mark.parametrize(
    "labels",
    ["PYT AYT NYT", "S11 S10 S9", "01/02 99/00 98/99", "2020-21 2019-20 2018-19", "0 99 98"],
)
def test_stages_go_by_their_numbers_or_else_as_they_appear(labels):
    grown = jaxge.masks.staged_selection(KEY, X, 5 / 12, stages=np.repeat(labels.split(), 4))
    assert grown.sum(0)[::4].tolist() == [60, 30, 15][:: 1 if labels.startswith("PYT") else -1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"checks": 70}, "has 60 rows"),
        ({"checks": ["G1"]}, "not labels"),
        ({"years": [np.nan, *YEAR[1:]]}, "lacks a label"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        jaxge.masks.cohorts(KEY, X, 0.3, **options)


@pytest.mark.parametrize("sign", [1, -1])
def test_only_the_best_so_far_go_on(sign):
    # Half go on each time: (1 + 1/2 + 1/4) / 3 of the cells are grown.
    options = {"stages": np.arange(12) // 4, "lower_is_better": sign < 0}
    grown = np.asarray(jaxge.masks.staged_selection(KEY, X, 5 / 12, **options))
    second = np.argsort(-sign * X[:, :4].sum(1))[:30]
    third = second[np.argsort(-sign * X[second, :8].sum(1))[:15]]
    for columns, rows in zip(np.split(grown, 3, 1), (np.arange(60), second, third), strict=True):
        assert_array_equal(columns, np.isin(np.arange(60), rows)[:, None].repeat(4, 1))


def test_both_serve_in_a_saved_study_and_keep_a_tables_own_holes(tmp_path):
    x = np.where(np.eye(60, 12), np.nan, X)
    for scheme in (jaxge.masks.cohorts, jaxge.masks.staged_selection):
        assert not scheme(KEY, x, 0.4)[np.isnan(x)].any()
        hidden = {"hidden": lambda truth, completed, hidden: hidden.mean(dtype=float)}
        options = {"rates": [0.4], "count": 4, "metrics": hidden, "scheme": scheme}
        study = jaxge.simulate(KEY, x, lambda x, o: x, folder=tmp_path / scheme.__name__, **options)
        assert_allclose(study.metrics["hidden"], 0.4, atol=0.025)
        assert (
            f"jaxge.masks.{scheme.__name__}"
            in (tmp_path / scheme.__name__ / "study.json").read_text()
        )


def test_a_programme_has_its_trend_its_variances_and_its_selection():
    many = jax.device_get(jax.vmap(jaxge.synthetic_programme)(jax.random.split(KEY, 400)))
    one = jax.tree.map(lambda a: a[0], many)
    means = one.signal.mean(1)[4:]
    assert_allclose(one.trend(one.signal), np.polyfit(one.entry[4:], means, 1)[0])
    assert_allclose(one.trend(many.signal.mean(0)), 0.3, atol=0.015)
    assert_allclose((many.table - many.signal).var(), 1, rtol=0.02)
    interaction = (many.signal - many.values[..., None]).reshape(400, 76, 6, 3)
    by_year, by_site = (np.diff(interaction, axis=k).var(1, ddof=1).mean() / 2 for k in (2, 3))
    assert_allclose([by_year, by_site], [0.3**2, 0.5**2], rtol=0.03)

    first_cohort, grown = one.table[4:16], one.observed[4:16]
    second = np.argsort(-first_cohort[:, :3].sum(1))[:3]
    third = second[first_cohort[second, :6].sum(1).argmax()]
    assert [set(np.flatnonzero(grown[:, j])) for j in (0, 3, 6, 9)] == [
        set(range(12)),
        set(second),
        {third},
        set(),
    ]
    assert one.observed[:4].all()
