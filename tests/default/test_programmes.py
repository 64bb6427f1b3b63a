"""The default method where genotypes come and go: the trend, weak links, years, listed cells."""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxge
from jaxge.default.factors.additive import Design, fit_additive
from jaxge.default.factors.cohorts import fit_cohorts
from jaxge.default.plan import Plan
from jaxge.default.problem import checked_problem
from jaxge.kernels import cells
from jaxge.study.periods import times
from tests.reference.cohorts import cohort_means
from tests.support import FIXTURES, mask, table

KEY = jax.random.key(5)
LARGE = {"years": 12, "sites": 5, "cohort": 100}


def grown(key=KEY, **options):
    programme = jax.device_get(jaxge.synthetic_programme(key, **options))
    return programme, np.where(programme.observed, programme.table, np.nan)


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


@pytest.mark.parametrize("with_years", [False, True])
@pytest.mark.parametrize("trend", [0.3, 0.0])
@pytest.mark.parametrize(("size", "count"), [({}, 24), (LARGE, 4)], ids=["76x18", "1204x60"])
def test_the_trend_is_kept(size, count, trend, with_years):
    missed, errors, additive, covered = [], [], [], []
    for key in jax.random.split(KEY, count):
        programme, x = grown(key, trend=trend, **size)
        found, holes = jaxge.impute(x, years=programme.year if with_years else None), np.isnan(x)
        missed.append(programme.trend(found.completed) - programme.trend(programme.signal))
        found, plain = jax.device_get((found, jaxge.additive(x).completed))
        errors += list((found.completed - programme.table)[holes])
        additive += list((plain - programme.table)[holes])
        covered += list((abs(found.completed - programme.table) < 1.96 * found.std_error)[holes])
    assert abs(np.mean(missed)) < 0.075
    assert rms(errors) < rms(additive)
    assert 0.92 < np.mean(covered) < 0.98


@pytest.mark.parametrize("wide", [False, True])
def test_cohort_means_are_those_of_the_mixed_model(wide):
    x = grown(years=3, sites=5 if wide else 2, cohort=3, checks=1, trend=2.0)[1]
    seen, y, untrained = ~np.isnan(x), np.nan_to_num(x - 10), jaxge.factors.initial(KEY)

    @jax.jit
    def fitted(weights):
        design = Design.of(cells.AllCells(x.shape), weights)
        additive = fit_additive(design, y)
        return additive.variance, fit_cohorts(untrained, design, additive, None)

    noise, found = fitted(seen.astype(float))
    genetic = float(found.genetic_variance)
    expected = cohort_means(y, seen, genetic, float(noise) + 0.01 * genetic)
    found, expected = (a - a.mean() for a in (np.asarray(found.means), expected))
    kept = found @ expected / (expected @ expected)
    assert 0.8 < kept < 1
    assert_allclose(found, kept * expected, atol=1e-5)


@functools.cache
def two_groups(gap):
    """Trials in which one check joins two groups, and whose second group is the better."""
    rng, later = np.random.default_rng(0), np.arange(25) > 12
    observed = later[:, None] == (np.arange(8) >= 4)
    observed[0] = True
    effects = rng.normal(size=(200, 25, 1)) + gap * later[:, None]
    return effects + rng.normal(size=(200, 1, 8)) + rng.normal(size=(200, 25, 8)), observed, later


@pytest.mark.parametrize("params", [None, jaxge.network.shipped()], ids=["shipped", "network"])
def test_errors_and_draws_carry_the_uncertainty_of_a_weak_link(params):
    tables, observed, later = two_groups(4)
    found = jax.vmap(lambda key, x: jaxge.multiple_impute(key, x, observed, params=params))(
        jax.random.split(KEY, len(tables)), tables
    )
    errors = np.asarray(found.completed - tables)
    additive = jax.vmap(jaxge.additive, (0, None))(tables, observed).completed - tables
    assert rms(errors) < 1.08 * rms(additive)
    assert 0.92 < np.mean((abs(errors) < 1.96 * found.std_error)[:, ~observed]) < 0.98
    assert_allclose(rms(found.draws - found.completed[:, None]), rms(found.std_error), rtol=0.05)
    # The check's mean in each group has the variance 1/4, and its error falls on all 96 holes.
    contrast = np.where(later, 1, -1)[:, None] * ~observed / 96
    spread = rms(np.tensordot(found.draws - found.completed[:, None], contrast))
    assert 0.75 < spread / np.sqrt(2 / 4) < 1.25


def test_kernels_keep_the_trend_and_pass_it_to_untested_relatives():
    programme, x = grown(trend=2.0)
    # Each cohort is one family, and a line of the last was never grown.
    kinship = 0.5 * np.equal.outer(programme.entry, programme.entry) + 0.5 * np.eye(len(x))
    once = np.flatnonzero(programme.entry == 5)[0]
    x[once] = np.nan
    found = jaxge.impute(x, kinship=kinship)
    assert found.converged
    assert abs(programme.trend(found.completed) - programme.trend(programme.signal)) < 0.25
    family = programme.signal[programme.entry == 5].mean()
    assert abs(found.completed[once].mean() - family) < 1.2


def test_a_list_of_cells_gives_what_dense_products_give(monkeypatch):
    programme, x = grown()
    weights = np.random.default_rng(0).uniform(0.5, 2, x.shape) * (x < np.nanmax(x))
    limits = np.where(programme.observed & (x < 7), 7, np.nan)
    x = np.where(x < 7, np.nan, x)
    options = {"weights": weights, "censored": (None, limits), "years": programme.year, "draws": 2}
    dense = jaxge.multiple_impute(KEY, x, **options)
    monkeypatch.setattr("jaxge.default.plan.list_length", lambda observed: int(observed.sum()) + 7)
    listed = jaxge.multiple_impute(KEY, x, **options)
    assert dense.converged
    assert np.isfinite(limits).any()
    jax.tree.map(functools.partial(assert_allclose, atol=1e-8), listed, dense)


def test_only_a_large_sparse_mask_that_can_be_read_is_listed():
    def length(x, observed=None, censored=None):
        problem = checked_problem(x, observed, None, None, None, censored)
        return Plan.of(problem).listed

    seen = np.random.default_rng(0).random((1000, 100)) < 0.05
    x, lengths = np.where(seen, 1.0, np.nan), []
    assert seen.sum() <= length(x) < 1.25 * seen.sum()
    assert length(x[:100]) is length(np.ones(x.shape)) is length(x, censored=(None, 0)) is None
    jax.eval_shape(lambda x, o: lengths.extend([length(x, seen), length(x, o)]), x, seen)
    assert lengths == [length(x), None]


def test_padding_that_turns_a_tall_table_wide_changes_nothing():
    programme, x = grown(years=3, sites=2, cohort=3, checks=1)
    padded, years = np.pad(x, ((0, 1), (0, 24)), constant_values=7), np.full(30, np.nan)
    years[:6] = 2000 + programme.year
    own = jaxge.multiple_impute(KEY, x, years=programme.year, draws=2)
    found = jaxge.multiple_impute(KEY, padded, years=years, sizes=x.shape, draws=2)
    for name in ("completed", "std_error", "draws"):
        assert_allclose(getattr(found, name)[..., :10, :6], getattr(own, name), atol=1e-8)


def test_an_additive_table_comes_back_exactly_across_weak_links():
    programme, x = grown()
    additive = programme.values[:, None] + np.arange(18) ** 2 % 7
    for years in (None, programme.year):
        found = jaxge.impute(np.where(np.isnan(x), np.nan, additive), years=years)
        assert_allclose(found.completed, additive, atol=1e-8)


def test_a_design_that_falls_apart_is_not_estimable():
    x = grown(checks=0, stages=1, cohort=12)[1]
    assert jaxge.impute(x).status == jaxge.Status.NOT_ESTIMABLE


@pytest.mark.parametrize(
    ("years", "words"),
    [
        ([2020, 2021], "each of the 5 environments"),
        ([1, 2, np.nan, 3, 4], "lacks a number for environment 2"),
        (list("abcde"), "years"),
    ],
)
def test_years_that_cannot_be_used_are_named(years, words):
    with pytest.raises((ValueError, TypeError), match=words):
        jaxge.impute(table(), mask(), years=years)


def test_labels_of_years_become_times_only_if_they_show_an_order():
    assert_array_equal(times(["2021", "2018", "2019", "2018"]), [3, 0, 1, 0])
    assert_array_equal(times(["00/01", "98/99", "99/00"]), [2, 0, 1])
    assert_array_equal(times(["2020-2", "2020-1", "2021-1"]), [1, 0, 2])
    assert_array_equal(times(["20200501", "20210420"]), [0, 1])
    assert times(["wet", "dry"]) is times(["2020", "2020"]) is None


def test_a_trial_passes_its_years_on():
    programme, x = grown()
    years, labels = tuple(str(2010 + year) for year in programme.year), list(map(str, range(76)))
    trial = jaxge.Trial(x, labels, labels[:18], years=years, locations=tuple(labels[:18]))
    kernel = np.equal.outer(programme.year, programme.year).astype(float)
    expected = jaxge.impute(x, years=programme.year, environment_kernel=kernel).completed
    assert_allclose(trial.impute(bounds=(-np.inf, np.inf)).completed, expected, atol=1e-8)


@pytest.mark.parametrize(("version", "sweeps"), [(3, 8), (5, 5)])
def test_saved_parameters_open_and_serve(tmp_path, version, sweeps):
    params, (x, observed) = (
        jaxge.load_params(FIXTURES / f"params_v{version}.npz"),
        (table(), mask()),
    )
    untrained = jaxge.factors.initial(jax.random.key(0))
    assert_array_equal(params["line_up"], untrained["line_up"])
    assert jaxge.impute(x, observed, params=params).iterations == sweeps
    jaxge.save_params(tmp_path / "again", params)
    with np.load(tmp_path / "again") as archive:
        assert archive["version"] == version
    found = jaxge.impute(x, observed, params=params).completed
    assert_allclose(found, x, atol=x.std())
    assert not np.allclose(found, jaxge.impute(x, observed).completed)
    jaxge.save_params(tmp_path / "own", jaxge.factors.shipped())
    jax.tree.map(assert_array_equal, jaxge.load_params(tmp_path / "own"), jaxge.factors.shipped())
