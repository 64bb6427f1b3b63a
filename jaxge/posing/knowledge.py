"""Building a trial's `Problem` from what is known besides its values."""

import functools
import itertools
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxge.default.problem import UNBOUNDED, checked_weights, crossed
from jaxge.errors import ArgumentError
from jaxge.files.errors import TrialError, counted, listed, quoted
from jaxge.files.related import matching
from jaxge.files.trial_table import TrialTable
from jaxge.methods import catalogue
from jaxge.mixed.kinship import checked_kernel
from jaxge.posing import kernels
from jaxge.posing.posed import Posed, T
from jaxge.study.periods import times

Cells = Float[np.ndarray, "n p"]
_RELATING = ("markers", "kinship", "pedigree")
_OF_ENVIRONMENTS = ("covariates", "environment_kernel")
_OF_ALL_TRAITS = (*_RELATING, "predict_untested", *_OF_ENVIRONMENTS)
_KNOWLEDGE = (*_OF_ALL_TRAITS, "holes", "censored")
# A limit on genotypes x environments^2, the work of using kernels of locations and years. They are
# used unasked, and beyond it they would cost minutes.
_STRUCTURE_UP_TO = 10**8


def pose(
    trial: T,
    name: str,
    options: dict[str, Any],
    environment_kernels: bool = True,
    scale: bool = True,
    as_read: TrialTable | None = None,
) -> Posed[T]:
    """Read, match and check all that the options and the trial tell the method of this name.

    With `scale`, the trait's evident range stands in for bounds that are not given. If the trial
    was widened, only the cells that it had `as_read` can be censored.
    """
    rest = dict(options)
    given = {k: v for k in _KNOWLEDGE if (v := rest.pop(k, None)) is not None and v is not False}
    if given and name != catalogue.DEFAULT:
        raise ArgumentError(
            f"{name} does not take {next(iter(given))}; that needs the default method"
        )
    if given.get("holes") == "bounded" and rest.get("bounds") is None:
        raise ArgumentError("holes that are bounded need a lower or an upper bound")
    posed = with_kinship(trial, given)
    if name in catalogue.SHRINKAGE:
        posed = _with_weights_and_bounds(
            posed, rest, _ends(posed.trial, given) if scale else UNBOUNDED
        )
        for unknown in rest.keys() - {"params"}:
            advice = "; a trial uses its own .years" * (unknown == "years")
            raise TypeError(f"{name} got an unexpected keyword argument {unknown!r}{advice}")
    posed = posed._replace(options=rest)
    if name == catalogue.DEFAULT:
        structure = options.get("environment_kernel", True) is not None
        posed = _with_environment_kernels(posed, given, structure and environment_kernels)
        if structure and trial.years and (years := times(trial.years)) is not None:
            posed = _extended(posed, ["the order of the years"], years=years)
        return _with_limits(posed, given, as_read or trial)
    count = int(censored_cells(trial.limits).sum()) if trial.limits else 0
    ignored = (
        f"{name} takes no limits, so it treats {counted(count, 'censored cell')} as plainly "
        "missing, and may fill them beyond their limits; the default method uses them"
    )
    return _extended(posed, warnings=[ignored] * bool(count), limits=None)


def pose_together(
    trials: Sequence[T], options: dict[str, Any], by_trait: Sequence[Mapping[str, Any]]
) -> list[Posed[T]]:
    """For the joint fit, on the labels of them all. What the traits share is read once."""
    for key in {key for own in by_trait for key in own} & {*_OF_ALL_TRAITS, "params"}:
        raise ArgumentError(f"the traits of a joint fit share one {key}; give it for all of them")
    blank, common = _on_all_labels(trials), {k: options[k] for k in options.keys() & _OF_ALL_TRAITS}
    shared = pose(blank, catalogue.DEFAULT, common, scale=False)
    rest = {k: options[k] for k in options.keys() - common} | {"environment_kernel": None}
    kernels = {k: getattr(shared.problem, k) for k in ("kinship", "environment_kernel", "years")}

    def one(trial: T, own: Mapping[str, Any]) -> Posed[T]:
        wide = trial.widened(shared.trial.genotypes, blank.environments)
        wide = replace(wide, locations=blank.locations, years=blank.years)
        posed = pose(wide, catalogue.DEFAULT, {**rest, **own}, as_read=trial)
        return _extended(posed, shared.notes, shared.warnings, **kernels)

    return list(map(one, trials, by_trait))


def _on_all_labels(trials: Sequence[TrialTable]) -> TrialTable:
    """A table of zeros with the genotypes and environments of every trait."""
    genotypes = tuple(dict.fromkeys(label for trial in trials for label in trial.genotypes))
    environments = tuple(dict.fromkeys(label for trial in trials for label in trial.environments))

    def of_each(field: str) -> Any:
        known = (zip(a.environments, getattr(a, field) or (), strict=False) for a in trials)
        found = dict(itertools.chain(*known))
        return tuple(map(found.get, environments)) if len(found) == len(environments) else None

    zeros, places = np.zeros((len(genotypes), len(environments))), of_each("locations")
    return TrialTable(zeros, genotypes, environments, locations=places, years=of_each("years"))


def _extended(posed: Posed[T], notes: Any = (), warnings: Any = (), **known: Any) -> Posed[T]:
    """The posed trial with these fields of its problem set, and these notes and warnings added."""
    return posed._replace(
        problem=posed.problem._replace(**known),
        notes=(*posed.notes, *notes),
        warnings=(*posed.warnings, *warnings),
    )


def _ends(trial: TrialTable, given: dict[str, Any]) -> tuple[float, float]:
    """Of the trait's evident range, unless the limits that were given lie beyond them."""
    _, least, most = trial.scale
    lower, upper = _pair("censored", given.get("censored", (None, None)), trial)
    return least if np.all(upper > least) else -np.inf, most if np.all(lower < most) else np.inf


def _with_weights_and_bounds(
    posed: Posed[T], options: dict[str, Any], ends: tuple[float, float]
) -> Posed[T]:
    """Move `weights` and `bounds` from `options`, which is changed, into the problem."""
    weights, bounds = options.pop("weights", posed.problem.weights), options.pop("bounds", None)
    if weights is not None:
        weights = np.asarray(checked_weights(weights, posed.trial.observed), float)
        if posed.trial.observed.any() and not weights[posed.trial.observed].any():
            raise ArgumentError("weights are 0 in every observed cell, so no value would count")
    notes = [f"the range of {posed.trial.scale[0]}, {ends[0]:g} to {ends[1]:g}"]
    notes *= bool(bounds is None and np.isfinite(ends).all())
    bounds = _pair("bounds", (None, None) if bounds is None else bounds, posed.trial, ends)
    count = int(((posed.trial.values < bounds[0]) | (posed.trial.values > bounds[1])).sum())
    beyond = f"the bounds leave out {counted(count, 'observed value')}, so they may be wrong"
    return _extended(posed, notes, [beyond] * bool(count), weights=weights, bounds=bounds)


def censored_cells(limits: tuple[Cells, Cells]) -> np.ndarray:
    """True where there is a limit on either side."""
    return np.isfinite(limits[0]) | np.isfinite(limits[1])


def extreme_limits(values: Cells | jax.Array, holes: str) -> tuple[Cells, Cells]:
    """Lower and upper limits for holes that are the `"lowest"` or `"highest"` values.

    A lowest hole is at most the least observed value of its environment, and a highest one at least
    the greatest. All other limits are infinite.
    """
    xp: Any = values.__array_namespace__()
    seen, none = ~xp.isnan(values), xp.full(values.shape, np.inf, values.dtype)
    sign = 1 if holes == "lowest" else -1
    limit = sign * xp.where(seen, np.inf, xp.where(seen, sign * values, np.inf).min(0))
    return (-none, limit) if holes == "lowest" else (limit, none)


def _is_labelled(source: Any) -> bool:
    """Whether it is a path, a file or a data frame, as opposed to a bare array."""
    return isinstance(source, str | os.PathLike) or any(
        hasattr(source, name) for name in ("read", "columns")
    )


def with_kinship(trial: T, given: dict[str, Any]) -> Posed[T]:
    """Pose the trial with the kinship from its markers, matrix or pedigree, if one is given."""
    sources, n = [key for key in _RELATING if key in given], len(trial.genotypes)
    if len(sources) > 1:
        raise ArgumentError(f"give only one of {' and '.join(sources)}")
    if not sources:
        if "predict_untested" in given:
            raise ArgumentError("untested genotypes need markers, a kinship or a pedigree")
        return Posed.plain(trial)
    (what,), source = sources, given[sources[0]]
    if what == "kinship" and not _is_labelled(source):
        with jax.enable_x64():
            matrix = np.asarray(checked_kernel(what, source, n, "genotypes"), float)
        note = f"the relationships of {counted(n, 'genotype')}"
        return _extended(Posed.plain(trial), [note], kinship=matrix)
    if not _is_labelled(source):
        if what == "pedigree" or np.ndim(source) != 2 or len(source) != n:
            raise ArgumentError(f"{what} must be a file or a data frame, with labels")
        source = pd.DataFrame(np.asarray(source), trial.genotypes)
    untested = "predict_untested" in given
    kernel = matching.naming(
        what, source, lambda: kernels.genotype_kernel(trial, what, source, untested)
    )
    posed = Posed.plain(trial.widened(kernel.labels, trial.environments))
    return _extended(posed, [kernel.note], kernel.warnings, kinship=kernel.values)


def _with_environment_kernels(posed: Posed[T], given: dict[str, Any], structure: bool) -> Posed[T]:
    """Add the kernels from covariates and from a given matrix.

    With `structure`, also add those that say which environments share a location or a year.
    """
    trial, matrices = posed.trial, []
    n, p = trial.values.shape
    for key, read in (
        ("covariates", kernels.covariate_kernel),
        ("environment_kernel", kernels.given_environment_kernel),
    ):
        source: Any = given.get(key)
        if _is_labelled(source):
            kernel = matching.naming(key, source, functools.partial(read, trial, source))
            matrices.append(kernel.values)
            posed = _extended(posed, [kernel.note], kernel.warnings)
        elif source is not None and key == "covariates":
            raise ArgumentError(f"{key} must be a file or a data frame, with labels")
        elif source is not None:
            matrices += list(source) if np.ndim(source) == 3 else [source]
            posed = _extended(posed, ["a kernel of environments"])
    if structure and (shared := kernels.locations_and_years(trial)):
        what = "which environments share a location or a year"
        if n * p * p <= _STRUCTURE_UP_TO:
            matrices, posed = matrices + shared, _extended(posed, [what])
        else:
            posed = _extended(posed, warnings=[f"the table is too large to use {what}"])
    if not matrices:
        return posed
    with jax.enable_x64():
        checked = [checked_kernel("environment_kernel", a, p, "environments") for a in matrices]
    return _extended(posed, environment_kernel=np.array(jax.device_get(checked), float))


def _with_limits(posed: Posed[T], given: dict[str, Any], as_read: TrialTable) -> Posed[T]:
    """Add the limits of censored holes, in the rows and columns that the trial had `as_read`.

    A cell's own limit in the file comes first, then `censored`, then `holes`.
    """
    trial, holes, bounds = posed.trial, given.get("holes"), posed.problem.bounds
    if holes not in (None, "lowest", "highest", "bounded"):
        raise ArgumentError(f"holes must be lowest, highest or bounded, not {holes!r}")
    sources = [
        trial.limits_within(bounds),
        _pair("censored", given["censored"], trial) if "censored" in given else None,
        bounds if holes == "bounded" else holes and extreme_limits(trial.values, holes),
    ]
    if not any(sources):
        return _extended(posed, limits=None)
    lower, upper = (np.full(trial.values.shape, none) for none in UNBOUNDED)
    own = np.zeros(trial.values.shape, bool)
    own[np.ix_(*as_read.positions_in(trial.genotypes, trial.environments))] = True
    for pair in filter(None, sources):
        free = own & ~trial.observed & ~censored_cells((lower, upper))
        for table, limit in zip((lower, upper), pair, strict=True):
            np.copyto(table, limit, where=free & ~np.isnan(limit))
    for i, j in np.argwhere(crossed((lower, upper), bounds))[:1]:
        raise ArgumentError(
            f"{quoted(trial.genotypes[i])} in {quoted(trial.environments[j])} is said to lie "
            f"between {lower[i, j]:g} and {upper[i, j]:g}, which the bounds rule out"
        )
    if count := int(censored_cells((lower, upper)).sum()):
        note = f"the limits of {counted(count, 'censored cell')}"
        return _extended(posed, [note], limits=(lower, upper))
    return _extended(posed, limits=None)


def _pair(
    name: str, pair: Any, trial: TrialTable, ends: tuple[float, float] = UNBOUNDED
) -> tuple[Any, Any]:
    """Check `bounds` or `censored`. Each side becomes a number or a table; `ends` if absent."""
    if isinstance(pair, str) or not hasattr(pair, "__len__") or len(pair) != 2:
        raise ArgumentError(f"{name} must be a pair (lower, upper), not {pair!r}")
    lower, upper = (_side(name, *side, trial) for side in zip(pair, ends, strict=True))
    empty = ~np.less(lower, upper) if name == "bounds" else np.greater(lower, upper)
    if np.any(empty):
        places = np.array(trial.environments, object)[
            np.broadcast_to(empty, trial.values.shape).any(0)
        ]
        raise ArgumentError(f"{name} must have lower below upper, but not so in {listed(places)}")
    return lower, upper


def _side(name: str, given: Any, none: float, trial: TrialTable) -> Any:
    """One side of such a pair, matched to the trial's labels, with `none` where it has no limit."""
    if isinstance(given, Mapping | pd.Series):
        named = {str(label): value for label, value in given.items() if label is not None}
        for label in matching.others(list(named), trial.environments)[:1]:
            raise TrialError(
                f"there is a limit for {quoted(label)}, but the environments are "
                f"{listed(trial.environments, 30)}"
            )
        rest = given.get(None, none) if isinstance(given, Mapping) else none
        places = {matching.spelling(label): value for label, value in named.items()}
        given = [places.get(matching.spelling(label), rest) for label in trial.environments]
    elif isinstance(given, pd.DataFrame):
        labelled = given.rename(index=str, columns=str)
        matching.positions(trial.genotypes, list(labelled.index), "genotype")
        given = labelled.reindex(index=trial.genotypes, columns=trial.environments)
    if given is None or np.ndim(given) == 0:
        return none if given is None else float(given)
    try:
        table: np.ndarray = np.broadcast_to(
            np.ma.filled(np.ma.asarray(given, float), np.nan), trial.values.shape
        )
    except ValueError:
        raise ArgumentError(
            f"each side of {name} must be a number, one for each environment, or a table of shape "
            f"{trial.values.shape}; not of shape {np.shape(given)}"
        ) from None
    return np.where(np.isnan(table), none, table)
