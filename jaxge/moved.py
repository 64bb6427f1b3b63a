"""Released modules that live elsewhere. Programs and pickles find them by the old name."""

import importlib
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED = {
    "jaxge.core.batch": "jaxge.batching.impute",
    "jaxge.core.startup": "jaxge.cli.startup",
    "jaxge.core.tuning": "jaxge.arrays.tuning",
    "jaxge.selection.learning": "jaxge.learning.filters",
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


def forwarding(module: str, **homes: str) -> Callable[[str], Any]:
    """A module's `__getattr__`, for its released names that live in other modules."""

    def find(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        return getattr(importlib.import_module(homes[name]), name)

    return find
