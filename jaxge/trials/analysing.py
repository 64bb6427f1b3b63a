"""The mixed model of a labelled trial, with what else its owner knows."""

from dataclasses import replace
from typing import Any

from jaxge.decision.across_trials import Analysis, analyse_trial
from jaxge.files.trial_table import TrialTable
from jaxge.methods import catalogue
from jaxge.posing.knowledge import pose

# The options of `Trial.impute` that the mixed model reads. The first hold for every trait.
OF_GENOTYPES = ("markers", "kinship", "pedigree", "predict_untested")
OF_THE_TRAIT = ("weights", "bounds", "censored", "holes")


def analysed_with(
    trial: TrialTable,
    options: dict[str, Any],
    lower_is_better: bool = False,
    yield_weight: float = 0.5,
) -> Analysis:
    """Of the trial's usable part. The model's warnings include those about the input."""
    for unknown in options.keys() - {*OF_GENOTYPES, *OF_THE_TRAIT}:
        raise TypeError(f"the mixed model got an unexpected keyword argument {unknown!r}")
    posed = pose(trial, catalogue.DEFAULT, options, environment_kernels=False)
    usable = posed.usable()
    found = analyse_trial(posed.subset(usable.rows, usable.columns), lower_is_better, yield_weight)
    messages = (*posed.warnings, *usable.warnings, *found.model.warnings)
    return found._replace(model=replace(found.model, warnings=messages))
