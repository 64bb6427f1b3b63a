"""How good are the fitted model's parts, and its errors? `python -m experiments.fitted NAME...`."""

import argparse
import functools

from experiments.common import COMPLETE, KEY, load, show  # isort: skip

import jax
import numpy as np
from scipy import stats
from sklearn.covariance import LedoitWolf

import jaxge

TRIALS = 200


def trials(n, p, fill, seed=0):
    """A main factor, two more of sd 0.5, and noise of variance about 0.5."""
    rng = np.random.default_rng(seed)
    loadings = rng.normal([1, 0, 0], [0.2, 0.5, 0.5], (TRIALS, p, 3))
    noise = rng.uniform(0.3, 0.7, (TRIALS, 1, p))
    signal = rng.normal(10, 2, noise.shape) + rng.normal(size=(TRIALS, n, 3)) @ loadings.mT
    tables = signal + noise**0.5 * rng.normal(size=signal.shape)
    masks = jaxge.masks.draw(KEY, tables[0], rate=1 - fill, count=TRIALS, estimable=True)
    return tables, np.array(masks), signal, loadings @ loadings.mT + noise * np.eye(p)


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


def covered(found, truth, holes):
    return np.mean((np.abs(found.completed - truth) < 1.96 * found.std_error)[holes])


def within(draws, truth):
    low, high = np.quantile(draws, [0.025, 0.975], axis=1)
    return (low < truth) & (truth < high)


def mean_square(tables):
    """Of the interaction."""
    centred = tables - tables.mean(-1, keepdims=True)
    return np.square(centred - centred.mean(-2, keepdims=True)).mean((-2, -1))


def pairs(covariances):
    sds = np.sqrt(np.diagonal(covariances, 0, -2, -1))
    return (covariances / sds[:, None] / sds[..., None])[:, *np.triu_indices(sds.shape[1], 1)]


def sparse(params):
    @jax.jit
    @jax.vmap
    def run(key, x, observed):
        model = jaxge.fit(x, observed, params=params)
        return model, model.sample(key, 200), model.sample(key, 200, noise=False)

    for fill in (0.8, 0.5, 0.4, 0.3):
        tables, masks, signal, covariances = trials(58, 8, fill)
        model, draws, genetic = jax.device_get(run(jax.random.split(KEY, TRIALS), tables, masks))
        fitted = pairs(np.asarray(model.environment_covariance)) - pairs(covariances)
        completed = pairs(np.array([np.cov(a.T) for a in model.completed])) - pairs(covariances)
        yield {
            "observed": fill,
            "cells": covered(model, tables, ~masks),
            "mean_square": within(mean_square(draws), mean_square(tables)).mean(),
            "its_ratio": np.mean(mean_square(draws).mean(1) / mean_square(tables)),
            "genetic_observed": within(genetic, signal)[masks].mean(),
            "genetic_holes": within(genetic, signal)[~masks].mean(),
            "correlation_bias": fitted.mean(),
            "its_error_over_completed": rms(fitted) / rms(completed),
        }


def odd_sites(params):
    """The first site's values are multiplied. The others are beside their fit without that."""
    run = functools.partial(jaxge.impute_batch, jaxge.impute, params=params)
    tables, masks, *_ = trials(40, 12, 0.8)
    for genotypes in (3, 32):
        masks[..., 0] = np.arange(40) < genotypes
        plain, first = run(tables, masks), np.arange(12) == 0
        for factor in (1, 3, 5, 10, 1000, 0.001):
            scaled = np.where(first, factor * tables, tables)
            found, there, others = run(scaled, masks), ~masks & first, ~masks & ~first
            errors, before = np.asarray(found.completed - scaled), plain.completed - tables
            yield {
                "genotypes": genotypes,
                "factor": factor,
                "coverage": covered(found, scaled, there),
                "error": rms(errors[there]) / rms(before[there]) / factor,
                "others": rms(errors[others]) / rms(before[others]),
                "their_std_error": rms(found.std_error[others]) / rms(plain.std_error[others]),
            }


def wild_cells(params):
    """5% of the cells are ten times too large. Ratios are to the fit with those cells blank."""
    run = functools.partial(jaxge.impute_batch, jaxge.impute, params=params)
    tables, masks, *_ = trials(30, 10, 0.8)
    wild = np.random.default_rng(1).random(tables.shape) < 0.05
    found, blank = run(np.where(wild, 10 * tables, tables), masks), run(tables, masks & ~wild)
    errors = [rms((a.completed - tables)[~masks]) for a in (found, blank)]
    std_errors = [rms(a.std_error[~masks]) for a in (found, blank)]
    yield {"error": errors[0] / errors[1], "std_error": std_errors[0] / std_errors[1]}


def new_genotypes(params):
    """Each fifth of a trial's genotypes is held out, and shows 60% of its cells to `predict`."""
    for name in COMPLETE:
        x = load(name)
        masks = np.asarray(jaxge.masks.draw(KEY, x, rate=0.4, count=5, estimable=True))
        errors, refits, hits, gains = [], [], [], []
        for fold, observed in enumerate(masks):
            new = np.arange(len(x)) % 5 == fold
            model, holes = jaxge.fit(x[~new], params=params), ~observed[new]
            found = model.predict(x[new], observed[new])
            refit = jaxge.impute(x, observed | ~new[:, None], params=params).completed[new]
            errors += list((found.completed - x[new])[holes])
            refits += list((refit - x[new])[holes])
            hits += list((abs(found.completed - x[new]) < 1.96 * found.std_error)[holes])
            peer = LedoitWolf().fit(x[~new])
            normal = stats.multivariate_normal(peer.location_, peer.covariance_, True)
            gains += list(model.log_prob(x[new]) - normal.logpdf(x[new]))
        yield {
            "trial": name,
            "error_over_refit": rms(errors) / rms(refits),
            "coverage": np.mean(hits),
            "log_prob_gain_a_cell": np.mean(gains) / x.shape[1],
        }


if __name__ == "__main__":
    checks = {check.__name__: check for check in (sparse, odd_sites, wild_cells, new_genotypes)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="|".join(checks))
    parser.add_argument("--params", help="in place of the shipped ones")
    args = parser.parse_args()
    for name in args.names or checks:
        show(name, list(checks[name](jaxge.load_params(args.params))))
