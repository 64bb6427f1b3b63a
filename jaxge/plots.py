"""Matplotlib plots. Each draws on `ax`, or on new axes, and returns them."""

from jaxge.report.biplots import (
    ammi1,
    ammi2,
    discriminativeness,
    mean_vs_stability,
    which_won_where,
)
from jaxge.report.charts import comparison, error_curve, holes, imputed, intervals

__all__ = [
    "ammi1",
    "ammi2",
    "comparison",
    "discriminativeness",
    "error_curve",
    "holes",
    "imputed",
    "intervals",
    "mean_vs_stability",
    "which_won_where",
]
