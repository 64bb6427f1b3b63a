"""A training in a folder: one NumPy archive, without pickles, that is replaced whole."""

import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxge.default.pytrees import like, plain
from jaxge.errors import StudyError
from jaxge.files.archive import DAMAGE, read_arrays
from jaxge.learning.steps import Training
from jaxge.study.storage import saving, software

FORMAT, VERSION, FILE = "jaxge-training", 1, "training.npz"


class Progress(NamedTuple):
    """All that a run needs to go on.

    Attributes:
        training: After the last step.
        best: The floats that did best on the held-out trials.
        losses: Before each step so far. Only `done` of them are filled.
        done: The number of steps.
        checks: The held-out loss and error, at the start and at each check so far.
        skipped: The steps not taken.
    """

    training: Training
    best: list[Array]
    losses: np.ndarray
    done: int
    checks: tuple[tuple[float, float], ...]
    skipped: int


class Checkpoint:
    """The file of one training.

    Attributes:
        settings: What must be the same for it to resume.
        computed: Digests that must be the same too, unless the software has changed.
        released: The settings that may differ then too.
    """

    def __init__(
        self,
        folder: str | os.PathLike[str],
        settings: dict[str, Any],
        computed: dict[str, Any],
        released: list[str],
    ) -> None:
        self.released = released
        self.path = Path(folder).absolute() / FILE
        self.settings, self.computed = json.loads(json.dumps([settings, computed]))

    def save(self, progress: Progress) -> None:
        """Write it, whole or not at all."""
        header = {"format": FORMAT, "version": VERSION, "software": software()}
        header |= {"settings": self.settings, "computed": self.computed}
        arrays: dict[str, Any] = {name: plain(a) for name, a in _named(progress).items()}
        arrays |= {"losses": progress.losses[: progress.done], "checks": progress.checks}
        with saving(self.path, "training") as file:
            np.savez(file, header=json.dumps(header), skipped=progress.skipped, **arrays)

    def resume(self, fresh: Progress, repeats: Callable[[Progress], bool]) -> Progress | None:
        """What was saved, if anything, in arrays like those of a `fresh` run.

        Other software may trace the same functions differently. The run then resumes if it
        `repeats` what was saved.
        """
        if not self.path.exists():
            return None
        try:
            arrays = read_arrays(self.path)
            header = json.loads(arrays["header"].item())
            self._check_format(header["format"], header["version"])
            same = header["software"] == software()
            excused = {} if same else {name: header["settings"][name] for name in self.released}
            self._refuse(_differing(self.settings | excused, header["settings"]))
            retraced = _differing(self.computed, header["computed"])
            self._refuse(retraced if same else [])
            saved = _restored(fresh, arrays)
        except DAMAGE as error:
            raise StudyError(f"{self.path} is damaged ({error}); use another folder") from error
        self._refuse(retraced if retraced and not repeats(saved) else [])
        return saved

    def _check_format(self, name: str, version: int) -> None:
        if (name, version) != (FORMAT, VERSION):
            raise StudyError(
                f"{self.path} is {name} version {version}, and this jaxge reads {FORMAT} "
                f"version {VERSION}; upgrade jaxge"
            )

    def _refuse(self, differing: list[str]) -> None:
        if differing:
            raise StudyError(
                f"{self.path.parent} holds a training with other settings: {', '.join(differing)}. "
                "Give the same to resume it, or use another folder"
            )


def saved_floats(folder: str | os.PathLike[str]) -> list[np.ndarray]:
    """The parameters that a folder has come to; none if it cannot be read."""
    try:
        arrays = read_arrays(Path(folder) / FILE)
    except (OSError, *DAMAGE):
        return []
    return [arrays[f"floats_{k}"] for k in range(sum(a.startswith("floats_") for a in arrays))]


def _differing(wanted: dict[str, Any], saved: dict[str, Any]) -> list[str]:
    return [name for name in wanted if wanted[name] != saved.get(name)]


def _named(progress: Progress) -> dict[str, Any]:
    """Every array of the parameters and the optimiser, by its name in the archive."""
    parts = progress.training._asdict() | {"best": progress.best}
    return {
        f"{name}_{k}": leaf
        for name, tree in parts.items()
        for k, leaf in enumerate(jax.tree.leaves(tree))
    }


def _restored(fresh: Progress, arrays: dict[str, np.ndarray]) -> Progress:
    leaves = [like(leaf, arrays[name]) for name, leaf in _named(fresh).items()]
    training, best = jax.tree.unflatten(jax.tree.structure(fresh[:2]), leaves)
    losses, done = fresh.losses.copy(), len(arrays["losses"])
    losses[:done] = arrays["losses"]
    checks = tuple(map(tuple, arrays["checks"].tolist()))
    return Progress(training, best, losses, done, checks, int(arrays["skipped"]))
