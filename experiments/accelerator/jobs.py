"""The device benchmark's jobs. Each yields rows; one whose `passed` is false fails its job."""

import contextlib
import json
import math
import os
import platform
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec
from pathlib import Path

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np

import jaxge
from jaxge.arrays import lapack
from jaxge.benchmarking import device
from jaxge.methods import catalogue

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
TIMED = ("impute", "em-svd", "gabriel", "em-ammi")
# What each case of the search over `Tuning` is most likely to feel, the likeliest first.
KNOBS = {
    ("em-svd", (20, 7)): ("lanes", "chunk_cells", "refill", "plain_sums"),
    ("gabriel", (20, 7)): ("lanes", "block_numbers", "early_refill", "plain_sums"),
    ("impute", (20, 7)): ("custom_chunk", "fused_size", "plain_sums"),
    ("em-sreg", (152, 16)): ("lanes", "jacobi_size", "fused_size"),
}


def machine(*_):
    first = jax.devices()[0]
    yield {
        "device": first.device_kind,
        "platform": next(k for k, v in jax.extend.backend.backends().items() if v is first.client),
        "devices": jax.local_device_count(),
        "cores": CORES,
        "jax": jax.__version__,
        "jaxge": jaxge.__version__,
        "python": platform.python_version(),
    }


def agreement(name, *_):
    method, x = catalogue.function(name), device.table(device.SMALL)
    # Those that decompose the table once for each row get fewer masks.
    count = 32 if name in ("dfmi", "eigenvector") else device.COMPARED
    expected = device.reference(method, x, count, gradient=True)
    for of, dtype in (("values", "float32"), ("gradients", "float32"), ("values", "float64")):
        program = device.batch(method, x.astype(dtype), count, jax.devices()[:1], of == "gradients")
        # On a CPU this is only a rehearsal, and optimising would take most of the minutes.
        program.compiled(**device.UNOPTIMISED if jax.default_backend() == "cpu" else {})
        found = device.agreement(program.run()[0], expected, x)
        yield {"of": of, "dtype": dtype, **found._asdict(), "compile_s": program.compile_seconds}


def filling(shape, devices):
    """As many tables as the devices take in one chunk."""
    return (
        jaxge.Tuning.for_backend(devices[0].platform).chunk_cells // math.prod(shape) * len(devices)
    )


def in_parallel(programs):
    """Compile on all cores, and be done before any is timed. A failure shows again in its run."""

    def compile_one(program):
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            program.compiled()

    with ThreadPoolExecutor(CORES) as threads:
        list(threads.map(compile_one, programs))


def decomposition(svd, x, count, devices):
    """One SVD of each masked table, which is less than a sweep of the published methods."""

    def run(x, observed, mesh):
        def part(x, observed):
            return jax.vmap(svd)(jnp.where(observed, x, x.mean(0)))

        specs = {"in_specs": (jax.P(), jax.P("batch")), "out_specs": jax.P("batch")}
        return jax.shard_map(part, mesh=mesh, **specs, check_vma=False)(x, observed)

    return device.Program(run, x, device.masks(x.shape, count), devices)


def speed(size, *_):
    shape = tuple(map(int, size.split("x")))
    x, ours, host = device.table(shape), jax.local_devices(), jax.devices("cpu")
    count, on_a_cpu = filling(shape, ours), ours[0].platform == "cpu"
    programs = {
        name: [
            device.batch(catalogue.function(name), x, filling(shape, devices), devices)
            for devices in ([ours] if on_a_cpu else [ours, host])
        ]
        for name in TIMED
    }
    with jax.default_device(ours[0]):
        library = lapack.serial(lambda a: tuple(jnp.linalg.svd(a, full_matrices=False)))
    # A GPU's library loops over matrices beyond 32, so more of them would only take longer.
    few = count if max(shape) <= 32 else min(count, 1024 * len(ours))
    programs = {
        "library SVD": [decomposition(library, x, few, ours)],
        "jaxge's SVD": [decomposition(lapack.svd, x, count, ours)],
    } | programs
    in_parallel([program for pair in programs.values() for program in pair])
    svds = None
    for name, (on_device, *on_host) in programs.items():
        row = {"method": name, "dtype": "float32", "tables": on_device.count}
        try:
            rate = on_device.run()[1]
        except jax.errors.JaxRuntimeError as error:
            yield row | {"passed": False, "error": str(error)[:2000]}
            continue
        svds = rate if name == "library SVD" else svds
        row |= {"tables_a_second": rate, "over_library_svd": svds and rate / svds}
        if name in TIMED:
            of_host = on_host[0].run()[1] if on_host else rate
            row |= {"host_tables_a_second": of_host, "over_host": rate / of_host}
        yield row | {"compile_s": on_device.compile_seconds}


def alternatives(base, knob):
    """Changes of one field. The lanes of a group are limited by two, which so move together."""
    value = getattr(base, knob)
    if knob == "lanes":
        return [
            {"lanes": int(value * by), "group_numbers": int(base.group_numbers * by)}
            for by in (4, 0.25)
        ]
    if isinstance(value, bool):
        return [{knob: not value}]
    if isinstance(value, float):
        return [{knob: other} for other in (value / 2, 1.0)]
    return [{knob: other} for other in (4 * value, max(value // 4, 1))]


def tuning(_, __, deadline):
    """One field at a time, case by case; then each case's gains together."""
    devices = jax.local_devices()
    base, longest = jaxge.Tuning.for_backend(devices[0].platform), 0.0
    tables = {shape: device.table(shape) for _, shape in KNOBS}
    baselines, seen, gains = {}, set(), {case: {} for case in KNOBS}

    def tried(candidates):
        nonlocal longest
        # A group takes about as long to compile as its slowest member.
        for first in range(0, len(candidates), CORES):
            began, programs = time.time(), []
            if began + 1.5 * longest > deadline:
                yield {"untried": len(candidates) - first}
                return
            for (name, shape), changes in candidates[first : first + CORES]:
                with jaxge.tuned(**changes):
                    count = 2 * filling(shape, devices)
                    program = device.batch(catalogue.function(name), tables[shape], count, devices)
                # A change that leaves the program as it was has nothing to measure.
                if (text := hash(program.lowered.as_text())) not in seen:
                    seen.add(text)
                    programs.append(((name, shape), changes, program))
            in_parallel([program for *_, program in programs])
            for case, changes, program in programs:
                yield measured(case, changes, program)
            longest = max(longest, time.time() - began)

    def measured(case, changes, program):
        row = {"method": case[0], "table": "{}x{}".format(*case[1]), "changes": changes}
        try:
            found, rate = program.run()
        except jax.errors.JaxRuntimeError as error:
            return row | {"error": str(error)[:2000]}
        expected, usual = baselines.setdefault(case, (found, rate))
        knob = next(iter(changes), None)
        # Less than a twentieth is noise.
        if rate > max(1.05 * usual, gains[case].get(knob, (0,))[0]):
            gains[case][knob] = rate, changes
        same = device.agreement(found, expected, tables[case[1]]).passed
        return row | {"tables_a_second": rate, "over_default": rate / usual, "passed": same}

    yield {"default": base._asdict()}
    yield from tried(
        [
            (case, changes)
            for case, knobs in KNOBS.items()
            for changes in ({}, *(other for knob in knobs for other in alternatives(base, knob)))
        ]
    )
    together = [
        (case, {k: v for _, changes in found.values() for k, v in changes.items()})
        for case, found in gains.items()
        if len(found) > 1
    ]
    yield from tried(together)


def study(_, folder, __):
    """With two metrics that decompose each table, at a size that a GPU's library loops over."""
    x, key = device.table((58, 8)), np.array([0, 1], np.uint32)
    count = 4 * filling(x.shape, jax.local_devices())

    def run(count, **more):
        start = time.perf_counter()
        found = jaxge.simulate(
            key, x, jaxge.em_svd, rates=0.2, count=count, metrics=("pe", "m2", "angle"), **more
        )
        scores = np.array([each[0, 0, : device.COMPARED] for each in found.metrics.values()])
        return scores, time.perf_counter() - start

    (scores, first), (_, later) = (run(count, folder=folder / name) for name in ("first", "again"))
    yield {"masks": count, "first_s": first, "masks_a_second": count / later}
    with jax.default_device("cpu"):
        gap = np.median(np.abs(scores / run(device.COMPARED)[0] - 1), 1).max()
    yield {"median_gap_to_the_host": float(gap), "passed": bool(gap < 0.01)}


def training(*_):
    x, rng, ticks = device.table((20, 10)), np.random.default_rng(0), [time.perf_counter()]
    with warnings.catch_warnings(action="ignore", category=jaxge.LearningWarning):
        trained = jaxge.train_imputer(
            jax.random.key(0),
            list(x + rng.normal(size=(10, *x.shape))),
            steps=12,
            progress=lambda _: ticks.append(time.perf_counter()),
        )
    seconds = np.diff(ticks)
    yield {
        "first_step_s": float(seconds[:2].sum()),
        "steps_a_second": float(1 / np.median(seconds[2:])),
        "passed": bool(np.isfinite(trained.losses).all()),
    }


def command(name, folder, _):
    """On a CSV file of its own, with an empty cache. JAX has not started yet, as for a user."""
    needed = ("click", "pandas", "filelock", "flatbuffers", "matplotlib", "jinja2")
    if absent := [package for package in needed if not find_spec(package)]:
        yield {"skipped": f"it needs {', '.join(absent)}"}
        return
    from jaxge.cli.main import main

    rng, paths = np.random.default_rng(0), [str(folder / f"{k}.csv") for k in range(2)]
    for path in paths:
        x = 20 + rng.normal(size=(20, 1)) + rng.normal(size=7) + 0.5 * rng.normal(size=(20, 7))
        cells = np.where(rng.random(x.shape) > 0.15, x.round(2).astype(str), "")
        lines = [["genotype", *"ABCDEFG"], *([f"G{i}", *row] for i, row in enumerate(cells))]
        Path(path).write_text("\n".join(map(",".join, lines)))
    output = ["-o", str(folder / "output")]
    arguments = {
        # Without these options, the first two would run in NumPy.
        "impute": [paths[0], "--draws", "2", *output],
        "report": [paths[0], "--holes", "lowest", *output],
        "simulate": [paths[0], "--method", "em-svd", "--count", "1000", *output],
        "compare": [paths[0], "--method", "em-svd"],
        "train": [*paths, "--steps", "2", *output],
        "inspect": [paths[0]],
        "check-device": ["--method", "em-svd"],
    }
    os.environ["JAXGE_CACHE"], start = str(folder / "cache"), time.perf_counter()
    try:
        main([name, *arguments[name]])
    except SystemExit as end:
        seconds, ran_on = time.perf_counter() - start, jax.default_backend()
        yield {"exit_code": end.code, "seconds": seconds, "on": ran_on, "passed": not end.code}


def _short(value):
    """To four digits; None for what JSON has no number for."""
    if not isinstance(value, float):
        return value
    return float(f"{value:.4g}") if math.isfinite(value) else None


if __name__ == "__main__":
    function, argument, folder, deadline = sys.argv[1:]
    if function != "command":
        jax.config.update("jax_enable_compilation_cache", False)
    if function in ("speed", "tuning", "study"):
        jax.config.update("jax_num_cpu_devices", min(CORES, 16))
    with open(Path(folder, "rows"), "w", buffering=1) as rows:
        for row in globals()[function](argument, Path(folder), float(deadline)):
            print(json.dumps({name: _short(value) for name, value in row.items()}), file=rows)
