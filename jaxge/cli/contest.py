"""Several methods set up on one trial, for `compare` and `simulate`."""

from collections.abc import Callable
from typing import Any

from jaxge.cli.messages import say, warn
from jaxge.files.trial_table import TrialTable
from jaxge.methods import catalogue
from jaxge.posing.diagnosis import usable_part
from jaxge.posing.knowledge import pose


def contestants(
    trial: TrialTable,
    chosen: dict[str, tuple[str, dict[str, Any]]],
    knowledge: dict[str, Any],
    scale: bool = True,
) -> tuple[TrialTable, dict[str, Callable[..., Any]]]:
    """The part of the trial that all methods can take, and each method with its options."""
    usable = usable_part(trial)
    warn(usable.warnings)
    # A genotype without values has no cell to hide.
    knowledge = {key: value for key, value in knowledge.items() if key != "predict_untested"}
    functions: dict[str, Callable[..., Any]] = {}
    for text, (name, options) in chosen.items():
        default = name == catalogue.DEFAULT
        posed = pose(trial, name, options | knowledge if default else options, scale=scale)
        warn(posed.warnings if default else ())
        if posed.notes:
            say(f"{text} uses {' and '.join(posed.notes)}.")
        functions[text] = posed.subset(usable.rows, usable.columns).method(name)
    return usable.trial, functions
