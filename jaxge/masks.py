"""Deletion schemes and sparse-testing designs. Every mask is True where a cell stays observed."""

from jaxge.study.designs import balanced, common_checks, overlapping
from jaxge.study.masks import below_quantile, draw, lowest, partition
from jaxge.study.turnover import cohorts, staged_selection

__all__ = [
    "balanced",
    "below_quantile",
    "cohorts",
    "common_checks",
    "draw",
    "lowest",
    "overlapping",
    "partition",
    "staged_selection",
]
