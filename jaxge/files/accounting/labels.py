"""The labels must name genotypes, each once, and no other column may name them as well."""

import re
from typing import Any

import numpy as np
import pandas as pd

from jaxge.files import names
from jaxge.files.errors import TrialError, drop_or_keep, listed, quoted
from jaxge.files.evidence.columns import Columns
from jaxge.files.evidence.division import consistency
from jaxge.files.formats.numbers import is_missing
from jaxge.files.reader.records import Records, twins
from jaxge.files.reader.table import distinct
from jaxge.files.trial_table import TrialTable

_SPARSE = 0.3


def rival(records: Records, columns: Columns) -> TrialError | None:
    """The question, if the column of genotypes may only number each trial's entries afresh."""
    roles, at = records.roles, records.valued
    if columns.given.genotype or len(roles.genotype) != 1 or not roles.environment or not len(at):
        return None
    (own,), y = roles.genotype, records.parsed.values[at]
    genotype, place = records.genotypes.codes[at], records.environments.codes[at]
    name, entries = records.table.name(own), distinct(genotype, place)
    sure = names.is_one_of(name, names.GENOTYPE)
    numbered = own not in columns.text or all(
        re.fullmatch(r"\D{1,6}\d+", label) for label in columns.labels(own)
    )
    own_f = consistency(genotype, place, y)
    for j in columns.text:
        if j in roles.labels or j in roles.other or columns.is_plot(j) or columns.filled(j) < 0.9:
            continue
        # A rival names the same entries within each environment, but joins them up otherwise.
        other = records.column(j, at)
        same = distinct(other, genotype, place) <= 1.05 * entries < 1.3 * distinct(other, place)
        joins = distinct(other, genotype) / distinct(genotype)
        if not (same and joins > (1 if numbered else 1.1) and distinct(other) <= 0.8 * entries):
            continue
        other_f, named = (
            consistency(other, place, y),
            names.mentions(columns.header[j], *names.GENOTYPES),
        )
        suspect = numbered and (named or not sure) and joins > 1.1
        if other_f > 2 * max(own_f, 1) or (suspect and not own_f > 2 * max(other_f, 1)):
            both = records.table.name(j), name
            return TrialError(
                f"{quoted(name)} and {quoted(both[0])} may each name the genotype, and they "
                "disagree between environments, as when entries are numbered afresh",
                {f"If {quoted(each)} is the genotype": {"genotype": [each]} for each in both},
            )
    # Chance gives F = 1, with a variance of about 2 / df.
    by_chance = own_f < 1 + 3 * np.sqrt(2 / distinct(genotype))
    if by_chance and not sure and columns.counts_from_one(own):
        return TrialError(
            f"{quoted(name)} numbers the entries, and the values do not show that a number means "
            "the same genotype in every environment",
            {"If a number always means the same genotype": {"genotype": [name]}},
        )
    return None


def are_plain_twins(records: Records) -> bool:
    """Whether some labels are probably one, and all such differ only in case or in spaces."""
    spellings = [
        {"".join(side.labels[k].casefold().split()) for k in group}
        for turned, side in enumerate((records.genotypes, records.environments))
        for group in twins(records, bool(turned))
    ]
    return {len(each) for each in spellings} == {1}


def check_twins(records: Records) -> None:
    """Ask about labels that are probably one, unless the layout says what to do with them.

    In a sparse programme most genotypes never meet, so there that shows nothing.
    """
    if distinct(records.cells[records.valued]) < _SPARSE * np.prod(records.shape):
        return
    for turned, side in enumerate((records.genotypes, records.environments)):
        if not records.layout.lookalikes and (groups := twins(records, bool(turned))):
            shown = [" and ".join(quoted(side.labels[k]) for k in group) for group in groups]
            raise TrialError(
                f"{'; '.join(shown[:5])}{f' (and {len(shown) - 5} more)' * (len(shown) > 5)} are "
                f"spelled alike and never meet, so they may be one",
                {
                    "To take labels that are spelled alike as one": {"lookalikes": "merge"},
                    "To keep labels that are spelled alike apart": {"lookalikes": "apart"},
                },
            )


def check_labels(records: Records, columns: Columns, table: TrialTable) -> None:
    """Refuse genotypes that look like measurements, traits, environments or no name at all."""
    layout, given, labels = records.layout, columns.given, records.genotypes.labels
    means, most = table.values, np.asarray(table.replicates).max(1)
    for i in np.flatnonzero(most > np.median(most)):
        if is_missing(labels[i]) and labels[i] not in layout.kept:
            raise TrialError(
                f"{quoted(labels[i])} has more plots than a genotype has, so it may stand for "
                "plots without a name",
                drop_or_keep("rows", [labels[i]]),
            )
    for role, count in zip(("genotype", "environment"), means.shape, strict=True):
        if count == len(records.cells) > 3 and min(means.shape) > 1:
            raise TrialError(
                f"every row has its own {role}, as with plot numbers; name the right column "
                f"with --{role}"
            )
    for j in columns.text if layout.across and len(layout.genotype) == 1 else ():
        own, other = (records.table.cells[:, k] for k in (*records.roles.genotype, j))
        if (
            len(set(own) & set(other)) > 0.7 * len(own)
            and (own != other)[(own != "") & (other != "")].mean() > 0.2
        ):
            raise TrialError(
                f"{quoted(records.table.name(j))} lists the genotypes again in another order, so "
                "the rows do not line up; sort the lists alike, or save each as its own file"
            )
    settled = given.genotype or given.across or given.layout == "wide"
    named = any(names.mentions(name, *names.GENOTYPES) for name in layout.genotype)
    if not (settled or named or names.like_genotypes(labels[:50]) > 0.5):
        _check_guessed(records, pd.DataFrame(means))


def _check_guessed(records: Records, frame: pd.DataFrame) -> None:
    """Where nothing but the table's shape said which side holds the genotypes."""
    layout, labels, (n, p) = records.layout, records.genotypes.labels, frame.shape
    roles: dict[str, Any] = {"genotype": layout.genotype}
    other: dict[str, Any] = {"genotype": layout.environment, "environment": layout.genotype}
    if turned := layout.across == "genotype":
        roles, other = {"transpose": True}, {"genotype": layout.environment, "layout": "wide"}
        sizes = frame.abs().median(axis=1)
        measured = n < 30 and sizes.max() > 12 * sizes.min() > 0
    else:
        other = {"transpose": True} if layout.across else other
        numbers = pd.to_numeric(pd.Series(labels), errors="coerce")
        low, high = frame.min(axis=None), frame.max(axis=None)
        counted = numbers.is_monotonic_increasing or numbers.max() <= 1.5 * n
        coded = all(names.describes_design(records.table.header[j]) for j in records.roles.genotype)
        measured = numbers.between(2 * low - high, 2 * high - low).mean() > 0.9 and not (
            counted or coded
        )
    if measured or names.named_as_traits(labels):
        raise TrialError(
            f"the genotypes would be {listed(labels, 4)}, which look like measurements or traits, "
            "not like labels. The file needs a column of genotypes' names",
            {"If those are the genotypes": roles},
        )
    placed = names.like_places(records.environments.labels[:50]) > 0.5 or (
        not layout.across and any(names.mentions(t, *names.PLACES) for t in layout.environment)
    )
    varied = 2 < n < p and frame.mean(axis=1).var() > 2 * frame.mean(axis=0).var()
    if (
        not placed
        and layout.genotype + layout.environment
        and (p > max(20, 5 * n) or (varied and not turned))
    ):
        raise TrialError(
            f"there would be {n} genotypes, such as {quoted(labels[0])}, and {p} environments, "
            f"such as {quoted(records.environments.labels[0])}",
            {"If it is the other way round": other, "If that is right": roles},
        )
