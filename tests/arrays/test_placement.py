"""Work on the CPU of a GPU's host, and what a GPU's library would loop over."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxge
from jaxge.arrays import lapack, tuning
from jaxge.arrays.numerics import compiled
from tests.support import masks, table

CPU, GPU = (jaxge.Tuning.for_backend(name) for name in ("cpu", "gpu"))


@pytest.fixture
def on_a_gpus_host(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")


@pytest.mark.usefixtures("on_a_gpus_host")
def test_the_tuning_follows_the_device_the_arrays_and_the_mesh():
    def lanes(x, observed=None):
        return x * 0 + tuning.current().lanes

    cpu, x = jax.devices("cpu")[0], table()
    mesh = jax.sharding.Mesh(np.array([cpu]), ("batch",))
    assert tuning.current() == GPU
    for context in (jax.default_device(cpu), jax.default_device("cpu"), jax.set_mesh):
        with context(mesh) if context is jax.set_mesh else context:
            assert tuning.current() == CPU
    assert compiled()(lanes)(x)[0, 0] == GPU.lanes
    assert compiled()(lanes)(jax.device_put(x, cpu))[0, 0] == CPU.lanes
    assert jaxge.impute_batch(lanes, x, masks(), mesh=mesh)[0, 0, 0] == CPU.lanes
    assert jaxge.impute_batch(lanes, jax.device_put(x, cpu), masks())[0, 0, 0] == CPU.lanes


@pytest.mark.usefixtures("on_a_gpus_host")
def test_a_program_traced_for_a_gpu_batches_lapack_only_there():
    def loss(stack):
        return jax.vmap(jax.vmap(lambda x: jaxge.ammi(x).fitted()))(stack).var()

    traced = jax.jit(jax.grad(loss)).trace(np.tile(table(), (2, 3, 1, 1)))
    on_cpu, on_gpu = (traced.lower(lowering_platforms=(p,)).as_text() for p in ("cpu", "cuda"))
    assert set(re.findall(r'num_batch_dims = "(\d)"', on_cpu)) == {"0"}
    assert set(re.findall(r'num_batch_dims = "(\d)"', on_gpu)) == {"2"}


@pytest.mark.parametrize(
    "function",
    [
        jaxge.ammi,
        jaxge.gge,
        lambda x: jaxge.ammi_bootstrap(jax.random.key(0), x, samples=10),
        lambda x: jaxge.metrics.procrustes(x, x**2),
        lambda x: jaxge.metrics.critical_angle(x, x**2),
    ],
)
def test_no_batch_of_large_svds_reaches_a_gpus_library(function):
    with jaxge.tuned(GPU):
        traced = jax.jit(jax.vmap(function)).trace(np.stack([table((50, 40))] * 3))
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    # What is left to it is the 2 x 2 overlap of the critical angle.
    assert set(re.findall(r"gesvd.*: \(tensor<(\w+)>", text)) <= {"3x2x2xf64"}
    assert (
        "gesvd" in jax.jit(jaxge.ammi).trace(table()).lower(lowering_platforms=("cuda",)).as_text()
    )


@pytest.mark.parametrize(("shape", "dtype"), [((41, 7), "float32"), ((6, 35), "float64")])
def test_the_rotations_give_the_librarys_svd_and_its_derivative(shape, dtype):
    x, eps = table(shape, mean=0), np.finfo(dtype).eps
    stack = np.array([x, x - x.mean(0) - x.mean(1, keepdims=True), np.outer(x[:, 0], x[0]), 0 * x])
    stack = stack.astype(dtype)

    def leading(a):
        u, d, vt = lapack.svd(a)
        return jnp.sin(u[:, :2] * d[:2] @ vt[:2]).sum()

    with jaxge.tuned(GPU):
        u, d, vt = jax.jit(jax.vmap(lapack.svd))(stack)
        slopes = jax.jit(jax.vmap(jax.grad(leading)))(stack[:2])
    assert_allclose(
        d, np.linalg.svd(stack.astype(float), compute_uv=False), atol=30 * eps * d.max()
    )
    assert_allclose(u * d[:, None] @ vt, stack, atol=30 * eps * d.max())
    assert_allclose(slopes[1], jax.grad(leading)(stack[1]), atol=eps**0.5)
