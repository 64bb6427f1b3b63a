"""Train the network afresh by the shipped recipe. Run it again to resume.

It trains on simulated trials and on the MIT and CC BY tables of `$JAXGE_DATA/training`.
"""

import argparse
import functools

from experiments.common import OUTPUT  # isort: skip

import jax
import numpy as np
import optax

import jaxge
from experiments import series

# The padded shapes, each with its steps in forty.
SHAPES = {(9, 5): 2, (20, 8): 8, (12, 16): 6, (24, 20): 6, (9, 48): 3, (60, 10): 7}
SHAPES |= {(160, 16): 3, (80, 40): 3, (400, 7): 1, (240, 64): 1}
REAL_SHARE, RATE, WARM_UP = 0.3, 4e-3, 200
REAL = [
    [series.table(file) for file in files]
    for _, files in series.index(trained_on=True).groupby("series")["file"]
]
# Series count by a power of their size, so that small ones are not learned by heart.
SIZES = np.array([sum(np.isfinite(table).sum() for table in tables) for tables in REAL]) ** 0.25


def trial(shape, key):
    """A real or a simulated trial, of this shape or smaller."""
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    n, p = (max(2, int(np.ceil(side * (1 - 0.7 * rng.random() ** 2.5)))) for side in shape)
    for _ in range(10 * (rng.random() < REAL_SHARE)):
        tables = REAL[rng.choice(len(REAL), p=SIZES / SIZES.sum())]
        table = tables[rng.integers(len(tables))] * (1 if rng.random() < 0.85 else -1)
        table = rng.permutation(table, axis=1)[:, :p]
        table = rng.permutation(table[np.isfinite(table).sum(1) > 1])[:n]
        if min(table.shape) > 1 and table.size > 0.4 * n * p:
            return table
    return jax.tree.map(lambda a: np.asarray(a)[:n, :p], jaxge.realistic_trial(key, *shape))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--steps", type=int, default=30_000)
    parser.add_argument("--output", default=OUTPUT / "network.params")
    args = parser.parse_args()
    key = jax.random.key(args.seed)
    rate = optax.join_schedules(
        [
            optax.linear_schedule(0, RATE, WARM_UP),
            optax.linear_schedule(RATE, RATE / 200, args.steps - WARM_UP),
        ],
        [WARM_UP],
    )
    trained = jaxge.train_imputer(
        key,
        [a for shape, share in SHAPES.items() for a in [functools.partial(trial, shape)] * share],
        params=jaxge.network.initial(key),
        optimiser=optax.chain(
            optax.clip_by_global_norm(0.3), optax.adamw(rate, b2=0.99, weight_decay=0.02)
        ),
        steps=args.steps,
        folder=OUTPUT / f"network-{args.seed}-{args.steps}",
    )
    print("Held-out error over the additive fit's:", trained.held_out_losses.round(3))
    jaxge.save_params(args.output, trained.params)
