"""Spectral filters: `filter(d, params) -> gains`, for singular values d, largest first."""

from jaxge.core.filters import FlexibleParams, flexible, hard, paper, ridge, soft

__all__ = ["FlexibleParams", "flexible", "hard", "paper", "ridge", "soft"]
