import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxge
from jaxge.batching import binding, devices, impute
from jaxge.study import cross_validation, scoring
from jaxge.study.streams import Streams
from jaxge.study.tables import Given
from tests.support import METHODS, compilations, mask, masks, table


@pytest.mark.parametrize("method", [jaxge.em_svd, jaxge.gabriel])
def test_an_answer_does_not_depend_on_neighbours_chunks_or_devices(method):
    x, stack = table(), masks(count=37)
    with jaxge.tuned(lanes=16):
        first = jaxge.impute_batch(method, x, stack)
        others = stack[::-1].copy()
        others[5] = False
        second = jaxge.impute_batch(method, x, others)
    assert_array_equal(second.completed[0], first.completed[-1])
    assert second.status[5] == jaxge.Status.NOT_ESTIMABLE
    with jaxge.tuned(chunk_cells=45 * 7):
        chunked = jaxge.impute_batch(method, x, stack)
    with jaxge.tuned(jaxge.Tuning.for_backend("gpu")):
        accelerator = jax.vmap(method, (None, 0))(x, stack)
    for other in (chunked, accelerator):
        assert_array_equal(other.iterations, first.iterations)
        assert_allclose(other.completed, first.completed, atol=1e-10)


def test_a_stack_a_users_method_and_nested_vmap():
    stack = np.stack([np.where(mask(seed=k), table(seed=k), np.nan) for k in range(3)])

    def fill(x, observed, value):
        return jnp.where(observed, x, value)

    assert_array_equal(jaxge.impute_batch(fill, stack, value=2.5), np.nan_to_num(stack, nan=2.5))
    penalties = jnp.array([0.5, 2.0])
    grid = jax.vmap(lambda p: jaxge.impute_batch(jaxge.soft_impute, stack, penalty=p))(penalties)
    assert_allclose(
        grid.completed[1, 2], jaxge.soft_impute(stack[2], penalty=2.0).completed, atol=1e-10
    )


def test_bad_arguments_raise_at_once():
    with pytest.raises(ValueError, match="observed must be"):
        jaxge.impute_batch(jaxge.em_svd, table(), mask())
    with pytest.raises(ValueError, match="penalty"):
        jaxge.impute_batch(jaxge.gabriel, table(), masks(), penalty=-1.0)
    with pytest.raises(TypeError, match="method must be a function"):
        jaxge.impute_batch("gabriel", table(), masks())


def test_drivers_make_no_implicit_transfer_and_compile_once():
    x, stack, key = jax.device_put((table(), masks(), jax.random.key(0)))

    def run(penalty):
        method = functools.partial(jaxge.soft_impute, penalty=penalty)
        with jax.transfer_guard("disallow"):
            jaxge.impute_batch(method, x, stack)
            jaxge.cross_validate(method, x)
            jaxge.simulate(key, x, method, rates=[penalty / 10], count=4)

    with compilations() as first:
        run(1.0)
    with compilations() as second:
        run(2.0)
    assert (len(first) >= 3, second) == (True, [])


def lowered(function, *args):
    text = jax.export.export(jax.jit(function), platforms=("cuda", "tpu"))(*args).mlir_module()
    assert "callback" not in text
    assert "f64" not in re.sub(r"loc\(.*|custom_call @\w+", "", text)
    assert all(
        "HIGHEST, HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line
    )


@pytest.mark.parametrize("name", METHODS)
def test_methods_and_gradients_lower_for_accelerators(name):
    def loss(x, stack):
        return jax.vmap(getattr(jaxge, name), (None, 0))(x, stack).completed.sum()

    with jax.enable_x64(False), jaxge.tuned(jaxge.Tuning.for_backend("gpu")):
        lowered(jax.value_and_grad(loss), table().astype(np.float32), masks(count=3))


def test_the_study_step_lowers_for_accelerators():
    names = (*scoring.DEFAULT_METRICS, "spearman", "m2", "angle")

    def step(x, first):
        key = jax.random.key(0)
        given = Streams(key), Given(x, x == x)
        design = scoring.design("exact", (0.2,), True, key, x)
        drawn = scoring.draw_block(design, *given, first, 8, None)
        method = scoring.bound_method(jaxge.gabriel, key, x)
        return scoring.score_block(method, [], *given, drawn, names, None)

    with jax.enable_x64(False), jaxge.tuned(jaxge.Tuning.for_backend("tpu")):
        lowered(step, table().astype(np.float32), np.uint32(0))


def compiled_cost(function, *shapes):
    program = jax.jit(function).lower(*(jax.ShapeDtypeStruct(*shape) for shape in shapes)).compile()
    return program.memory_analysis().temp_size_in_bytes, program.cost_analysis()["flops"]


def test_memory_and_work_do_not_outgrow_the_mathematics():
    def cost(method, n, p, count):
        return compiled_cost(
            lambda x, m: jaxge.impute_batch(method, x, m).status,
            ((n, p), float),
            ((count, n, p), bool),
        )

    # Past one chunk, only the masks themselves are held.
    few, many = (cost(jaxge.em_svd, 20, 7, count)[0] for count in (20_000, 200_000))
    assert many - few < 180_000 * 140 * 4
    (memory, flops), (tall_memory, tall_flops) = (cost(jaxge.gabriel, n, 7, 2) for n in (40, 400))
    assert tall_memory < 12 * memory
    assert tall_flops < 12 * flops


def test_gradient_memory_is_flat_in_the_sweeps():
    def memory(**stop):
        return compiled_cost(
            jax.grad(lambda x: jaxge.em_sreg(x, mask(), **stop).completed.sum()), ((9, 5), float)
        )[0]

    assert memory(max_iter=100_000) == memory(max_iter=100) < memory(sweeps=1000)


@pytest.mark.parametrize(
    "function",
    [
        jaxge.impute,
        jaxge.learned_shrinkage,
        jaxge.em_ammi,
        jaxge.ammi,
        jaxge.stability,
    ],
)
def test_no_batched_lapack_call_reaches_the_cpu(function):
    # Two of them at once can hang jaxlib's thread pool.
    def loss(stack):
        return sum(a.sum() for a in jax.tree.leaves(jax.vmap(function)(stack)))

    # The default method calls LAPACK only for its largest matrices.
    shape = (70, 66) if function is jaxge.impute else (30, 20)
    text = jax.jit(jax.grad(loss)).lower(np.stack([table(shape)] * 3)).as_text()
    assert set(re.findall(r'num_batch_dims = "(\d)"', text)) == {"0"}


def test_devices_never_wait_for_each_other_during_the_work():
    # XLA aborts the process when a CPU device waits a minute in a collective.
    mesh, x, key = devices.default_mesh(None), table(), jax.random.key(0)
    bound, given = binding.bind(jaxge.em_svd, {}, x), (Streams(key), Given(x, mask()))
    drawing = (scoring.design("random", (0.2,) * 3, False, key, x), *given, np.uint32(0), 7, mesh)
    studied = scoring.bound_method(jaxge.em_svd, key, x)
    programs = (
        impute._on_devices.lower((bound, {"x": x}), {"observed": masks(count=7)}, mesh),
        cross_validation._run_folds.lower(bound, x, mask(), None, 0, None, None, 1, mesh, False),
        scoring.draw_block.lower(*drawing),
        scoring.score_block.lower(studied, [], *given, scoring.draw_block(*drawing), ("pe",), mesh),
    )
    for program in programs:
        assert not re.search(
            "all-gather|all-reduce|all-to-all|collective", program.compile().as_text()
        )


def test_masked_arrays_keep_their_masks_in_any_container():
    x, stack = table(), masks(count=3)
    parts = [np.ma.masked_array(np.where(seen, x, -999), ~seen) for seen in stack]
    expected, everywhere = jaxge.impute_batch(jaxge.additive, x, stack).completed, stack | True
    mixed = [*parts[:2], jnp.where(stack[2], x, np.nan)]
    for given in [
        (parts,),
        (tuple(parts), everywhere[0]),
        ([list(part) for part in parts], everywhere),
        ([[list(row) for row in part] for part in parts],),
        (mixed,),
        (x, [np.ma.masked_array(everywhere[0], ~seen) for seen in stack]),
    ]:
        assert_allclose(jaxge.impute_batch(jaxge.additive, *given).completed, expected)
    assert_allclose(jaxge.additive(list(parts[1]), everywhere[0]).completed, expected[1])
    studies = [
        jaxge.simulate(jax.random.key(0), tables, jaxge.additive, observed=seen, count=3)
        for tables, seen in ((parts, everywhere), (np.stack([x] * 3), stack))
    ]
    assert_allclose(*(study.metrics["pe"] for study in studies))
