"""The parameters of the default method, `impute`."""

from jaxge.default.factors.controls import initial
from jaxge.default.storage import shipped

__all__ = ["initial", "shipped"]
