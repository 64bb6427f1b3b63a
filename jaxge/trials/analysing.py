"""The mixed model of a labelled trial, with what else its owner knows."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from jaxge.decision.across_trials import Analysis, analyse_trial
from jaxge.files.errors import TrialError, listed, quoted
from jaxge.files.formats.grid import spelling
from jaxge.files.trial_table import TrialTable
from jaxge.methods import catalogue
from jaxge.posing.knowledge import pose

# The options of `Trial.impute` that the mixed model reads. The first hold for every trait.
OF_GENOTYPES = ("markers", "kinship", "pedigree", "predict_untested")
OF_THE_TRAIT = ("weights", "bounds", "censored", "holes")


def named_checks(given: str | Sequence[object], genotypes: Sequence[str]) -> list[str]:
    """The labels of the checks, as the trial spells them."""
    known = {spelling(label): label for label in genotypes} | {label: label for label in genotypes}
    labels = [given] if isinstance(given, str) else list(map(str, given))
    found = [known.get(label, known.get(spelling(label))) for label in labels]
    for label in (label for label, match in zip(labels, found, strict=True) if match is None):
        alike = [other for other in genotypes if other.casefold() == label.strip().casefold()]
        hint = f"did you mean {listed(alike)}?" if alike else f"they are {listed(genotypes, 20)}"
        raise TrialError(f"the check {quoted(label)} is not among the genotypes; {hint}")
    return list(dict.fromkeys(filter(None, found)))


def analysed_with(
    trial: TrialTable,
    options: dict[str, Any],
    lower_is_better: bool | None = False,
    yield_weight: float = 0.5,
    checks: Sequence[str] = (),
) -> Analysis:
    """Of the trial's usable part. The model's warnings include those about the input."""
    for unknown in options.keys() - {*OF_GENOTYPES, *OF_THE_TRAIT}:
        raise TypeError(f"the mixed model got an unexpected keyword argument {unknown!r}")
    posed = pose(trial, catalogue.DEFAULT, options, environment_kernels=False)
    usable = posed.usable()
    part = posed.subset(usable.rows, usable.columns)
    found = analyse_trial(part, lower_is_better, yield_weight, checks)
    messages = (*posed.warnings, *usable.warnings, *found.model.warnings)
    return found._replace(model=replace(found.model, warnings=messages))
