"""`jaxge impute`."""

from __future__ import annotations

import operator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from jaxge.cli import files, options, runtime
from jaxge.cli.messages import Exit, progress, say, warn
from jaxge.files.errors import counted, quoted
from jaxge.methods import catalogue

if TYPE_CHECKING:
    from jaxge.files.writing import Page
    from jaxge.trials.imputation import Imputation


@click.command()
@options.reading
@options.output("A .csv, .tsv or .xlsx file; by default CSV on standard output.")
@click.option(
    "--format",
    "shape",
    type=click.Choice(["wide", "long"]),
    default="wide",
    show_default=True,
    help="long flags each imputed cell and gives its standard error.",
)
@options.method
@options.tuning
@click.option(
    "--draws",
    type=click.IntRange(2),
    metavar="M",
    help="Write M multiple imputations, stacked for R's mice.",
)
@click.option(
    "--scheme",
    type=click.Choice(["gnorm", "gadd", "glr", "gcv1", "gcv2", "gcv4"]),
    help="gabriel: the noise of the draws.",
)
@click.option("--separately", is_flag=True, help="Impute each of several traits alone.")
@options.seed
@options.allow_slow
def impute(
    file: tuple[str, ...],
    output: Path | None,
    shape: str,
    method: str,
    draws: int | None,
    scheme: str | None,
    separately: bool,
    seed: int,
    allow_slow: bool,
    **flags: Any,
) -> None:
    """Fill the holes of a trial. FILE is text or a workbook; - is standard input.

    \b
    Examples:
      jaxge impute trial.csv
      jaxge impute plots.xlsx --environment loc --environment year --trait yield -o done.xlsx
      jaxge impute plots.csv --trait yield --trait protein --trait oil
      jaxge impute trial.csv --format long --lower 0
      jaxge impute trial.csv --holes lowest --markers snps.vcf
      jaxge impute trial.csv --method em-ammi --rank 1
      jaxge impute trial.csv --draws 20 --seed 1 -o draws.csv
    """
    name = catalogue.canonical(method)
    tuning = options.take_tuning(name, flags)
    if scheme and not (draws and name == "gabriel"):
        raise click.UsageError("--scheme needs --method gabriel and --draws")
    if draws and name == "gabriel":
        tuning["scheme"] = scheme or "gcv1"
    files.check_output(output, [*file, *options.sources(tuning)])
    trials = files.read(file, flags)
    validated = shape == "long" and not draws and name not in catalogue.SHRINKAGE

    def runs(trial: Any) -> int:
        left_out = int(trial.observed.sum()) if tuning.get("scheme", "").startswith("gcv") else 0
        return 1 + 10 * validated + (left_out if name == "gabriel" else draws or 0)

    cache = runtime.start(
        sum(runtime.check_time(trial, name, tuning, allow_slow, runs(trial)) for trial in trials)
    )
    from jaxge.trials.imputation import with_validated_errors
    from jaxge.trials.programs import Programs
    from jaxge.trials.several import impute_trials

    call = Programs(cache) if cache else operator.call
    groups = [trials] if name == catalogue.DEFAULT and not separately else [[t] for t in trials]
    results = []
    with progress(len(groups), "imputing") as advance:
        for group in groups:
            group = list(map(files.finished, group))
            found = impute_trials(
                group, name, draws or 0, seed, tuning, [{}] * len(group), False, call
            )
            results += [with_validated_errors(a, tuning, seed) if validated else a for a in found]
            advance(1)

    notes = []
    for result in results:
        state = "" if result.converged else ", NOT CONVERGED"
        notes.append(
            f"Imputed {counted(int(result.imputed.sum()), 'cell')} of "
            f"{quoted(result.trial.trait)} with {result.method}{state}"
            f"{', using ' if result.used else ''}{'; '.join(result.used)}."
        )
        say(notes[-1])
        whose = f"for {quoted(result.trial.trait)}, " * (len(results) > 1)
        warn(own := [whose + message for message in result.warnings])
        notes += [*result.trial.warnings, *own]
    if validated:
        say(f"{name} has no standard errors of its own; each is its ten-fold cross-validated RMSE.")
    if draws and name not in catalogue.SHRINKAGE:
        warn(
            [
                f"the draws of {name} are not proper, and Rubin's rules may "
                "understate the errors; the default method's are"
            ]
        )
    pages = _pages(results, shape, bool(draws), files.is_workbook(output))
    files.write_tables(
        output, pages, [*notes, "Imputed cells are shaded and in italics."], "NA" if draws else ""
    )
    if not all(result.converged for result in results):
        click.get_current_context().exit(Exit.NOT_CONVERGED)


def _pages(results: list[Imputation], shape: str, draws: bool, workbook: bool) -> list[Page]:
    from jaxge.cli.pages import differences_page, imputation_page, stacked_pages
    from jaxge.files.writing import Page

    pages = [imputation_page(result, shape, draws) for result in results]
    if shape == "wide" and not draws:
        pages += [differences_page(result) for result in results if result.unmeasured.any()]
    if not workbook:
        return pages if len(pages) == 1 else [stacked_pages(pages, shape, draws)]
    wild = [(each.trial.trait, each.trial.set_aside) for each in results]
    return pages + [Page(f"set aside, {name}", rows) for name, rows in wild if rows is not None]
