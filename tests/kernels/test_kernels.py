import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxge.arrays import lapack, products
from jaxge.kernels import eigen, secular, spectral


def grams(size, lanes, rows=12):
    a = np.random.default_rng(size).normal(size=(lanes, rows, size))
    a[0], a[1, :, -1], a[2] = 0, a[1, :, 0], np.eye(rows, size)
    return a.transpose(0, 2, 1) @ a


@pytest.mark.parametrize("size", [1, 2, 3, 7, 14])
def test_jacobi_matches_lapack(size):
    matrices = grams(size, 300)
    values, vectors = (np.moveaxis(a, -1, 0) for a in eigen.eigh(np.moveaxis(matrices, 0, -1)))
    assert_allclose(values, np.linalg.eigvalsh(matrices)[:, ::-1], atol=1e-11)
    assert_allclose(vectors * values[:, None] @ vectors.transpose(0, 2, 1), matrices, atol=1e-11)
    lanes = np.moveaxis(matrices, 0, -1)
    assert_allclose(eigen.eigvalsh(lanes).T, values, atol=1e-11)
    other = np.linalg.qr(np.random.default_rng(0).normal(size=matrices.shape))[0]
    again, vectors = (
        np.moveaxis(a, -1, 0) for a in eigen.eigh_near(lanes, other.transpose(1, 2, 0))
    )
    assert_allclose(again, values, atol=1e-11)
    assert_allclose(vectors * again[:, None] @ vectors.transpose(0, 2, 1), matrices, atol=1e-11)


@pytest.mark.parametrize("shape", [(1, 1), (8, 9), (67, 3)])
def test_largest_sees_every_cell(shape):
    spikes = np.eye(np.prod(shape)).reshape(*shape, -1)
    assert (products.fused_max(spikes - 5) == -4).all()
    assert np.isnan(products.fused_max(np.where(spikes, np.nan, 0))).all()


def test_downdate_with_tied_poles_and_zero_weights():
    poles = np.array([[9, 5, 3, 1], [4, 4, 4, 1], [7, 2, 0, 0], [5, 3, 2, 1.0]])
    w = np.array([[1, 0.5, -1, 0.3], [1, 1, -0.5, 0.2], [1, 0.5, 0, 0], [0, 1, 1e-12, 0.5]])
    b = np.random.default_rng(0).normal(size=w.shape)
    values, terms = jax.jit(secular.downdate)(poles.T, w.T, b.T, 1.0, 4)
    for k in range(len(w)):
        matrix = np.diag(poles[k]) - np.outer(w[k], w[k])
        assert_allclose(values[:, k], np.linalg.eigvalsh(matrix)[::-1], atol=1e-12)
        assert_allclose(
            terms[:, k] @ (1 / (values[:, k] + 1)),
            w[k] @ np.linalg.solve(matrix + np.eye(4), b[k]),
            atol=1e-12,
        )


def test_spectrum_without_a_column_with_ties_and_empty_columns():
    matrices = grams(7, 40)
    matrices[3, 2], matrices[3, :, 2], matrices[4] = 0, 0, grams(7, 4, rows=3)[3]
    poles, bases = (a[..., ::-1] for a in np.linalg.eigh(matrices))
    for j in range(7):
        values, turned = jax.jit(secular.confined)(poles.clip(0).T, bases[:, j].T)
        vectors = np.delete(bases @ np.moveaxis(turned, -1, 0), j, 1)
        minors = np.delete(np.delete(matrices, j, 1), j, 2)
        back = vectors.transpose(0, 2, 1)
        assert_allclose(back @ vectors - np.eye(6), 0, atol=1e-10)
        assert_allclose(vectors * values.T[:, None] @ back, minors, atol=1e-10)


def test_matrix_function_derivative_at_ties():
    matrix, direction = np.diag([2.0, 2, 0, 0]), grams(4, 4)[3]

    def inverse(m):
        return spectral.matrix_function(lambda v, _: 1 / (1 + v), m, ())

    exact = np.linalg.inv(np.eye(4) + matrix)
    assert_allclose(
        jax.jvp(inverse, (matrix,), (direction,))[1], -exact @ direction @ exact, atol=1e-12
    )


def test_serial_svd_has_jaxs_own_derivative():
    a, direction = np.random.default_rng(0).normal(size=(2, 6, 4))
    for x, dx in ((a, direction), (a.T, direction.T)):
        expected = jax.jvp(lambda x: tuple(jax.numpy.linalg.svd(x, False)), (x,), (dx,))[1]
        for ours, theirs in zip(jax.jvp(lapack.svd, (x,), (dx,))[1], expected, strict=True):
            assert_allclose(ours, theirs, atol=1e-12)
