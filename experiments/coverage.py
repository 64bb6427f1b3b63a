"""Do pooled 95% intervals cover the truth? Simulated 15x6 trials, ten draws each.

Environments are a sample: a genotype's true mean is its expectation over them, less the
environments' shared level. The interaction has one multiplicative term, and noise.
"""

from experiments.common import KEY, show  # isort: skip

import jax
import numpy as np

import jaxge

N, P, TRIALS, DRAWS = 15, 6, 150, 10
SCHEMES = ["gnorm", "gadd", "glr", "gcv1", "gcv2", "gcv4"]
rng = np.random.default_rng(0)
truth = 10 + rng.normal(size=(TRIALS, N))
levels = 2 * rng.normal(size=(TRIALS, 1, P))
interaction = 0.5 * rng.normal(size=(TRIALS, N, 1)) * rng.normal(size=(TRIALS, 1, P))
tables = truth[..., None] + levels + interaction + 0.8 * rng.normal(size=(TRIALS, N, P))
targets = truth + levels.mean(2)


@jax.jit
def all_draws(key, x, observed):
    proper = jaxge.multiple_impute(key, x, observed, draws=DRAWS)
    older = jaxge.gabriel_mi(
        key, x, observed, scheme=SCHEMES, draws=DRAWS, rank=1, stop="published"
    ).draws
    single = jax.numpy.broadcast_to(proper.completed, proper.draws.shape)
    return {
        "no holes": single * 0 + x,
        "multiple_impute": proper.draws,
        "single imputation": single,
        **dict(zip(SCHEMES, older, strict=True)),
    }


@jax.jit
def pooled(draws):
    """The means, and the contrasts of neighbouring genotypes."""
    means = jaxge.pooled_means(draws)
    differences = jax.numpy.diff(draws.mean(2), axis=1)
    return means, jaxge.pool(differences, 0 * differences + 2 * means.within[0], (N - 1) * (P - 1))


rows = []
for rate in (0.2, 0.4):
    masks, hits = jaxge.masks.draw(KEY, tables[0], rate=rate, count=TRIALS, estimable=True), {}
    for k, (x, target) in enumerate(zip(tables, targets, strict=True)):
        for name, draws in all_draws(jax.random.key(k), x, masks[k]).items():
            limits = [p.interval() for p in pooled(draws)]
            covered = [
                np.mean((low <= t) & (t <= high))
                for (low, high), t in zip(limits, (target, np.diff(target)), strict=True)
            ]
            hits.setdefault(name, []).append([*covered, np.mean(limits[0][1] - limits[0][0])])
    rows += [
        {
            "hidden": rate,
            "draws": name,
            **dict(zip(("means", "contrasts", "width"), np.mean(found, 0), strict=True)),
        }
        for name, found in hits.items()
    ]
show("coverage", rows)
