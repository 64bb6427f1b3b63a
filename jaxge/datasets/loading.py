"""Public trials from the agridat collection (Wright, MIT licence), by name."""

import hashlib
import os
from pathlib import Path

from jaxge.datasets import sources
from jaxge.files.errors import TrialError
from jaxge.trials.reading import read_trial
from jaxge.trials.trial import Trial


def names() -> list[str]:
    """The trials that `load` knows."""
    return list(sources.SOURCES)


def citation(name: str) -> str:
    """Whom to credit for a trial.

    Examples:
        >>> import jaxge
        >>> jaxge.datasets.citation("yang.barley")
        "Yang 2007; as yang.barley in Kevin Wright's R package agridat"
    """
    return f"{_source(name).credit}; as {name} in Kevin Wright's R package agridat"


def path(name: str) -> Path:
    """A trial's file, with its SHA-256 checked.

    It is read from the folder that `JAXGE_DATA` names, or its `agridat` subfolder. Without
    that variable it is downloaded once into the user's cache folder.
    """
    source, file = _source(name), f"{name}.txt"
    if folder := os.environ.get("JAXGE_DATA"):
        local = next(
            (p for p in (Path(folder, "agridat", file), Path(folder, file)) if p.is_file()), None
        )
        if local is None:
            raise TrialError(
                f"{file} is not in JAXGE_DATA ({folder}); add it, or "
                "unset JAXGE_DATA to download it"
            )
        if hashlib.sha256(local.read_bytes()).hexdigest() != source.sha256:
            raise TrialError(f"{local} is not the published file: its SHA-256 differs")
        return local
    import pooch

    url = sources.BASE_URL + file
    try:
        return Path(
            pooch.retrieve(url, f"sha256:{source.sha256}", file, pooch.os_cache("jaxge") / "data")
        )
    except (OSError, ValueError) as error:
        raise TrialError(
            f"cannot get {url}: {error}. To work offline, set JAXGE_DATA to a folder that holds it"
        ) from error


def load(name: str, trait: str | None = None) -> Trial:
    """A trial's table of plain cell means, for its usual trait or another of its columns.

    The file is downloaded on first use, unless `JAXGE_DATA` names a folder that holds it.
    """
    source = _source(name)
    where = dict([source.only]) if source.only else None
    return read_trial(
        path(name),
        genotype="gen",
        environment=source.environment,
        trait=trait or source.trait,
        where=where,
        block=False,
        keep_wild=True,
        lookalikes="apart",
    )


def _source(name: str) -> sources.Source:
    if name not in sources.SOURCES:
        raise TrialError(f"name must be one of {', '.join(names())}; not {name!r}")
    return sources.SOURCES[name]
