import jax
import numpy as np
from numpy.testing import assert_allclose

import jaxge
from jaxge.cli.startup import long_run_flags
from tests.support import masks, table


def test_a_batch_keeps_within_a_small_budget_with_the_same_values():
    x, stack, budget = table(), masks(count=256), 2 * 10**6
    mesh = jax.sharding.Mesh(np.array(jax.devices()[:1]), ("batch",))

    def program():
        run = jax.jit(lambda m: jaxge.impute_batch(jaxge.impute, x, m, mesh=mesh).completed)
        return run.lower(stack).compile()

    free = program()
    with jaxge.tuned(memory=budget):
        held = program()
    assert held.memory_analysis().temp_size_in_bytes < budget
    assert budget < free.memory_analysis().temp_size_in_bytes
    assert_allclose(held(stack), free(stack))


def test_wide_vectors_are_asked_for_only_where_the_processor_has_them(tmp_path):
    for flags, expected in (("avx2 avx512f", "--xla_cpu_prefer_vector_width=512"), ("avx2", "")):
        (tmp_path / "cpu").write_text(f"flags : {flags}")
        assert long_run_flags(tmp_path / "cpu") == expected
    assert long_run_flags(tmp_path / "absent") == ""
