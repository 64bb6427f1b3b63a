"""Which columns may hold the genotypes and the environments."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from jaxge.files import names
from jaxge.files.evidence.columns import Columns
from jaxge.files.evidence.division import is_balanced
from jaxge.files.formats.numbers import is_number
from jaxge.files.layout import Layout
from jaxge.files.reader.rows import is_merged, label_columns
from jaxge.files.reader.table import Table

# The most readings that are offered, or tried.
_MOST = 6


def with_merged_cells(table: Table, given: Layout) -> Layout:
    """Filled down, if labels stand only in the first row of their groups, and none is just lost."""
    merged = lost = False
    for j in label_columns(table, given):
        if j < 2 or names.describes_design(table.header[j]):
            merged |= (own := is_merged(table.cells[:, j]))
            lost |= not own and 0 < (table.cells[:, j] == "").mean() < 1
    return replace(given, fill_down=True) if merged and not lost else given


def proposals(columns: Columns) -> list[Layout]:
    """Layouts with `genotype` and `environment`. In a wide table the header has one of them."""
    table = columns.table
    return [
        replace(
            columns.given,
            genotype=table.names(genotype),
            environment=table.names(environment),
            across="genotype" if environment and not genotype else columns.given.across,
        )
        for genotype, environment in _Search(columns).pairs()[:_MOST]
    ]


class _Search:
    """Names lead, and where they are silent, the way in which the columns identify the rows."""

    def __init__(self, columns: Columns) -> None:
        self.columns, given, table = columns, columns.given, columns.table
        self.genotype = table.columns(given.genotype, "--genotype")
        self.environment = table.columns(given.environment, "--environment")
        values = [] if given.across else columns.asked
        self.long = given.layout == "long" or (bool(values) and given.layout != "wide")
        self.wide = given.layout == "wide" and not given.across
        self.taken = {*self.genotype, *self.environment, *values}
        self.places = self._places()

    def pairs(self) -> list[tuple[list[int], list[int]]]:
        columns, given = self.columns, self.columns.given
        if given.across == "genotype" or (self.wide and self.environment and not self.genotype):
            return [([], self._keys())]
        tiers = list(self._tiers())
        if sure := tiers[0]:
            found = [(g, e) for g in self._joined(sure) for e in self._environments(g)]
            return found or [(self._joined(sure)[0], [])]
        label = self._row_label([j for tier in tiers for j in tier])
        if not (self.long or given.across or self.wide) and self._is_turned(label):
            return [([], self._keys())]
        for both in [g for g in self._joined(tiers[1]) if g[1:] and not self.long]:
            if columns.levels(*both) == columns.rows:
                return [(both, [])]
        found, best = list[tuple[list[int], list[int]]](), list[int]()
        for tier in tiers:
            least = max((columns.levels(*g) for g, _ in found), default=0) / 2
            pairs = [(g, e) for g in self._joined(tier) for e in self._environments(g)]
            pairs = [
                (g, e)
                for g, e in pairs
                if least < columns.levels(*g) < columns.levels(*g, *e) / 1.1
            ]
            found, best = [*pairs, *found], best or tier * bool(pairs or label in tier)
            # Numbers may be each trial's own, so names of weaker evidence are their rivals.
            if label in tier or any(j in columns.text for g, _ in found for j in g):
                break
        if found and (label is None or columns.part or (self.places and label not in best)):
            return found
        if label is not None:
            # A first column of plot codes makes a long table look wide.
            rest = [[j] for tier in tiers for j in tier if j in columns.text and columns.recurs(j)]
            found = [(g, e) for g in rest[:6] for e in self._environments(g) if self._cross(g, e)]
            return [*found[: _MOST - 1], ([label], [])]
        if self.places and not (self.long or given.across):
            return [([], self._keys())]
        return [([j for tier in tiers for j in tier][:1], [])]

    def _usable(self, found: list[int]) -> list[int]:
        """Those that every stacked part has, and most rows; text first."""
        columns, table = self.columns, self.columns.table
        parts = len(np.unique(table.origins))
        usable = [
            j
            for j in dict.fromkeys(found)
            if j not in self.taken and columns.labels(j) and columns.filled(j) > 0.4
            if len(np.unique(table.origins[table.cells[:, j] != ""])) == parts
        ]
        return sorted(usable, key=lambda j: j not in columns.text)

    def _named(self, *roles: frozenset[str]) -> list[int]:
        """A site of a wide table may be called E, and a trait Test, but neither has codes."""
        columns = self.columns
        plain = columns.named(names.ENVIRONMENT, names.GENOTYPE - {"g"})

        def has_codes(j: int) -> bool:
            codes = j in plain or columns.is_whole(j) or not all(map(is_number, columns.labels(j)))
            return j < 2 or j in columns.text or (codes and columns.recurs(j))

        return self._usable(list(filter(has_codes, columns.named(*roles))))

    def _places(self) -> list[int]:
        """The columns that are named as environments, locations, years and trials."""
        columns = self.columns
        sites = self._named(names.ENVIRONMENT) + self._named(names.LOCATION)
        longer = self._usable(columns.mentioning(names.ENVIRONMENT, names.LOCATION))
        sites = sites or sorted(longer, key=lambda j: -columns.levels(j))[:1]
        years = self._named(names.YEAR) or self._usable(
            [j for j in columns.mentioning(names.YEAR) if columns.is_years(j)]
        )
        trials = self._named(names.TRIAL)
        trials = trials or self._usable(columns.mentioning(names.TRIAL))[: not sites]
        areas = sorted(self._named(names.AREA), key=lambda j: -columns.levels(j))
        return [*(sites or areas[:1]), *years, *trials, *(areas if sites else areas[1:])]

    def _tiers(self) -> Iterator[list[int]]:
        """The columns that may name genotypes, from the surest evidence to the weakest."""
        columns, seen = self.columns, {*self.places, *self.columns.part}
        if self.genotype:
            yield self.genotype
            return
        if sure := self._named(names.GENOTYPE):
            yield [j for j in sure if j in columns.text] or sure
            return
        yield []
        text = [j for j in columns.text if not (columns.is_plot(j) or columns.is_dates(j))]
        most = max((columns.levels(j) for j in {*text} - seen if columns.recurs(j)), default=0)
        # In a variety trial the genotypes may be called treatments, but then they are not few.
        seen |= {j for j in columns.named(names.TREATMENT) if 5 * columns.levels(j) <= most}
        whole = [j for j in list(columns.numeric)[:6] if columns.is_whole(j) and columns.recurs(j)]
        whole = [j for j in whole if not (columns.is_plot(j) or columns.is_years(j))]
        for tier in (
            self._named(names.LINE) + columns.mentioning(*names.GENOTYPES),
            [j for j in text if names.like_genotypes(columns.labels(j)[:20]) > 0.8],
            self._named(names.ENTRY),
            self._named(names.TREATMENT),
            text,
            [j for j in whole if self._is_factor(j, self.places)],
        ):
            yield [j for j in self._usable(tier) if j not in seen and columns.filled(j) > 0.7]
            seen |= set(tier)

    def _joined(self, tier: list[int]) -> list[list[int]]:
        """The distinct ones among these, each with any column that completes its names."""
        columns, places = self.columns, self.environment or self.places
        if self.genotype:
            return [self.genotype]
        # A strain that is crossed with the genotypes is a pathogen's.
        parts = self._usable(columns.mentioning(names.LINE, names.ANCESTRY - {"strain"}))
        found: list[list[int]] = []
        # A flag, such as that of the checks, is no rival to a column of names.
        for j in ([j for j in tier if columns.levels(j) > 3] or tier)[:8]:
            joined = [j]
            for k in parts[:8]:
                cells = columns.levels(j, k, *places)
                splits = cells > 1.2 * max(columns.levels(j, *places), columns.levels(k, *places))
                parents = all(names.mentions(columns.header[i], names.PARENT) for i in (j, k))
                family = not places and "family" in names.words(columns.header[k])
                recurs = parents or family or cells > 1.5 * columns.levels(j, k)
                joined = sorted([j, k]) if splits and recurs and k not in places else joined
            found.append(joined)
        return self._distinct(found)

    def _distinct(self, found: list[list[int]]) -> list[list[int]]:
        """Without those that only spell an earlier one's groups in another way."""
        levels, kept = self.columns.levels, list[list[int]]()
        for each in found:
            if not any(levels(*each) == levels(*other) == levels(*each, *other) for other in kept):
                kept.append(each)
        return kept

    def _environments(self, genotype: list[int]) -> list[list[int]]:
        """The named places together, or else each column that is crossed with the genotypes."""
        columns = self.columns
        if self.environment or self.wide:
            return [self.environment] * bool(self.environment)
        if columns.levels(*genotype) == columns.rows and len(columns.numeric) > 1 and not self.long:
            return []
        if (named := self._together(genotype)) and columns.levels(*named) > 1:
            return [named]
        if columns.part and not self._is_shared(genotype):
            return []
        plots = [*genotype, *columns.named(names.REPLICATE)]

        others = [
            j
            for j in self._usable([*columns.text, *list(columns.numeric)[:30]])
            if columns.recurs(j) and not (columns.is_plot(j) or columns.is_dates(j))
            if columns.filled(j) > 0.9
            and columns.levels(j, *genotype) > 1.2 * columns.levels(*genotype)
        ]
        labels = [j for j in others if j in columns.text or columns.is_years(j)]
        # One must be laid out by a design, or tell a genotype's rows apart. Any label is its rival.
        sure = [
            j
            for j in labels
            if columns.levels(*plots) < 0.85 * columns.rows <= columns.levels(j, *plots)
        ]
        sure += [j for j in others if self._is_factor(j, genotype)]
        crossed = [[j] for j in dict.fromkeys([*sure, *labels]) if sure]
        if columns.part in crossed and all(columns.within(j, columns.part) for (j,) in crossed):
            return crossed[:1]
        return self._distinct(crossed) or [named] * (bool(named) and self.long)

    def _is_shared(self, genotype: list[int]) -> bool:
        """Whether stacked parts give a genotype values in the same columns, as wide ones do not."""
        rows, cells = self.columns.table.joint(genotype), self.columns.table.cells
        values = [j for j in self.columns.numeric if not self.columns.is_plot(j)]
        return any(np.bincount(rows, cells[:, j] != "").max() > 1 for j in values)

    def _together(self, genotype: list[int]) -> list[int]:
        """The fewest of the named places that divide the rows as all of them do."""
        columns, found = self.columns, list[int]()
        treatments = [j for j in self._named(names.TREATMENT) if columns.filled(j) == 1]
        outright = columns.named(names.ENVIRONMENT)
        for j in [j for j in (*self.places, *treatments) if j not in genotype]:
            name, times = columns.header[j], columns.levels(j, *found) / columns.levels(*found)
            # A genotype has its own place of origin, and its own year of release.
            own = times > 1 and columns.within(j, genotype) and columns.recurs(genotype[0])
            if (found and times == 1) or (own and names.key(name) != "year"):
                continue
            if j in treatments:
                found += [j] * (times <= 6)
            elif found and names.is_one_of(name, names.TRIAL, names.AREA):
                nested = all(columns.within(k, [j]) for k in found)
                divides = not columns.within(j, [*genotype, *found])
                found += [j] * ((divides or (nested and not outright)) and columns.filled(j) == 1)
            else:
                # A few slips in a column of locations do not split a column of environments.
                found += [j] * (not (outright and found) or times > 1.2)
        # A place that follows from a finer one adds nothing to its label.
        for j in list(found):
            if (rest := [k for k in found if k != j]) and columns.levels(j) > 1:
                found = rest if columns.within(j, rest) else found
        return sorted(found, key=lambda j: names.is_one_of(columns.header[j], names.YEAR))

    def _is_factor(self, j: int, others: list[int]) -> bool:
        """Whether the numbers in a column are laid out by a design, and not measured."""
        columns, table = self.columns, self.columns.table
        codes = table.codes(j)[0]
        in_runs = int(np.count_nonzero(np.diff(codes))) < columns.levels(j) <= columns.rows / 3
        return in_runs or is_balanced(codes, table.joint(others), 0 * codes)

    def _cross(self, genotype: list[int], environment: list[int]) -> bool:
        columns = self.columns
        most = max(columns.levels(*genotype), columns.levels(*environment))
        crossed = columns.levels(*genotype, *environment) > max(columns.rows / 5, 2 * most - 1)
        return crossed and most > 3 and len(columns.numeric) < 12 and not self.wide

    def _row_label(self, likeliest: list[int]) -> int | None:
        """The column that names the rows of a wide table."""
        columns = self.columns
        first = [j for j in columns.free[:1] if columns.is_whole(j) and j not in self.places]
        beside = [*columns.part, *columns.named(names.REPLICATE)]
        beside += columns.table.columns(columns.given.replicate)
        found = [*likeliest, *(j for j in columns.free[:1] if j in columns.text or j in first)]
        labels = [
            j for j in self._usable(found) if columns.levels(j, *beside) >= 0.85 * columns.rows
        ]
        return labels[0] if labels and not self.long and len(columns.numeric) > 1 else None

    def _is_turned(self, label: int | None) -> bool:
        """Whether the header holds the genotypes."""
        columns = self.columns
        heads = [columns.header[j] for j in columns.numeric if j not in (label, *self.places)][:50]
        rows = [] if label is None else columns.labels(label)[:50]
        if label is not None and names.mentions(columns.title(label), names.GENOTYPE, names.LINE):
            return False
        against = names.like_places(heads) + names.like_genotypes(rows)
        likely = max(names.like_places(rows), names.like_genotypes(heads)) > 0.8
        return len(heads) > 1 and (label in self.places or (likely and against < 0.2))

    def _keys(self) -> list[int]:
        """The columns that name each row's environment, where the header holds the genotypes."""
        columns, keys = self.columns, list[int]()
        if self.environment:
            return self.environment
        text = [j for j in columns.text if not columns.is_plot(j) and columns.filled(j) > 0.9]
        for j in (*self.places, *text, *filter(columns.is_years, columns.free[:4])):
            keys += [j] * (not columns.within(j, keys))
        return sorted(keys or columns.free[:1], key=columns.is_years)
