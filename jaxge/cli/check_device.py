"""`jaxge check-device`."""

import os

import click

from jaxge.cli.messages import Exit, Failure, say
from jaxge.methods import catalogue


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
    """Check a GPU or TPU in float32 and float64 against the CPU, and time it.

    The table is a simulated trial of 20 by 7, with 20% hidden. Exits with 4 if they disagree, or
    if JAX finds only the CPU. To check that against itself, set JAX_PLATFORMS=cpu.
    """
    chosen = catalogue.METHODS if "all" in names else list(map(catalogue.canonical, names))
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    import jax

    from jaxge.benchmarking import device

    asked = os.environ.get("JAX_PLATFORMS", "")
    if asked and "cpu" not in asked.split(","):
        jax.config.update("jax_platforms", f"{asked},cpu")
    try:
        say(device.describe())
    except (RuntimeError, AssertionError) as error:
        raise Failure(
            f"JAX cannot start {asked or 'the device'}. {error}", Exit.NOT_CONVERGED
        ) from error
    if jax.default_backend() == "cpu" and not asked.startswith("cpu"):
        raise Failure(
            "JAX found no GPU or TPU, and has fallen back to the CPU. Install the cuda12, cuda13 "
            "or tpu extra, and check the driver. To check the CPU itself, set JAX_PLATFORMS=cpu",
            Exit.NOT_CONVERGED,
        )
    click.echo("method,compile_s,tables_a_second,compared,agreeing,median_gap_sd,dtype")
    x, failed = device.table(device.SMALL), []
    for name in chosen:
        method = catalogue.function(name)
        expected = device.reference(method, x, min(count, device.COMPARED))
        # The commands work in float64, which a TPU mostly lacks.
        for dtype in ("float32", "float64"):
            try:
                program = device.batch(method, x.astype(dtype), count, jax.local_devices())
                found, rate = program.run()
            except jax.errors.JaxRuntimeError as error:
                say(f"{name} does not run in {dtype}: {str(error).splitlines()[0]}")
                failed.append(f"{name} in {dtype}")
                continue
            compared, agreeing, gap, passed = device.agreement(found, expected, x)
            click.echo(
                f"{name},{program.compile_seconds:.1f},{rate:.0f},{compared},{agreeing},"
                f"{gap:.1e},{dtype}"
            )
            failed += [f"{name} in {dtype}"] * (not passed)
    if failed:
        raise Failure(
            f"the device does not give the CPU's answers for {', '.join(failed)}",
            Exit.NOT_CONVERGED,
        )
