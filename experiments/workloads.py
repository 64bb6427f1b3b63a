"""Whole jobs, timed: `python -m experiments.workloads NAME...`. Peak memory is the process's."""

import argparse
import resource
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

from experiments.common import AUTHORS, KEY, best_of, load, machine, show, soyurt_path, timed  # isort: skip

import jax
import numpy as np
import pandas as pd

import jaxge
from jaxge.methods import catalogue
from tests.reference.selection import predicted_table


def peak_gib():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def million():
    _, seconds = timed(
        jaxge.simulate, KEY, load("eucalyptus"), jaxge.em_svd, rates=0.2, count=10**6
    )
    yield {"seconds": seconds, "peak_gib": peak_gib()}


def ten_million():
    peaks = []
    with tempfile.TemporaryDirectory() as folder:
        options = {
            "rates": 0.2,
            "count": 10**7,
            "folder": folder,
            "progress": lambda _: peaks.append(peak_gib()),
        }
        _, seconds = timed(jaxge.simulate, KEY, load("eucalyptus"), jaxge.em_svd, **options)
    yield {
        "seconds": seconds,
        "peak_gib_at_a_tenth": peaks[len(peaks) // 10],
        "peak_gib": peaks[-1],
    }


def gradients():
    x = load("eucalyptus")
    masks = jaxge.masks.draw(KEY, x, rate=0.2, count=1000, estimable=True)
    for method in (jaxge.em_svd, jaxge.gabriel):

        def loss(x, method=method):
            run = jaxge.impute_batch(method, x, masks)
            return (
                jax.vmap(jaxge.metrics.msd, (None, 0, 0))(x, run.completed, ~masks) * run.converged
            ).mean()

        value, both = (best_of(3, jax.jit(f), x)[2] for f in (loss, jax.value_and_grad(loss)))
        yield {
            "method": method.__name__,
            "value_s": value,
            "with_gradient_s": both,
            "ratio": both / value,
        }


def devices():
    x = load("eucalyptus")
    for method, count in ((jaxge.em_svd, 100_000), (jaxge.gabriel, 10_000)):
        masks = jaxge.masks.draw(KEY, x, rate=0.2, count=count)
        meshes = (jax.sharding.Mesh(jax.devices()[:k], ("devices",)) for k in (1, 2))
        one, two = (
            best_of(3, jaxge.impute_batch, method, x, masks, mesh=mesh, rtol=1e-5)[2]
            for mesh in meshes
        )
        yield {"method": method.__name__, "two_over_one": one / two}


def own_method():
    def step(y, observed):
        return y.mean(0) + (y.mean(1, keepdims=True) - y.mean())

    for name, count in (("eucalyptus", 50_000), ("steptoe.morex.pheno", 3000)):
        x = load(name)
        masks = jaxge.masks.draw(KEY, x, rate=0.2, count=count)
        own, built_in = (
            best_of(5, jaxge.impute_batch, method, x, masks, rtol=1e-5)[2]
            for method in (jaxge.iterative(step), partial(jaxge.em_ammi, rank=0))
        )
        yield {"table": name, "own_over_built_in": own / built_in}


def penalty_search():
    x = load("wheat")
    for share in (0, 0.1):
        observed = np.asarray(jaxge.masks.below_quantile(x, share)) if share else x == x
        found, first, ours = best_of(1, jaxge.search_penalty, x, observed, truth=x, **AUTHORS)
        # Sweeps differ eightfold between penalties, so the reference runs every one.
        tried = np.isfinite(found.scores.pe)
        runs = [timed(predicted_table, x, observed, p) for p in np.asarray(found.penalties)[tried]]
        theirs = sum(seconds for _, seconds in runs)
        errors = [np.sqrt(np.mean((table - x) ** 2)) for table, _ in runs]
        gap = np.abs(errors - np.asarray(found.scores.pe)[tried]).max()
        yield {
            "hidden": share,
            "first_s": first,
            "jaxge_s": ours,
            "ratio": theirs / ours,
            "gap": float(gap),
        }


def learned_penalty():
    """Ridge Gabriel, beside a grid of 301 penalties."""
    ridge, penalties = {"rule": "max", "filter": "ridge"}, np.arange(301) / 2
    for name in ("eucalyptus", "wheat", "australia.soybean"):
        x = load(name)

        def loss(penalty, x=x):
            return jaxge.cross_validate(jaxge.gabriel, x, penalty=penalty, **ridge).rmse

        losses, _, grid_seconds = best_of(1, jax.jit(partial(jax.lax.map, loss)), penalties)
        found, _, seconds = best_of(1, jaxge.learn_penalty, x, starts=1, **ridge)
        yield {
            "table": name,
            "penalty": float(found.penalty),
            "of_grid": penalties[np.argmin(losses)],
            "loss_over_grid": float(found.loss / losses.min()),
            "seconds_over_grid": seconds / grid_seconds,
        }


def recommended():
    jax.config.update("jax_enable_compilation_cache", False)
    x = load("eucalyptus")
    masks = jaxge.masks.draw(KEY, x, rate=0.2, count=2048)
    _, first, later = best_of(20, jaxge.impute, x, np.asarray(masks)[0])
    batch = best_of(3, jaxge.impute_batch, jaxge.impute, x, masks)[2] / len(masks)
    yield {"first_s": first, "ms": later * 1e3, "batch_ms": batch * 1e3}


def soyurt():
    """The trial, and one with ten times its genotypes: noisy copies."""
    x = load("soyurt")
    larger = np.tile(x, (10, 1)) + np.random.default_rng(0).normal(size=(10 * len(x), x.shape[1]))
    for table in (x, larger):
        first, later = best_of(2, lambda x: jaxge.impute(x).status, table)[1:]
        yield {"genotypes": len(table), "first_s": first, "later_s": later, "peak_gib": peak_gib()}


def fine_tuning():
    """300 steps on 30 trials that are nearly of rank three; the error is on 200 new ones."""

    def trial(key):
        return jaxge.synthetic_trial(key, 20, 10, rank=3, noise=0.1).table

    tables = np.asarray(jax.vmap(trial)(jax.random.split(KEY, 230)))
    found, seconds = timed(jaxge.train_imputer, KEY, list(tables[:30]))
    masks = jaxge.masks.draw(KEY, tables[0], rate=0.2, count=200, estimable=True)
    before, after = (
        np.linalg.norm(
            jaxge.impute_batch(jaxge.impute, tables[30:], masks, params=p)[0] - tables[30:]
        )
        for p in (None, found.params)
    )
    yield {"seconds": seconds, "error_over_shipped": after / before}


def training_devices():
    """The network's steps a second on two devices over one: medians of alternating runs."""
    meshes = [jax.sharding.Mesh(jax.devices()[:k], ("devices",)) for k in (1, 2)]
    for shape in ((20, 10), (80, 24)):
        tables = [jaxge.realistic_trial(key, *shape).table for key in jax.random.split(KEY, 10)]

        def step_seconds(mesh, tables=tables):
            """On the clock, and summed over the cores."""
            ticks = []

            def tick(_):
                ticks.append((time.perf_counter(), time.process_time()))

            with warnings.catch_warnings(action="ignore", category=jaxge.LearningWarning):
                jaxge.train_imputer(
                    KEY, tables, method=jaxge.learned_shrinkage, steps=60, mesh=mesh, progress=tick
                )
            return np.median(np.diff(ticks, axis=0), 0)

        (one, busy), (two, _) = np.median([list(map(step_seconds, meshes)) for _ in range(3)], 0)
        yield {"shape": shape, "one_ms": one * 1e3, "cores_busy": busy / one, "gain": one / two}


def reading():
    frame = pd.read_csv(soyurt_path())
    with tempfile.TemporaryDirectory() as folder:
        for copies in (1, 10):
            path = Path(folder, f"{copies}.csv")
            pd.concat(frame.assign(G=frame["G"] + f"_{k}") for k in range(copies)).to_csv(
                path, index=False
            )
            _, seconds = timed(jaxge.read_trial, path, environment=["location", "year"])
            yield {"rows": copies * len(frame), "seconds": seconds, "peak_gib": peak_gib()}


def scaling():
    """Time and XLA's working memory for one table of ten sweeps, relative to 20x7."""
    for name in catalogue.METHODS:
        function = catalogue.function(name)
        options = {} if name in (*catalogue.SHRINKAGE, "additive") else {"sweeps": 10}
        costs = []
        for shape in ((20, 7), (200, 7), (20, 70)):
            x = jaxge.synthetic_trial(KEY, *shape, rank=2).table
            masks = jaxge.masks.draw(KEY, x, rate=0.2, count=16)
            program = (
                jax.jit(jax.vmap(partial(function, **options), (None, 0))).lower(x, masks).compile()
            )
            costs.append(
                [best_of(3, program, x, masks)[2], program.memory_analysis().temp_size_in_bytes]
            )
        tall, wide = np.array(costs[1:]) / costs[0]
        yield {
            "method": name,
            "tall_time": tall[0],
            "tall_memory": tall[1],
            "wide_time": wide[0],
            "wide_memory": wide[1],
        }


WORKLOADS = {
    f.__name__: f
    for f in (
        million,
        ten_million,
        gradients,
        devices,
        own_method,
        penalty_search,
        learned_penalty,
        recommended,
        soyurt,
        fine_tuning,
        training_devices,
        reading,
        scaling,
    )
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="+", choices=WORKLOADS)
    names = parser.parse_args().names
    print(machine())
    for name in names:
        show(name, list(WORKLOADS[name]()))
