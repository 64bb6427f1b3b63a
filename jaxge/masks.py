"""Deletion schemes. Every mask is True where a cell stays observed."""

from jaxge.study.masks import below_quantile, draw, lowest, partition

__all__ = ["below_quantile", "draw", "lowest", "partition"]
