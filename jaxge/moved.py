"""Released modules and names that live elsewhere. Programs and pickles find them as they were."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "core.batch": "batching.impute",
    "core.startup": "cli.startup",
    "core.tuning": "arrays.tuning",
    "default.network.storage": "default.storage",
    "files.labelled": "files.trial_table",
    "methods.default": "default.api",
    "methods.learned": "default.network",
    "methods.learned.method": "default.api",
    "methods.learned.storage": "default.storage",
    "methods.shrinkage": "default.prediction",
    "methods.stacked": "default.stack",
    "methods.stacked.method": "default.api",
    "multiple.proper": "default.draws",
    "selection.learning": "learning.filters",
    "trials.datasets": "datasets",
    "trials.errors": "files.errors",
    "trials.stage_two": "decision.across_trials",
    "trials.transformer": "sklearn",
}


class OldNames:
    """A finder and loader for `sys.meta_path`."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        """Claim the old names, and no others."""
        moved = name.startswith("jaxge.") and name.removeprefix("jaxge.") in MOVED
        return ModuleSpec(name, self) if moved else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Leave the placeholder to Python."""

    def exec_module(self, module: ModuleType) -> None:
        """Put the module itself in the placeholder's place."""
        home = MOVED[module.__name__.removeprefix("jaxge.")]
        sys.modules[module.__name__] = importlib.import_module(f"jaxge.{home}")
