"""`jaxge compare`."""

from pathlib import Path
from typing import Any

import click

import jaxge
from jaxge.cli import files, options, runtime
from jaxge.cli.messages import progress, say, warn
from jaxge.methods import catalogue

_LONGEST_BY_DEFAULT = 600


@click.command()
@options.reading
@options.methods
@options.params
@options.knowledge
@click.option(
    "--folds",
    type=click.IntRange(2),
    default=10,
    show_default=True,
    help="Parts into which the cells are dealt.",
)
@click.option(
    "--repeats",
    type=click.IntRange(1),
    default=1,
    show_default=True,
    help="How many times to deal them.",
)
@options.seed
@options.output("Also write the ranking to a .csv or .xlsx file.")
@options.allow_slow
def compare(
    file: tuple[str, ...],
    methods: tuple[str, ...],
    folds: int,
    repeats: int,
    seed: int,
    output: Path | None,
    allow_slow: bool,
    **flags: Any,
) -> None:
    """Rank the methods by how well they predict hidden cells of your table.

    \b
    Examples:
      jaxge compare trial.csv
      jaxge compare trial.csv --method gabriel --method em-ammi:rank=2 --repeats 5
    """
    # With nothing known besides the values, the default is one of the others or their average.
    every = [name for name in catalogue.METHODS if name != catalogue.DEFAULT]
    chosen = options.parse_methods(methods or every, flags.pop("params"))
    names = [name for name, _ in chosen.values()] if methods else catalogue.METHODS
    knowledge = options.take_knowledge(names, flags)
    files.check_output(output, [*file, *options.sources(knowledge)])
    trial = files.read_one(file, flags)
    if not methods and (knowledge or trial.years or trial.limits):
        chosen[catalogue.DEFAULT] = (catalogue.DEFAULT, {})
    runs = folds * repeats
    if not methods and not allow_slow:
        slow = [
            text
            for text, spec in chosen.items()
            if runtime.seconds(trial, *spec, runs) > _LONGEST_BY_DEFAULT
        ]
        chosen = {text: spec for text, spec in chosen.items() if text not in slow}
        warn(
            [f"left out as too slow for this table: {', '.join(slow)}; --allow-slow includes them"]
            * bool(slow)
        )
    runtime.start(
        sum(runtime.check_time(trial, *spec, allow_slow, runs) for spec in chosen.values()),
        many_runs=True,
    )

    import jax
    import pandas as pd

    from jaxge.cli.contest import contestants
    from jaxge.files.writing import Page

    part, functions = contestants(files.finished(trial), chosen, knowledge)
    with jax.enable_x64(), progress(len({*functions, "additive"}), "comparing") as advance:
        ranking = jaxge.compare_methods(
            jax.random.key(seed),
            part.values,
            functions,
            folds=folds,
            repeats=repeats,
            progress=advance,
        )
    frame = pd.DataFrame(ranking)
    click.echo(frame.set_axis(range(1, len(frame) + 1)).to_string(float_format="{:.4g}".format))
    legend = (
        f"rmse is the error on hidden cells in {folds} folds, and "
        "ratio compares it with the additive fit. "
        "difference is the gap to the best; one under two std_errors may be chance."
    )
    say(legend)
    warn(
        f"{row.method} did not converge or failed for {row.unconverged + row.failed} predictions"
        for row in ranking
        if row.unconverged or row.failed
    )
    if output:
        files.write_tables(output, [Page("ranking", frame)], [legend])
