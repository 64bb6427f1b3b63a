"""`jaxge report`."""

from pathlib import Path
from typing import Any

import click

from jaxge.cli import files, options, runtime
from jaxge.cli.messages import Exit, progress, warn
from jaxge.methods import catalogue


@click.command()
@options.reading
@options.output(
    "The page, or an .xlsx file of its tables.", default="report.html", show_default=True
)
@click.option(
    "--tables",
    type=click.Path(dir_okay=False, path_type=Path, readable=False),
    help="Also write the tables to this .xlsx file.",
)
@options.lower_is_better
@click.option(
    "--top", type=click.IntRange(1), help="How many to keep; by default a third, at most five."
)
@click.option(
    "--index",
    "weights",
    metavar="TRAIT=WEIGHT",
    multiple=True,
    help="Decide by a selection index; repeat for each trait, negative where lower is better.",
)
@click.option(
    "--per-unit",
    is_flag=True,
    help="The weights of --index are per unit of each trait, like prices, not per genetic sd.",
)
@click.option(
    "--at-least",
    metavar="TRAIT=VALUE",
    multiple=True,
    help="Keep only genotypes whose true mean probably reaches this; repeat for each trait.",
)
@click.option("--at-most", metavar="TRAIT=VALUE", multiple=True, help="The same, from above.")
@click.option(
    "--check",
    "checks",
    metavar="LABEL",
    multiple=True,
    help="A genotype to compare the others with, and not to select; repeat for each.",
)
@click.option(
    "--candidates",
    type=click.Choice(["latest", "all"]),
    default="latest",
    show_default=True,
    help="Select among the genotypes of the latest year, or among all.",
)
@options.method
@options.tuning
@click.option(
    "--draws",
    type=click.IntRange(2),
    metavar="M",
    help="Multiple imputations; by default 50, or 10 or 5 for a large table.",
)
@options.seed
@options.allow_slow
def report(
    file: tuple[str, ...],
    output: Path,
    tables: Path | None,
    lower_is_better: bool | None,
    top: int | None,
    weights: tuple[str, ...],
    per_unit: bool,
    at_least: tuple[str, ...],
    at_most: tuple[str, ...],
    checks: tuple[str, ...],
    candidates: str,
    method: str,
    draws: int | None,
    seed: int,
    allow_slow: bool,
    **flags: Any,
) -> None:
    """Write one HTML page with the decision, findings, biplots and tables of a trial.

    \b
    Examples:
      jaxge report trial.csv -o report.html --tables report.xlsx
      jaxge report plots.xlsx --trait rust --lower-is-better -o rust.html
      jaxge report years.csv --environment loc --environment year --check Ogle --top 10
      jaxge report plots.csv --index yield=2 --index lodging=-1
      jaxge report plots.csv --index yield=210 --index oil=8 --per-unit --at-least protein=12
    """
    name = catalogue.canonical(method)
    tuning = options.take_tuning(name, flags)
    if tables and (not files.is_workbook(tables) or files.is_workbook(output)):
        raise click.UsageError("--tables takes an .xlsx file, beside a page named by -o")
    for path in (output, tables):
        files.check_output(path, [*file, *options.sources(tuning)], tables=False)
    shares = _by_trait("--index", weights, "WEIGHT")
    least, most = _by_trait("--at-least", at_least), _by_trait("--at-most", at_most)
    if per_unit and not shares:
        raise click.UsageError("--per-unit is about the weights of --index")
    if len(least | most) > 1 and not (shares or flags["traits"]):
        raise click.UsageError("say what to rank by, with --trait or --index")
    if len(flags["traits"]) > 1:
        raise click.UsageError("this command takes one --trait at a time; --index combines several")
    traits = list(dict.fromkeys([*flags["traits"], *shares, *least, *most]))
    trials = files.read(file, flags | {"traits": traits})

    from jaxge.report.validation import folds_to_run

    runs = 1 + folds_to_run(int(trials[0].observed.sum()))
    cache = runtime.start(
        runtime.check_time(trials[0], name, tuning, allow_slow, runs)
        + runtime.seconds(trials[0], catalogue.DEFAULT, {}, draws or 10) / 3,
        programs=2,
    )
    trial, *_ = trials = list(map(files.finished, trials))

    from jaxge.report import findings
    from jaxge.trials.programs import Programs

    named = dict(zip(traits, trials, strict=False))
    goal = findings.Goal(
        lower_is_better, top, shares or None, named, checks, candidates, per_unit, least, most
    )
    programs = Programs(cache) if cache else None
    with progress(findings.STAGES, "analysing") as advance:
        analysed = findings.analyse(trial, name, tuning, goal, draws, seed, advance, programs)

    from jaxge.report import page
    from jaxge.report.tables import notes, pages

    said = tuple(message for each in trials for message in each.warnings)
    warn(message for message in analysed.warnings if not message.endswith(said))
    if tables or files.is_workbook(output):
        files.write_tables(tables or output, pages(analysed), notes(analysed))
    if not files.is_workbook(output):
        source = ", ".join(Path(name).name for name in file if name != "-") or None
        text = page.render(trial, analysed, tuning, seed, source)
        files.write(output, text.encode(errors="replace"))
    if not analysed.imputation.converged:
        click.get_current_context().exit(Exit.NOT_CONVERGED)


def _by_trait(flag: str, texts: tuple[str, ...], number: str = "VALUE") -> dict[str, float]:
    numbers: dict[Any, float] = options.numbers_by_label(flag, texts)
    if None in numbers:
        raise click.BadParameter(f"write it as TRAIT={number}", param_hint=flag)
    return numbers
