"""Random trials, written in each layout with random words."""

import csv
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd

KNOWN = {
    "genotype": ["genotype", "Variety", "GEN", "Hybrid name", "Pedigree", "cultivar"],
    "site": ["location", "Site", "ENV", "Test location", "loc"],
    "year": ["year", "Season", "Harvest year"],
    "rep": ["rep", "Block", "Rep no."],
    "trait": ["yield", "Grain yield (t/ha)"],
    "mean": ["Mean", "Average", "Trial mean"],
    "lsd": ["LSD 5%", "SED"],
    "rank": ["Rank"],
}


class Writer:
    """One trial of sites and years. Each layout returns rows, or the bytes of a file."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        n, sites, years = rng.integers(6, 25), rng.integers(3, 6), rng.integers(2, 4)
        numbered = rng.random() < 0.3
        self.genotypes = [f"L{k + 1:02}" for k in range(n)] if numbered else self.words(n)
        self.sites, self.years = self.words(sites), [str(2015 + k) for k in range(years)]
        self.places = [(site, year) for site in self.sites for year in self.years]
        self.labels = [" ".join(place) for place in self.places]
        size, self.digits = [(4000, 0), (60, 1), (4, 2), (100, 0)][rng.integers(4)]
        p = len(self.places)
        effects = rng.normal(0, 0.15, p) + rng.normal(0, 0.07, (n, 1)) + rng.normal(0, 0.05, (n, p))
        self.table = (size * np.exp(effects)).round(self.digits)
        self.table[rng.integers(n, size=4), rng.integers(p, size=4)] = np.nan
        self.step = 10.0**-self.digits * rng.integers(1, 30, self.table.shape)
        self.name = {
            role: rng.choice(known) if rng.random() < 0.7 else self.words(1)[0]
            for role, known in KNOWN.items()
        }

    def words(self, count):
        syllables = [a + b for a in "bdfklmnprstvz" for b in "aeiouéø"]
        made = set()
        while len(made) < count:
            made.add("".join(self.rng.choice(syllables, self.rng.integers(3, 5))).title())
        return [str(word) for word in self.rng.permutation(sorted(made))]

    def text(self, value):
        return "" if np.isnan(value) else f"{value:.{self.digits}f}"

    def header(self, *roles):
        return [self.name.get(role, role) for role in roles]

    def cells(self):
        for j, i in np.argwhere(~np.isnan(self.table.T)):
            yield i, j, self.genotypes[i], self.table[i, j]

    def three_plots(self, i, j):
        return [self.text(self.table[i, j] + k * self.step[i, j]) for k in (-1, 0, 1)]

    def wide(self):
        rows = [
            [g, *map(self.text, row)] for g, row in zip(self.genotypes, self.table, strict=True)
        ]
        return [self.header("genotype", *self.labels), *rows]

    def long(self):
        rows = [[g, self.labels[j], self.text(y)] for _, j, g, y in self.cells()]
        return [self.header("genotype", "site", "trait"), *rows]

    def site_and_year(self):
        rows = [[*self.places[j][::-1], g, self.text(y)] for _, j, g, y in self.cells()]
        return [self.header("year", "site", "genotype", "trait"), *rows]

    def plots(self):
        rows = [
            [self.labels[j], k + 1, g, y]
            for i, j, g, _ in self.cells()
            for k, y in enumerate(self.three_plots(i, j))
        ]
        return [self.header("site", "rep", "genotype", "trait"), *rows]

    def pasted_twice(self):
        rows = self.plots()
        return rows + rows[1:11]

    def no_header(self):
        return self.wide()[1:]

    def long_without_header(self):
        return self.long()[1:]

    def entries_renumbered(self):
        entries = np.argsort(self.rng.random(self.table.shape), 0) + 1
        rows = [[entries[i, j], g, self.labels[j], self.text(y)] for i, j, g, y in self.cells()]
        return [self.header("entry", "genotype", "site", "trait"), *rows]

    def two_trials_a_site(self):
        trials = self.words(len(self.places))
        rows = [[g, self.places[j][0], trials[j], self.text(y)] for _, j, g, y in self.cells()]
        return [self.header("genotype", "site", self.words(1)[0], "trait"), *rows]

    def summary_columns(self):
        means = np.nanmean(self.table, 1)
        extra = zip(
            map(self.text, means), pd.Series(-means).rank(method="min").astype(int), strict=True
        )
        return [
            [*row, *more]
            for row, more in zip(self.wide(), [self.header("mean", "rank"), *extra], strict=True)
        ]

    def summary_rows(self):
        means = np.nanmean(self.table, 0)
        lsd = means * self.rng.uniform(0.04, 0.12, len(means))
        rows = [
            [self.name[role], *map(self.text, figures)]
            for role, figures in (("mean", means), ("lsd", lsd))
        ]
        return self.wide() + rows[self.rng.integers(2) :]

    def means_of_some_columns(self):
        cube = self.table.reshape(len(self.genotypes), len(self.sites), -1)
        means = np.ma.masked_invalid(cube).mean(self.rng.integers(1, 3)).filled(np.nan)
        extra = [self.words(means.shape[1]), *(map(self.text, row) for row in means)]
        return [[*row, *more] for row, more in zip(self.wide(), extra, strict=True)]

    def transposed(self):
        rows = [list(row) for row in zip(*self.wide(), strict=True)]
        rows[0][0] = f"{self.name['site']} \\ {self.name['genotype']}"
        return rows

    def wide_with_year(self):
        cube = self.table.reshape(len(self.genotypes), len(self.sites), -1)
        rows = [
            [g, year, *map(self.text, cube[i, :, k])]
            for i, g in enumerate(self.genotypes)
            for k, year in enumerate(self.years)
        ]
        return [self.header("genotype", "year", *self.sites), *rows]

    def years_across(self):
        cube = self.table.reshape(len(self.genotypes), len(self.sites), -1)
        rows = [
            [g, site, *map(self.text, cube[i, k])]
            for i, g in enumerate(self.genotypes)
            for k, site in enumerate(self.sites)
        ]
        return [self.header("genotype", "site", *self.years), *rows]

    def two_header_rows(self):
        merged, above = self.rng.random(2) < 0.5
        upper = [site if not merged or year == self.years[0] else "" for site, year in self.places]
        corners = [self.name["genotype"], ""][:: 1 if above else -1]
        return [[corners[0], *upper], [corners[1], *(y for _, y in self.places)], *self.wide()[1:]]

    def replicates_across(self):
        stem = self.rng.choice(["R", "Rep ", "Block ", self.words(1)[0]])
        rows = [[g, self.labels[j], *self.three_plots(i, j)] for i, j, g, _ in self.cells()]
        return [self.header("genotype", "site", *(f"{stem}{k}" for k in (1, 2, 3))), *rows]

    def replicates_under_sites(self):
        header = [f"{label} R{k}" for label in self.labels for k in (1, 2, 3)]
        rows = [
            [g, *(y for j in range(len(self.labels)) for y in self.three_plots(i, j))]
            for i, g in enumerate(self.genotypes)
        ]
        return [self.header("genotype", *header), *rows]

    def marked(self):
        header, *rows = self.wide()
        marks = ["", "", " a", " ab", " b", "*", "**"]
        return [
            header,
            *([g, *(y and y + self.rng.choice(marks) for y in row)] for g, *row in rows),
        ]

    def merged_labels(self):
        header, *rows = self.long()
        below = [
            ["" if row[1] == last[1] else row[1], row[0], row[2]]
            for last, row in zip([header, *rows], rows, strict=False)
        ]
        return [self.header("site", "genotype", "trait"), *below]

    def two_parents(self):
        """The genotypes become crosses, in a factorial of their names."""
        self.genotypes = [f"{self.genotypes[k // 3]} T{k % 3}" for k in range(len(self.genotypes))]
        rows = [[*g.split(), self.labels[j], self.text(y)] for _, j, g, y in self.cells()]
        parents = ["Female", "Male"] if self.rng.random() < 0.7 else self.words(2)
        return [self.header(*parents, "site", "trait"), *rows]

    def numeric_treatment(self):
        doses = dict(zip(self.years, [0, 62.5, 125], strict=False))
        rows = [
            [self.places[j][0], k + 1, g, doses[self.places[j][1]], y]
            for i, j, g, _ in self.cells()
            for k, y in enumerate(self.three_plots(i, j))
        ]
        return [self.header("site", "rep", "genotype", self.words(1)[0], "trait"), *rows]

    def lines_under_the_header(self):
        header, *rows = self.site_and_year()
        return [header, ["", "", "", "t/ha"], ["sown", "where", "who", "weighed"], *rows]

    def genotypes_across(self):
        rows = [
            [*place, *map(self.text, y)] for place, y in zip(self.places, self.table.T, strict=True)
        ]
        return [self.header("site", "year", *self.genotypes), *rows]

    def traits_in_rows(self):
        header, *rows = self.long()
        other = [[*row[:2], "height", f"{self.rng.normal(90, 9):.1f}"] for row in rows]
        rows = [[*row[:2], self.name["trait"], row[2]] for row in rows]
        return [[*header[:2], "trait", "value"], *rows, *other]

    def written(self, layout):
        """The file, with columns that mean nothing among its own, and the flags to type."""
        rows = getattr(self, layout)()
        if layout not in LONG:
            wide = layout in ("wide", "summary_rows", "summary_columns", "marked")
            return self.saved(self._with_extras(rows, True) if wide else rows), ""
        return self.saved(self._with_extras(rows, False)), f"--trait '{self.name['trait']}'"

    def _with_extras(self, rows, wide):
        (header, *body), rng = rows, self.rng
        count = len(body)
        extras = {
            "Notes": rng.choice(["", "", "", "", "birds", "flooded"], count),
            "id": rng.permutation(count) + 30_000,
            "check": [("yes" if self.genotypes[0] in row else "no") for row in body],
        }
        if not wide:
            extras |= {
                "lodging": rng.integers(1, 6, count),
                "moisture": rng.normal(14, 2, count).round(1),
                "rust": rng.choice(["R", "MR", "S"], count),
                "flowered": [f"2021-06-{day:02}" for day in rng.integers(1, 9, count)],
                "plot": np.arange(count) + 101,
            }
        for name in rng.choice(list(extras), rng.integers(4), replace=False):
            at = rng.integers(1, len(header) + 1)
            called = self.words(1)[0] if rng.random() < 0.3 and name != "id" else name
            columns = zip([header, *body], [called, *extras[name]], strict=True)
            header, *body = ([*row[:at], cell, *row[at:]] for row, cell in columns)
        return [header, *body]

    def _by_environment(self):
        for j, label in enumerate(self.labels):
            rows = [[g, y] for _, k, g, y in self.cells() if k == j]
            yield label, [self.header("genotype", "trait"), *rows]

    def sheet_for_each(self):
        book, data = openpyxl.Workbook(write_only=True), io.BytesIO()
        for label, rows in self._by_environment():
            sheet = book.create_sheet(label)
            for row in rows:
                sheet.append(row)
        book.save(data)
        return data.getvalue()

    def zipped_file_for_each(self):
        data = io.BytesIO()
        with zipfile.ZipFile(data, "w") as archive:
            archive.writestr("README.txt", "Yields, by site, by year.")
            for label, (header, *rows) in self._by_environment():
                archive.writestr(
                    f"trial/{label}.csv",
                    self.saved([header, *([g, self.text(y)] for g, y in rows)]),
                )
        return data.getvalue()

    def saved(self, rows):
        if isinstance(rows, bytes):
            return rows
        text = io.StringIO()
        csv.writer(text, delimiter=self.rng.choice([",", ";", "\t"])).writerows(rows)
        return text.getvalue().encode()

    def is_right(self, trial):
        """The same genotypes and columns of values, whatever the environments are called."""
        if (
            sorted(trial.genotypes) != sorted(self.genotypes)
            or trial.values.shape != self.table.shape
        ):
            return False
        actual = trial.to_frame().loc[self.genotypes].fillna(0).to_numpy().round(6)
        return sorted(map(tuple, actual.T)) == sorted(
            map(tuple, np.nan_to_num(self.table.T).round(6))
        )


LONG = """long site_and_year plots entries_renumbered two_trials_a_site two_parents
numeric_treatment traits_in_rows""".split()  # noqa: SIM905
LAYOUTS = LONG + (
    """wide pasted_twice no_header long_without_header summary_columns summary_rows
means_of_some_columns transposed wide_with_year years_across two_header_rows replicates_across
replicates_under_sites marked merged_labels lines_under_the_header genotypes_across sheet_for_each
zipped_file_for_each""".split()  # noqa: SIM905
)
