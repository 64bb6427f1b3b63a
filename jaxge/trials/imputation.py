"""Imputing a labelled trial, and saying in words how it went."""

import contextlib
import functools
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any, Generic, TypeVar

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

import jaxge
from jaxge.core.method import about
from jaxge.core.result import Status, as_result
from jaxge.default.draws import multiple_impute
from jaxge.default.traits.api import check_count
from jaxge.errors import ArgumentError
from jaxge.files.errors import TrialError, counted, listed, quoted
from jaxge.files.trial_table import TrialTable
from jaxge.methods import catalogue
from jaxge.posing.diagnosis import Usable, telling, usable_part
from jaxge.posing.knowledge import pose, pose_together
from jaxge.posing.posed import Posed
from jaxge.trials.running import Run

T = TypeVar("T", bound=TrialTable)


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
        correlations: Between the environments, noise included, as the default method fits them;
            None from another method or a joint fit. Constant and empty environments are left out.
        differences: From a joint fit, each cell less its environment's mean. They and their
            `std_error` are also given where only other traits were measured.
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
    correlations: pd.DataFrame | None = None
    differences: Float[np.ndarray, "n p"] | None = None

    @property
    def unmeasured(self) -> Bool[np.ndarray, "n p"]:
        """True where only the difference from the environment's mean could be predicted."""
        return np.isnan(self.completed) & ~np.isnan(
            np.nan if self.differences is None else self.differences
        )

    @property
    def imputed(self) -> Bool[np.ndarray, "n p"]:
        """True where a hole was filled."""
        return ~self.trial.observed & ~np.isnan(self.completed)

    def to_frame(self, layout: str = "wide") -> pd.DataFrame:
        """The completed table. A `"long"` one has `imputed` and `std_error` too.

        It also has `difference` if any cell is `unmeasured`, and `set_aside` if any value was.
        """
        frame = replace(self.trial, values=self.completed).to_frame(layout)
        if layout == "long":
            frame["imputed"] = self.imputed.ravel()
            frame["std_error"] = np.where(
                self.imputed | self.unmeasured,
                np.nan if self.std_error is None else self.std_error,
                np.nan,
            ).ravel()
        if layout == "long" and self.differences is not None and self.unmeasured.any():
            frame.insert(5, "difference", self.differences.ravel(), allow_duplicates=True)
        if layout == "long" and self.trial.set_aside is not None:
            texts = self.trial.set_aside.set_index(["genotype", "environment"])["value"]
            by_cell = texts.groupby(level=[0, 1]).agg(
                lambda a: a.iloc[0] if len(a) == 1 else " ".join(map(repr, a))
            )
            frame["set_aside"] = by_cell.reindex(
                pd.MultiIndex.from_frame(frame.iloc[:, :2])
            ).to_numpy()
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


def impute_trial(
    trial: T,
    method: str | Callable[..., Any],
    draws: int,
    seed: int,
    options: dict[str, Any],
    call: Callable[..., Any] = operator.call,
) -> Imputation[T]:
    """`Trial.impute`, but for raising its warnings. `call` is as in `Run.result`."""
    if name := built_in_name(method):
        return impute_posed(pose(trial, name, options), name, draws, seed, call)
    assert callable(method)
    return _by_a_users_method(trial, method, draws, seed, options)


def built_in_name(method: str | Callable[..., Any]) -> str | None:
    """Of a method that is given by name or as a function; None for a user's own."""
    if callable(method) and not about(method):
        return None
    return catalogue.canonical(method if isinstance(method, str) else method.__name__)


def impute_posed(
    posed: Posed[T],
    name: str,
    draws: int,
    seed: int,
    call: Callable[..., Any] = operator.call,
    any_draws: bool = False,
) -> Imputation[T]:
    """Impute the usable part of a posed trial. Warnings are kept in the result, not raised."""
    usable = posed.usable()
    with jax.enable_x64():
        run = Run.of(posed.subset(usable.rows, usable.columns), name, draws, seed, any_draws)
        return _with_labels(run.result(call), run.name, posed, usable)


def impute_together(
    trials: Sequence[T],
    draws: int,
    seed: int,
    options: dict[str, Any],
    by_trait: Sequence[Mapping[str, Any]],
    call: Callable[..., Any] = operator.call,
) -> list[Imputation[T]]:
    """The default method's joint fit. Warnings are kept in the results, not raised."""
    check_count(len(trials))
    posed = pose_together(trials, options, by_trait)
    counts = sum(telling(each.trial).astype(np.int8) for each in posed)
    usable = []
    for each in posed:
        with _naming(each.trial):
            usable.append(each.usable(counts > telling(each.trial)))
    # A trait that is constant throughout keeps environments that the others do not.
    rows, columns = np.any([a.rows for a in usable], 0), np.any([a.columns for a in usable], 0)
    usable = [
        part._replace(trial=each.trial.subset(rows, columns), rows=rows, columns=columns)
        for each, part in zip(posed, usable, strict=True)
    ]
    with jax.enable_x64():
        parts = [each.subset(rows, columns).measured() for each in posed]
        found = vars(Run.of_traits(parts, draws, seed).result(call))
    results, joint = [], counted(len(trials) - 1, "other trait")
    for t, (each, part) in enumerate(zip(posed, usable, strict=True)):
        answer = SimpleNamespace(**{name: value[t] for name, value in found.items()})
        with _naming(each.trial):
            each = each._replace(notes=(joint, *each.notes))
            results.append(_with_labels(answer, catalogue.DEFAULT, each, part))
    return results


@contextlib.contextmanager
def _naming(trial: TrialTable) -> Iterator[None]:
    try:
        yield
    except TrialError as error:
        raise TrialError(f"for {quoted(trial.trait)}, {error.cause}") from None


def _by_a_users_method(
    trial: T, method: Callable[..., Any], draws: int, seed: int, options: dict[str, Any]
) -> Imputation[T]:
    """Run a function that is not built in on the trial's usable part."""
    usable, name = usable_part(trial), getattr(method, "__name__", "the method")
    weights: Any = options.get("weights")
    if np.shape(weights) == trial.values.shape:
        options = options | {"weights": np.asarray(weights)[np.ix_(usable.rows, usable.columns)]}
    with jax.enable_x64():
        run = functools.partial(method, **options)
        if draws:
            key = jax.random.key(seed)
            run = functools.partial(multiple_impute, key, method=run, draws=draws)
        answer = jax.device_get(run(usable.trial.values, usable.trial.observed))
        return _with_labels(answer, name, Posed.plain(trial), usable)


def _with_labels(answer: Any, name: str, posed: Posed[T], usable: Usable) -> Imputation[T]:
    """Turn a method's answer for the usable part into an `Imputation` of the whole trial."""
    trial, part = posed.trial, usable.trial
    result = answer if hasattr(answer, "status") else jax.device_get(as_result(answer))
    status = Status(int(result.status))
    if status in (Status.NON_FINITE, Status.NOT_ESTIMABLE):
        cause = "overflowed" if status == Status.NON_FINITE else "has too few usable cells"
        advice = "; try the default method" * (name != catalogue.DEFAULT)
        raise TrialError(f"{name} {cause} on this table and gave no result{advice}")
    std_error, draws, differences = (
        _restored(getattr(answer, field), trial, usable, spread=field != "draws")
        if hasattr(answer, field)
        else None
        for field in ("std_error", "draws", "differences")
    )
    remarks = _about_run(name, status, result, part) + _off_the_scale(name, result.completed, part)
    messages = (*posed.warnings, *usable.warnings, *remarks)
    completed, converged = _restored(result.completed, trial, usable), bool(result.converged)
    labels, correlations = pd.Index(part.environments, name="environment"), None
    if isinstance(answer, SimpleNamespace) and hasattr(answer, "correlations"):
        correlations = pd.DataFrame(answer.correlations, labels, list(labels))
    found = completed, std_error, draws, name, status, converged
    return Imputation(trial, *found, messages, posed.notes, correlations, differences)


def with_validated_errors(imputation: Imputation, options: dict[str, Any], seed: int) -> Imputation:
    """Give a method that has no standard errors its ten-fold RMSE in every imputed cell."""
    usable, method = usable_part(imputation.trial), catalogue.function(imputation.method)
    with jax.enable_x64():
        key = jax.random.key(seed)
        rmse = float(
            jaxge.cross_validate(method, usable.trial.values, folds=10, key=key, **options).rmse
        )
    predicted = imputation.imputed & np.isnan(usable.constants)
    return replace(imputation, std_error=np.where(predicted, rmse, 0))


def _restored(
    tables: np.ndarray, trial: TrialTable, usable: Usable, spread: bool = False
) -> np.ndarray:
    """Tables of the usable part in the trial's own shape, with constant environments put back.

    With `spread` the tables are standard errors or differences, which are 0 in those environments.
    """
    if usable.rows.all() and usable.columns.all() and np.isnan(usable.constants).all():
        return np.array(tables)
    whole = np.full((*tables.shape[:-2], len(usable.rows), len(usable.columns)), np.nan)
    rows, columns = np.ix_(usable.rows, usable.columns)
    whole[..., rows, columns] = tables
    constant = (trial.observed.any(1) | usable.rows)[:, None] & ~np.isnan(usable.constants)
    return np.where(constant, 0 if spread else usable.constants, whole)


def _off_the_scale(name: str, completed: np.ndarray, trial: TrialTable) -> list[str]:
    """A warning, for a method that takes no bounds and is run as it was published."""
    if name in catalogue.SHRINKAGE:
        return []
    (_, lower, upper), imputed = trial.scale, completed[~trial.observed]
    count = int(((imputed < lower) | (imputed > upper)).sum())
    return [
        f"{name} put {counted(count, 'imputed value')} outside the trait's range, {lower:g} to "
        f"{upper:g}; the default method keeps within it"
    ] * bool(count)


def _about_run(name: str, status: Status, result: Any, trial: TrialTable) -> list[str]:
    """A warning if the method did not converge, or lowered its rank."""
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
