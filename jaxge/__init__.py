"""Imputation and analysis of genotype-by-environment tables, in JAX."""

import sys

import lazy_loader

from jaxge.moved import OldNames

__version__ = "0.3.0"

# The names are listed in __init__.pyi and load on first use, which keeps `--help` quick.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

# First, or an old name inside a moved package would load a second copy of its module.
sys.meta_path.insert(0, OldNames())
