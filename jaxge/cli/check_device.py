"""`jaxge check-device`."""

from __future__ import annotations

import time
from typing import Any

import click

from jaxge.cli.messages import Exit, Failure, say
from jaxge.methods import catalogue

# In sds of the table. Converged float32 runs on a CPU keep within a fifth of this.
_TOLERANCE = 5e-3
# A mask may have two fixed points, between which rounding chooses.
_LEAST_AGREEING = 0.98
_COMPARED = 128


@click.command("check-device")
@click.option(
    "--method",
    "names",
    multiple=True,
    default=("impute", "em-svd", "em-ammi", "gabriel"),
    show_default=True,
    help="May be repeated; all for every method.",
)
@click.option(
    "--count", type=click.IntRange(1), default=16384, show_default=True, help="Masks to time."
)
def check_device(names: tuple[str, ...], count: int) -> None:
    """Check the default device in float32 against the CPU in float64, and time it.

    The table is a simulated trial of 20 by 7, with 20% hidden. Exits with 4 if they disagree.
    """
    chosen = catalogue.METHODS if "all" in names else list(map(catalogue.canonical, names))
    import jax
    import numpy as np

    import jaxge

    say(f"{jax.local_device_count()} x {jax.devices()[0].device_kind}, jax {jax.__version__}")
    key = jax.random.key(0)
    x = np.asarray(jaxge.synthetic_trial(key, 20, 7).table, np.float32)
    masks = np.asarray(jaxge.masks.draw(key, x, rate=0.2, count=count, estimable=True))
    click.echo("method,compile_s,tables_a_second,compared,agreeing,median_gap_sd")
    failed = []
    for name in chosen:
        method = catalogue.function(name)
        (_, first), (result, later) = (_timed(method, x, masks) for _ in range(2))
        cpu = jax.sharding.Mesh(np.array(jax.devices("cpu")[:1]), ("batch",))
        tuning = jaxge.Tuning.for_backend("cpu")
        with jax.enable_x64(), jaxge.tuned(tuning), jax.default_device(cpu.devices[0]):
            plain = _timed(method, x.astype(float), masks[:_COMPARED], mesh=cpu)[0]
        gaps = np.abs(result.completed[:_COMPARED] - plain.completed).max((1, 2)) / x.std()
        gaps = gaps[plain.converged]
        agreeing = int((gaps <= _TOLERANCE).sum())
        click.echo(
            f"{name},{max(first - later, 0):.1f},{count / later:.0f},{len(gaps)},{agreeing},"
            f"{np.median(gaps) if len(gaps) else np.nan:.1e}"
        )
        failed += [name] * (agreeing < _LEAST_AGREEING * len(gaps))
    if failed:
        raise Failure(
            f"the device disagrees with the CPU on {', '.join(failed)}", Exit.NOT_CONVERGED
        )


def _timed(*arguments: Any, **options: Any) -> tuple[Any, float]:
    import jax

    import jaxge

    start = time.perf_counter()
    result = jax.block_until_ready(jaxge.impute_batch(*arguments, **options))
    seconds = time.perf_counter() - start
    return jax.device_get(result), seconds
