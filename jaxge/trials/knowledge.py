"""What is known besides a trial's values, as the arrays that the methods take."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxge.errors import ArgumentError
from jaxge.files import matched
from jaxge.files.errors import TrialError, counted, listed, quoted
from jaxge.files.labelled import Labelled
from jaxge.methods.informed.knowledge import crossed
from jaxge.mixed.kinship import checked_kernel
from jaxge.trials import catalogue, kernels

T = TypeVar("T", bound=Labelled)
Table = Float[np.ndarray, "n p"]
_RELATING = ("markers", "kinship", "pedigree")
OPTIONS = (*_RELATING, "predict_untested", "covariates", "environment_kernel", "holes", "censored")
# Of n p p. Beyond it, locations and years would cost minutes that nobody asked for.
_STRUCTURE_UP_TO = 10**8


class Known(NamedTuple, Generic[T]):
    """A trial with a built-in method's options, in which labels have become positions.

    Attributes:
        trial: With any genotypes that only their relatives were tested for.
        options: Bounds and limits are numbers or tables, and kernels are arrays.
        notes: What is used besides the values.
        warnings: What is not.
    """

    trial: T
    options: dict[str, Any]
    notes: list[str]
    warnings: list[str]


def resolved(trial: T, name: str, options: dict[str, Any]) -> Known[T]:
    """Read, match and check all that the options and the trial tell the method of this name."""
    asked = [key for key in OPTIONS if options.get(key) is not None and options[key] is not False]
    given = {key: options[key] for key in asked}
    known = Known(trial, {k: v for k, v in options.items() if k not in OPTIONS}, [], [])
    if name == catalogue.DEFAULT:
        known = _with_kinship(known, given)
        structure = options.get("environment_kernel", True) is not None
        _add_environment_kernels(known, given, structure)
    elif asked:
        raise ArgumentError(f"{name} does not take {asked[0]}; that needs the default method")
    if (bounds := options.get("bounds")) is not None:
        known.options["bounds"] = _pair("bounds", bounds, known.trial)
    if name == catalogue.DEFAULT:
        _add_limits(known, given, len(trial.genotypes))
    elif trial.limits and (count := int(censored_cells(trial.limits).sum())):
        known.warnings.append(
            f"{name} takes no limits, so it treats {counted(count, 'censored cell')} as plainly "
            "missing, and may fill them beyond their limits; the default method uses them"
        )
    return known


def restricted(options: dict[str, Any], rows: np.ndarray, columns: np.ndarray) -> dict[str, Any]:
    """The options for the flagged genotypes and environments."""

    def cut(table: Any) -> Any:
        whole = np.shape(table) == (len(rows), len(columns))
        return np.asarray(table)[np.ix_(rows, columns)] if whole else table

    ways: dict[str, Any] = {
        "weights": cut,
        "bounds": lambda pair: tuple(map(cut, pair)),
        "censored": lambda pair: tuple(map(cut, pair)),
        "kinship": lambda kernel: kernel[np.ix_(rows, rows)],
        "environment_kernel": lambda stack: stack[:, columns][:, :, columns],
    }
    return {k: ways[k](v) if k in ways and v is not None else v for k, v in options.items()}


def censored_cells(limits: tuple[Table, Table]) -> np.ndarray:
    """True where there is a limit on either side."""
    return np.isfinite(limits[0]) | np.isfinite(limits[1])


def extreme_limits(values: Table | jax.Array, holes: str) -> tuple[Table, Table]:
    """For holes that are the `"lowest"` or `"highest"` values of their environments."""
    xp: Any = values.__array_namespace__()
    seen, none = ~xp.isnan(values), xp.full(values.shape, np.inf, values.dtype)
    sign = 1 if holes == "lowest" else -1
    limit = sign * xp.where(seen, np.inf, xp.where(seen, sign * values, np.inf).min(0))
    return (-none, limit) if holes == "lowest" else (limit, none)


def _is_labelled(source: Any) -> bool:
    return isinstance(source, str | os.PathLike) or any(
        hasattr(source, name) for name in ("read", "columns")
    )


def _with_kinship(known: Known[T], given: dict[str, Any]) -> Known[T]:
    sources, trial = [key for key in _RELATING if key in given], known.trial
    if len(sources) > 1:
        raise ArgumentError(f"give only one of {' and '.join(sources)}")
    if not sources:
        if "predict_untested" in given:
            raise ArgumentError("untested genotypes need markers, a kinship or a pedigree")
        return known
    (what,), n = sources, len(trial.genotypes)
    source = given[what]
    if what == "kinship" and not _is_labelled(source):
        with jax.enable_x64():
            known.options[what] = np.asarray(checked_kernel(what, source, n, "genotypes"), float)
        known.notes.append(f"the relationships of {counted(n, 'genotype')}")
        return known
    if not _is_labelled(source):
        if what == "pedigree" or np.ndim(source) != 2 or len(source) != n:
            raise ArgumentError(f"{what} must be a file or a data frame, with labels")
        source = pd.DataFrame(np.asarray(source), trial.genotypes)
    untested = "predict_untested" in given
    kernel = matched.naming(
        what, source, lambda: kernels.genotype_kernel(trial, what, source, untested)
    )
    known.options["kinship"] = kernel.values
    known.notes.append(kernel.note)
    known.warnings.extend(kernel.warnings)
    return known._replace(trial=_with_rows(trial, kernel.labels))


def _with_rows(trial: T, labels: tuple[str, ...]) -> T:
    def longer(table: Any, blank: float) -> Any:
        added = ((0, len(labels) - len(trial.genotypes)), (0, 0))
        return None if table is None else np.pad(table, added, constant_values=blank)

    return replace(
        trial,
        genotypes=labels,
        values=longer(trial.values, np.nan),
        replicates=longer(trial.replicates, 0),
        weights=longer(trial.weights, 0),
        limits=trial.limits and (longer(trial.limits[0], -np.inf), longer(trial.limits[1], np.inf)),
    )


def _add_environment_kernels(known: Known, given: dict[str, Any], structure: bool) -> None:
    trial, found = known.trial, []
    n, p = trial.values.shape
    for key, read in (
        ("covariates", kernels.covariate_kernel),
        ("environment_kernel", kernels.given_environment_kernel),
    ):
        source = given.get(key)
        if source is None:
            continue
        if key == "environment_kernel" and not _is_labelled(source):
            found += list(source) if np.ndim(source) == 3 else [source]
            known.notes.append("a kernel of environments")
            continue
        if not _is_labelled(source):
            raise ArgumentError(f"{key} must be a file or a data frame, with labels")
        kernel = matched.naming(key, source, lambda: read(trial, source))  # noqa: B023
        found.append(kernel.values)
        known.notes.append(kernel.note)
        known.warnings.extend(kernel.warnings)
    if structure and (shared := kernels.locations_and_years(trial)):
        affordable = n * p * p <= _STRUCTURE_UP_TO
        found += shared * affordable
        known.notes.extend(["which environments share a location or a year"] * affordable)
        known.warnings.extend(
            ["the table is too large to use which environments share a location or a year"]
            * (not affordable)
        )
    if found:
        with jax.enable_x64():
            checked = [checked_kernel("environment_kernel", k, p, "environments") for k in found]
        known.options["environment_kernel"] = np.array(jax.device_get(checked), float)


def _add_limits(known: Known, given: dict[str, Any], tested: int) -> None:
    """A cell's own limit in the file comes first, then `censored`, then `holes`."""
    trial, holes = known.trial, given.get("holes")
    if holes not in (None, "lowest", "highest", "bounded"):
        raise ArgumentError(f"holes must be lowest, highest or bounded, not {holes!r}")
    if holes == "bounded" and all(own is None for own in known.options.get("bounds") or ()):
        raise ArgumentError("holes that are bounded need a lower or an upper bound")
    sources = [
        trial.limits,
        _pair("censored", given["censored"], trial) if "censored" in given else None,
        known.options["bounds"]
        if holes == "bounded"
        else holes and extreme_limits(trial.values, holes),
    ]
    lower, upper = limits = tuple(np.full(trial.values.shape, own) for own in (-np.inf, np.inf))
    for pair in filter(None, sources):
        free = ~trial.observed & ~censored_cells((lower, upper))
        free[tested:] = False
        for table, limit in zip(limits, pair, strict=True):
            if limit is not None:
                np.copyto(table, limit, where=free & ~np.isnan(limit))
    least, most = known.options.get("bounds") or (None, None)
    bounds = -np.inf if least is None else least, np.inf if most is None else most
    for i, j in np.argwhere(crossed((lower, upper), bounds))[:1]:
        raise ArgumentError(
            f"{quoted(trial.genotypes[i])} in {quoted(trial.environments[j])} is said to lie "
            f"between {lower[i, j]:g} and {upper[i, j]:g}, which the bounds rule out"
        )
    if count := int(censored_cells((lower, upper)).sum()):
        known.options["censored"] = limits
        known.notes.append(f"the limits of {counted(count, 'censored cell')}")


def _pair(name: str, pair: Any, trial: Labelled) -> tuple[Any, Any]:
    """Each side is None, a number or a table."""
    if isinstance(pair, str) or not hasattr(pair, "__len__") or len(pair) != 2:
        raise ArgumentError(f"{name} must be a pair (lower, upper), not {pair!r}")
    lower, upper = (
        _side(name, own, none, trial) for own, none in zip(pair, (-np.inf, np.inf), strict=True)
    )
    if lower is not None and upper is not None:
        crossed = np.broadcast_to(
            lower >= upper if name == "bounds" else lower > upper, trial.values.shape
        )
        if crossed.any():
            places = np.array(trial.environments, object)[crossed.any(0)]
            raise ArgumentError(
                f"{name} must have lower below upper, but not so in {listed(places)}"
            )
    return lower, upper


def _side(name: str, given: Any, none: float, trial: Labelled) -> Any:
    if isinstance(given, Mapping | pd.Series):
        named = {str(label): value for label, value in given.items() if label is not None}
        for label in matched.others(list(named), trial.environments)[:1]:
            raise TrialError(
                f"there is a limit for {quoted(label)}, but the environments are "
                f"{listed(trial.environments, 30)}"
            )
        rest = given.get(None, none) if isinstance(given, Mapping) else none
        places = {matched.spelling(label): value for label, value in named.items()}
        given = [places.get(matched.spelling(label), rest) for label in trial.environments]
    elif isinstance(given, pd.DataFrame):
        labelled = given.rename(index=str, columns=str)
        matched.positions(trial.genotypes, list(labelled.index), "genotype")
        given = labelled.reindex(index=trial.genotypes, columns=trial.environments)
    if given is None or np.ndim(given) == 0:
        return None if given is None else float(given)
    try:
        table = np.broadcast_to(np.asarray(given, float), trial.values.shape)
    except ValueError:
        raise ArgumentError(
            f"each side of {name} must be a number, one for each environment, or a table of shape "
            f"{trial.values.shape}; not of shape {np.shape(given)}"
        ) from None
    return np.where(np.isnan(table), none, table)
