"""Train the default method, or the network, afresh by its recipe. Run it again to resume.

It trains on simulated trials and on the MIT and CC BY tables of `$JAXGE_DATA/training`.
"""

import argparse
import functools
from pathlib import Path

import jax
import optax

import jaxge
from experiments import curriculum
from jaxge.learning.checkpoints import saved_floats

# Not from `common`, whose two devices would only slow a training down.
OUTPUT = Path(__file__).parent / "output"
# For each padded shape: its share of the steps, and the chance that a table is a programme.
SHAPES = {(10, 6): (2, 0.03), (26, 10): (6, 0.08), (20, 26): (4, 0.08), (10, 56): (1, 0.05)}
SHAPES |= {(90, 19): (5, 0.45), (360, 8): (2, 0.25), (360, 44): (3, 0.7), (1000, 36): (1, 1.0)}
OF_NETWORK = {(9, 5): 2, (20, 8): 8, (12, 16): 6, (24, 20): 6, (9, 48): 3, (60, 10): 7}
OF_NETWORK |= {(160, 16): 3, (80, 40): 3, (400, 7): 1, (240, 64): 1}
# The untrained parameters, the shapes, the steps and the highest rate.
RECIPES = {
    "factors": (jaxge.factors.initial, SHAPES, 24_000, 6e-3),
    "network": (jaxge.network.initial, {a: (k, 0) for a, k in OF_NETWORK.items()}, 30_000, 4e-3),
}
WARM_UP = 200

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", choices=RECIPES, nargs="?", default="factors")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--steps", type=int)
    parser.add_argument("--output")
    args = parser.parse_args()
    initial, shapes, steps, highest = RECIPES[args.model]
    key, steps = jax.random.key(args.seed), args.steps or steps
    rate = optax.join_schedules(
        [
            optax.linear_schedule(0, highest, WARM_UP),
            optax.linear_schedule(highest, highest / 200, steps - WARM_UP),
        ],
        [WARM_UP],
    )
    sources = [
        [functools.partial(curriculum.trial, shape, programmes)] * share
        for shape, (share, programmes) in shapes.items()
    ]
    folder = OUTPUT / f"{args.model}-{args.seed}-{steps}"
    trained = jaxge.train_imputer(
        key,
        [source for alike in sources for source in alike],
        params=initial(key),
        optimiser=optax.chain(
            optax.clip_by_global_norm(0.3), optax.adamw(rate, b2=0.99, weight_decay=0.02)
        ),
        steps=steps,
        folder=folder,
    )
    print("Held-out error over the additive fit's:", trained.held_out_losses.round(4))
    # The last ones, at the lowest rate: the checks are too noisy to choose among the late steps.
    last = jax.tree.unflatten(jax.tree.structure(trained.params), saved_floats(folder))
    jaxge.save_params(args.output or OUTPUT / f"{args.model}.params", last)
