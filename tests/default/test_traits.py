"""`impute_traits`, and the joint fit of labelled traits."""

import functools
import io

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal

import jaxge
from jaxge.cli.main import main
from tests.support import families, real

pytestmark = pytest.mark.filterwarnings("ignore::jaxge.TrialWarning")
KEY, SHAPE = jax.random.key(0), (3, 32, 8)


def traits(seed=0, correlation=0.8, shape=SHAPE):
    """Genotypes' effects and cells' errors of variance 1, each so correlated between traits."""
    rng, (count, n, p) = np.random.default_rng(seed), shape
    root = np.linalg.cholesky(correlation + (1 - correlation) * np.eye(count))
    own = rng.normal(size=(count, n, 1)) + rng.normal(size=shape)
    return 20 + 2 * rng.normal(size=(count, 1, p)) + np.tensordot(root, own, 1)


def holes(seed=0, shape=SHAPE):
    return np.random.default_rng(seed + 100).random(shape) > 0.2


X, SEEN = traits(), holes()


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


@functools.cache
def plain():
    return jaxge.impute_traits(X, SEEN)


def simulated(correlation, mask, table=traits):
    """Tables, masks and results, over twenty trials."""
    tables, masks = (
        np.stack(a)
        for a in zip(*((table(k, correlation), mask(k)) for k in range(20)), strict=True)
    )
    found = [jaxge.impute_traits(*case) for case in zip(tables, masks, strict=True)]
    return tables, masks, jax.tree.map(lambda *a: np.stack(a), *found)


def best_predictions(tables, masks, correlation):
    """The normal conditional mean, with the true covariance and the complete table's means."""
    count, _, p = SHAPE
    covariance = np.kron(correlation + (1 - correlation) * np.eye(count), 1 + np.eye(p))
    centres = tables.mean(2, keepdims=True)
    rows, seen = (np.moveaxis(a, 2, 1).reshape(-1, count * p) for a in (tables - centres, masks))
    best = [
        covariance[:, k] @ np.linalg.solve(covariance[np.ix_(k, k)], row[k])
        for row, k in zip(rows, seen, strict=True)
    ]
    return centres + np.moveaxis(np.reshape(best, (len(tables), -1, count, p)), 1, 2)


@pytest.mark.parametrize("correlation", [0, 0.8])
def test_it_comes_near_the_best_prediction_and_its_errors_hold(correlation):
    tables, masks, found = simulated(correlation, holes)
    errors = (found.completed - tables)[~masks]
    alone, best = (
        rms((best_predictions(tables, masks, r) - tables)[~masks]) for r in (0, correlation)
    )
    # Estimating a trait's own model may cost a tenth; of the possible gain, most must be had.
    assert rms(errors) < 1.1 * alone - 0.9 * (alone - best)
    assert 0.92 < np.mean(np.abs(errors) < 1.96 * found.std_error[~masks]) < 0.98
    assert_array_equal(found.completed[masks], tables[masks])


@pytest.mark.parametrize("sites", [1, 2, 4])
def test_an_unmeasured_site_gets_differences_and_no_mean(sites):
    mask = np.ones(SHAPE, bool)
    mask[0, :, sites:] = False
    tables, masks, found = simulated(0.8, lambda _: mask)
    assert_array_equal(np.isnan(found.completed), ~masks)
    assert found.converged.all()
    differences = tables - tables.mean(2, keepdims=True)
    errors = (found.differences - differences)[~masks]
    # From the trait's own cells nothing predicts a cell's error, whose sd is 1.
    assert rms(errors) < 0.9
    assert np.mean(np.abs(errors) < 1.96 * found.std_error[~masks]) > 0.9

    def at_unlike_sites(seed, correlation):
        spreads = np.exp(np.random.default_rng(seed + 200).normal(0, 0.3, SHAPE[-1]))
        return 20 + spreads * (traits(seed, correlation) - 20)

    # Nothing shows an unmeasured site's spread, and the errors allow for that.
    tables, masks, found = simulated(0.8, lambda _: mask, at_unlike_sites)
    errors = (found.differences - tables + tables.mean(2, keepdims=True))[~masks]
    assert 0.9 < np.mean(np.abs(errors) < 1.96 * found.std_error[~masks]) < 0.98


def test_a_genotype_without_a_trait_is_predicted_from_its_others():
    mask = np.ones(SHAPE, bool)
    mask[0, :8] = False
    tables, masks, found = simulated(0.8, lambda _: mask)
    errors = (found.completed - tables)[~masks]
    assert found.converged.all()
    assert rms(errors) < 1.15 * rms((best_predictions(tables, masks, 0.8) - tables)[~masks])
    assert 0.92 < np.mean(np.abs(errors) < 1.96 * found.std_error[~masks]) < 0.98


def test_a_trait_with_one_value_is_not_estimable():
    mask = SEEN.copy()
    mask[2] = np.arange(mask[2].size).reshape(SHAPE[1:]) == 0
    assert jaxge.impute_traits(X, mask).status.tolist() == [0, 0, jaxge.Status.NOT_ESTIMABLE]


def test_units_whose_squares_overflow_or_vanish():
    units = np.array([1e-200, 1, 1e200])[:, None, None]
    found = jaxge.impute_traits(units * X, SEEN)
    assert_allclose(found.completed / units, plain().completed, atol=1e-6)
    assert_allclose(found.std_error / units, plain().std_error, atol=1e-6)
    assert_array_equal(found.completed[SEEN], (units * X)[SEEN])


def test_neither_order_nor_units_matter():
    scale, shift = np.array([[1e4, 3, 1e-3], [5, 100, 0]])[..., None, None]
    moved = jaxge.impute_traits((scale * X + shift)[::-1, ::-1, ::-1], SEEN[::-1, ::-1, ::-1])
    completed, std_error = (a[::-1, ::-1, ::-1] for a in (moved.completed, moved.std_error))
    assert_allclose((completed - shift) / scale, plain().completed, atol=1e-6)
    assert_allclose(std_error / abs(scale), plain().std_error, atol=1e-6)


@pytest.mark.parametrize(
    "third", [lambda x: x[0], lambda x: x[0] - 2 * x[1], lambda x: x[0] * x[1]]
)
def test_a_trait_given_twice_or_computed_from_others(third):
    x = np.stack([*X[:2], third(X)])
    together = jaxge.impute_traits(x, np.broadcast_to(SEEN[0], SHAPE))
    for table, completed, std_error in zip(x, together.completed, together.std_error, strict=True):
        errors, alone = (completed - table)[~SEEN[0]], jaxge.impute(table, SEEN[0])
        assert rms(errors) < 1.1 * rms((alone.completed - table)[~SEEN[0]])
        assert 0.8 < rms(std_error[~SEEN[0]]) / rms(alone.std_error[~SEEN[0]]) < 1.25
    apart, known = jaxge.impute_traits(x, SEEN), ~SEEN[2] & SEEN[0] & SEEN[1]
    assert rms((apart.completed - x)[2][known]) < 0.6 * rms(
        (jaxge.impute(x[2], SEEN[2]).completed - x[2])[known]
    )


def test_a_trait_that_is_constant_empty_or_not_finite_spoils_no_other():
    x, seen = X.copy(), SEEN.copy()
    x[2] = 7
    constant = jaxge.impute_traits(x, seen)
    assert_allclose(constant.completed[2], 7)
    x[2, seen[2].argmax(0)[0], 0] = np.inf
    infinite = jaxge.impute_traits(x, seen)
    seen[2] = False
    empty = jaxge.impute_traits(x, seen)
    assert infinite.converged.tolist() == empty.converged.tolist() == [True, True, False]
    assert np.isnan(empty.completed[2]).all()
    assert_allclose(infinite.completed[:2], empty.completed[:2], atol=1e-8)
    assert_allclose(constant.completed[:2], empty.completed[:2], atol=0.05)


def test_one_trait_is_impute():
    options = {"weights": 1 + SEEN[1], "bounds": (18, None), "years": np.arange(8) // 2}
    one, expected = (
        jaxge.impute_traits(X[:1], SEEN[0], **options),
        jaxge.impute(X[0], SEEN[0], **options),
    )
    for name, value in expected._asdict().items():
        assert_allclose(getattr(one, name)[0], value, atol=1e-10)


def test_draws_are_joint():
    seen = SEEN.copy()
    seen[1], seen[2, :, 0] = seen[0], False
    found = jaxge.multiple_impute(KEY, X, seen, draws=400, method=jaxge.impute_traits)
    assert_array_equal(np.isnan(found.draws[0]), np.isnan(found.completed))
    assert_array_equal(found.draws[0][seen], X[seen])
    hidden = ~seen[0] & ~seen[2]
    z = ((found.draws - found.completed) / found.std_error)[:, :2][:, :, hidden]
    assert_allclose([z.mean(), z.std()], [0, 1], atol=0.1)
    assert_allclose(np.mean(z[:, 0] * z[:, 1]) / z.var(), 0.8, atol=0.1)


@pytest.mark.thorough
def test_weights_bounds_and_limits_are_each_traits_own():
    weights, spoilt = np.ones(SHAPE), X.copy()
    weights[0, 0], spoilt[0, 0] = 0, X[0, 0] + 3
    options = {"bounds": ([None, 21, None], None), "censored": (None, [None, None, 18])}
    found, other = (jaxge.impute_traits(x, SEEN, weights=weights, **options) for x in (X, spoilt))
    assert_allclose(found.completed[~SEEN], other.completed[~SEEN], atol=1e-8)
    first, second, third = (a[~seen] for a, seen in zip(found.completed, SEEN, strict=True))
    assert first.min() < 21 < second.min()
    assert third.max() < 18 < first.max()


@pytest.mark.thorough
def test_under_jit_vmap_and_grad_and_in_a_batch():
    masks = np.stack([SEEN, holes(1)])
    batch = jaxge.impute_batch(jaxge.impute_traits, X, masks)
    mapped = jax.jit(jax.vmap(jaxge.impute_traits, (None, 0)))(X, masks)
    assert_allclose(batch.completed[0], plain().completed, atol=1e-8)
    assert_allclose(batch.std_error, mapped.std_error, atol=1e-8)

    def loss(x):
        found = jaxge.impute_traits(x, SEEN)
        return jnp.sum(found.completed[0] ** 2 + found.std_error[0])

    step = 1e-5 * SEEN * np.random.default_rng(0).normal(size=SHAPE)
    slope = jnp.vdot(jax.grad(loss)(np.where(SEEN, X, np.nan)), step)
    assert_allclose(slope, (loss(X + step) - loss(X - step)) / 2, rtol=1e-4)


@pytest.mark.thorough
def test_in_float32_and_padded_and_listed():
    single = jaxge.impute_traits(X.astype(np.float32), SEEN)
    assert single.completed.dtype == single.std_error.dtype == np.float32
    assert_allclose(single.completed, plain().completed, atol=2e-3)
    x = traits(shape=(2, 300, 60))
    seen = np.random.default_rng(0).random(x.shape) < 0.05
    seen[:, :2] = seen[:, :, 0] = True
    listed, dense = jaxge.impute_traits(x, seen), jax.jit(jaxge.impute_traits)(x, seen)
    assert_allclose(listed.completed, dense.completed, atol=1e-6)


@pytest.mark.thorough
def test_with_a_kinship():
    dosages, table = families()
    x = np.stack([table, table + 0.3 * np.random.default_rng(1).normal(size=table.shape)])
    seen = holes(shape=x.shape)
    seen[:, ::8], seen[1, :, 3] = False, False
    found = jaxge.impute_traits(x, seen, kinship=jaxge.kinship(dosages))
    assert found.converged.all()
    assert rms((found.completed - x)[0, ::8]) < 0.75 * rms((x[0] - x[0].mean(0))[::8])
    assert rms(found.differences[1, :, 3] - x[1, :, 3] + x[1, :, 3].mean()) < np.std(x[1, :, 3])


@pytest.mark.parametrize(
    ("x", "options", "cause"),
    [
        (X[0], {}, "traits by at least 2"),
        (np.zeros((41, 2, 2)), {}, "limit of 40"),
        (X, {"observed": SEEN[:2]}, "observed must have the shape"),
        (X, {"weights": -np.ones(SHAPE)}, "not negative"),
        (X, {"bounds": ([0, 0], None)}, "each of the 3 traits"),
        (X, {"years": [1, 2]}, "each of the 8"),
    ],
)
def test_bad_arguments(x, options, cause):
    with pytest.raises(ValueError, match=cause):
        jaxge.impute_traits(x, **options)


def long_file():
    """A row for each value. Oil was not measured in E0, nor on G00."""
    seen = SEEN.copy()
    seen[2, :, 0] = seen[2, 0] = False
    labels = (
        ["yield", "protein", "oil"],
        [f"G{i:02}" for i in range(32)],
        [f"E{j}" for j in range(8)],
    )
    index = pd.MultiIndex.from_product(labels, names=["trait", "gen", "env"])
    frame = pd.Series(X.ravel(), index, name="value")[seen.ravel()].reset_index()
    return frame.to_csv(index=False), labels, jaxge.impute_traits(X, seen)


def test_labelled_traits_are_matched_by_label_and_fitted_jointly():
    text, (names, rows, columns), expected = long_file()
    trials = jaxge.read_trials(io.StringIO(text), traits=names[::-1])
    with pytest.warns(
        jaxge.TrialWarning, match="'oil', environments with no values get no mean.*E0"
    ):
        found = trials.impute()
    for name, completed in zip(names, expected.completed, strict=True):
        assert_allclose(found[name].to_frame().loc[rows, columns], completed, atol=1e-6)
    oil = found["oil"].to_frame("long").set_index(["genotype", "environment"]).sort_index()
    assert_allclose(oil["difference"], expected.differences[2].ravel(), atol=1e-6)
    assert_allclose(oil["std_error"].fillna(0), expected.std_error[2].ravel(), atol=1e-6)
    assert_array_equal(
        trials.impute(separately=True)["oil"].completed, trials["oil"].impute().completed
    )
    with pytest.raises(ValueError, match="by_trait names 'fat'"):
        trials.impute(by_trait={"fat": {}})


def test_the_command_fits_jointly_by_default():
    text, (names, rows, columns), expected = long_file()
    result = CliRunner().invoke(main, ["impute", "-", *(f"--trait={a}" for a in names)], text)
    written = pd.read_csv(io.StringIO(result.stdout), index_col=["trait", "genotype"])
    assert_allclose(written.loc["oil"].loc[rows, columns], expected.completed[2], atol=1e-6)
    differences = written.loc["differences, oil"].loc[rows].dropna(axis=1)
    assert_allclose(differences, expected.differences[2, :, :1], atol=1e-6)


@pytest.mark.thorough
def test_on_a_real_trial():
    real("australia.soybean")
    names = "yield", "height", "lodging", "size", "protein", "oil"
    x = np.stack([jaxge.datasets.load("australia.soybean", name).values for name in names])
    seen = holes(shape=x.shape)
    alone = np.stack([jaxge.impute(*pair).completed for pair in zip(x, seen, strict=True)])
    errors = np.stack([jaxge.impute_traits(x, seen).completed, alone]) - x
    ratios = np.sqrt(np.divide(*np.square(errors).sum((2, 3))))
    # The ratio of a regression on the other traits' cross-validated errors.
    assert np.exp(np.log(ratios).mean()) < 0.93
    assert ratios.max() < 1.1
