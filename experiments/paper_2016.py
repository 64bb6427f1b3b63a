"""García-Peña et al. (2016): six schemes of multiple imputation. Its wheat table is not public."""

from experiments.common import KEY, boxplots, load, show  # isort: skip

import jax
import numpy as np

import jaxge
from experiments import printed

RATES, COUNT = (0.1, 0.2, 0.35), 1000
SCHEMES = list(printed.MULTIPLE["barley"])
# The paper does not print its error variances; its tables imply these.
ERROR_VARIANCE = {"eucalyptus": 0.10, "barley": 0.04}


def scores(x, observed, key, error_variance):
    """Vb, B and Tacc of every scheme, and whether Gabriel's method converged."""
    own = jax.random.fold_in(key, (observed.ravel() * np.arange(x.size) ** 2).sum())
    found = jaxge.gabriel_mi(
        own, x, observed, scheme=SCHEMES, error_variance=error_variance, stop="published"
    )
    return jax.vmap(jaxge.metrics.accuracy, (None, 0, None))(
        x, found.draws, ~observed
    ), found.converged


for name, error_variance in ERROR_VARIANCE.items():
    x, theirs = load(name), printed.GCV[name]
    ours = np.asarray(jaxge.gcv_rank(x.T if name == "barley" else x).scores)[1:]
    show(
        f"2016_table_1_{name}",
        {"rank": range(1, len(theirs) + 1), "printed": theirs, "ours": ours[: len(theirs)]},
    )

    options, rows, tacc = {"key": KEY, "error_variance": error_variance}, [], []
    for r, rate in enumerate(RATES):
        masks = jaxge.masks.draw(KEY, x, rate=rate, count=COUNT)
        found, converged = jax.device_get(jaxge.impute_batch(scores, x, masks, **options))
        tacc.append(found.tacc.T)
        for s, scheme in enumerate(SCHEMES):
            vb, b = (figures[r] for figures in printed.MULTIPLE[name][scheme])
            means = {field: values[:, s].mean() for field, values in found._asdict().items()}
            rows.append(
                {
                    "rate": rate,
                    "scheme": scheme,
                    "printed_vb": vb,
                    "printed_b": b,
                    **means,
                    "median_tacc": np.median(found.tacc[:, s]),
                    "unconverged": (~converged).sum(),
                }
            )
    show(f"2016_tables_2_3_{name}", rows)
    boxplots(f"2016_tacc_{name}", np.stack(tacc, 1), SCHEMES, RATES)

    found, _ = jax.device_get(jax.jit(scores)(x, jaxge.masks.lowest(x, 1 / 3), **options))
    show(f"2016_table_5_{name}", {"scheme": SCHEMES, **found._asdict()})
