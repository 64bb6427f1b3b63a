"""A benchmark in a folder: one JSON file for each method on each trial."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from jaxge.benchmarking.scores import Tally
from jaxge.errors import StudyError
from jaxge.study.storage import digest, saving, software

FORMAT, VERSION = "jaxge-benchmark", 1


class Entry:
    """The file of one method on one trial.

    Attributes:
        settings: What must be the same for it to be used again.
        computed: Digests that must be the same too. If the software has changed and they differ,
            the method is run again.
    """

    def __init__(
        self, folder: str | os.PathLike[str], settings: dict[str, Any], computed: dict[str, Any]
    ) -> None:
        self.settings, self.computed = json.loads(json.dumps([settings, computed]))
        name = digest([settings["method"], settings["trial"]])[:20]
        self.path = Path(folder).absolute() / f"scores-{name}.json"

    def load(self) -> dict[str, Tally] | None:
        """The scores under each kind of holes; None if they are absent, damaged or outdated."""
        try:
            saved = json.loads(self.path.read_text("utf-8"))
            if (saved["format"], saved["version"]) != (FORMAT, VERSION):
                raise StudyError(
                    f"{self.path} is {saved['format']} version {saved['version']}, and this jaxge "
                    f"reads {FORMAT} version {VERSION}; upgrade jaxge"
                )
            if saved["checksum"] != digest(saved["scores"]):
                return None
            differing = [a for a, value in self.settings.items() if value != saved["settings"][a]]
            retraced = [a for a, value in self.computed.items() if value != saved["computed"][a]]
            differing += retraced * (saved["software"] == software())
            tallies = {
                holes: Tally(**{name: np.array(values, float) for name, values in tally.items()})
                for holes, tally in saved["scores"].items()
            }
        except (OSError, ValueError, KeyError, TypeError):
            return None
        if differing:
            raise StudyError(
                f"{self.path.parent} holds {self.settings['method']!r} on "
                f"{self.settings['trial']!r} with another {' and '.join(differing)}. Give the same "
                "to resume, or use another name or folder"
            )
        return None if retraced else tallies

    def save(self, tallies: dict[str, Tally]) -> None:
        """Write it, whole or not at all."""
        scores = {
            holes: {name: list(map(_finite, values)) for name, values in tally._asdict().items()}
            for holes, tally in tallies.items()
        }
        content = {"format": FORMAT, "version": VERSION, "software": software()}
        content |= {"settings": self.settings, "computed": self.computed}
        content |= {"checksum": digest(scores), "scores": scores}
        with saving(self.path, "benchmark") as file:
            file.write(json.dumps(content).encode())


def _finite(value: float) -> float | None:
    """JSON has no NaN."""
    return float(value) if np.isfinite(value) else None
