"""The loop of `train_imputer`: steps, checks on the held-out trials, and saving."""

import os
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxge.batching.devices import replicated
from jaxge.core.closures import closure
from jaxge.core.fingerprint import array_text
from jaxge.errors import ArgumentError
from jaxge.kernels.descent import update
from jaxge.learning.batches import Batches
from jaxge.learning.checkpoints import Checkpoint, Progress
from jaxge.learning.steps import Objective, Training, step
from jaxge.study import identity
from jaxge.study.storage import digest

# The held-out trials are scored this often in a run, and a killed run loses at most these seconds.
_CHECKS, _SAVE_EVERY = 10, 5.0
# Under other software, these first steps must give their losses again, to within float32's drift.
_REPEATED_STEPS, _REPEATED_WITHIN = 5, 1e-3
# A start that already predicts well wavers by about this much while its standard error is learned.
_NO_WORSE = 1.01


@dataclass(frozen=True)
class Loop:
    """A training's settings, once they are checked.

    Attributes:
        objective: The model and its loss.
        batches: What it learns from and is checked on.
        optimiser: Any of optax's.
        steps: In the whole run.
        judge: What the best parameters have least of on the held-out trials: `"error"`, `"loss"`,
            or with `"both"` the loss among those whose error is no worse than the start's.
        default_start: The start that was asked for, if it is the default method's. That method's
            parameters and loss change between releases, so its training goes on from where it is.
    """

    objective: Objective
    batches: Batches
    optimiser: optax.GradientTransformation
    steps: int
    judge: str
    default_start: list[Array] | None = None

    def run(
        self, folder: str | os.PathLike[str] | None, advance: Callable[[int], object]
    ) -> Progress:
        """Take the steps that the folder does not hold yet. However it ends, those are saved."""
        progress, save = self._fresh(), lambda _: None
        if folder is not None:
            checkpoint = Checkpoint(
                folder, *self._identity(), ["params"] if self.default_start else []
            )
            progress, save = checkpoint.resume(progress, self._repeats) or progress, checkpoint.save
        training, best = replicated(progress[:2], self.objective.mesh)
        progress = progress._replace(training=training, best=best)
        if progress.done:
            advance(progress.done)
        else:
            progress = progress._replace(checks=(self._first_check(best),))
        saved, when = progress.done or None, -np.inf
        try:
            while progress.done < self.steps:
                if time.monotonic() - when > _SAVE_EVERY:
                    saved, when = progress.done, time.monotonic()
                    save(progress)
                progress = self._after_a_step(progress)
                advance(1)
        finally:
            if progress.done != saved:
                save(progress)
        return progress

    def chosen(self, checks: tuple[tuple[float, float], ...]) -> int:
        """The place of the best check; the earliest, if several are as good."""
        loss, error = np.array(checks).T
        if self.judge == "both":
            loss = np.where(error <= _NO_WORSE * error[0], loss, np.nan)
        return int(np.nanargmin(error if self.judge == "error" else loss))

    def _fresh(self) -> Progress:
        start = self.objective.start
        # With the types that they have after a step, so that all steps share one program.
        state = jax.tree.map(_strongly_typed, self.optimiser.init(start))
        return Progress(Training(start, state, start), start, np.zeros(self.steps), 0, (), 0)

    def _first_check(self, start: list[Array]) -> tuple[float, float]:
        check = self.objective.held_out(start, self.batches.held_out)
        if not np.isfinite(check).all():
            raise ArgumentError(
                "the loss is not finite at the starting parameters. The holes of x are NaN, so a "
                "method usually begins with jnp.where(observed, x, 0); a std_error must be positive"
            )
        return check

    def _after_a_step(self, progress: Progress) -> Progress:
        batch, done = self.batches.at_step(progress.done), progress.done + 1
        training, loss, taken = step(
            self.objective.on(batch), progress.training, batch, self.optimiser, self.objective.mesh
        )
        if done < self.steps:
            self.batches.prepare(done)  # while the devices work
        losses, best, checks = progress.losses, progress.best, progress.checks
        losses[progress.done] = loss
        if done % -(-self.steps // _CHECKS) == 0 or done == self.steps:
            checks += (self.objective.held_out(training.floats, self.batches.held_out),)
            best = training.floats if self.chosen(checks) == len(checks) - 1 else best
        return Progress(training, best, losses, done, checks, progress.skipped + (not taken))

    def _repeats(self, saved: Progress) -> bool:
        if self.default_start:
            return True
        again = self._fresh()
        again = again._replace(checks=(self._first_check(again.best),))
        while again.done < min(saved.done, _REPEATED_STEPS):
            again = self._after_a_step(again)
        now, then = ([*run.checks[0], *run.losses[: again.done]] for run in (again, saved))
        return np.allclose(now, then, _REPEATED_WITHIN, _REPEATED_WITHIN / 100, equal_nan=True)

    def _identity(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """The settings; and what is known only by what it computes."""
        batches, start = self.batches, self.default_start or self.objective.start
        settings = {
            "key": array_text(jax.random.key_data(batches.key)),
            "steps": self.steps,
            "batch": batches.size,
            "rate": batches.rate,
            "held_out": list(batches.aside),
            "tables": _digest([source.given for source in batches.sources]),
            "params": _digest(start),
        }
        shapes = sorted({source.shape for source in batches.sources})
        models = [self.objective.traced(shape, batches.dtype) for shape in shapes]

        def on_squares(floats: list[Array], state: optax.OptState) -> Any:
            return update(lambda a: optax.tree.vdot(a, a), floats, state, self.optimiser)

        optimiser = closure(on_squares, *self._fresh().training[:2])
        computed = {
            "method or loss": [identity.of_function("method or loss", a, True) for a in models],
            "optimiser": identity.of_function("optimiser", optimiser, True),
            "scheme, target or generator": _digest([batches.held_out, batches.at_step(0)]),
        }
        return settings, computed


def _strongly_typed(leaf: Any) -> Array:
    return jnp.asarray(leaf, getattr(leaf, "dtype", None) or jnp.result_type(leaf))


def _digest(arrays: Any) -> str:
    leaves = jax.tree.leaves(arrays, is_leaf=lambda a: a is None)
    return digest([None if a is None else array_text(a) for a in leaves])
