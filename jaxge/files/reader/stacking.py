"""Several tables as one."""

import collections

import numpy as np

from jaxge.files import names
from jaxge.files.errors import MAX_CELLS, TrialError, listed, quoted
from jaxge.files.reader.cutting import TOO_MANY
from jaxge.files.reader.table import Table


def stacked(tables: list[Table], kind: str) -> Table:
    """Columns matched by name, and a last one called `kind` that names each row's part."""
    if len(tables) == 1:
        return tables[0]
    keys, parts = list(map(column_keys, tables)), [table.parts[0] for table in tables]
    levels: dict[tuple[str, int], tuple[str, ...]] = {}
    for table, own in zip(tables, keys, strict=True):
        levels |= {k: level for k, level in zip(own, table.levels, strict=True) if k not in levels}
    places = {key: j for j, key in enumerate(levels)}
    origins = np.repeat(np.arange(len(tables)), [len(table.cells) for table in tables])
    if len(origins) * len(places) > 2 * MAX_CELLS:
        raise TrialError(TOO_MANY)
    cells, start = np.full((len(origins), len(places) + 1), "", object), 0
    for table, own, part in zip(tables, keys, parts, strict=True):
        rows = slice(start, start := start + len(table.cells))
        cells[rows, [places[key] for key in own]], cells[rows, -1] = table.cells, part.name
    notes = [note for table in tables for note in table.notes if not note.startswith("sheet ")]
    return Table(
        [*levels.values(), (f"{kind} name" if (kind, 0) in places else kind,)],
        cells,
        np.concatenate([table.lines for table in tables]),
        parts,
        origins,
        (f"the {kind}s {listed(part.name for part in parts)} as one table", *notes),
        tuple(f"in {quoted(t.parts[0].name)}, {text}" for t in tables for text in t.warnings),
    )


def column_keys(table: Table) -> list[tuple[str, int]]:
    """What columns share when they hold the same thing: `Variety` and `gen` do."""
    keys = [" ".join(header.casefold().split()) for header in table.header]
    for role in (names.GENOTYPE, names.ENVIRONMENT, names.LOCATION, names.YEAR):
        for j in [j for j, key in enumerate(keys) if key[1:] and names.is_one_of(key, role)][:1]:
            keys[j] = min(role)
    seen: collections.Counter[str] = collections.Counter()
    numbered = []
    for key in keys:
        numbered.append((key, seen[key]))
        seen[key] += 1
    return numbered
