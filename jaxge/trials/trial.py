"""`Trial`: a labelled table that can be read from a file and imputed."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import pandas as pd

from jaxge.errors import ArgumentError
from jaxge.files import pipeline, scales
from jaxge.files.errors import TrialWarning
from jaxge.files.layout import Layout
from jaxge.files.proposer.sheets import Source
from jaxge.files.trial_table import TrialTable
from jaxge.methods import catalogue

if TYPE_CHECKING:
    from jaxge.decision.across_trials import MixedModel
    from jaxge.trials.imputation import Imputation


@dataclass(frozen=True, eq=False)
class Trial(TrialTable):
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
            draws: Also draw this many multiple imputations (`gabriel`, or a method that gives
                standard errors).
            seed: For the draws.
            **options: Passed to the method. Either side of `bounds` or `censored` may map
                environments to numbers, with the key None for all others.

        Other Parameters:
            holes (str): `"lowest"` or `"highest"`: each hole lies beyond its environment's
                observed values. `"bounded"`: it is censored at `bounds`. This and the rest
                are for the default method.
            markers (path or frame): Genotypes by markers, or the other way round, or VCF.
            kinship (path, frame or array): A square matrix, or pairs with their relationship.
            pedigree (path or frame): Each genotype and its two parents, or its cross as A/B.
            predict_untested (bool): Add the genotypes that only one of these three lists.
            covariates (path or frame): Environments, or locations, by covariates.
            environment_kernel (path, frame or array): As in `impute`. An explicit None turns
                off the use of locations and years.
        """
        # Imported here, so that reading a file does not load JAX.
        from jaxge.trials.imputation import impute_trial

        result = impute_trial(self, method, draws, seed, options)
        for message in result.warnings:
            warnings.warn(message, TrialWarning, stacklevel=2)
        return result

    def relationships(
        self,
        *,
        markers: Any = None,
        pedigree: Any = None,
        kinship: Any = None,
        predict_untested: bool = False,
    ) -> pd.DataFrame:
        """The labelled matrix of relationships that `impute` makes from one of these sources.

        What was left out or not matched is raised as `TrialWarning`.
        """
        from jaxge.posing.knowledge import with_kinship

        sources = {"markers": markers, "pedigree": pedigree, "kinship": kinship}
        given = {name: source for name, source in sources.items() if source is not None}
        if not given:
            raise ArgumentError("give markers, a pedigree or a kinship")
        posed = with_kinship(self, given | ({"predict_untested": True} if predict_untested else {}))
        for message in posed.warnings:
            warnings.warn(message, TrialWarning, stacklevel=2)
        labels = pd.Index(posed.trial.genotypes, name="genotype")
        return pd.DataFrame(posed.problem.kinship, labels, labels.rename(None))

    def environment_table(self) -> pd.DataFrame:
        """Each environment's mean and, with replicates, its error, CV and heritability (Cullis)."""
        from jaxge.decision.within_trials import environment_table

        return environment_table(self)

    def outliers(self) -> pd.DataFrame:
        """The plots that fit their genotype and block badly, by their line in the file."""
        from jaxge.decision.within_trials import outlier_table

        return outlier_table(self)

    def mixed_model(
        self,
        *,
        lower_is_better: bool | None = None,
        yield_weight: float = 0.5,
        checks: str | Sequence[object] = (),
        **options: Any,
    ) -> MixedModel:
        """Variance components, heritability and BLUPs, by REML on the plots or else the means.

        Args:
            lower_is_better: For the order of the genotypes, and WAASBY. By default the trait's name
                decides; if it cannot, they keep the file's order and have no WAASBY.
            yield_weight: The BLUP's share in WAASBY; stability has the rest.
            checks: Labels of genotypes that have a mean of their own.
            **options: As in `impute`: `markers`, `kinship`, `pedigree`, `predict_untested`,
                `holes`, `censored`, `bounds` and `weights`.
        """
        from jaxge.trials.analysing import analysed_with, named_checks

        lower = scales.lower_is_better(self.trait) if lower_is_better is None else lower_is_better
        named = named_checks(checks, self.genotypes)
        model = analysed_with(self, options, lower, yield_weight, named).model
        for message in model.warnings:
            warnings.warn(message, TrialWarning, stacklevel=2)
        return model


def read_all(source: Any, options: dict[str, Any]) -> dict[str, Trial]:
    """Each trait that the options ask for. What deserves a look is raised as a warning."""
    trials = list(map(analysed, unanalysed(source, options)))
    for message in dict.fromkeys(message for table in trials for message in table.warnings):
        warnings.warn(message, TrialWarning, stacklevel=3)
    return {table.trait: table for table in trials}


def unanalysed(source: Any, options: dict[str, Any]) -> list[Trial]:
    """The trials with plain means, whatever blocks they have. This takes no JAX."""
    readings = pipeline.read(Source(source, Layout.checked(**options)), options)
    return [Trial(**vars(reading.table)) for reading in readings]


def analysed(table: Trial) -> Trial:
    """The trial with its means adjusted for any blocks."""
    if not (table.plots and table.plots.adjusted):
        return table
    from jaxge.decision.within_trials import adjusted

    return adjusted(table)


def read_one(source: Any, trait: str | None, options: dict[str, Any]) -> Trial:
    """Read the trait of this name, or the only one, as `read_all` does."""
    if trait is None and "traits" in options:
        # A refusal's choices are written for `read_trials`.
        options = dict(options)
        traits = options.pop("traits")
        trait = traits[0] if isinstance(traits, list | tuple) and len(traits) == 1 else traits
    if trait is not None and not isinstance(trait, str):
        raise TypeError("trait must be one name; use read_trials for several")
    return next(iter(read_all(source, dict(traits=trait or (), **options)).values()))
