"""How well the report's method predicts hidden cells, beside the additive fit."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxge.analysis.observed import less_main_effects
from jaxge.arrays.numerics import compiled_sooner
from jaxge.arrays.padding import grown
from jaxge.core.result import Status
from jaxge.default.problem import Problem
from jaxge.files.errors import TrialError
from jaxge.methods import catalogue
from jaxge.posing.diagnosis import usable_part
from jaxge.posing.posed import Posed
from jaxge.selection.comparison import Standing, standings
from jaxge.study.cross_validation import Fold
from jaxge.trials.running import Run, key_of

# So many hidden cells give an RMSE to about 1%, and no further fold is then run.
_FOLDS, _ENOUGH = 10, 4000


def folds_to_run(cells: int) -> int:
    """Of a table with so many observed cells."""
    return int(np.clip(round(_FOLDS * _ENOUGH / max(cells, 1)), 1, _FOLDS))


def cross_validated(
    posed: Posed, method: str, draws: int, seed: int, call: Callable[..., Any]
) -> list[Standing]:
    """On the folds of `jaxge compare`, one at a time, by the program that imputes with `draws`."""
    try:
        usable = usable_part(posed.trial)
    except TrialError:
        raise TrialError(
            "the additive fit, which is the yardstick, needs a connected table"
        ) from None
    values, observed = usable.trial.values, usable.trial.observed
    if observed.sum() < sum(observed.shape) + 2:
        raise TrialError("the table has too few cells to test this")
    (n, p), errors, unconverged = values.shape, dict[str, list](additive=[], own=[]), 0
    with jax.enable_x64():
        draws *= method == catalogue.DEFAULT
        run = Run.of(posed.subset(usable.rows, usable.columns), method, draws, seed, any_draws=True)
        mask: Any = Problem(None, run.problem.observed)  # type: ignore[arg-type]
        for number in range(folds_to_run(int(observed.sum()))):
            deal = functools.partial(_fold, key=key_of(seed), place=np.array([number, p]))
            held = np.asarray(call(deal, problem=mask).held)[:n, :p]
            found = run.without(grown(held, mask.observed.shape, False)).result(call)
            failed = found.status in (Status.NOT_ESTIMABLE, Status.NON_FINITE)
            errors["own"].append(found.completed[held] - values[held] + (np.nan if failed else 0))
            unconverged += int(held.sum()) * (not failed and not found.converged)
            weights, centred = (observed & ~held) * 1.0, np.nan_to_num(values - values[observed][0])
            errors["additive"].append(-less_main_effects(centred[None], weights)[0, held])
    named = {method: errors["own"]} | {"additive": errors["additive"]}
    pooled = {name: np.concatenate(parts)[None] for name, parts in named.items()}
    return standings(pooled, {method: unconverged}, "additive")


@compiled_sooner()
def _fold(problem: Problem, key: Any, place: Any) -> Fold:
    """`place` is the fold's number, and the width of the table without its padding."""
    return Fold.of(key, problem.observed, _FOLDS, place[0], place[1])
