"""Pickles what a user may have kept from the jaxge on the path: results, trials and functions.

At a release, `python -m tests.released.record tests/fixtures/pickles/COMMIT.pickle`.
"""

import pickle
import sys
import warnings
from pathlib import Path

import jax
import numpy as np

import jaxge
from jaxge.sklearn import TrialImputer
from tests.support import FIXTURES, families, mask, table

CLASSICAL = (
    *("additive", "em_ammi", "em_svd", "em_sreg", "biplot", "gabriel", "dfmi", "eigenvector"),
    *("regularised_pca", "soft_impute"),
)
TRIAL = FIXTURES / "inputs/unequal_replicates.csv"


def calls():
    """Calls whose values last, by name."""
    x, observed, key = table(), mask(), jax.random.key(0)
    weights = np.random.default_rng(0).uniform(1, 3, x.shape)
    shrinkage = {"weights": weights, "bounds": (None, 11.0)}
    return {name: lambda name=name: getattr(jaxge, name)(x, observed) for name in CLASSICAL} | {
        "learned_shrinkage": lambda: jaxge.learned_shrinkage(x, observed, **shrinkage),
        "stacked_shrinkage": lambda: jaxge.stacked_shrinkage(x, observed, **shrinkage),
        "multiple_impute": lambda: jaxge.multiple_impute(
            key, x, observed, draws=3, method=jaxge.learned_shrinkage
        ),
        "cross_validate": lambda: jaxge.cross_validate(jaxge.additive, x, observed),
        "ammi": lambda: jaxge.ammi(x),
        "stability": lambda: jaxge.stability(x),
        "kinship": lambda: (jaxge.kinship(families()[0][:6]),),
        "realistic_trial": lambda: jaxge.realistic_trial(key, 6, 4),
        "masks": lambda: (
            jaxge.masks.draw(key, x, rate=0.3, count=2, estimable=True),
            jaxge.masks.balanced(key, x, 0.4),
        ),
    }


def kept():
    trial, key = jaxge.read_trial(TRIAL), jax.random.key(0)
    trained = jaxge.train_imputer(key, [table(), table(seed=1)], steps=2, progress=False)
    return {
        "results": {name: jax.device_get(call()) for name, call in calls().items()},
        "trial": trial,
        "imputation": trial.impute("learned-shrinkage", draws=2),
        "mixed_model": trial.mixed_model(),
        "trained": trained,
        "study": jaxge.simulate(key, table(), jaxge.additive, rates=[0.1], count=4),
        "transformer": TrialImputer("additive").fit(trial.values),
        "errors": [jaxge.TrialError("a"), jaxge.ParamsError("b"), jaxge.StudyError("c")],
        "functions": {
            name: value for name in jaxge.__all__ if callable(value := getattr(jaxge, name))
        },
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    with warnings.catch_warnings(action="ignore"):
        Path(sys.argv[1]).write_bytes(pickle.dumps(kept()))
