"""Each method as its paper states it."""

import numpy as np

from tests.reference.loop import (
    Run,
    additive,
    biplot_stop,
    iterate,
    standardised,
    terms_to_reach,
    truncated,
)


def em_svd(x, observed, rank=1, **stop):
    return iterate(x, observed, lambda y: truncated(y, rank), **stop)


def em_ammi(x, observed, rank=1, simplified=False, **stop):
    rank = min(rank, observed.sum(0).min() - 1, observed.sum(1).min() - 1)
    seen = np.where(observed, x, 0)
    rows, columns = seen.sum(1) / observed.sum(1), seen.sum(0) / observed.sum(0)
    start = rows[:, None] + columns - x[observed].mean()

    def fit(y):
        main = additive(np.where(observed, x, start) if simplified else y)
        return main + truncated(y - main, rank) if rank else main

    return iterate(x, observed, fit, start, **stop)


def em_sreg(x, observed, rank=1, **stop):
    return iterate(x, observed, lambda y: y.mean(0) + truncated(y - y.mean(0), rank), **stop)


def biplot(x, observed, rank=2):
    def fit(y):
        z, mean, sd = standardised(y)
        return mean + sd * truncated(z, rank)

    return iterate(x, observed, fit, stop=biplot_stop, max_iter=100)


def gabriel_cell(
    z, i, j, rule="eigen", threshold=0.75, rank=None, penalty=0.0, restandardise=False, ridge=0.0
):
    minor = np.delete(np.delete(z, i, 0), j, 1)
    u, d, vt = np.linalg.svd(minor, full_matrices=False)
    sizes = np.linalg.svd(standardised(minor)[0], compute_uv=False) if restandardise else d
    sizes = np.maximum(sizes - penalty, 0)
    if rank is None:
        rank = (
            len(d) if rule == "max" else terms_to_reach(sizes ** (1 + (rule == "eigen")), threshold)
        )
    m = min(rank, np.sum(d > max(penalty, 1e-7 * d[0])))
    inverse = d[:m] / (d[:m] ** 2 + ridge) if ridge else 1 / (d[:m] - penalty)
    return (vt[:m] @ np.delete(z[i], j)) * (np.delete(z[:, j], i) @ u[:, :m]) @ inverse


def gabriel(x, observed, weight=1.0, rtol=1e-7, max_iter=2000, stop=None, **cell):
    if x.shape[1] > x.shape[0]:
        run = gabriel(x.T, observed.T, weight, rtol, max_iter, stop, **cell)
        return run._replace(completed=run.completed.T)

    def fit(y):
        z, mean, sd = standardised(y)
        new = np.zeros_like(z)
        for i, j in np.argwhere(~observed):
            new[i, j] = weight * gabriel_cell(z, i, j, **cell)
        return mean + sd * new

    return iterate(x, observed, fit, rtol=rtol, max_iter=max_iter, stop=stop, cycles=True)


def dfmi_draw(x, observed, a, threshold=0.75, **stop):
    n, p = x.shape
    seen = np.where(observed, x, np.nan)
    mean, sd = np.nanmean(seen, 0), np.nanstd(seen, 0, ddof=1)

    def fit(y):
        z = (y - mean) / sd
        u, _, vt = np.linalg.svd(z, full_matrices=False)
        new = np.zeros_like(z)
        for i, j in np.argwhere(~observed):
            _, d_bar, v_bar = np.linalg.svd(standardised(np.delete(z, i, 0))[0], False)
            u_tilde, d_tilde, _ = np.linalg.svd(standardised(np.delete(z, j, 1))[0], False)
            h = min(terms_to_reach(d**2, threshold) for d in (d_bar, d_tilde))
            left = u_tilde[i, :h] * (d_tilde[:h] * np.sqrt(p / (p - 1))) ** a
            right = v_bar[:h, j] * (d_bar[:h] * np.sqrt(n / (n - 1))) ** (1 - a)
            new[i, j] = np.abs(left * right) @ np.sign(u[i, :h] * vt[:h, j])
        return mean + sd * new

    return iterate(x, observed, fit, cycles=True, **stop)


def dfmi(x, observed, **options):
    if x.shape[1] > x.shape[0]:
        run = dfmi(x.T, observed.T, **options)
        return run._replace(completed=run.completed.T)
    runs = [dfmi_draw(x, observed, a, **options) for a in (0.40, 0.45, 0.50, 0.55, 0.60)]
    tables, sweeps, converged = zip(*runs, strict=True)
    return Run(np.where(observed, x, np.mean(tables, 0)), max(sweeps), all(converged))


def eigenvector_cell(z, i, j, rank):
    vectors = np.linalg.svd(np.delete(z, i, 0), full_matrices=False)[2][:rank].T
    scores = np.linalg.lstsq(np.delete(vectors, j, 0), np.delete(z[i], j), rcond=None)[0]
    return vectors[j] @ scores


def eigenvector(x, observed, rank=2):
    changes = [np.inf]

    def fit(y):
        nonlocal rank
        z, mean, sd = standardised(y)
        new = z.copy()
        for i, j in np.argwhere(~observed):
            new[i, j] = eigenvector_cell(z, i, j, rank)
        changes.append(np.linalg.norm(sd * (new - z)))
        rank -= int(changes[-1] > changes[-2] and rank > 1)
        return mean + sd * new

    return iterate(x, observed, fit, stop=biplot_stop, max_iter=100)


def regularised_pca(x, observed, rank=2, **stop):
    n, p = x.shape

    def fit(y):
        mean, sd = y.mean(0), y.std(0)
        u, d, vt = np.linalg.svd((y - mean) / sd, full_matrices=False)
        values = d**2 / n
        noise = n * p / min(p, n - 1) * values[rank:].sum() / ((n - 1 - rank) * (p - rank))
        shrunk = d[:rank] * (1 - min(noise, values[rank]) / values[:rank])
        return mean + sd * (u[:, :rank] * shrunk @ vt[:rank])

    return iterate(x, observed, fit, **stop)


def soft_impute(x, observed, penalty, **stop):
    means = np.where(observed, x, 0).sum(0) / observed.sum(0)

    def fit(y):
        u, d, vt = np.linalg.svd(y - means, full_matrices=False)
        return means + u * np.maximum(d - penalty, 0) @ vt

    return iterate(x, observed, fit, **stop)
