"""The analyses of the completed table and its draws. They run on NumPy, so none is compiled."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxge.analysis.ammi import Ammi, Anova, BlockedAnova, ammi_of
from jaxge.analysis.gge import Gge, gge_of
from jaxge.analysis.observed import less_main_effects
from jaxge.analysis.stability import Stability, stability_of
from jaxge.analysis.uncertainty import (
    AlignedScores,
    aligned,
    biplot_points,
    pooled_means_of,
)
from jaxge.arrays.numpy_or_jax import each
from jaxge.decision.precision import error_ratios
from jaxge.decision.units import has_standard_errors
from jaxge.files.trial_table import TrialTable
from jaxge.multiple.pooling import Pooled
from jaxge.report import entries
from jaxge.report.anova import TERMS, trial_anova
from jaxge.trials.imputation import Imputation

# An error variance of this many times the median is very large, which is a judgement.
_LOOSE = 9
# Simulated trials behind a chance in an environment. Large tables get fewer, to save time.
_SAMPLES, _MOST_NUMBERS = 4000, 10**7


class Summaries(NamedTuple):
    """The analyses of the completed table.

    `winning` is each genotype's chance of having had the best mean in each environment, and
    `plot_error` says whether that allows for the error of observed means. Only genotypes that were
    in the running win, also in `gge`; `barred` says whether that changed any of its winners.
    """

    means: Pooled
    winning: Float[np.ndarray, "n p"]
    plot_error: bool
    ammi: Ammi
    anova: Anova | BlockedAnova
    bootstrap: Float[np.ndarray, " terms"]
    gge: Gge
    barred: bool
    stability: Stability
    regions: AlignedScores | None


def summarise(
    imputation: Imputation,
    draws: Float[np.ndarray, "draws n p"] | None,
    lower_is_better: bool,
    rng: np.random.Generator,
) -> Summaries:
    """Means, winners, AMMI, GGE and stability. `draws` are None for a table without holes."""
    part, sign = imputation.trial, -1 if lower_is_better else 1
    y: Any = imputation.completed
    tables: Any = np.stack([y, y]) if draws is None else draws
    errors, running, as_observed = _cell_errors(part), _in_the_running(part), tables
    if errors is not None and has_standard_errors(part):
        usual = np.median(errors[errors > 0])
        y, tables = (_steadied(a, errors**2 / usual**2, usual**2) for a in (y[None], tables))
        y, errors = y[0], np.minimum(errors, _LOOSE**0.5 * usual)
    with np.errstate(invalid="ignore", divide="ignore"):
        fits = [_leading(ammi_of(table)) for table in tables]
        stable = [
            stability_of(table, 2, part.cell_error_variance, sign < 0, fit)
            for table, fit in zip(tables, fits, strict=True)
        ]
        gge = gge_of(sign * y, 2, 0.5, "environment", "none", False)
        fitted = gge.genotype_scores[:, :2] @ gge.environment_scores[:, :2].T
        barred = ~running[gge.winners, np.arange(y.shape[1])]
        winners: Any = np.where(barred, np.where(running, fitted, -np.inf).argmax(0), gge.winners)
        return Summaries(
            pooled_means_of(as_observed),
            _winning(tables, sign, errors, running, rng),
            errors is not None,
            ammi_of(y),
            trial_anova(part, y),
            # Mostly imputed cells would show the imputation's own terms.
            _bootstrap(tables, fits, rng) if part.observed.mean() >= 0.5 else np.zeros(0),
            gge._replace(winners=winners),
            bool(barred.any()),
            Stability(*np.mean(stable, 0)),
            None if draws is None else _regions(tables, fits),
        )


def _regions(tables: Any, fits: list[Ammi]) -> AlignedScores:
    points: Any = np.stack([biplot_points(fit) for fit in fits])
    return aligned(points, biplot_points(ammi_of(tables.mean(0))), tables.shape[1])


def _leading(fit: Ammi) -> Ammi:
    """With the scores of two terms, which is all that is read of a draw."""
    genotypes, environments = (np.array(scores[:, :2]) for scores in fit[-2:])
    return fit._replace(genotype_scores=genotypes, environment_scores=environments)  # type: ignore[arg-type]


def _in_the_running(trial: TrialTable) -> Bool[np.ndarray, "n p"]:
    """The genotypes of each environment's year or, in a sparse table without years, its own."""
    cells, years = entries.grown(trial), entries.places_and_years(trial)[1]
    if years:
        year = pd.factorize(np.array(years, object))[0]
        return pd.DataFrame(cells.T).groupby(year).any().to_numpy()[year].T
    return cells if cells[cells.any(1)].mean() < 0.5 else np.ones_like(cells)


def _winning(
    tables: Float[np.ndarray, "draws n p"],
    sign: int,
    errors: Float[np.ndarray, "n p"] | None,
    running: Bool[np.ndarray, "n p"],
    rng: np.random.Generator,
) -> Float[np.ndarray, "n p"]:
    """The share of the draws in which a genotype is the best. Ties share their place."""
    shares = np.zeros(running.shape)
    repeats = max(1, min(_SAMPLES, _MOST_NUMBERS // running.sum()) // len(tables))
    for j, rows in enumerate(running.T):
        values = sign * tables[:, rows, j]
        if errors is not None:
            noise = errors[rows, j] * rng.standard_normal((repeats, *values.shape))
            values = np.concatenate(values + noise)
        best = values == values.max(1, keepdims=True)
        shares[rows, j] = (best / best.sum(1, keepdims=True)).mean(0)
    return shares


def _steadied(tables: Any, ratios: Any, usual: float) -> Any:
    """With the cells whose error variance is many times the `usual` drawn toward the additive fit.

    If the others scatter about that fit with the variance t, a cell whose error variance is greater
    than usual by e keeps t / (t + e) of its interaction.
    """
    if not (loose := ratios > _LOOSE).any():
        return tables
    # One table at a time, as each takes several of its size.
    residuals = each(
        lambda a: less_main_effects((a - a.mean())[None], 1 / np.maximum(ratios, 1))[0], tables
    )
    scatter = max(np.mean([np.square(table[~loose]).mean() for table in residuals]), usual)
    excess, steadied = usual * (ratios[loose] - 1), tables.copy()
    steadied[:, loose] -= residuals[:, loose] * excess / (scatter + excess)
    return steadied


def _cell_errors(trial: TrialTable) -> Float[np.ndarray, "n p"] | None:
    """The standard error of each observed mean, and 0 in the holes."""
    if trial.weights is not None:
        return np.where(trial.observed & (trial.weights > 0), trial.weights, np.inf) ** -0.5
    if not trial.error_variance or trial.replicates is None:
        return None
    variance = trial.error_variance * (error_ratios(*trial.errors[:2]) if trial.errors else 1)
    return np.sqrt(trial.observed * variance / np.maximum(trial.replicates, 1))


def _bootstrap(
    tables: Any, fits: list[Ammi], rng: np.random.Generator
) -> Float[np.ndarray, " terms"]:
    """The p-value of each interaction term by `ammi_bootstrap`'s test: the median over the tables.

        T_k = d_k^2 / sum over l >= k of d_l^2

    for singular values d of the interaction. The p-value is the share of standard normal matrices
    of size (n - k) x (p - k) whose T_1 is greater. Forkman and Piepho (2014),
    https://doi.org/10.1111/biom.12162
    """
    long, short = sorted((side - 1 for side in tables.shape[1:]), reverse=True)
    terms = range(min(TERMS, short - 1))
    if not terms:
        return np.zeros(0)
    squares = np.square([fit.singular_values for fit in fits])
    statistics = np.stack([squares[:, k] / squares[:, k:].sum(1) for k in terms], 1)
    null = np.stack([first_share_of_noise(long - k, short - k, rng) for k in terms], 1)
    # A term that is only rounding error is no evidence.
    empty = squares[:, terms] <= 1e-24 * np.einsum("kij,kij->k", tables, tables)[:, None]
    return np.median(np.where(empty, 1, (null[:, None] > statistics).mean(0)), 0)


def first_share_of_noise(long: int, short: int, rng: np.random.Generator) -> np.ndarray:
    """A sample of T_1 for standard normal matrices, without making them.

    Their singular values are those of a bidiagonal matrix of chi variables (Dumitriu and Edelman
    2002, https://doi.org/10.1063/1.1507823), and the first depends only on its leading corner.
    """
    steps, corner = np.arange(short), min(short, int(10 * short ** (1 / 3)))
    count = 1000 if corner < 20 else 200
    on = rng.chisquare(long - steps, (count, short))
    below = np.pad(rng.chisquare(short - steps[1:], (count, short - 1)), ((0, 0), (1, 0)))
    products, k = np.zeros((count, corner, corner)), steps[:corner]
    products[:, k, k] = (on + below)[:, k]
    products[:, k[1:], k[:-1]] = np.sqrt(on[:, k[:-1]] * below[:, k[1:]])
    return np.linalg.eigvalsh(products)[:, -1] / (on + below).sum(1)
