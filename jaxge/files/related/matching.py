"""Matching the labels of a further table to those of the trial."""

import collections
import os
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxge.errors import ArgumentError
from jaxge.files.errors import TrialError, counted, listed, quoted
from jaxge.files.formats.grid import spelling


def loose(label: str) -> str:
    """The same for labels that differ in case, or as R's `make.names` changes them."""
    return re.sub(r"[\W_]", ".", re.sub(r"^X(?=\d)", "", spelling(label)).casefold())


def respellings(labels: Sequence[str], given: Sequence[str]) -> tuple[dict[str, str], list[str]]:
    """The given labels that can only be one of `labels` in another spelling, and a warning."""
    sides = []
    for these, those in ((labels, given), (given, labels)):
        groups = collections.defaultdict(list)
        for label in others(these, those):
            groups[loose(label)].append(label)
        sides.append({key: group[0] for key, group in groups.items() if len(group) == 1})
    renamed = {label: spelling(sides[0][key]) for key, label in sides[1].items() if key in sides[0]}
    pairs = "; ".join(f"{quoted(a)} as {quoted(b)}" for a, b in list(renamed.items())[:4])
    said = f"{counted(len(renamed), 'label')} matched only apart from case and punctuation: {pairs}"
    return renamed, [said] * bool(renamed)


def positions(labels: Sequence[str], given: Sequence[str], kind: str) -> Int[np.ndarray, " labels"]:
    """Each label's place among the given ones, or -1."""
    places: dict[str, int] = {}
    wanted = set(map(spelling, labels))
    for k, label in enumerate(map(spelling, given)):
        if label in places and label in wanted:
            raise TrialError(f"{quoted(label)} is there twice")
        places[label] = k
    indices = np.array([places.get(spelling(label), -1) for label in labels])
    if (indices < 0).all():
        raise TrialError(
            f"no label matches one of the trial's {kind}s: these are {listed(given, 4)}, and the "
            f"trial has {listed(labels, 4)}"
        )
    return indices


def others(given: Sequence[str], labels: Sequence[str]) -> list[str]:
    """The given labels that are not among these."""
    known = set(map(spelling, labels))
    return [label for label in dict.fromkeys(given) if spelling(label) not in known]


def unmatched(labels: Sequence[str], given: Sequence[str], kind: str, what: str) -> list[str]:
    """A sentence for the labels that each side lacks."""
    lacking, spare = others(labels, given), others(given, labels)
    hint = "; --predict-untested adds them to the trial" * (kind == "genotype")
    return [
        f"counted as unrelated, because they are not in the {what}: "
        f"{counted(len(lacking), kind)}, {listed(lacking, 30)}"
    ] * bool(lacking) + [
        f"not used, because they match no {kind} of the trial: "
        f"{counted(len(spare), 'label')} of the {what}, {listed(spare, 30)}{hint}"
    ] * bool(spare)


def spread(kernel: Float[np.ndarray, "m m"], matched: np.ndarray) -> Float[np.ndarray, "n n"]:
    """Extend a kernel between the `matched` labels to all of them.

    The others are unrelated to any, and have the mean diagonal.
    """
    if matched.all():
        return kernel
    whole = np.eye(len(matched)) * np.diagonal(kernel).mean()
    whole[np.ix_(matched, matched)] = kernel
    return whole


def naming(what: str, source: Any, read: Callable[[], Any]) -> Any:
    """Call `read()`, and say in any error which table it is about."""
    try:
        return read()
    except (ArgumentError, TrialError) as error:
        name = f" {quoted(os.fspath(source))}" if isinstance(source, str | os.PathLike) else ""
        raise TrialError(f"in the {what}{name}, {error}") from None
