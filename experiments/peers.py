"""jaxge beside R's softImpute and missMDA, on the same masks and to the same precision.

The two sides stop by different rules. So each gets the loosest tolerance, in steps of ten, at
which its median distance from the fixed point is under `PRECISION` sds.
"""

from functools import partial

from experiments.common import KEY, best_of, load  # isort: skip

import numpy as np

import jaxge
from experiments.r_peers import run_r

PRECISION, MOST_SWEEPS, SAMPLE = 1e-4, 5000, 20
SCRIPT = """
suppressMessages(library({package})); x <- read("x"); masks <- read("masks"); exact <- read("exact")
tables <- lapply(seq_len(nrow(masks)), function(k) replace(x, masks[k, ] == 0, NA))
for (tolerance in 10^-(4:16)) {{
  one <- function(y) {{ {call} }}
  gaps <- abs(t(sapply(tables, function(y) c(one(y)))) - exact)
  gap <- median(apply(gaps, 1, max)) / sd(x)
  if (gap < {precision}) break
}}
seconds <- min(replicate(3, system.time(for (y in rep(tables, 3)) one(y))[["elapsed"]]))
keep(ms = seconds / 3 / length(tables) * 1000, gap = gap)
"""
CALLS = {
    "softImpute": f"""means <- rep(colMeans(y, TRUE), each = nrow(y))
      fit <- suppressWarnings(softImpute(y - means, min(dim(y)) - 1, PENALTY, "svd",
                                         tolerance, {MOST_SWEEPS}))
      complete(y - means, fit) + means""",
    "missMDA": f"imputePCA(y, 2, threshold = tolerance, maxiter = {MOST_SWEEPS})$completeObs",
}


def measure(size, table, package, scale):
    x = load(table)
    penalty = (x - x.mean(0)).std() * max(x.shape) ** 0.5 / 2
    method = {
        "softImpute": partial(jaxge.soft_impute, penalty=penalty),
        "missMDA": partial(jaxge.regularised_pca, rank=2),
    }[package]
    masks = jaxge.masks.draw(KEY, x, rate=0.2, count=scale * 600_000 // x.size, estimable=True)
    run = partial(jaxge.impute_batch, method, x, masks, max_iter=MOST_SWEEPS)
    exact = np.asarray(run(rtol=1e-10).completed)

    def fastest(accelerate):
        for rtol in 10.0 ** -np.arange(3, 9):
            gaps = np.abs(run(rtol=rtol, accelerate=accelerate).completed - exact).max((1, 2))
            if np.median(gaps) / x.std() < PRECISION:
                break
        return best_of(3, run, rtol=rtol, accelerate=accelerate)[2] / len(masks) * 1e3

    def by_columns(stack):
        return np.swapaxes(np.asarray(stack)[:SAMPLE], 1, 2).reshape(SAMPLE, -1)

    call = CALLS[package].replace("PENALTY", repr(float(penalty)))
    script = SCRIPT.format(package=package, call=call, precision=PRECISION)
    theirs = run_r(script, x=x, masks=by_columns(masks), exact=by_columns(exact))
    plain, accelerated = fastest(False), fastest(True)
    return {
        "table": size,
        "peer": package,
        "r_ms": theirs["ms"].item(),
        "r_gap_sd": theirs["gap"].item(),
        "jaxge_ms": plain,
        "ratio": theirs["ms"].item() / plain,
        "accelerated_ratio": theirs["ms"].item() / accelerated,
    }
