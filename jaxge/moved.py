"""Released modules that live elsewhere. Programs and pickles find them by the old name."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "jaxge.core.batch": "jaxge.batching.impute",
    "jaxge.core.startup": "jaxge.cli.startup",
    "jaxge.core.tuning": "jaxge.arrays.tuning",
    "jaxge.trials.errors": "jaxge.files.errors",
}


class OldNames:
    """A finder and loader for `sys.meta_path`."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        """Claim the old names, and no others."""
        return ModuleSpec(name, self) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Leave the placeholder to Python."""

    def exec_module(self, module: ModuleType) -> None:
        """Put the module itself in the placeholder's place."""
        sys.modules[module.__name__] = importlib.import_module(MOVED[module.__name__])
