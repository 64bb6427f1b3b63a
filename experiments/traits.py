"""`impute_traits` over `impute` on each trait alone. `python -m experiments.traits NAME...`."""

import argparse
import functools
import resource

from experiments.common import best_of, show, timed  # isort: skip

import jax
import numpy as np
import pandas as pd

import jaxge
from experiments.r_peers import run_r

TRAITS = {
    "australia.soybean": ["yield", "height", "lodging", "size", "protein", "oil"],
    "steptoe.morex.pheno": ["amylase", "diapow", "hddate", "malt", "height", "protein", "yield"],
    "edwards.oats": ["yield", "testwt"],
}
# Genotypes' effects and cells' errors, each with a free covariance between the traits.
BGLR = """
library(BGLR); y <- read("y"); cells <- read("cells"); set.seed(1)
of <- function(k) model.matrix(~ factor(cells[, k]) - 1)
terms <- list(list(X = of(1), model = "BRR"), list(X = of(2)[, -1], model = "FIXED"))
seconds <- system.time(fit <- Multitrait(y = y, ETA = terms, nIter = 2000, burnIn = 500,
  verbose = FALSE))[["elapsed"]]
R <- fit$resCov$R
for (i in fit$missing_records) {
  hole <- is.na(y[i, ]); residual <- (y - fit$ETAHat)[i, !hole]
  y[i, hole] <- fit$ETAHat[i, hole] +
    if (all(hole)) 0 else R[hole, !hole, drop = FALSE] %*% solve(R[!hole, !hole], residual)
}
keep(completed = y, seconds = seconds)
"""


def load(name):
    frames = [jaxge.datasets.load(name, trait).to_frame() for trait in TRAITS[name]]
    rows, columns = (sorted({a for f in frames for a in f.axes[k]}) for k in (0, 1))
    return np.stack([frame.reindex(index=rows, columns=columns) for frame in frames])


def kept(seen, share, rng):
    """About this share of the cells, with one in every row and column that has any."""
    rows, columns = seen.any(1), seen.any(0)
    key, rate = jax.random.key(rng.integers(2**31)), 1 - share
    part = np.where(seen, 0.0, np.nan)[np.ix_(rows, columns)]
    mask = np.zeros_like(seen)
    mask[np.ix_(rows, columns)] = jaxge.masks.draw(key, part, rate=rate, count=1, estimable=True)[0]
    return mask


def costly(x, rng):
    """Each case is a table, its mask and the cells that are scored."""
    seen = ~np.isnan(x)
    for own in np.eye(len(x), dtype=bool):
        mask = np.where(own[:, None, None], kept(seen[own][0], 0.2, rng), seen)
        yield x, mask, seen & ~mask


def own_fifth(x, rng):
    mask = np.stack([kept(seen, 0.8, rng) for seen in ~np.isnan(x)])
    yield x, mask, ~np.isnan(x) & ~mask


def same_plots(x, rng):
    seen = ~np.isnan(x)
    mask = seen & kept(seen.any(0), 0.8, rng)
    yield x, mask, seen & ~mask


def unrelated(x, rng):
    yield from own_fifth(np.stack([rng.permutation(table) for table in x]), rng)


def small(x, rng):
    """Seven genotypes in six environments, in the corner."""
    whole = ~np.isnan(x).any(0)
    for _ in range(8):
        while True:
            rows = rng.permutation(len(whole))[:7]
            if len(columns := rng.permutation(np.flatnonzero(whole[rows].all(0)))[:6]) == 6:
                break
        yield from own_fifth(x[:, rows][:, :, columns], rng)


def half_the_sites(x, rng):
    """Scored on the differences between genotypes, against the trait's own genotype effects."""
    seen = ~np.isnan(x)
    for own in np.eye(len(x), dtype=bool):
        sites = rng.permutation(np.flatnonzero(seen[own][0].any(0)))
        mask = seen.copy()
        mask[own, :, sites[::2, None]] = False
        yield x, mask, seen & ~mask


def centred(errors, cells):
    errors = np.where(cells, errors, 0)
    return errors - errors.sum(-2, keepdims=True) / np.maximum(cells.sum(-2, keepdims=True), 1)


def scored(design, x, count):
    """For each trait: the ratio of the errors, and the coverage."""
    rng = np.random.default_rng(0)
    cases = [case for _ in range(count) for case in design(x, rng)]
    truth, masks, hidden = map(np.stack, zip(*cases, strict=True))
    joint = jaxge.impute_batch(jaxge.impute_traits, truth, masks)
    alone = jaxge.impute_batch(jaxge.impute, *map(np.concatenate, (truth, masks)))
    alone = np.reshape(alone.completed, truth.shape)
    errors = np.stack([joint.completed, alone]) - truth
    if design is half_the_sites:
        measured = masks.any(-2, keepdims=True)
        effects = np.where(measured, alone, 0).sum(-1, keepdims=True) / measured.sum(-1)[..., None]
        errors = centred(np.stack(np.broadcast_arrays(joint.differences, effects)) - truth, hidden)
    squares = np.square(np.where(hidden, errors, 0)).sum((1, 3, 4))
    inside = hidden & (np.abs(errors[0]) < 1.96 * np.asarray(joint.std_error))
    return np.sqrt(squares[0] / squares[1]), inside.sum((0, 2, 3)) / hidden.sum((0, 2, 3))


def accuracy(count=5):
    rows = []
    for name, traits in TRAITS.items():
        for design in (costly, own_fifth, same_plots, unrelated, small, half_the_sites):
            found = zip(traits, *scored(design, load(name), count), strict=True)
            rows += [(design.__name__, name, *row) for row in found]
        jax.clear_caches()
    frame = pd.DataFrame(rows, columns=["holes", "trial", "trait", "ratio", "coverage"])
    show("traits_each", frame)
    return frame.groupby("holes", sort=False, as_index=False).agg(
        ratio=("ratio", lambda a: np.exp(np.log(a).mean())),
        worst=("ratio", "max"),
        coverage=("coverage", "mean"),
        least=("coverage", "min"),
        most=("coverage", "max"),
    )


def simulated(traits, n, p, fill):
    rng = np.random.default_rng(0)
    mixing = np.eye(traits) + rng.normal(0, traits**-0.5, (traits, traits))
    own = rng.normal(size=(traits, n, 1)) + rng.normal(size=(traits, n, p))
    seen = (rng.random((n, p)) < fill) & (rng.random(own.shape) < 0.8)
    return np.where(seen, np.tensordot(mixing, own, 1), np.nan)


def cost(shapes=((6, 58, 8, 1), (6, 400, 40, 1), (30, 200, 20, 1), (6, 4000, 600, 0.016))):
    """The peak is the process's so far, so the shapes go from small to large."""
    for shape in shapes:
        x = simulated(*shape)
        _, first, later = best_of(3, jaxge.impute_traits, x)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        alone = best_of(3, lambda x: [jaxge.impute(table) for table in x], x)[2]
        row = {"first_s": first, "later_s": later, "over_alone": later / alone, "peak_gib": peak}
        yield {"shape": shape} | row
        jax.clear_caches()


def bglr():
    """On one mask of each kind. BGLR gets standard values, which its priors suit."""
    for name in TRAITS:
        x, rng = load(name), np.random.default_rng(0)
        for design in (costly, own_fifth):
            ratios, seconds = [], []
            for truth, mask, hidden in design(x, rng):
                y = np.where(mask, truth, np.nan)
                level = np.nanmean(y, (1, 2), keepdims=True)
                scale = np.nanstd(y - np.nanmean(y, 1, keepdims=True), (1, 2), keepdims=True)
                cells = ~np.isnan(truth).all(0)
                found = run_r(BGLR, y=((y - level) / scale)[:, cells].T, cells=np.argwhere(cells))
                theirs = np.zeros_like(y)
                theirs[:, cells] = found["completed"].T
                run = functools.partial(timed, jaxge.impute_traits, y)
                (ours, _), (_, later) = run(), run()
                errors = np.stack([ours.completed, level + scale * theirs]) - truth
                squares = np.square(np.where(hidden, errors, 0)).sum((2, 3))[:, hidden.any((1, 2))]
                ratios += list(np.log(squares[0] / squares[1]) / 2)
                seconds.append((later, found["seconds"].item()))
            ours_s, bglr_s = np.mean(seconds, 0)
            row = {"over_bglr": np.exp(np.mean(ratios)), "ours_s": ours_s, "bglr_s": bglr_s}
            yield {"trial": name, "holes": design.__name__} | row


if __name__ == "__main__":
    parts = {part.__name__: part for part in (accuracy, cost, bglr)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=parts)
    for part in parser.parse_args().parts:
        show(f"traits_{part}", parts[part]())
