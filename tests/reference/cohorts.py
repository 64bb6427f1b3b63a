"""The model of cohorts, with the covariance of all cells written out."""

import numpy as np

from jaxge.default.factors.controls import _FIRST_COHORT_PRIORS


def cohort_means(y, seen, genetic_variance, noise_variance):
    """The posterior mean of m before training, without years and before the shrinkage for luck."""
    (rows, columns), (n, p) = np.nonzero(seen), seen.shape
    of_genotype, of_environment = np.eye(n)[rows], np.eye(p)[columns]
    shares, root = seen / seen.sum(1, keepdims=True), np.diag(seen.sum(0) ** -0.5)
    walk = root @ seen.T @ shares @ root
    powers = np.array([np.linalg.matrix_power(walk, k) for k in (1, 2, 4, 8)])
    means, log_likelihoods = [], []
    for logs in _FIRST_COHORT_PRIORS:
        sizes = np.exp(logs / 2) * np.sqrt(seen.sum() / np.trace(powers[1])) / 4
        m = shares @ root @ np.tensordot(sizes, powers, 1)
        prior = genetic_variance * m @ m.T
        v = of_genotype @ (prior + genetic_variance * np.eye(n)) @ of_genotype.T
        precision = np.linalg.inv(v + noise_variance * np.eye(len(rows)))
        weighted = precision @ of_environment
        information = of_environment.T @ weighted
        projected = (precision - weighted @ np.linalg.solve(information, weighted.T)) @ y[seen]
        logdets = np.linalg.slogdet(information)[1] - np.linalg.slogdet(precision)[1]
        means.append(prior @ of_genotype.T @ projected)
        log_likelihoods.append(-(logdets + y[seen] @ projected) / 2)
    weights = np.exp(log_likelihoods - np.max(log_likelihoods))
    return weights @ means / weights.sum()
