"""What the TPU's and the GPU's compilers make of jaxge, with no device: nothing here is run.

It needs `jax[tpu]` or `jax[cuda12]`; the accelerators' page gives the command for each. All is
in float32 on 20x7 tables. `memory_kb` is the compiler's working memory for each table, and
`estimate_kb` is the figure from which jaxge sizes its chunks.
"""

import argparse
import os
import re
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
from jax.experimental import topologies

import jaxge
from jaxge.batching import binding, memory
from jaxge.learning import examples, loss, steps
from jaxge.learning.trainable import floats_of
from jaxge.methods import catalogue
from jaxge.study import scoring
from jaxge.study.streams import Streams
from jaxge.study.tables import tables_of
from jaxge.study.truth import Truth

COLLECTIVE = re.compile(r" (all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter)\b")


def devices_of(platform, config):
    if platform == "cuda":
        text = Path(config).read_text()
        return topologies.get_topology_desc(
            platform="cuda", target_config=text, topology="1x1x1"
        ).devices
    if not os.environ.get("TPU_SKIP_MDS_QUERY"):
        raise SystemExit("set TPU_SKIP_MDS_QUERY=1, or libtpu will look for a metadata server")
    return topologies.get_topology_desc("v5e:2x2", "tpu").devices


def compiled(function, arguments, shardings):
    def outline(argument, sharding):
        return jax.tree.map(
            lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=sharding), argument
        )

    start = time.perf_counter()
    program = jax.jit(function).lower(*map(outline, arguments, shardings)).compile()
    return program, time.perf_counter() - start


def programs(names, jobs, count, shape):
    """Each program's name, function and arguments, and the method whose memory is estimated."""
    x, masks = np.ones(shape, np.float32), np.ones((count, *shape), bool)
    for name in names:
        method = catalogue.function(name)

        def batch(x, masks, method=method):
            return jaxge.impute_batch(method, x, masks)

        if "value" in jobs or "slice" in jobs:
            yield name, batch, (x, masks), method
        if "gradient" in jobs:
            gradient = jax.grad(lambda x, masks, f=batch: jnp.square(f(x, masks).completed).sum())
            yield f"{name}, gradient", gradient, (x, masks), None
    if "study" in jobs:
        key = jax.random.key(0)
        tables, table = tables_of(key, x, None)
        design = scoring.design("random", (0.2,), True, key, table)
        bound = scoring.bound_method(jaxge.gabriel, key, table)

        def study_step(key, tables):
            streams = Streams(key)
            drawn = scoring.draw_block(design, streams, tables, jnp.uint32(0), count, None)
            return scoring.score_block(bound, [], streams, tables, drawn, ("nrmse",), None)

        yield "study step, gabriel", study_step, (key, tables), None
    if "training" in jobs:
        rng, optimiser = np.random.default_rng(0), optax.adam(1e-3)
        one = examples.padded_part(rng, Truth(rng.normal(size=shape)), shape)
        batch = examples.stacked([one] * count, shape, np.float32)

        def training_step(shared, batch):
            return steps.step(*shared, batch, optimiser, None)

        for network, guess in ((False, loss.by_the_default), (True, loss.by_the_network)):
            floats, params_of = floats_of(
                (jaxge.network if network else jaxge.factors).shipped(), np.float32
            )

            def score(floats, example, guess=guess, params_of=params_of):
                return loss.scored(guess(params_of(floats), example), example, None)

            objective = steps.Objective(score, floats, None).on(batch)
            shared = objective, steps.Training(floats, optimiser.init(floats), floats)
            yield "training step" + ", network" * network, training_step, (shared, batch), None


def measure(devices, names, jobs, count, shape):
    mesh = jax.sharding.Mesh(np.array(devices if "slice" in jobs else devices[:1]), ("batch",))
    whole, parts = (jax.NamedSharding(mesh, spec) for spec in (jax.P(), jax.P("batch")))
    for name, function, arguments, method in programs(names, jobs, count, shape):
        if "slice" in jobs:

            def function(x, masks, method=method):
                return jaxge.impute_batch(method, x, masks, mesh=mesh)

        program, seconds = compiled(
            function, arguments, (whole, parts if "slice" in jobs else whole)
        )
        row = {"program": name, "compile_s": seconds}
        row["memory_kb"] = program.memory_analysis().temp_size_in_bytes * mesh.size / count / 1e3
        # A GPU asks the host at each turn of a loop whose count is not known.
        loops = re.findall(r" while\(.*", program.as_text())
        row["open_loops"] = sum("known_trip_count" not in loop for loop in loops)
        if method:
            traced = binding.bind(method, {}, arguments[0]).run.program.jaxpr
            row["estimate_kb"] = memory.needed(traced) / 1e3
        if "slice" in jobs:
            inner = program.as_text().partition("\nENTRY")[0]
            row["collectives_in_loops"] = len(COLLECTIVE.findall(inner))
        print(row, flush=True)
        yield row
        jax.clear_caches()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    jobs = ["value", "gradient", "study", "training"]
    parser.add_argument("platform", choices=["tpu", "cuda"])
    parser.add_argument(
        "--config",
        default=Path(__file__).with_name("a100.txtpb"),
        help="for cuda: XLA's text description of a GPU model",
    )
    parser.add_argument(
        "--methods", nargs="*", choices=catalogue.METHODS, default=catalogue.METHODS
    )
    parser.add_argument("--jobs", nargs="+", choices=[*jobs, "slice"], default=jobs)
    parser.add_argument("--count", type=int, default=1024, help="tables in the batch")
    parser.add_argument("--shape", type=int, nargs=2, default=(20, 7), help="of each table")
    args = parser.parse_args()
    jax.config.update("jax_enable_compilation_cache", False)
    with jaxge.tuned(jaxge.Tuning.for_backend(args.platform), memory=8 * 10**9):
        devices = devices_of(args.platform, args.config)
        frame = pd.DataFrame(
            measure(devices, args.methods, args.jobs, args.count, tuple(args.shape))
        )
    print(frame.to_string(index=False, float_format="{:.3g}".format))
