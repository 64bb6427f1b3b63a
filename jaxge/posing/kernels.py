"""Covariances between a trial's genotypes, and between its environments, from labelled tables."""

from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxge.files.errors import TrialError, counted
from jaxge.files.formats import numbers
from jaxge.files.related import matching
from jaxge.files.related.calls import dosages
from jaxge.files.related.described import Described, described
from jaxge.files.related.markers import marker_table
from jaxge.files.related.relationships import relationships
from jaxge.files.trial_table import TrialTable
from jaxge.mixed.kinship import MOST_GENOTYPES, checked_kernel, kinship


class Kernel(NamedTuple):
    """A covariance between `labels`, what it was made from, and what matched nothing."""

    labels: tuple[str, ...]
    values: Float[np.ndarray, "m m"]
    note: str
    warnings: list[str]


def genotype_kernel(trial: TrialTable, what: str, source: Any, untested: bool) -> Kernel:
    """The genotypes' kinship, from a source that is `"markers"`, `"kinship"` or `"pedigree"`.

    Markers give K = Z Z' / (ploidy x sum of p (1 - p)), with Z the centred dosages and p the allele
    frequencies: VanRaden (2008), https://doi.org/10.3168/jds.2007-0980. A pedigree gives the
    numerator relationship matrix. A genotype that the source lacks is unrelated to the rest. With
    `untested`, those that only the source has are added after the trial's.
    """
    table, warnings = marker_table(source, trial.genotypes) if what == "markers" else (None, [])
    given = None if table else relationships(described(source), trial.genotypes)
    names = table.rows if table else given.labels if given else []
    matching.positions(trial.genotypes, names, "genotype")
    labels = (*trial.genotypes, *(matching.others(names, trial.genotypes) if untested else ()))
    if len(labels) > MOST_GENOTYPES:
        raise TrialError(f"{len(labels):,} genotypes are past the limit of {MOST_GENOTYPES:,}")
    places = matching.positions(labels, names, "genotype")
    matched = places >= 0
    with jax.enable_x64():
        if table:
            calls, remarks = dosages(table.only(places[matched]))
            values, warnings = kinship(calls), warnings + remarks
            note = f"{counted(calls.shape[1], 'marker')} of"
        elif given:
            related = [labels[k] for k in np.flatnonzero(matched)]
            values = checked_kernel(
                "the matrix", given.among(related), len(related), "genotypes", related
            )
            note, warnings = "the relationships of", given.warnings
    return Kernel(
        labels,
        matching.spread(np.asarray(values), matched),
        f"{note} {counted(int(matched.sum()), 'genotype')}",
        [f"in the {what}, {text}" for text in warnings]
        + matching.unmatched(labels, names, "genotype", what),
    )


def given_environment_kernel(trial: TrialTable, source: Any) -> Kernel:
    """A labelled matrix of covariances between environments, put in the trial's order."""
    table, labels = described(source), trial.environments
    rows, columns = (matching.positions(labels, side, "environment") for side in table[:2])
    matched = (rows >= 0) & (columns >= 0)
    values = table.values()[np.ix_(rows[matched], columns[matched])]
    lacking = matching.unmatched(labels, table.rows, "environment", "kernel")
    return Kernel(labels, matching.spread(values, matched), "a kernel of environments", lacking)


def covariate_kernel(trial: TrialTable, source: Any) -> Kernel:
    """The environments' kernel, from covariates given by environment or by location.

        K = mean over covariates c of Z_c Z_c' / mean diagonal of Z_c Z_c'

    Z_c is the centred covariate or, for text, the centred indicators of its levels. So each
    covariate counts alike whatever its unit, and a constant one is left out. For numbers this is
    the linear kernel of the reaction norm model of Jarquin et al. (2014),
    https://doi.org/10.1007/s00122-013-2243-1
    """
    table = described(source).facing((*trial.environments, *(trial.locations or ())))
    labels = trial.environments
    if trial.locations and not set(map(matching.loose, labels)) & set(
        map(matching.loose, table.rows)
    ):
        labels = trial.locations
    renamed, respelled = matching.respellings(labels, table.rows)
    table = table.renamed(renamed)
    places = matching.positions(labels, table.rows, "environment")
    covariates = table.only(places[places >= 0])
    terms = [
        term / np.diagonal(term).mean()
        for j, name in enumerate(covariates.columns)
        if (
            term := _products(covariates._replace(columns=[name], cells=covariates.cells[:, [j]]))
        ).any()
    ]
    if not terms:
        raise TrialError("no column differs between the trial's environments")
    return Kernel(
        trial.environments,
        matching.spread(np.mean(terms, 0), places >= 0),
        f"{counted(len(terms), 'covariate')} of {counted(len(covariates.rows), 'environment')}",
        respelled + matching.unmatched(labels, table.rows, "environment", "covariates"),
    )


def _products(column: Described) -> Float[np.ndarray, "p p"]:
    """Z Z' for one centred covariate. A missing value is taken to be the mean."""
    cells = column.cells[:, 0].astype(object)
    if numbers.numeric_share(cells) < 0.5:
        absent = np.array(list(map(numbers.is_missing, cells)))
        values = pd.get_dummies(cells[~absent], dtype=float).set_axis(np.flatnonzero(~absent))
        values = values.reindex(range(len(cells)))
    else:
        values = pd.DataFrame(column.values())
    centred = (values - values.mean()).fillna(0).to_numpy() * (values.nunique() > 1).to_numpy()
    return centred @ centred.T


def locations_and_years(trial: TrialTable) -> list[Float[np.ndarray, "p p"]]:
    """Kernels that are 1 where two environments share a location, or a year, and 0 elsewhere.

    One that would be all ones, or the identity, says nothing and is left out.
    """
    sides = (np.array(labels) for labels in (trial.locations, trial.years) if labels)
    return [
        (labels[:, None] == labels).astype(float)
        for labels in sides
        if 1 < len(set(labels)) < len(labels)
    ]
