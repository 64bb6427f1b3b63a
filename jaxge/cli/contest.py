"""Several methods set up on one trial, for `compare` and `simulate`."""

from collections.abc import Callable
from typing import Any

from jaxge.cli.messages import say, warn
from jaxge.files.labelled import Labelled
from jaxge.trials import catalogue
from jaxge.trials.diagnosis import usable_part
from jaxge.trials.imputation import configured
from jaxge.trials.knowledge import resolved, restricted


def contestants(
    trial: Labelled, chosen: dict[str, tuple[str, dict[str, Any]]], knowledge: dict[str, Any]
) -> tuple[Labelled, dict[str, Callable[..., Any]]]:
    """The part of the trial that all methods can take, and each method with its options."""
    usable = usable_part(trial)
    warn(usable.warnings)
    # A genotype without values has no cell to hide.
    knowledge = {key: value for key, value in knowledge.items() if key != "predict_untested"}
    functions: dict[str, Callable[..., Any]] = {}
    for text, (name, options) in chosen.items():
        if name == catalogue.DEFAULT:
            known = resolved(trial, name, options | knowledge)
            options = restricted(known.options, usable.rows, usable.columns)
            warn(known.warnings)
            if known.notes:
                say(f"{text} uses {' and '.join(known.notes)}.")
        functions[text] = configured(usable.trial, name, options)
    return usable.trial, functions
