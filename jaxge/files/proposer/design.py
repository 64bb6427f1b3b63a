"""Which columns hold replicates, blocks, plots, samples and standard errors."""

import re
from dataclasses import replace

from jaxge.files import names
from jaxge.files.evidence.columns import Columns
from jaxge.files.layout import Design, Layout


def with_design(columns: Columns, layout: Layout, rest: list[int], values: list[int]) -> Layout:
    """With the columns of replicates, blocks, plots, samples and standard errors."""
    table, header = columns.table, columns.header
    places = table.columns(layout.environment)

    def is_coded(j: int) -> bool:
        """A `Range` that is Irrigated or Rainfed is no place in the field."""
        labels = columns.labels(j)
        return bool(labels[6:] or any(re.search(r"\d|^.{1,3}$", label) for label in labels))

    known = sorted({*filter(is_coded, rest), *table.columns((*layout.replicate, *layout.block))})
    blocks = [j for j in known if names.is_blocking(header[j])]
    # Of several such columns, the replicate is the coarsest.
    replicates = sorted(
        (j for j in blocks if names.mentions(header[j], names.REPLICATE)),
        key=lambda j: (not names.key(header[j]).startswith("rep"), columns.levels(j, *places)),
    )
    stems = {j: re.sub(r"(?i)[\W_]*(no|nr|id|number)\W*$", "", header[j]) for j in known}
    design = Design(
        next(iter(table.names(replicates)), None),
        tuple(table.names(blocks)),
        tuple(table.names(j for j in known if names.is_one_of(header[j], names.PLOT))),
        tuple(table.names(j for j in known if names.is_one_of(stems[j], names.SAMPLE))),
    )
    used = {*design.blocks, *design.plots, *design.samples} - set(columns.given.drop_columns)
    dropped = [name for name in layout.drop_columns if name not in used]
    layout = replace(layout, design=design, drop_columns=dropped)
    # Beside `imputed`, they are jaxge's own errors of the imputed values.
    if layout.std_error or layout.across or layout.block or "imputed" in header:
        return layout
    # A column of standard errors that does not name its trait must follow it, or have no rival.
    of = {j: names.of_standard_error(header[j]) for j in rest if j in columns.numeric}
    alone = all(of[j] is not None or names.describes_design(header[j]) for j in of)
    found = [j for j in of if of[j] in (names.key(layout.trait), names.key(header[values[0]]))] or [
        j for j in of if of[j] in ("", "mean") and (alone or j == values[0] + 1)
    ]
    return replace(layout, std_error=table.name(found[0])) if len(found) == 1 else layout
