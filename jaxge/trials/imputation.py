"""Imputing a labelled trial, and saying in words how it went."""

import functools
import operator
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

import jaxge
from jaxge.core.method import about
from jaxge.core.result import Status, as_result
from jaxge.errors import ArgumentError
from jaxge.files.errors import TrialError, TrialWarning, listed
from jaxge.files.labelled import Labelled
from jaxge.methods.default import network_share
from jaxge.trials import catalogue, knowledge
from jaxge.trials.diagnosis import Usable, usable_part
from jaxge.trials.knowledge import Known, restricted
from jaxge.trials.padded import padded_result

T = TypeVar("T", bound=Labelled)


@dataclass(frozen=True, eq=False)
class Imputation(Generic[T]):
    """A completed trial. Arrays are NumPy, in the trial's own order.

    Attributes:
        trial: What was imputed.
        completed: The table; NaN only in empty genotypes and environments.
        std_error: Of each imputed cell, 0 in observed ones; None if the method gives none.
        draws: Multiple imputations, if they were asked for.
        method: The method's name.
        status: How the run ended.
        converged: If False, `completed` is only the last sweep.
        warnings: Sentences about the table and the run.
        used: What informed it besides the values, such as markers.
    """

    trial: T
    completed: Float[np.ndarray, "n p"]
    std_error: Float[np.ndarray, "n p"] | None
    draws: Float[np.ndarray, "draws n p"] | None
    method: str
    status: Status
    converged: bool
    warnings: tuple[str, ...]
    used: tuple[str, ...] = ()

    @property
    def imputed(self) -> Bool[np.ndarray, "n p"]:
        """True where a hole was filled."""
        return ~self.trial.observed & ~np.isnan(self.completed)

    def to_frame(self, layout: str = "wide") -> pd.DataFrame:
        """The completed table. A `"long"` frame also has `imputed` and `std_error`."""
        frame = replace(self.trial, values=self.completed).to_frame(layout)
        if layout == "long":
            frame["imputed"] = self.imputed.ravel()
            frame["std_error"] = np.where(
                self.imputed, np.nan if self.std_error is None else self.std_error, np.nan
            ).ravel()
        return frame

    def draws_frame(self, layout: str = "wide") -> pd.DataFrame:
        """The draws stacked for R's `mice::as.mids`: `.imp` 0 is the table with its holes."""
        if self.draws is None:
            raise ArgumentError("there are no draws; call impute with draws=20, say")
        frames = []
        for number, table in enumerate([self.trial.values, *self.draws]):
            frame = replace(self.trial, values=table).to_frame(layout)
            frame = frame.reset_index(drop=layout == "long", allow_duplicates=True)
            frame.insert(0, ".id", np.arange(1, len(frame) + 1), allow_duplicates=True)
            frame.insert(0, ".imp", number, allow_duplicates=True)
            frames.append(frame)
        return pd.concat(frames, ignore_index=True)


def configured(trial: Labelled, name: str, options: dict[str, Any]) -> functools.partial[Any]:
    """The method of this name with its options, and the trial's weights if it takes them."""
    if name in catalogue.SHRINKAGE:
        options = {"weights": trial.cell_weights, **options}
    return functools.partial(catalogue.function(name), **options)


def serving(name: str, trial: Labelled, options: dict[str, Any]) -> str:
    """The method that this name comes to on this trial."""
    if name != catalogue.DEFAULT or options.keys() & knowledge.OPTIONS:
        return name
    share = network_share(trial.values.shape, options.get("params"))
    return {1.0: catalogue.NETWORK, 0.0: catalogue.STACK}.get(share, name)


def impute_trial(
    trial: T,
    method: str | Callable[..., Any],
    draws: int,
    seed: int,
    options: dict[str, Any],
    call: Callable[..., Any] = operator.call,
) -> Imputation[T]:
    """`Trial.impute`. A built-in method is run as `call(method, x=..., observed=...)`."""
    if callable(method) and not about(method):
        known = Known(trial, options, [], [])
    else:
        method = catalogue.canonical(method if isinstance(method, str) else method.__name__)
        known = knowledge.resolved(trial, method, options)
    imputation = impute_known(known, method, draws, seed, call)
    for message in imputation.warnings:
        warnings.warn(message, TrialWarning, stacklevel=3)
    return imputation


def usable_with(known: Known) -> Usable:
    """The part of a trial that can be imputed with what is known."""
    limits = known.options.get("censored")
    return usable_part(known.trial, limits, known.options.get("kinship"))


def impute_known(
    known: Known[T],
    method: str | Callable[..., Any],
    draws: int,
    seed: int,
    call: Callable[..., Any] = operator.call,
) -> Imputation[T]:
    """The same, once the options are resolved. It raises no warning."""
    trial, options = known.trial, known.options
    usable = usable_with(known) if isinstance(method, str) else usable_part(trial)
    part, cut = (
        usable.trial,
        functools.partial(restricted, rows=usable.rows, columns=usable.columns),
    )
    if isinstance(method, str):
        run, name = configured(part, method, cut(options)), serving(method, part, options)
    else:
        own = options | cut({key: options[key] for key in options.keys() & {"weights"}})
        name, run = getattr(method, "__name__", "the method"), functools.partial(method, **own)
    with jax.enable_x64():
        if draws:
            run = _drawing(name, run, part, draws, seed)
        if isinstance(method, str) or draws:
            found = padded_result(run, part.values, call)
        else:
            found = jax.device_get(run(part.values, part.observed))
        result = found if hasattr(found, "status") else jax.device_get(as_result(found))
    status = Status(int(result.status))
    if status in (Status.NON_FINITE, Status.NOT_ESTIMABLE):
        cause = "overflowed" if status == Status.NON_FINITE else "has too few usable cells"
        raise TrialError(f"{name} {cause} on this table and gave no result; try the default method")
    messages = (
        known.warnings
        + usable.warnings
        + _about_run(name, status, result, part)
        + _about_range(result.completed, part)
    )
    return Imputation(
        trial,
        _restored(result.completed, trial, usable),
        _restored(found.std_error, trial, usable, errors=True)
        if hasattr(found, "std_error")
        else None,
        _restored(found.draws, trial, usable) if hasattr(found, "draws") else None,
        name,
        status,
        bool(result.converged),
        tuple(messages),
        tuple(known.notes),
    )


def with_validated_errors(imputation: Imputation, options: dict[str, Any], seed: int) -> Imputation:
    """Give a method that has no standard errors its ten-fold RMSE in every imputed cell."""
    usable = usable_part(imputation.trial)
    part = usable.trial
    with jax.enable_x64():
        method = configured(part, imputation.method, options)
        rmse = float(
            jaxge.cross_validate(method, part.values, folds=10, key=jax.random.key(seed)).rmse
        )
    predicted = imputation.imputed & np.isnan(usable.constants)
    return replace(imputation, std_error=np.where(predicted, rmse, 0))


def _drawing(
    name: str, run: functools.partial[Any], trial: Labelled, draws: int, seed: int
) -> functools.partial[Any]:
    key: Any = np.asarray(jax.random.key_data(jax.random.key(seed)))
    if name in catalogue.SHRINKAGE:
        return functools.partial(
            jaxge.multiple_impute, key=key, draws=draws, method=run.func, **run.keywords
        )
    if name == "gabriel":
        options = {"error_variance": trial.cell_error_variance, **run.keywords}
        return functools.partial(jaxge.gabriel_mi, key=key, draws=draws, **options)
    if name == "dfmi" and draws == 5:
        return run
    raise ArgumentError(
        "draws come from the default method, learned-shrinkage, stacked-shrinkage, gabriel or "
        f"dfmi (always 5), not {draws} from {name}"
    )


def _restored(
    tables: np.ndarray, trial: Labelled, usable: Usable, errors: bool = False
) -> np.ndarray:
    """In the trial's own shape, with the constant environments put back."""
    whole = np.full((*tables.shape[:-2], len(usable.rows), len(usable.columns)), np.nan)
    rows, columns = np.ix_(usable.rows, usable.columns)
    whole[..., rows, columns] = tables
    constant = (trial.observed.any(1) | usable.rows)[:, None] & ~np.isnan(usable.constants)
    return np.where(constant, 0 if errors else usable.constants, whole)


def _about_run(name: str, status: Status, result: Any, trial: Labelled) -> list[str]:
    advice = "The imputed values are those of the last sweep: do not rely on them."
    if status == Status.ITERATION_LIMIT:
        return [
            f"{name} did not converge in {result.iterations} sweeps. {advice} "
            "Try a lower rank or the default method"
        ]
    if status == Status.CYCLING:
        return [
            f"{name} did not converge: its choice of rank flips for ever. "
            f"{advice} Try a fixed rank or the default method"
        ]
    if status != Status.RANK_LOWERED:
        return []
    if name != "em-ammi":
        return [f"{name} lowered its rank, because this table cannot support the one asked for"]
    labels = np.array(trial.genotypes + trial.environments, object)
    counts = np.concatenate([trial.observed.sum(1), trial.observed.sum(0)])
    return [
        f"{name} lowered its rank to {result.rank}, because of too few values "
        f"for {listed(labels[counts == counts.min()])}"
    ]


def _about_range(completed: np.ndarray, trial: Labelled) -> list[str]:
    negative = int((completed < 0).sum())
    if not negative or np.nanmin(trial.values) < 0:
        return []
    return [
        f"no observed value is negative, but {negative} imputed ones are; the "
        "default method takes a lower bound (--lower 0)"
    ]
