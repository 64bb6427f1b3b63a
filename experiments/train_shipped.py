"""Remake the shipped parameters from a seed. Run it again to resume.

It trains on simulated trials and on the MIT and CC BY tables of `$JAXGE_DATA/training`.
"""

import argparse
import functools
import os
import time
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import numpy as np
import optax

from experiments import series
from jaxge.default.network import layers as network
from jaxge.default.network import storage
from jaxge.files.atomic import atomic_write
from jaxge.learning import examples, loss
from jaxge.learning.simulated import realistic_trial

# The padded shapes, each with its share of the steps.
SHAPES = {
    (9, 5): 0.05,
    (20, 8): 0.21,
    (12, 16): 0.14,
    (24, 20): 0.14,
    (9, 48): 0.08,
    (60, 10): 0.17,
    (160, 16): 0.08,
    (80, 40): 0.07,
    (400, 7): 0.035,
    (240, 64): 0.025,
}
CELLS, REAL_SHARE, RATE, SAVE_EVERY = 4000, 0.3, 4e-3, 1000


@functools.partial(jax.jit, static_argnums=(1, 2))
def simulated(seed, count, shape):
    keys = jax.random.split(jax.random.key(seed), count)
    return jax.vmap(lambda key: realistic_trial(key, *shape))(keys)


def real_example(rng, real, shape):
    """Series count by a power of their size, so that small ones are not learned by heart."""
    tables, chances = real
    for _ in range(10):
        own = tables[rng.choice(len(tables), p=chances)]
        table = own[rng.integers(len(own))] * (1 if rng.random() < 0.85 else -1)
        if np.prod(np.minimum(table.shape, shape)) > 0.4 * np.prod(shape):
            return examples.from_real(rng, table, shape)
    return None


def batch(rng, real):
    shape = list(SHAPES)[rng.choice(len(SHAPES), p=list(SHAPES.values()))]
    count, made = max(1, round(CELLS / np.prod(shape))), []
    tables, signals = jax.device_get(simulated(np.uint32(rng.integers(2**32)), count, shape))
    for table, signal in zip(tables, signals, strict=True):
        n, p = (max(2, int(np.ceil(side * (1 - 0.7 * rng.random() ** 2.5)))) for side in shape)
        example = real_example(rng, real, (n, p)) if rng.random() < REAL_SHARE else None
        made.append(example or examples.from_simulated(rng, table[:n, :p], signal[:n, :p]))
    return examples.stacked(made, shape)


def real_series():
    groups = series.index(trained_on=True).groupby("series")["file"]
    tables = [[series.table(file) for file in files] for _, files in groups]
    sizes = np.array([sum(np.isfinite(table).sum() for table in own) for own in tables]) ** 0.25
    return tables, sizes / sizes.sum()


def train(seed, steps, checkpoint):
    schedule = optax.join_schedules(
        [optax.linear_schedule(0, RATE, 200), optax.linear_schedule(RATE, RATE / 200, steps - 200)],
        [200],
    )
    optimiser = optax.chain(
        optax.clip_by_global_norm(0.3), optax.adamw(schedule, b2=0.99, weight_decay=0.02)
    )
    params = network.initial(jax.random.key(seed))
    training, first = loss.Training(params, optimiser.init(params)), 0
    if checkpoint.exists():
        with np.load(checkpoint) as stored:
            first, *leaves = stored.values()
        training = jax.tree.unflatten(jax.tree.structure(training), leaves)
    real, losses, started = real_series(), [], time.monotonic()
    for number in range(int(first), steps):
        # A step depends only on the seed and its number, so a resumed run is the same run.
        examples = batch(np.random.default_rng([seed, number]), real)
        training, value, taken = loss.step(training, examples, optimiser)
        losses.append(float(value) if taken else np.nan)
        if (number + 1) % SAVE_EVERY == 0:
            with atomic_write(checkpoint) as file:
                np.savez(file, number + 1, *jax.tree.leaves(training))
            print(
                f"step {number + 1}: loss {np.nanmean(losses):.4f}, "
                f"{np.isnan(losses).sum()} skipped, {time.monotonic() - started:.0f} s",
                flush=True,
            )
            losses = []
    return training.params


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--steps", type=int, default=30_000)
    parser.add_argument("--output", default=Path(storage.__file__).with_name("shipped.npz"))
    args = parser.parse_args()
    checkpoint = Path(__file__).parent / f"output/shipped-{args.seed}-{args.steps}.npz"
    checkpoint.parent.mkdir(exist_ok=True)
    storage.save_params(args.output, train(args.seed, args.steps, checkpoint))
