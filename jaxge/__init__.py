"""Imputation and analysis of genotype-by-environment tables, in JAX."""

import lazy_loader

__version__ = "0.4.0"

# The names are listed in __init__.pyi and load on first use, which keeps `--help` quick.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
