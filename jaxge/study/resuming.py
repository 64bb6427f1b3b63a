"""Whether a folder holds the study that is asked for."""

import json
from typing import Any

import numpy as np

from jaxge.core.result import Status
from jaxge.errors import StudyError
from jaxge.study.job import Job
from jaxge.study.results import Block
from jaxge.study.storage import VERSION, Folder, digest, software, spans

# Stored masks that are run again, where functions cannot be recognised by their programs.
_MASKS_CHECKED = 64


def resume(files: Folder, job: Job, settings: dict[str, Any], block: int) -> None:
    """Refuse other settings. Otherwise note this software, and make room for a larger count."""
    header, wanted = files.header, json.loads(json.dumps(settings))
    if header["begun_as"] < VERSION:
        raise StudyError(
            f"{files.path} holds a study that was begun in format {header['begun_as']}. "
            "`open_study` reads it, but it cannot be resumed or extended: use another folder, or "
            "finish it with jaxge 0.3"
        )
    saved, count = header["settings"], wanted.pop("count")
    if wanted["scored_against"] != saved["scored_against"]:
        remedy = "each trial's .table" if saved["scored_against"] == "table" else "the whole trial"
        raise StudyError(
            f"{files.path} holds a study that was scored against the {saved['scored_against']}, "
            f"not the {wanted['scored_against']}; pass {remedy} to resume, or use another folder"
        )
    differing = [name for name in wanted if wanted[name] != saved.get(name)]
    recognised = digest([software(), wanted])
    # Under other versions of jaxge or JAX a program reads differently, and a revision of a method
    # may leave this use of it as it was.
    retraced = header["software"][:1] != [software()]
    refused = [n for n in differing if not (retraced and _alike(wanted[n], saved.get(n)))]
    if count < saved["count"] and count not in (part["count"] for part in header["parts"]):
        refused.append("count")
    if refused:
        raise StudyError(
            f"{files.path} holds a study with other {', '.join(refused)}; repeat its settings "
            f"(they are in study.json) or use another folder{_hint(header)}"
        )
    if differing and recognised not in header["recognised"]:
        _check_stored_scores(files, job, differing)
        files.amend(recognised=[*header["recognised"], recognised])
    if software() not in header["software"]:
        files.amend(software=[*header["software"], software()])
    if count > saved["count"]:
        files.extend(count, block)


def _alike(wanted: Any, saved: Any) -> bool:
    """Equal, but for revisions and digests of programs. One program must read the same numbers."""
    if isinstance(wanted, list) and isinstance(saved, list):
        return len(wanted) == len(saved) and all(map(_alike, wanted, saved))
    if all(isinstance(side, dict) and "program" in side for side in (wanted, saved)):
        return wanted["program"] != saved["program"] or wanted == saved
    if all(isinstance(side, dict) and "revision" in side for side in (wanted, saved)):
        return wanted | {"revision": saved["revision"]} == saved
    return wanted == saved


def _check_stored_scores(files: Folder, job: Job, suspect: list[str]) -> None:
    """Refuse to go on unless stored blocks come out again."""
    header, checked = files.header, 0
    for first, masks, size in spans(header["parts"], header["settings"]["count"]):
        if checked >= _MASKS_CHECKED:
            return
        if (saved := files.load(first, masks)) is None:
            continue
        again = Block(first, *(a[..., :masks] for a in job.run(first, size)))
        agreeing = zip(job.methods, _agree(again, saved), strict=True)
        if changed := [repr(name) for name, agrees in agreeing if not agrees]:
            raise StudyError(
                f"{files.path} holds a study with other {', '.join(suspect)}; {', '.join(changed)} "
                f"no longer gives the scores that are stored. Use another folder{_hint(header)}"
            )
        checked += masks
    if not checked:
        raise StudyError(
            f"{files.path} holds a study that may have other {', '.join(suspect)}, and no finished "
            "block to check that against; use another folder"
        )


def _agree(again: Block, saved: Block) -> np.ndarray:
    """For each method, whether its scores are the same to rounding."""
    # A run that does not converge may magnify rounding errors.
    settled = (saved.status == Status.CONVERGED) & (again.status == Status.CONVERGED)
    tolerance = 1e-5 if again.scores.dtype == np.float64 else 1e-2
    same = np.isclose(again.scores, saved.scores, tolerance, 0, equal_nan=True)
    same = (same | (np.abs(again.scores - saved.scores) < tolerance**2)).all(0)
    agreeing = np.where(settled.any((1, 2)), (same | ~settled).all((1, 2)), same.mean((1, 2)) > 0.5)
    return agreeing & (again.scores.dtype == saved.scores.dtype)


def _hint(header: dict[str, Any]) -> str:
    first = header["software"][0]
    if first == software():
        return ""
    return (
        f". It was begun with jaxge {first['jaxge']} and JAX {first['jax']}, and a method may "
        "have been revised since"
    )
