"""jaxge beside R's softImpute and missMDA, on the same masks and to the same precision.

The two sides stop by different rules. So each gets the loosest tolerance, in steps of ten, at
which its median distance from the fixed point is under `PRECISION` sds.
"""

from functools import partial

from experiments.common import KEY, best_of, load  # isort: skip

import numpy as np

import jaxge
from experiments.r_peers import run_r
from experiments.versus import other_commit

PRECISION, MOST_SWEEPS, SAMPLE = 1e-4, 5000, 20
SCRIPT = """
suppressMessages(library({package})); x <- read("x"); masks <- read("masks"); exact <- read("exact")
tables <- lapply(seq_len(nrow(masks)), function(k) replace(x, masks[k, ] == 0, NA))
for (tolerance in 10^-(4:16)) {{
  one <- function(y) tryCatch({{ {call} }}, error = function(e) y * NA)
  gaps <- apply(abs(t(sapply(tables, function(y) c(one(y)))) - exact), 1, max)
  gap <- median(gaps, na.rm = TRUE) / sd(x, na.rm = TRUE)
  if (is.na(gap) || gap < {precision}) break
}}
done <- tables[!is.na(gaps)]
seconds <- min(replicate(3, system.time(for (y in done) one(y))[["elapsed"]]))
first <- system.time(one(tables[[1]]))[["elapsed"]]
keep(ms = seconds / length(done) * 1000, gap = gap, failed = sum(is.na(gaps)), first = first)
"""
SPARSE = """
suppressMessages(library(softImpute)); z <- read("z"); penalty <- {penalty}
seen <- which(!is.na(z), TRUE); listed <- Incomplete(seen[, 1], seen[, 2], z[seen])
for (tolerance in 10^-(2:12)) {{
  set.seed(1)
  seconds <- system.time(fit <- suppressWarnings(
    softImpute(listed, 60, penalty, "als", tolerance, {sweeps})))[["elapsed"]]
  misses <- z[seen] - impute(fit, seen[, 1], seen[, 2])
  objective <- sum(misses^2) / 2 + penalty * sum(fit$d)
  if (objective <= {objective}) break
}}
keep(seconds = seconds, objective = objective)
"""
CALLS = {
    "softImpute": f"""means <- rep(colMeans(y, TRUE), each = nrow(y))
      fit <- suppressWarnings(softImpute(y - means, min(dim(y)) - 1, PENALTY, "svd",
                                         tolerance, {MOST_SWEEPS}))
      complete(y - means, fit) + means""",
    "missMDA": f"imputePCA(y, 2, threshold = tolerance, maxiter = {MOST_SWEEPS})$completeObs",
}


def measure(size, table, package):
    x = load(table)
    penalty = np.nanstd(x - np.nanmean(x, 0)) * max(x.shape) ** 0.5 / 2
    name, options = {
        "softImpute": ("soft_impute", {"penalty": penalty}),
        "missMDA": ("regularised_pca", {"rank": 2}),
    }[package]
    method = partial(getattr(jaxge, name), **options)
    masks = jaxge.masks.draw(KEY, x, rate=0.2, count=600_000 // x.size, estimable=True)
    run = partial(jaxge.impute_batch, method, x, masks, max_iter=MOST_SWEEPS)
    exact = np.asarray(run(rtol=1e-10).completed)

    for rtol in 10.0 ** -np.arange(3, 9):
        gaps = np.abs(run(rtol=rtol).completed - exact).max((1, 2))
        if np.median(gaps) / np.nanstd(x) < PRECISION:
            break
    ours = best_of(3, run, rtol=rtol)[2] / len(masks) * 1e3

    def by_columns(stack):
        return np.swapaxes(np.asarray(stack)[:SAMPLE], 1, 2).reshape(SAMPLE, -1)

    call = CALLS[package].replace("PENALTY", repr(float(penalty)))
    script = SCRIPT.format(package=package, call=call, precision=PRECISION)
    theirs = run_r(script, x=x, masks=by_columns(masks), exact=by_columns(exact))
    with other_commit(None) as afresh:
        first = afresh(name, options, x, np.asarray(masks[0]))[1]
    return {
        "table": size,
        "peer": package,
        "r_ms": theirs["ms"].item(),
        "r_gap_sd": theirs["gap"].item(),
        "jaxge_ms": ours,
        "ratio": theirs["ms"].item() / ours,
        "r_failed": theirs["failed"].item(),
        "r_first_s": theirs["first"].item(),
        "jaxge_first_s": first,
    }


def soft_impute_problem(x):
    """A third of the first singular value as penalty, and the objective of a completed table."""
    means, seen = np.nanmean(x, 0), np.isfinite(x)
    penalty = np.linalg.norm(np.nan_to_num(x - means), 2) / 3

    def objective(completed):
        u, d, vt = np.linalg.svd(completed - means, full_matrices=False)
        d = np.maximum(d - penalty, 0)
        return np.square(completed - means - u * d @ vt)[seen].sum() / 2 + penalty * d.sum()

    return float(penalty), objective


def measure_sparse(sweeps):
    """SoyURT. R's sparse solver gets the loosest tolerance that reaches jaxge's objective."""
    x = load("soyurt")
    penalty, objective = soft_impute_problem(x)
    options = {"penalty": penalty, "max_iter": sweeps, "accelerate": True}
    result, first, ours = best_of(2, jaxge.soft_impute, x, **options)
    reached = objective(np.asarray(result.completed))
    script = SPARSE.format(penalty=penalty, objective=reached, sweeps=MOST_SWEEPS)
    theirs = {k: v.item() for k, v in run_r(script, z=x - np.nanmean(x, 0)).items()}
    return {
        "sweeps": sweeps,
        "objective": reached,
        "r_over_it": theirs["objective"] - reached,
        "r_s": theirs["seconds"],
        "jaxge_s": ours,
        "ratio": theirs["seconds"] / ours,
        "jaxge_first_s": first,
    }
