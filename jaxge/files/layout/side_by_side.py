"""Replicates that stand side by side, counted in the header."""

import collections
import re
from typing import TypeAlias

from jaxge.files.errors import TrialError, listed
from jaxge.files.layout import names
from jaxge.files.request import Request

# For each column, its texts in the rows of the header.
Heads: TypeAlias = list[tuple[str, ...]]

_COUNTED = re.compile(
    rf"(?i)(?P<stem>.*?)[\W_]*(?P<count>(?<!\d)\d\d?|(?<![a-z])(?:{names.ROMAN}|[a-h]))"
)


def without_replicates(
    heads: Heads, titles: list[str], request: Request
) -> tuple[Heads, list[str] | None]:
    """The heads less any count of replicates, and each column's replicate if there is one."""
    heads, asked = list(heads), request.across == "replicate"
    split = [replicate_of(" ".join(head), bare=asked) for head in heads]
    places = collections.Counter(parts[0] for parts in split if parts)
    counts = {parts[1].casefold().lstrip("0") for parts in split if parts}
    plain = [head for head, parts in zip(heads, split, strict=True) if not parts]
    evident = (
        request.across is None
        and request.layout is None
        and places
        and min(places.values()) > 1
        and counts & {"1", "i", "a"}
        and all(names.may_be_summary(" ".join(head)) for head in plain)
    )
    if not (asked or evident):
        _check_not_counted(heads, request)
        return heads, None
    if len(places) == 1 and evident:
        raise TrialError(
            f"the columns {listed(titles)} look like the replicates of one "
            "environment, and jaxge needs at least two environments",
            {"If they are environments": {"across": "environment"}},
        )
    seen: collections.Counter[tuple[str, ...]] = collections.Counter()
    replicates = []
    for k, parts in enumerate(split):
        twice = heads.count(heads[k]) > 1 or seen[heads[k]]
        if parts and not twice:
            heads[k] = (parts[0],)
        seen[heads[k]] += 1
        replicates.append(parts[1] if parts and not twice else str(seen[heads[k]]))
    return heads, replicates


def _check_not_counted(heads: Heads, request: Request) -> None:
    """Refuse a lower header row of 1, 2, 3 under each site: it may be replicates or years."""
    lower = [head[-1] for head in heads if len(head) > 1]
    if request.across or len(lower) < len(heads) or len(set(lower)) == len(lower):
        return
    if all(
        re.fullmatch(rf"(?i)\D{{0,12}}\d|{names.ROMAN}|[a-h]", text) and not names.is_year(text)
        for text in lower
    ):
        raise TrialError(
            f"the header's last row, {listed(dict.fromkeys(lower))}, may count replicates",
            {
                "If it does": {"across": "replicate"},
                "If each column is an environment": {"across": "environment"},
            },
        )


def replicate_of(header: str, bare: bool = False) -> tuple[str, str] | None:
    """`North Rep 2` as `North` and `2`. A `bare` number needs no word for replicate before it."""
    match = _COUNTED.fullmatch(header[:200])
    if not match:
        return None
    stem, count = match["stem"], match["count"]
    before, word = re.fullmatch(r"(?s)(.*?)[\W_]*([^\W_]*)", stem).groups()  # type: ignore[union-attr]
    if names.is_replicate_stem(word):
        return before, count
    unnamed = not stem and re.fullmatch(rf"(?i){names.ROMAN}", count)
    return (stem, count) if unnamed or (bare and stem) else None
