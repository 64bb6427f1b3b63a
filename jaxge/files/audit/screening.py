"""Leaving out what is not data: unlabelled rows, summaries and pasted copies."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxge.files.audit.pooling import pasted_rows
from jaxge.files.audit.summaries import Summary, find_summaries
from jaxge.files.errors import TrialError, listed, quoted
from jaxge.files.layout import names
from jaxge.files.layout.columns import Columns
from jaxge.files.layout.records import Records, find_records, labelled_rows
from jaxge.files.layout.roles import Layout
from jaxge.files.layout.traits import Trait
from jaxge.files.request import Request


def screened(trait: Trait, layout: Layout, request: Request) -> Records:
    """The trait's records. What was left out is added to its grid's notes and warnings."""
    grid = trait.sheet.grid
    rows, notes, warnings = labelled_rows(trait, layout, request)
    grid.notes += notes
    grid.warnings += warnings
    if not rows.any():
        raise TrialError("no row has all of its labels")
    trait = replace(trait, sheet=trait.sheet.only(rows))
    if not request.keep_duplicates:
        copies, warnings = pasted_rows(Columns(trait.sheet, request), layout, trait.columns)
        grid.warnings += warnings
        trait = replace(trait, sheet=trait.sheet.only(~copies))
    records = find_records(trait, layout, request)

    table = records.table(records.parsed.values)
    sides = records.genotypes, records.environments
    # A mean of the environments may be called so in one piece of its label only.
    labels = [
        [
            next(filter(names.is_summary, piece), label) if len(piece) > 1 else label
            for label, piece in zip(side.labels, side.pieces, strict=True)
        ]
        for side in sides
    ]
    printed = any(trait.heads)
    plain = np.array([not names.is_summary(label) for label in labels[0]])
    by_environment = (table if plain.all() else table[plain]).T
    across = find_summaries(
        by_environment, labels[1], request.kept, one_scale=False, printed=printed
    )
    usual = np.ones(table.shape[1], bool)
    usual[[summary.row for summary in across]] = False
    by_genotype = table if usual.all() else table[:, usual]
    down = find_summaries(by_genotype, labels[0], request.kept, one_scale=True, printed=printed)
    if not across and not down:
        return records

    dropped: Any = np.zeros(len(records.cells), bool)
    in_header = not layout.genotype, bool(layout.genotype and any(trait.heads))
    for side, texts, summaries, header in zip(
        sides, labels, (down, across), in_header, strict=True
    ):
        kind = "column" if header else "row"
        gone, warnings = _settled(summaries, texts, kind, printed, request)
        grid.warnings += warnings
        dropped |= np.isin(side.codes, gone)
    dropped = dropped.reshape(-1, len(trait.columns))
    if dropped.all():
        raise TrialError("nothing is left once the summaries are taken out")
    trait = replace(trait, sheet=trait.sheet.only(~dropped.all(1))).only(list(~dropped.all(0)))
    return find_records(trait, layout, request)


def _settled(
    summaries: list[Summary], labels: list[str], kind: str, printed: bool, request: Request
) -> tuple[list[int], list[str]]:
    """Those to leave out, and warnings; or else a refusal.

    A row is left out only if its label and its numbers agree. For a column, the numbers will do.
    On one of the two it is kept, unless it stands last, where summaries are printed.
    """
    gone = [s for s in summaries if s.by_numbers and (s.by_label or kind == "column")]
    last_data = max(set(range(len(labels))) - {s.row for s in summaries}, default=-1)
    early = [s for s in summaries if not printed or s.row < last_data]
    kept = [s for s in early if s not in gone and (s.by_label or s.by_numbers)]
    if doubtful := [s for s in summaries if s not in (*gone, *kept)]:
        suspects, first = [labels[s.row] for s in doubtful], doubtful[0]
        reason = "named like a summary" if first.by_label else first.reason
        raise TrialError(
            f"{listed(suspects)} may be statistics rather than data, being {reason}",
            request.drop_or_keep(f"drop_{kind}s", suspects),
        )
    said = [
        f"a {kind}, {quoted(labels[s.row])}, was left out as {s.reason} (--keep-{kind} keeps it)"
        for s in gone
    ] + [
        f"{quoted(labels[s.row])} was kept, but may be {s.reason} (--drop-{kind} leaves it out)"
        for s in kept
    ]
    return [s.row for s in gone], list(dict.fromkeys(said))
