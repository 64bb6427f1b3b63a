"""The benchmark's trials and holes. Any change to what they are raises `VERSION`."""

import functools
import math
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxge import datasets
from jaxge.arrays.links import relinked
from jaxge.arrays.shapes import Key
from jaxge.errors import ArgumentError
from jaxge.study import masks
from jaxge.study.programmes import Programme, synthetic_programme
from jaxge.study.truth import Truth, new_key, stream
from jaxge.study.turnover import cohorts, staged_selection

VERSION = 1
PROGRAMMES = {
    "programme 76x18": {"years": 6, "sites": 3, "cohort": 12},
    "programme 304x40": {"years": 10, "sites": 4, "cohort": 30},
    "programme 304x40, no trend": {"years": 10, "sites": 4, "cohort": 30, "trend": 0.0},
    "programme 1204x60": {"years": 12, "sites": 5, "cohort": 100},
}
# Each kind of holes, with the share that it hides. 20% and 40% are rates of the five papers.
RATES = {"random": 0.2, "heavy": 0.4, "lowest": 0.2, "cohorts": 0.5, "staged": 0.4}
HOLES = (*RATES, "programme")
# A trial gets masks for about this many cells, within these counts: enough for an interval on a
# large one, and quick on a small one.
_CELLS, _FEWEST, _MOST = 20_000, 4, 20
# A table with more holes than this, or a smaller one, gets only random ones: its own are real
# already, or it has no room for cohorts and stages.
_LEAST_FILL, _LEAST_SHAPE = 0.6, (6, 4)
# Cohorts in a complete table: how closely lateness follows merit, and the genotypes to a check.
_TREND, _PER_CHECK, _MOST_CHECKS = 0.7, 6, 3


class Task(NamedTuple):
    """One trial under one kind of holes, with a first axis of masks.

    Attributes:
        holes: The kind.
        truth: NaN where it is not known.
        kept: What the methods see. The other known cells are scored.
        distinct: How many of the masks differ; the others repeat these, to share a program.
        programmes: The simulated programmes, where the holes are theirs.
    """

    holes: str
    truth: Float[np.ndarray, "masks n p"]
    kept: Bool[np.ndarray, "masks n p"]
    distinct: int
    programmes: Sequence[Programme] = ()


def named_trials(trials: Mapping[str, Any] | Sequence[str] | None) -> dict[str, Any]:
    """Each trial as a `Truth`, or as a function of a key. Any that cannot be used is refused."""
    if not isinstance(trials, Mapping):
        known = [*datasets.names(), *PROGRAMMES]
        names = known if trials is None else [trials] if isinstance(trials, str) else list(trials)
        if not all(isinstance(name, str) and name in known for name in names):
            raise ArgumentError(
                "trials must be a dictionary of names and tables, or a list of some of: "
                + "; ".join(known)
            )
        trials = dict(zip(names, map(_built_in, names), strict=True))
    if not trials:
        raise ArgumentError("trials must hold at least one trial")
    named = {
        str(name): given
        if callable(given) or isinstance(given, Programme)
        else Truth.usable(given, f"trials[{name!r}]")
        for name, given in trials.items()
    }
    if len(named) < len(trials):
        raise ArgumentError("trials has two names that are the same as text")
    return named


def _built_in(name: str) -> Any:
    if name not in PROGRAMMES:
        return datasets.load(name)
    return functools.partial(synthetic_programme, **PROGRAMMES[name])  # type: ignore[arg-type]


def stream_of(key: Key, trial: str, purpose: str) -> np.random.Generator:
    """By their names, so that a trial's masks do not depend on what else is in the benchmark."""
    return stream(key, zlib.crc32(trial.encode()), zlib.crc32(purpose.encode()))


def tasks(key: Key, name: str, source: Any) -> list[Task]:
    """A trial under each kind of holes that suits it. They are the same at either precision."""
    with jax.enable_x64():
        return list(_tasks(functools.partial(stream_of, key, name), name, source))


def _tasks(streams: Callable[[str], np.random.Generator], name: str, source: Any) -> Iterator[Task]:
    rng = streams("tables")

    def one() -> tuple[Any, Truth]:
        made = jax.device_get(source(new_key(rng)) if callable(source) else source)
        return made, made if isinstance(made, Truth) else Truth.of(made, f"trials[{name!r}]")

    pairs = [one()]
    shape = pairs[0][1].table.shape
    count = int(np.clip(_CELLS // math.prod(shape), _FEWEST, _MOST))
    made, trials = zip(*pairs, *(one() for _ in range(count - 1)), strict=True)
    if {trial.table.shape for trial in trials} != {shape}:
        raise ArgumentError(f"trials[{name!r}] must make tables of one shape")
    truth = np.stack([trial.table for trial in trials])

    def linked(holes: str, truth: np.ndarray, kept: Any, distinct: int = count) -> Task:
        rng = streams(f"links {holes}")
        pairs = zip(np.asarray(kept), ~np.isnan(truth), strict=True)
        return Task(holes, truth, np.stack([relinked(rng, *pair) for pair in pairs]), distinct)

    fresh = count if callable(source) else 1
    if trials[0].grown is not None:
        grown = np.stack([trial.grown for trial in trials])
        programmes = made if isinstance(made[0], Programme) else ()
        yield linked("programme", truth, grown, fresh)._replace(programmes=programmes)
        truth = np.where(grown, truth, np.nan)
    roomy = np.isfinite(truth).mean() >= _LEAST_FILL and min(np.subtract(shape, _LEAST_SHAPE)) >= 0
    for holes in RATES if roomy else ["random"]:
        kept = _kept(streams(holes), holes, truth)
        yield linked(holes, truth, kept, fresh if holes == "lowest" else count)


def _kept(rng: np.random.Generator, holes: str, truth: np.ndarray) -> Any:
    rate = RATES[holes]
    if holes in ("random", "heavy"):
        return rng.random(truth.shape) >= rate
    return _by_scheme(jax.random.split(new_key(rng), len(truth)), truth, holes)


@functools.partial(jax.jit, static_argnames="holes")
def _by_scheme(keys: Key, truth: np.ndarray, holes: str) -> jax.Array:
    checks = min(truth.shape[1] // _PER_CHECK, _MOST_CHECKS)
    schemes: dict[str, Callable[..., jax.Array]] = {
        "lowest": lambda _, x, rate: masks.lowest(x, rate),
        "cohorts": functools.partial(cohorts, checks=checks, trend=_TREND),
        "staged": staged_selection,
    }
    return jax.vmap(lambda key, x: schemes[holes](key, x, RATES[holes]))(keys, truth)
