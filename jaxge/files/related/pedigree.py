"""Pedigrees: columns of a genotype and its parents, or crosses in Purdy's notation."""

import collections
import graphlib
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxge.files import names
from jaxge.files.errors import TrialError, listed, quoted
from jaxge.files.formats import numbers
from jaxge.files.formats.grid import spelling
from jaxge.files.related.described import Described
from jaxge.files.related.matching import loose, respellings

# A bound on memory: the relationship matrix of this many takes 1.8 GB.
MOST_ANCESTORS = 15_000
_UNKNOWN = re.compile(
    r"0+([.,]0*)?|-(1|9+)|unk(nown|n)?\.?|unbekannt|inconnu|desconocido|desconhecido|\?+", re.I
)
_PARENT = re.compile(
    r"(sire|dam|mother|father|mum|mom|dad|pat|mat|madre|padre|mae|pai|mere|pere|mutter|vater"
    r"|(female|male|seed|pollen|maternal|paternal)(parent)?|(parent|par|p)[12ab])(id|name|line)?"
)
_CROSS = re.compile(r"/(\d\d?)/|//|/| [xX] |\u00d7|[(\[]|[)\]]")
Parents = dict[str, tuple[str, ...]]


class Pedigree(NamedTuple):
    """Each one's known parents. `labels` are in the trial, or else have no offspring."""

    labels: list[str]
    parents: Parents
    warnings: list[str]

    def among(self, labels: Sequence[str]) -> Float[np.ndarray, "n n"]:
        """The numerator relationship matrix, by the tabular method.

        With parents before their offspring, and s and d the parents of k,

            A[k, j] = (A[s, j] + A[d, j]) / 2 for each earlier j,  A[k, k] = 1 + A[s, d] / 2

        An unknown parent adds nothing.
        """
        needed, waiting = {}, list(map(spelling, labels))
        while waiting:
            if (name := waiting.pop()) not in needed:
                needed[name] = self.parents.get(name, ())
                waiting += needed[name]
        if len(needed) > MOST_ANCESTORS:
            raise TrialError(
                f"the genotypes and their ancestors number {len(needed):,}, and the limit is "
                f"{MOST_ANCESTORS:,}; leave out the oldest generations"
            )
        try:
            order = graphlib.TopologicalSorter(needed).static_order()
            place = {name: k for k, name in enumerate(order)}
        except graphlib.CycleError as error:
            circle = error.args[1]
            raise TrialError(f"{quoted(circle[0])} is its own ancestor: {listed(circle)}") from None
        a = np.zeros((len(place), len(place)))
        for name, k in place.items():
            parents = [place[parent] for parent in needed[name]]
            a[k, :k] = a[:k, k] = a[parents, :k].sum(0) / 2
            a[k, k] = 1 + (a[tuple(parents)] / 2 if len(parents) == 2 else 0)
        rows = [place[spelling(label)] for label in labels]
        return a[np.ix_(rows, rows)]


def pedigree(table: Described, genotypes: Sequence[str]) -> Pedigree:
    """From lines of a genotype and its two parents, or its cross."""
    grown = set(map(spelling, genotypes))
    lines, warnings = _lines(table, genotypes)

    def is_known(label: str) -> bool:
        return label in grown or not (numbers.is_missing(label) or _UNKNOWN.fullmatch(label))

    if len(lines[0]) == 2:
        lines, plain = _from_crosses([line for line in lines if is_known(line[0])])
        if unclear := [name for name, cross in plain if is_known(cross) and cross != name]:
            warnings.append(f"no cross is given for {listed(unclear)}, so the parents are unknown")
    renamed, said = respellings(genotypes, [label for line in lines for label in line])
    parents: Parents = {}
    for name, *both in ([renamed.get(label, label) for label in line] for line in lines):
        known = tuple(sorted(filter(is_known, both)))
        if not name and known:
            raise TrialError(f"the offspring of {listed(known)} has no name")
        if name and parents.setdefault(name, known) != known:
            raise TrialError(
                f"{quoted(name)} is there twice, with other parents; the columns must be the "
                "genotype and then its two parents"
            )
    ancestors = dict.fromkeys(parent for known in parents.values() for parent in known)
    every = list(dict.fromkeys([*parents, *ancestors]))
    warnings += said + _suspect_parents(parents, grown) + names.lookalikes("labels", every)
    return Pedigree([n for n in every if n in grown or n not in ancestors], parents, warnings)


def _lines(table: Described, genotypes: Sequence[str]) -> tuple[list[list[str]], list[str]]:
    """Each genotype with its parents or its cross, and a warning if their columns are a guess."""
    whole, wanted = table.without_header(), {*genotypes, *map(loose, genotypes)}
    columns = [whole.rows, *map(whole.column, range(len(whole.columns)))]
    # Beside blanks, pandas writes whole numbers with a point.
    columns = [
        [spelling(t if t in wanted else re.sub(r"^(\d+)\.0$", r"\1", t)) for t in column]
        for column in columns
    ]
    head = [column[0] for column in columns]
    below = {label for column in columns for label in column[1:]}
    named = [j for j, name in enumerate(head) if _PARENT.fullmatch(names.key(name))]
    named = [j for j in named if head[j] not in below]
    if len(named) > 2:
        named = [j for j in named if not names.key(head[j]).endswith("id")]
    headed = len(named) == 2 or not (
        any(t in below or loose(t) in wanted or _UNKNOWN.fullmatch(t) for t in head if t)
    )
    columns = [column[headed:] for column in columns]
    if headed and not head[0] and len(head) > 3:  # R's row names
        columns[0] = [""] * len(columns[0])
    # Of two equal columns, as in PLINK's files, the first is the family.
    own = max(
        (j for j in range(len(head) - (len(named) != 2)) if len(named) != 2 or j not in named),
        key=lambda j: (len(wanted & set(map(loose, columns[j]))), columns[j] == columns[0] and j),
    )
    if len(head) == 3 and head[0] and len(named) != 2:
        own = 0
    others = [j for j in range(len(head)) if j != own]
    crosses = [j for j in others if np.mean([bool(_CROSS.search(t)) for t in columns[j]]) > 0.3]
    crosses = [j for j in crosses if not all(re.fullmatch(r"[\d/ :]*", t) for t in columns[j])]
    called = [j for j in crosses if names.mentions(head[j], names.ANCESTRY)]
    if len(named) == 2:
        chosen = named
    elif called or (crosses and own == len(head) - 2):
        chosen = called[:1] or crosses[-1:]
    elif own + 2 < len(head):
        chosen = [own + 1, own + 2]
    else:
        raise TrialError(
            "a pedigree needs the genotype and then its two parents, or its cross as A/B; the "
            f"first line has {listed(head)}"
        )
    # The parents may be given by the numbers of another column than the trial's names.
    parents = {label for j in chosen for label in columns[j]}
    key = max(
        (own, *set(others) - set(chosen)), key=lambda j: len(parents & set(columns[j]) - {""})
    )
    if (
        len(chosen) == 2
        and not parents & set(columns[own])
        and len(set(columns[key])) == len(columns[key])
    ):
        name_of = dict(zip(columns[key], columns[own], strict=True))
        for j in chosen:
            columns[j] = [name_of.get(label, label) if label else "" for label in columns[j]]
    guess = (
        f"the parents were taken from columns {own + 2} and {own + 3} of {len(head)}; if they are "
        "others, head those 'female' and 'male'"
    )
    guessed = len(chosen) == 2 and len(named) != 2 and own + 3 < len(head)
    lines = zip(*(columns[j] for j in (own, *chosen)), strict=True)
    return list(map(list, lines)), [guess] * guessed


def _from_crosses(lines: list[list[str]]) -> tuple[list[list[str]], list[list[str]]]:
    """Lines of parents, also for the crosses within crosses; and the lines that have no cross."""
    plain = [line for line in lines if not _sides(line[1])]
    found, waiting, inner = [], list(lines), set()
    while waiting:
        name, cross = waiting.pop()
        found.append([name, *(sides := _sides(cross))])
        new = {side for side in sides if side not in inner and _sides(side)}
        inner |= new
        waiting += [[side, side] for side in sorted(new)]
    return found[::-1], plain


def _sides(cross: str) -> list[str]:
    """The two parents of the last cross: `/` comes first, then `//`, `/3/` and so on.

    `A*2/B` is the backcross of A/B to A. A text that is no cross has no sides.
    """
    depth, marks = 0, []
    for mark in _CROSS.finditer(cross):
        depth += (mark[0] in "([") - (mark[0] in ")]")
        if not depth and mark[0] not in ")]":
            marks.append((int(mark[1] or len(mark[0].strip())), mark))
    if not marks or numbers.is_missing(cross):
        bracketed = re.fullmatch(r"[(\[](.*)[)\]]", cross)
        return _sides(bracketed[1]) if bracketed else []
    last = [mark for order, mark in marks if order == max(order for order, _ in marks)]
    if len(last) > 1:
        raise TrialError(
            f"{quoted(cross)} does not show which cross came last; write it as A/B//C, or split it "
            "into columns of parents"
        )
    left, right = cross[: last[0].start()].strip(), cross[last[0].end() :].strip()
    back = re.fullmatch(r"(?P<parent>.+?) ?\*(?P<doses>\d)", left)
    if back := back or re.fullmatch(r"(?P<doses>\d)\* ?(?P<parent>.+)", right):
        recurrent, donor = back["parent"], right if back.string == left else left
        for _ in range(int(back["doses"]) - 1):
            donor = f"({recurrent})/({donor})"
        left, right = recurrent, donor
    return [_unbracketed(left), _unbracketed(right)]


def _unbracketed(text: str) -> str:
    depths = np.cumsum([(c in "([") - (c in ")]") for c in text])
    whole = len(text) > 2 and depths[:-1].min() > 0 and not depths[-1]
    return _unbracketed(text[1:-1].strip()) if whole else text


def _suspect_parents(parents: Parents, grown: set[str]) -> list[str]:
    """A warning of a parent without a line of its own that most of the oldest generation share."""
    oldest = [set(both) for both in parents.values() if not any(p in parents for p in both)]
    counts = collections.Counter(parent for both in oldest for parent in both - grown)
    return [
        f"{quoted(parent)} was taken as a parent, of {count} of the {len(oldest)} in the oldest "
        "generation, which makes them related; if it stands for an unknown parent, write 0"
        for parent, count in counts.most_common(1)
        if count > max(3, len(oldest) / 2)
    ]
