"""`Trial`: a labelled table that can be read from a file and imputed."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

from jaxge.files import pipeline
from jaxge.files.errors import TrialWarning
from jaxge.files.labelled import Labelled
from jaxge.files.request import Request
from jaxge.trials import catalogue

if TYPE_CHECKING:
    from jaxge.trials.imputation import Imputation


@dataclass(frozen=True, eq=False)
class Trial(Labelled):
    """One trait of a trial.

    Examples:
        >>> import jaxge
        >>> trial = jaxge.Trial([[1, 2], [3, None]], ["A", "B"], ["North", "South"])
        >>> trial.to_frame().loc["B", "North"].item()
        3.0
    """

    @classmethod
    def from_frame(cls, frame: Any, *, trait: str | None = None, **options: Any) -> Trial:
        """From a long or wide pandas or polars frame; the options are those of `read_trial`."""
        return read_one(frame, trait, options)

    def impute(
        self,
        method: str | Callable[..., Any] = catalogue.DEFAULT,
        *,
        draws: int = 0,
        seed: int = 0,
        **options: Any,
    ) -> Imputation[Self]:
        """Fill the holes, in float64, and keep the labels.

        Empty genotypes and environments stay empty. Warnings, such as a run that did not
        converge, are raised as `TrialWarning` and kept in the result.

        Args:
            method: A method's name, or any function `(x, observed, **options) -> result`.
            draws: Also draw this many multiple imputations (a shrinkage method, or `gabriel`).
            seed: For the draws.
            **options: Passed to the method.
        """
        # Imported here, so that reading a file does not load JAX.
        from jaxge.trials.imputation import impute_trial

        return impute_trial(self, method, draws, seed, options)


def read_all(source: Any, options: dict[str, Any]) -> dict[str, Trial]:
    """Each trait that the options ask for. What deserves a look is raised as a warning."""
    found = pipeline.read(source, Request.checked(**options))
    for message in dict.fromkeys(message for table in found for message in table.warnings):
        warnings.warn(message, TrialWarning, stacklevel=3)
    return {table.trait: Trial(**vars(table)) for table in found}


def read_one(source: Any, trait: str | None, options: dict[str, Any]) -> Trial:
    """The same for one trait."""
    if trait is not None and not isinstance(trait, str):
        raise TypeError("trait must be one name; use read_trials for several")
    return next(iter(read_all(source, dict(traits=trait or (), **options)).values()))
