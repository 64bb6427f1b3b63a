"""`train_imputer`: training the default method, or any other model, to predict hidden cells."""

import functools
import os
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import optax
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Float, Int
from tqdm.auto import tqdm

from jaxge.arrays.shapes import Key, PyTree
from jaxge.batching.binding import Method
from jaxge.batching.devices import default_mesh, driver
from jaxge.core import checks
from jaxge.default import storage
from jaxge.default.api import impute
from jaxge.default.network.method import learned_shrinkage
from jaxge.errors import ArgumentError
from jaxge.learning.batches import ASIDE, Batches
from jaxge.learning.checkpoints import saved_floats
from jaxge.learning.examples import Example
from jaxge.learning.loop import Loop
from jaxge.learning.loss import (
    Guess,
    Loss,
    Scores,
    by_a_method,
    by_the_default,
    by_the_network,
    scored,
    takes_std_error,
)
from jaxge.learning.sources import set_aside, sources_of
from jaxge.learning.steps import Objective
from jaxge.learning.trainable import floats_of
from jaxge.learning.warnings import warn_of_no_gain, warn_of_skipped
from jaxge.study import masks
from jaxge.study.scoring import Scheme
from jaxge.study.truth import stream


@dataclass(frozen=True, eq=False)
class TrainedImputer:
    """What `train_imputer` returns.

    Attributes:
        params: The best on the held-out trials; those of the start if no step beat them.
        losses: The training loss at each step.
        held_out_losses: The error on the held-out trials over the additive fit's, as a
            geometric mean: at the start, and then at even intervals. With a `loss` of your own,
            its mean there.
        held_out: The places of those trials in `tables`.
        skipped: The steps not taken, because the loss or its gradient was not finite.
        chosen: The place in `held_out_losses` of the parameters returned.
    """

    params: PyTree
    losses: Float[np.ndarray, " steps"]
    held_out_losses: Float[np.ndarray, " checks"]
    held_out: Int[np.ndarray, " trials"]
    skipped: int
    chosen: int | None = None

    @property
    def gain(self) -> float:
        """The share by which the held-out figure fell. Choosing by it flatters it a little."""
        figures = self.held_out_losses
        chosen = np.nanargmin(figures) if self.chosen is None else self.chosen
        return float((figures[0] - figures[chosen]) / abs(figures[0]))


@driver
def train_imputer(
    key: Key,
    tables: Sequence[Any] | Callable[[Key], Any],
    *,
    method: Method | None = None,
    params: PyTree = None,
    optimiser: optax.GradientTransformation | None = None,
    steps: int = 300,
    loss: Loss | None = None,
    target: str | None = None,
    scheme: Scheme | None = None,
    rate: float | None = None,
    batch: int | None = None,
    held_out: float = 0.2,
    series: Sequence[Hashable] | None = None,
    folder: str | os.PathLike[str] | None = None,
    mesh: Mesh | None = None,
    progress: bool | Callable[[int], object] = True,
) -> TrainedImputer:
    """Train a model to predict hidden cells of these trials: jaxge's own, or yours.

    Some trials are held out, and the parameters that do best on them are returned, so
    never any that do worse there than the start. A model of your own that gives a `std_error` is
    judged on that too, and may pay for a better one with 1% of its error.

    Args:
        key: Draws the held-out trials, the batches and the hidden cells.
        tables: Trials of any shapes, with NaN in their holes: arrays, `Trial`s, synthetic trials
            or programmes. Or a function `key -> trial`; a list may hold such functions too.
        method: By default `jaxge.impute`; or `jaxge.learned_shrinkage` for the network.
            Or a JAX function `(x, observed, *, params)` that returns a table, or something with
            `.completed` and perhaps `.std_error`. The holes of `x` are NaN. If it has no `params`
            argument, the entries of `params` are its options, such as `{"penalty": 1.0}`.
        params: Where to start: any pytree, whose floats are trained. For jaxge's own two models, by
            default the shipped parameters; with a network's, the network is trained.
        optimiser: By default Adam, with a rate that warms up to 1e-3 and decays. That suits
            fine-tuning; a few parameters of your own want a far higher rate.
        steps: Each takes one batch.
        loss: A function `(truth, completed, hidden) -> number`, such as `jaxge.metrics.msd`.
            If it has an argument `std_error`, it gets the method's.
        target: `"signal"` to aim at a simulated trial's noise-free values, or `"table"`. By default
            the signal, unless `loss` takes `std_error`, which is for an observed value.
        scheme: How cells are hidden, as in `simulate`. By default a programme keeps its own holes,
            and other trials get a mixture of patterns and rates.
        rate: For the scheme; by default 0.2. Given alone, it hides cells at random.
        batch: Tables in a step; by default about 4,000 cells' worth.
        held_out: The share of the series to hold out, and at least one. With 0, other hidden cells
            of the same trials serve. A function is checked on tables of its own.
        series: A label for each table. Those that share one, as traits of the same plots
            should, are held out together.
        folder: Save the run here, and resume from what is there.
        mesh: The devices that share each batch; by default all local ones.
        progress: Whether to show a bar on a terminal, or a function to call with the number of
            steps done since its last call.

    Examples:
        >>> import jax, jaxge, optax
        >>> def shrunk(x, observed, *, params):
        ...     means = jax.numpy.nanmean(x, 0)
        ...     return means + params * jax.numpy.nanmean(x - means, 1, keepdims=True)
        >>> trials = lambda key: jaxge.synthetic_trial(key, 12, 5)
        >>> key, adam = jax.random.key(0), optax.adam(0.1)
        >>> trained = jaxge.train_imputer(
        ...     key, trials, method=shrunk, params=0.0, optimiser=adam, steps=30
        ... )
        >>> bool(0.6 < trained.params < 1)
        True
    """
    steps = checks.size("steps", steps)
    checks.number("held_out", held_out, 0, 1, strict=held_out != 0)
    scheme = "random" if scheme is None and rate is not None else scheme
    rate = 0.2 if rate is None else rate
    masks.check(scheme if scheme is not None and not callable(scheme) else "random", rate)
    if loss is not None and not callable(loss):
        raise ArgumentError(f"loss must be a function (truth, completed, hidden), not {loss!r}")
    if target is None:
        target = "table" if loss is not None and takes_std_error(loss) else "signal"
    checks.choice("target", target, ("signal", "table"))
    if optimiser is not None and not hasattr(optimiser, "update"):
        raise ArgumentError(f"optimiser must be like optax.adam(0.01), not {optimiser!r}")

    own = any(method is known for known in (None, learned_shrinkage, impute))
    dtype = np.dtype(np.float32 if own else jax.dtypes.canonicalize_dtype(float))
    guess: Callable[[PyTree, Example], Guess]
    if method is None or own:
        params = jax.tree.map(lambda a: np.asarray(a, dtype), _own(params, method))
        guess = by_the_network if storage.of_the_network(params) else by_the_default
    else:
        guess = functools.partial(by_a_method, method)
    start, params_of = floats_of(params, dtype)
    if not start:
        raise ArgumentError("params must hold the floats from which the method's training starts")

    def score(floats: list[Array], example: Example) -> Scores:
        return scored(guess(params_of(floats), example), example, loss)

    sources = sources_of(tables, padded=own)
    aside = set_aside(stream(key, ASIDE), sources, series, held_out)
    size = None if batch is None else checks.size("batch", batch)
    batches = Batches(
        key, sources, aside, scheme, float(rate), size, own, target == "signal", dtype
    )
    of_the_default, given = guess is by_the_default, start
    if of_the_default and folder is not None and len(saved := saved_floats(folder)) == len(start):
        # Another release's parameters may be for another number of sweeps.
        start = [
            a if a.shape == b.shape else jax.numpy.asarray(b)
            for a, b in zip(start, saved, strict=True)
        ]
    objective = Objective(score, start, default_mesh(mesh))
    judge = "loss" if loss is not None else "error" if own else "both"
    loop = Loop(
        objective,
        batches,
        optimiser or _adam(steps),
        steps,
        judge,
        given if of_the_default else None,
    )
    shown = None if progress is True else True
    with tqdm(total=steps, desc="training", leave=False, disable=shown) as bar:
        run = loop.run(folder, progress if callable(progress) else bar.update)

    warn_of_skipped(run.skipped, steps)
    if not (chosen := loop.chosen(run.checks)):
        warn_of_no_gain("no step did better on the held-out trials than the start")
    best = jax.device_get(run.best)
    # jaxge's own are NumPy's, as from `load_params`. A user's module may need JAX's.
    best = best if own else list(map(jax.numpy.asarray, best))
    figures = np.array(run.checks)[:, int(loss is None)]
    return TrainedImputer(
        params_of(best), run.losses, figures, np.array(aside, int), run.skipped, chosen
    )


def _own(params: PyTree, method: Method | None) -> PyTree:
    try:
        return (storage.of_a_network if method is learned_shrinkage else storage.chosen)(params)
    except storage.ParamsError as error:
        raise storage.ParamsError(f"{error}. For a model of your own, give method= too") from None


@functools.cache
def _adam(steps: int) -> optax.GradientTransformation:
    """Kept, so that a second training finds its step compiled."""
    rate = optax.warmup_cosine_decay_schedule(0, 1e-3, steps // 10, steps + 1)
    return optax.chain(optax.clip_by_global_norm(0.3), optax.adam(rate, b2=0.99))
