"""The lowest 20% of each environment hidden, with its least observed value as the limit."""

from experiments.common import COMPLETE, load, show  # isort: skip

import jax
import numpy as np

import jaxge


def measure(name):
    x = load(name)
    seen = np.asarray(jaxge.masks.below_quantile(x, 0.2))
    limit = np.where(seen, x, np.inf).min(0)
    found = jaxge.impute(x, seen, censored=(None, limit))
    additive = np.asarray(jaxge.additive(x, seen).completed)
    errors = (found.completed - x)[~seen]
    jax.clear_caches()
    return {
        "trial": name,
        "ratio": np.linalg.norm(errors) / np.linalg.norm(additive - x),
        "clipped_additive": np.linalg.norm((np.minimum(additive, limit) - x)[~seen])
        / np.linalg.norm(additive - x),
        "coverage": np.mean(np.abs(errors) < 1.96 * found.std_error[~seen]),
    }


frame = show("censored", map(measure, COMPLETE)).set_index("trial").astype(float)
print("geometric means", np.exp(np.log(frame).mean()).to_dict(), sep="\n")
print("mean coverage", frame["coverage"].mean())
