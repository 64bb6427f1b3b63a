"""A scikit-learn transformer. It needs the `sklearn` extra."""

from jaxge.trials.transformer import TrialImputer

__all__ = ["TrialImputer"]
