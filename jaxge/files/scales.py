"""What a trait's name and values say of it: the range that it has, and which end is the better."""

import re

import numpy as np
from jaxtyping import Float

from jaxge.files import names
from jaxge.files.errors import TrialError, quoted

# The usual scales of scores, narrowest first.
_SCORES = ((1, 5), (0, 5), (1, 9), (0, 9), (1, 10), (0, 10))
_PERCENTAGE = re.compile(r"%|percent|porcent|pourcent|prozent|pct|incidence", re.IGNORECASE)
_SCORE = re.compile(r"score|rating|scale|bonitur|\bnot[ae]\b", re.IGNORECASE)
# A count has no top, and nor has a percentage of something else.
_OPEN = names.word_set("count number relative check checks")
_STATED = re.compile(r"(?<![\d.])([01]) ?(?:-|_|to) ?(5|9|10|100)(?![\d.])")
# What harms a crop; words for an amount of harm; and words that turn the scale round.
_HARM = names.word_set(
    "disease rust blight mildew smut blast blotch spot rot wilt scab septoria fusarium fhb virus "
    "mosaic bydv anthracnose canker pest borer aphid nematode weevil lodging lodged lodge lodg "
    "shattering shatter sprouting winterkill chlorosis breakage ferrugem roya rouille rost mehltau "
    "doenca enfermedad maladie krankheit acame acamamento verse lager "
    "scn cyst gall"
)
_AMOUNT = names.word_set(
    "severity severidade severidad sev incidence incidencia infection infected diseased lesion "
    "audpc audps damage damaged injury mortality loss susceptibility don deoxynivalenol aflatoxin "
    "mycotoxin fumonisin befall"
)
_TURNED = names.word_set(
    "resistance resistant tolerance tolerant resistencia resistenz free healthy survival control "
    "reduction efficacy no non not without"
)
_YIELD = names.word_set("yield yld ertrag rendimiento rendimento rendement produtividade")


def speaks_of_harm(trait: str) -> bool:
    """Whether the name is that of a disease or of damage, and not of a yield in spite of it."""
    of_yield = names.mentions(trait, _YIELD) and "loss" not in names.words(trait)
    return names.mentions(trait, _HARM, _AMOUNT) and not of_yield


def lower_is_better(trait: str) -> bool | None:
    """By the name; None if that leaves it open, as scores of a disease run either way."""
    if not speaks_of_harm(trait):
        return False
    measured = names.mentions(trait, _AMOUNT) or _PERCENTAGE.search(trait)
    return True if measured and not names.mentions(trait, _TURNED) else None


def direction(trait: str, given: bool | None) -> bool:
    """Whether lower is better: as given, or else by the name, or else a question."""
    if (found := lower_is_better(trait) if given is None else given) is None:
        raise TrialError(
            f"{quoted(trait)} speaks of disease or damage, whose scales run either way. Say which "
            "end is better with --lower-is-better or --higher-is-better; in Python, lower_is_better"
        )
    return found


def evident_range(trait: str, values: Float[np.ndarray, " values"]) -> tuple[str, float, float]:
    """What the values are, and their least and greatest possible; "" if they have no upper end.

    An upper end must be shown by the name, or by values that pile up on it. That a yield happens to
    stay below 10 or 100 shows nothing.
    """
    least, most = values.min(), values.max()
    if least < 0:
        return "", -np.inf, np.inf
    stated = _STATED.search(trait)
    if stated and int(stated[1]) <= least and most <= int(stated[2]):
        return "scores", int(stated[1]), int(stated[2])
    if names.mentions(trait, _OPEN):
        return "", 0, np.inf
    piled = (values == most).sum() > max(
        1, 2 * (values == values[values < most].max(initial=0)).sum()
    )
    if most <= 100 and (_PERCENTAGE.search(trait) or (most == 100 and piled)):
        return "percentages", 0, 100
    if most == 1 and piled:
        return "proportions", 0, 1
    stepped = not (values % 0.5).any()
    named = _SCORE.search(trait) or (stepped and speaks_of_harm(trait))
    for lower, upper in _SCORES:
        spanned = stepped and least <= lower + 1 and (values == upper).sum() > 1
        if lower <= least and most <= upper and (named or spanned):
            return "scores", lower, upper
    return (
        ("percentages", 0, 100)
        if most <= 100 and "severity" in names.words(trait)
        else ("", 0, np.inf)
    )
