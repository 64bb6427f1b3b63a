"""Running a built-in method on a posed trial, in NumPy or at a shape that is probably compiled."""

import collections
import functools
import operator
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, UInt32

import jaxge
from jaxge.arrays.padding import table_shape
from jaxge.arrays.shapes import Count, Draws, Flag, Matrix
from jaxge.core import checks
from jaxge.default import stages, storage
from jaxge.default.api import as_imputed, viewed
from jaxge.default.draws import multiple_impute
from jaxge.default.model import FittedModel, filled
from jaxge.default.plan import Plan
from jaxge.default.problem import Problem
from jaxge.default.traits.api import jointly
from jaxge.default.traits.joint import TraitsResult
from jaxge.errors import ArgumentError
from jaxge.methods import catalogue
from jaxge.posing.posed import Posed

# Up to this many cells NumPy has run the default method before XLA could have compiled it. Beyond,
# the tables that it stores on the way would take too much memory.
_NUMPY_UP_TO = 4_000_000


class _ByDefault(NamedTuple):
    """What a labelled trial takes of the default method's fit."""

    completed: Matrix
    iterations: Count
    converged: Flag
    status: Count
    std_error: Matrix
    correlations: Float[jax.Array, "p p"]
    draws: Draws | None

    @classmethod
    def of(cls, model: FittedModel, draws: Draws | None = None) -> "_ByDefault":
        return cls(*as_imputed(model), model.environment_correlations, draws)


_Joint = collections.namedtuple("_Joint", (*TraitsResult._fields, "draws"))  # type: ignore[misc]


class Run(NamedTuple):
    """A method that is ready for its problem.

    Attributes:
        name: Of the method.
        method: It takes `problem=`. Its other keywords key the commands' cache.
        problem: Padded, where that leaves the result the same.
    """

    name: str
    method: functools.partial[Any]
    problem: Problem

    @classmethod
    def of(
        cls, posed: Posed, name: str, draws: int = 0, seed: int = 0, any_draws: bool = False
    ) -> "Run":
        """Prepare the method of this name or, with `draws`, its multiple imputation.

        With `any_draws`, they need not be those that `multiple_impute` gives for the seed.
        """
        problem, options = posed.problem, posed.options
        if name == catalogue.DEFAULT and (any_draws or not draws) and _suits_numpy(posed):
            options = options | {"seed": seed, "count": draws and checks.size("draws", draws, 2)}
            return cls(name, functools.partial(_in_numpy, Plan.of(problem), **options), problem)
        if name == catalogue.DEFAULT:
            plan, options = Plan.of(problem, pad=True), _drawing(draws, seed) | options
            options |= {"drawing": np.array(True)} if draws else {}
            method: Any = functools.partial(viewed, view=_ByDefault.of, plan=plan, **options)
            return cls(name, method, problem.padded(plan.padded_to))
        key: Any = _drawing(draws, seed).get("key")
        function, shape = catalogue.function(name), table_shape(*problem.x.shape)
        if name == catalogue.NETWORK:
            if draws:
                given = {"method": function, "key": key, "draws": draws}
                function, options = multiple_impute, given | options
            method = functools.partial(_with_weights, function=function, **options)
            return cls(name, method, problem.padded(shape))
        if draws and name == "gabriel":
            given = {"error_variance": posed.trial.cell_error_variance, "key": key, "draws": draws}
            function, options = jaxge.gabriel_mi, given | options
        elif draws and (name, draws) != ("dfmi", 5):
            raise no_draws(name, draws)
        # A function or an array among the options may be made for the table's own shape.
        plain = all(value is None or np.isscalar(value) for value in options.values())
        method = functools.partial(_on_the_table, function=function, **options)
        return cls(name, method, Problem(*problem[:2]).padded(shape if plain else None))

    @classmethod
    def of_traits(cls, traits: Sequence[Posed], draws: int, seed: int) -> "Run":
        """Prepare the joint fit, of which each field has the traits along its first axis."""
        plan = Plan.of_traits([posed.problem for posed in traits], pad=True)
        problem = Problem.stacked([posed.problem.padded(plan.padded_to) for posed in traits])
        options = _drawing(draws, seed) | traits[0].options
        return cls(catalogue.DEFAULT, functools.partial(_jointly, plan=plan, **options), problem)

    @property
    def is_compiled(self) -> bool:
        """Whether it needs a program."""
        return self.method.func is not _in_numpy

    def result(self, call: Callable[..., Any]) -> SimpleNamespace:
        """The fields of `call(method, problem=problem)` in NumPy, at the table's own shape."""
        call = call if self.is_compiled else operator.call
        result = jax.device_get(call(self.method, problem=self.problem))
        fields = vars(result) if isinstance(result, SimpleNamespace) else result._asdict()
        sizes = self.problem.sizes
        n, p = self.problem.x.shape[-2:] if sizes is None else map(int, sizes)
        rows = {"completed": n, "std_error": n, "differences": n, "draws": n, "correlations": p}
        return SimpleNamespace(
            **{
                name: value[..., : rows[name], :p] if name in rows else value
                for name, value in fields.items()
                if value is not None
            }
        )

    def without(self, held: Bool[np.ndarray, "n p"]) -> "Run":
        """With these cells wiped, and by the same program, which then skips its draws."""
        x: Any = np.where(held, np.nan, self.problem.x)
        skipping: Any = {"drawing": np.array(False)} if "drawing" in self.method.keywords else {}
        skipping = skipping if self.is_compiled else {"count": 0}
        problem = self.problem._replace(x=x, observed=self.problem.observed & ~held)
        return Run(self.name, functools.partial(self.method, **skipping), problem)


def _suits_numpy(posed: Posed) -> bool:
    problem, params = posed.problem, storage.chosen(posed.options.get("params"))
    plain = not (problem.has_kernels or problem.limits or storage.of_the_network(params))
    return plain and problem.x.size <= _NUMPY_UP_TO


def _in_numpy(
    plan: Plan, problem: Problem, seed: int, count: int, params: Any = None
) -> _ByDefault:
    """The default method's own code, on NumPy's arrays."""
    # The order of a sum, and so its last digit, would follow the arrays' layout.
    problem = jax.tree.map(functools.partial(np.asarray, order="C"), problem)
    with np.errstate(all="ignore"):
        found, weights = stages.predict(plan, problem, jax.device_get(storage.chosen(params)))
        result, draws = found.result(problem, plan.bounded), None
        if count and result.converged:
            rng: Any = np.random.default_rng([seed, 3])
            errors, draws = found.error_draws(weights), np.empty((count, *problem.x.shape))
            for table in draws:
                drawn = found.drawn(rng, errors(rng), problem.bounds if plan.bounded else None)
                table[:] = filled(result.completed, problem.holes, drawn, problem.bounds)
        assert found.parts
        return _ByDefault(*result, found.parts.population.correlations, draws)  # type: ignore[arg-type]


def key_of(seed: int) -> UInt32[np.ndarray, " words"]:
    """A random key as plain numbers, which a stored program can take."""
    return np.asarray(jax.random.key_data(jax.random.key(seed)))


def _drawing(draws: int, seed: int) -> dict[str, Any]:
    return {"key": key_of(seed), "count": checks.size("draws", draws, 2)} if draws else {}


def _jointly(plan: Plan, problem: Problem, **options: Any) -> _Joint:
    result, draws = jointly(plan, problem, **options)
    return _Joint._make([*result, draws if draws is None else draws.swapaxes(0, 1)])


def _on_the_table(function: Callable[..., Any], problem: Problem, **options: Any) -> Any:
    padding = {} if problem.sizes is None else {"sizes": problem.sizes}
    return function(x=problem.x, observed=problem.observed, **padding, **options)


def _with_weights(function: Callable[..., Any], problem: Problem, **options: Any) -> Any:
    return _on_the_table(
        function, problem, weights=problem.weights, bounds=problem.bounds, **options
    )


def no_draws(name: str, draws: int) -> ArgumentError:
    """The error for asking draws of a method that cannot give them."""
    return ArgumentError(
        "draws come from the default method, learned-shrinkage, gabriel or "
        f"dfmi (always 5), not {draws} from {name}"
    )
