"""A scikit-learn transformer: genotypes are samples and environments are features."""

from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Float
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from jaxge.default import storage
from jaxge.default.api import fit
from jaxge.default.problem import UNBOUNDED
from jaxge.errors import ArgumentError
from jaxge.methods import catalogue
from jaxge.posing.knowledge import pose
from jaxge.trials.trial import Trial


class TrialImputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Fill the holes of known and new genotypes from what `fit` learned.

    A genotype that was in the training table gets the method's own imputation, and a new one that
    of `jaxge.fit(...).predict`. No other method predicts new genotypes, so with those a new row
    with holes is refused. Either way, a row's answer does not depend on the rows that come with it.

    Args:
        method: A method's name.
        options: Passed to the method.

    Attributes:
        model_: The default method's `FittedModel`.
        mean_: Each environment's mean.
        covariance_: The covariance between environments.

    Examples:
        >>> import numpy as np
        >>> from jaxge.sklearn import TrialImputer
        >>> table = np.add.outer(np.arange(8.0), [10, 20, 30])
        >>> TrialImputer().fit(table).transform([[14.5, np.nan, 34.5]]).round(1).tolist()
        [[14.5, 24.5, 34.5]]
    """

    def __init__(
        self, method: str = catalogue.DEFAULT, options: dict[str, Any] | None = None
    ) -> None:
        self.method = method
        self.options = options

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn from a table of genotypes by environments, with NaN in its holes."""
        x = validate_data(
            self,
            X,
            dtype=np.float64,
            ensure_all_finite="allow-nan",
            ensure_min_samples=2,
            ensure_min_features=2,
        )
        method, holes = catalogue.canonical(self.method), np.isnan(x)
        if holes.all(0).any():
            raise ArgumentError(
                f"environments {np.flatnonzero(holes.all(0)).tolist()} "
                "have no values; drop those columns"
            )
        self.known_rows_: dict[bytes, np.ndarray] = {}
        trial = Trial(x, *(tuple(map(str, range(side))) for side in x.shape))  # type: ignore[arg-type]
        options = dict(self.options or {})
        if method in catalogue.SHRINKAGE:
            # A bare array is no trait, so only the bounds that are given hold.
            sides = zip(options.get("bounds") or (None, None), UNBOUNDED, strict=True)
            options["bounds"] = tuple(none if side is None else side for side, none in sides)
        # A network's parameters say nothing of new genotypes.
        params = storage.chosen(options.get("params") if method == catalogue.DEFAULT else None)
        self._predicts = method == catalogue.DEFAULT and not storage.of_the_network(params)
        if holes.any():
            completed = trial.impute(method, **options).completed
            self.known_rows_ = {
                _identity(x[i]): completed[i] for i in np.flatnonzero(holes.any(1) & ~holes.all(1))
            }
        problem = pose(trial, catalogue.DEFAULT, options if self._predicts else {}).problem
        with jax.enable_x64():
            model = fit(x, problem.observed, params=params, **problem.options())
            found = model, model.environment_means, model.environment_covariance
            self.model_, self.mean_, self.covariance_ = jax.device_get(found)
        return self

    def transform(self, X: Any) -> Float[np.ndarray, "n p"]:
        """The table with its holes filled."""
        check_is_fitted(self)
        x = validate_data(
            self,
            X,
            dtype=[np.float64, np.float32],
            ensure_all_finite="allow-nan",
            reset=False,
            copy=True,
        )
        for i in np.flatnonzero(np.isnan(x).any(1)):
            row, seen = self.known_rows_.get(_identity(x[i])), ~np.isnan(x[i])
            if row is None and not self._predicts:
                raise ArgumentError(
                    f"row {i} has holes and was not in the fitted table, and only the default "
                    "method, with its own parameters, predicts new genotypes"
                )
            if row is None:
                with jax.enable_x64():
                    row = np.asarray(self.model_.predict(x[i].astype(np.float64)).completed)
            x[i, ~seen] = row[~seen]
        return x

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _identity(row: np.ndarray) -> bytes:
    return np.where(np.isnan(row), np.inf, row).astype(np.float64).tobytes()
