"""What the network promises by its construction, whatever its parameters."""

import io
import zipfile

import hypothesis.strategies as st
import jax
import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose, assert_array_equal

import jaxge
from jaxge.kernels.ridge import ridge_errors
from tests.support import FIXTURES, TALL, WIDE, mask, table

seeds, shapes = st.integers(0, 1000), st.sampled_from([TALL, WIDE])


def disturbed(seed):
    rng = np.random.default_rng(seed)
    shipped = jaxge.network.shipped()
    return {k: (a + 0.02 * rng.normal(size=a.shape)).astype(a.dtype) for k, a in shipped.items()}


@given(seeds, shapes)
def test_order_unit_and_level_carry_through(seed, shape):
    rng, x, observed = np.random.default_rng(seed), table(shape, seed), mask(shape, seed)
    order = np.ix_(*map(rng.permutation, shape))
    unit, level = 10 ** rng.uniform(-6, 6), rng.normal() * 100
    plain = jaxge.learned_shrinkage(x, observed, params=disturbed(seed))
    moved = jaxge.learned_shrinkage(
        unit * (x + level)[order], observed[order], params=disturbed(seed)
    )
    assert_allclose(moved.completed / unit - level, plain.completed[order], atol=1e-9)
    assert_allclose(moved.std_error / unit, plain.std_error[order], atol=1e-9)


@given(seeds, shapes)
def test_an_additive_table_comes_back_exactly(seed, shape):
    rng = np.random.default_rng(seed)
    x = np.add.outer(rng.normal(size=shape[0]), 5 * rng.normal(size=shape[1]))
    for dtype, tolerance in ((np.float64, 1e-12), (np.float32, 2e-5)):
        found = jaxge.learned_shrinkage(x.astype(dtype), mask(shape, seed), params=disturbed(seed))
        assert found.completed.dtype == dtype
        assert_allclose(found.completed, x, atol=tolerance)


@given(seeds, st.sampled_from([(2, 3), (5, 5), (8, 4), (4, 5)]))
def test_padding_changes_nothing(seed, shape):
    x, observed = table(TALL, seed), mask(TALL, seed, 1)
    observed[1, 1] = False
    corner = np.s_[: shape[0], : shape[1]]
    padded = jaxge.learned_shrinkage(x, observed, sizes=shape)
    x[shape[0] :], x[:, shape[1] :] = np.inf, np.nan
    again = jaxge.learned_shrinkage(x, observed, sizes=shape)
    assert_array_equal(again.completed[corner], padded.completed[corner])
    assert_array_equal(again.std_error, padded.std_error)


def test_it_is_smooth_where_two_genotypes_change_places():
    x, observed = table(), mask()
    swapped = x[[1, 0, *range(2, 9)]]
    path = [
        jaxge.learned_shrinkage(x + t * (swapped - x), observed)[0] for t in np.linspace(0, 1, 201)
    ]
    # A jump would show in the second differences at the size of the first.
    assert np.abs(np.diff(path, 2, axis=0)).max() < 0.05 * np.abs(np.diff(path, axis=0)).max()
    assert " sort" not in str(jax.make_jaxpr(jaxge.learned_shrinkage)(x, observed))


def test_a_table_with_no_residual_still_has_an_error():
    found = jaxge.learned_shrinkage(np.array([[1.0, 2], [3, np.nan]]))
    assert_allclose(found.completed[1, 1], 4)
    assert 0.3 < found.std_error[1, 1] < 30


def test_the_ridge_channel_is_gabriels_predictor():
    z = table(mean=0)
    for each in (z, z.T):
        p = each.shape[1]
        for i, j in ((0, 0), (3, 4)):
            minor = np.delete(np.delete(each, i, 0), j, 1)
            slopes = np.linalg.solve(
                minor.T @ minor + np.eye(p - 1), minor.T @ np.delete(each[:, j], i)
            )
            error = ridge_errors(jax.numpy.asarray(each)[None])[0][0, i, j]
            assert_allclose(error, each[i, j] - np.delete(each[i], j) @ slopes)


def test_parameters_come_back_from_a_file(tmp_path):
    jaxge.save_params(tmp_path / "own", disturbed(0))
    jax.tree.map(assert_array_equal, jaxge.load_params(tmp_path / "own"), disturbed(0))


def test_a_file_of_version_1_opens():
    # Every number in it is 0, which gives the additive fit.
    found = jaxge.impute(table(), mask(), params=jaxge.load_params(FIXTURES / "params_v1.npz"))
    assert_allclose(found.completed, jaxge.additive(table(), mask()).completed)


def archive(**changes):
    data = io.BytesIO()
    np.savez(data, **{"format": "jaxge-params", "version": 1, **jaxge.network.shipped(), **changes})
    return data.getvalue()


def foreign_zip():
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w") as file:
        file.writestr("trial.csv", "a,b")
    return data.getvalue()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: b"genotype,yield\n", "not a file of jaxge parameters"),
        (foreign_zip, "not a file of jaxge parameters"),
        (lambda: archive(format="other"), "not a file of jaxge parameters"),
        (lambda: archive()[:-200], "damaged"),
        (lambda: archive()[:50_000] + b"flip" + archive()[50_004:], "damaged"),
        (lambda: archive(version=6), "upgrade jaxge"),
        (lambda: archive(row_out=np.zeros(3)), "row_out.*shape"),
        (lambda: archive(row_out=np.full((25, 1), np.nan)), "not finite"),
        (lambda: archive(row_out=np.array([print])), "damaged"),
    ],
)
def test_a_damaged_or_foreign_file_is_named(tmp_path, make, message):
    (tmp_path / "own").write_bytes(make())
    with pytest.raises(jaxge.ParamsError, match=message):
        jaxge.load_params(tmp_path / "own")


def test_the_network_refuses_the_default_methods_parameters():
    with pytest.raises(jaxge.ParamsError, match="the default method's, for impute"):
        jaxge.learned_shrinkage(table(), mask(), params=jaxge.load_params())
