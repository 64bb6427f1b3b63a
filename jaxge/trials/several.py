"""`Trials`: the traits of one trial, which can be imputed together."""

from __future__ import annotations

import operator
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from jaxge.errors import ArgumentError
from jaxge.files.errors import TrialWarning, listed, quoted
from jaxge.methods import catalogue
from jaxge.trials.trial import Trial

if TYPE_CHECKING:
    from jaxge.trials.imputation import Imputation


class Trials(dict[str, Trial]):
    """A dictionary of the traits of one trial, by name."""

    def impute(
        self,
        method: str | Callable[..., Any] = catalogue.DEFAULT,
        *,
        draws: int = 0,
        seed: int = 0,
        separately: bool = False,
        by_trait: Mapping[str, Mapping[str, Any]] | None = None,
        **options: Any,
    ) -> dict[str, Imputation[Trial]]:
        """Fill the holes of every trait. The default method fits them jointly, as `impute_traits`.

        The results of a joint fit all have the genotypes and the environments of every trait.

        Args:
            method: As in `Trial.impute`. Any but the default takes each trait alone.
            draws: Also draw this many multiple imputations; jointly, in a joint fit.
            seed: For the draws.
            separately: Take each trait alone, with the default method too.
            by_trait: For some traits their own `bounds`, `weights`, `holes` or `censored`.
            **options: As in `Trial.impute`, for all traits.
        """
        for name in (by_trait or {}).keys() - self.keys():
            raise ArgumentError(f"by_trait names {quoted(name)}, but the traits are {listed(self)}")
        own = [(by_trait or {}).get(name, {}) for name in self]
        results = impute_trials([*self.values()], method, draws, seed, options, own, separately)
        for name, result in zip(self, results, strict=True):
            for message in result.warnings:
                warnings.warn(f"for {quoted(name)}, {message}", TrialWarning, stacklevel=2)
        return dict(zip(self, results, strict=True))


def impute_trials(
    trials: Sequence[Trial],
    method: str | Callable[..., Any],
    draws: int,
    seed: int,
    options: dict[str, Any],
    by_trait: Sequence[Mapping[str, Any]],
    separately: bool,
    call: Callable[..., Any] = operator.call,
) -> list[Imputation[Trial]]:
    """`Trials.impute`, with the warnings kept in the results and not raised."""
    # Imported here, so that reading a file does not load JAX.
    from jaxge.trials.imputation import built_in_name, impute_together, impute_trial

    if len(trials) > 1 and not separately and built_in_name(method) == catalogue.DEFAULT:
        return impute_together(trials, draws, seed, options, by_trait, call)
    return [
        impute_trial(trial, method, draws, seed, {**options, **own}, call)
        for trial, own in zip(trials, by_trait, strict=True)
    ]
