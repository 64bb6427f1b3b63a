from types import SimpleNamespace

import jax
import numpy as np
from numpy.testing import assert_allclose

import jaxge
from jaxge.batching import limits, memory
from tests.support import compilations, masks, table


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


def test_the_budget_falls_as_the_device_fills_and_programs_follow_it(monkeypatch):
    stats = {"bytes_limit": 2**30, "bytes_in_use": 0}
    card = SimpleNamespace(memory_stats=lambda: stats)
    monkeypatch.setattr(memory, "limit_and_use", lambda *_: limits.limit_and_use(card, 1))
    jaxge.impute_batch(jaxge.additive, table(), masks())
    for used, budget, compiles in ((0.2, 2**29, False), (0.9, 2**26, True), (0.89, 2**26, False)):
        stats["bytes_in_use"] = int(used * 2**30)
        assert memory.budget() == budget
        with compilations() as compiled:
            jaxge.impute_batch(jaxge.additive, table(), masks())
        assert bool(compiled) == compiles


def test_a_schedulers_limit_is_found_above_the_process(tmp_path, monkeypatch):
    def put(name, text):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
        return min(limits.process_limits(tmp_path))

    put("proc/self/cgroup", "0::/slurm/job_7/step_0\n4:memory:/old/job\n3:cpu:/other\n")
    put("sys/fs/cgroup/slurm/job_7/step_0/memory.max", "max\n")
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "5")
    assert put("sys/fs/cgroup/other/memory.max", "1\n") == 5 * 2**20
    assert put("sys/fs/cgroup/slurm/job_7/memory.max", "4000\n") == 4000
    assert put("sys/fs/cgroup/memory/old/job/memory.limit_in_bytes", "3000\n") == 3000
