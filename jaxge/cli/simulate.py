"""`jaxge simulate`."""

import functools
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

import jaxge
from jaxge.cli import files, hosts, options, runtime
from jaxge.cli.messages import progress, say, warn
from jaxge.files.errors import listed
from jaxge.methods import catalogue

_DEFAULT_METHODS = ("additive", "em-svd", "gabriel")
_DESIGNS = ("balanced", "common-checks", "overlapping", "cohorts", "staged-selection")
# Each flag of a design, and the designs that take it.
_DESIGN_FLAGS = {
    "checks": ("common-checks", "cohorts"),
    "overlap": ("overlapping",),
    "years": ("cohorts",),
    "trend": ("cohorts",),
    "stages": ("staged-selection",),
}
_OF_SELECTION = ("top_recovered", "realised_gain")


@click.command()
@options.reading
@options.methods
@options.params
@options.knowledge
@click.option(
    "--rate",
    "rates",
    type=click.FloatRange(0, 1, min_open=True, max_open=True),
    multiple=True,
    default=(0.1, 0.2, 0.4),
    show_default=True,
    help="A share to hide; repeat for several.",
)
@click.option(
    "--count",
    type=click.IntRange(1, 2**31),
    default=1000,
    show_default=True,
    help="Masks for each rate.",
)
@click.option(
    "--scheme",
    type=click.Choice(["random", "exact", "quantile", "lowest", *_DESIGNS]),
    default="random",
    show_default=True,
    help="How cells are hidden: as in the papers, by a design for sparse testing, or as in a "
    "programme.",
)
@click.option(
    "--checks",
    metavar="N or LABEL",
    multiple=True,
    help="common-checks, cohorts: how many (by default 3), or repeat it with their labels.",
)
@click.option(
    "--overlap",
    type=click.FloatRange(0, 1),
    help="overlapping: the share of plots in the common set; by default 0.2.",
)
@click.option(
    "--years",
    type=click.IntRange(2),
    help="cohorts: split the environments, in order, into so many years. By default the file's "
    "years, or else one for each environment.",
)
@click.option(
    "--trend",
    type=click.FloatRange(-1, 1),
    help="cohorts: the correlation of a genotype's mean with how late it enters; by default 0.",
)
@click.option(
    "--stages",
    type=click.IntRange(2),
    help="staged-selection: deal the environments into so many stages. By default the file's "
    "years, or else 3.",
)
@click.option("--estimable", is_flag=True, help="Keep all genotypes and environments connected.")
@click.option(
    "--metric",
    "metrics",
    metavar="NAME",
    multiple=True,
    help="Such as pe, nrmse, spearman, top_recovered or realised_gain; repeat for several.",
)
@click.option(
    "--top", type=click.IntRange(1), help="How many genotypes are selected; by default a fifth."
)
@options.lower_is_better
@click.option("--summary", is_flag=True, help="Write means instead of a row for each mask.")
@options.seed
@options.output("A CSV file; by default standard output.")
@click.option(
    "--folder",
    type=click.Path(file_okay=False, path_type=Path),
    help="Save blocks here, and resume from them.",
)
@click.option(
    "--coordinator",
    metavar="HOST:PORT",
    help="Process 0's address, for several hosts. Found by itself under Slurm's srun.",
)
@click.option("--processes", type=click.IntRange(1), help="How many processes take part.")
@click.option("--process-id", type=click.IntRange(0), help="This one's number, from 0.")
@options.allow_slow
def simulate(
    file: tuple[str, ...],
    methods: tuple[str, ...],
    metrics: tuple[str, ...],
    summary: bool,
    seed: int,
    output: Path | None,
    coordinator: str | None,
    processes: int | None,
    process_id: int | None,
    allow_slow: bool,
    **flags: Any,
) -> None:
    """Hide cells many times and score the methods; by default additive, em-svd and gabriel.

    \b
    Examples:
      jaxge simulate trial.csv --rate 0.2 --count 1000 -o runs.csv
      jaxge simulate trial.csv --method em-svd:rank=2 --count 1000000 --folder study --summary
      jaxge simulate trial.csv --scheme overlapping --overlap 0.3 --rate 0.5 --method impute
      srun --ntasks-per-node=1 jaxge simulate trial.csv --count 10000000 --folder study --summary
    """
    chosen = options.parse_methods(methods or _DEFAULT_METHODS, flags.pop("params"))
    design = {name: flags.pop(name) for name in ("rates", "count", "scheme", "estimable", "folder")}
    sizes = [text for text in flags["block"] if re.fullmatch(r"[+-]?[\d_]+", text)]
    flags["block"] = [text for text in flags["block"] if text not in sizes]
    design["block"] = click.IntRange(1).convert(sizes[-1], None, None) if sizes else None
    knowledge = options.take_knowledge([name for name, _ in chosen.values()], flags)
    # The cells that a mask hides are the holes here, so their limits differ from mask to mask.
    holes = knowledge.pop("holes", None)
    if holes == "bounded":
        raise click.UsageError("simulate takes --holes lowest or highest")
    shaping = {
        name: value for name in _DESIGN_FLAGS if (value := flags.pop(name)) not in (None, ())
    }
    lower = flags["lower_is_better"]
    selection = {name: value for name in ("top", "lower_is_better") if (value := flags.pop(name))}
    for name in shaping:
        if design["scheme"] not in _DESIGN_FLAGS[name]:
            raise click.UsageError(f"--{name} needs --scheme {' or '.join(_DESIGN_FLAGS[name])}")
    staged = design["scheme"] == "staged-selection"
    unused = selection.keys() - shaping.keys() - ({"lower_is_better"} if staged else set())
    if unused and metrics and not set(metrics) & set(_OF_SELECTION):
        raise click.UsageError(
            f"--top and --lower-is-better need --metric {' or '.join(_OF_SELECTION)}"
        )
    if not metrics and (selection or design["scheme"] in _DESIGNS):
        metrics = ("pe", *_OF_SELECTION)
    if files.is_workbook(output):
        raise click.UsageError("simulate writes CSV; give -o a name that ends in .csv")
    files.check_output(output, [*file, *options.sources(knowledge)], folder=design["folder"])
    trial = files.read_one(file, flags)
    from jaxge.files import scales

    if (staged or set(metrics) & set(_OF_SELECTION)) and scales.direction(trial.trait, lower):
        selection["lower_is_better"] = True
        shaping |= {"lower_is_better": True} if staged else {}
    work = (
        sum(runtime.check_time(trial, *spec, allow_slow) for spec in chosen.values())
        * design["count"]
        * len(design["rates"])
    )
    warn(
        [
            f"this study may take some {work / runtime.HOUR:,.0f} "
            "core-hours; with --folder it can be resumed"
        ]
        * (work > runtime.HOUR)
    )
    runtime.start(work, many_runs=True)
    hosts.join(coordinator, processes, process_id)

    import jax

    from jaxge.cli.contest import contestants
    from jaxge.cli.pages import study_csv

    # A study compares the array functions, which know no scale unless they are given bounds.
    part, functions = contestants(files.finished(trial), chosen, knowledge, scale=False)
    for text, (name, _) in chosen.items():
        if holes and name == catalogue.DEFAULT:
            functions[text] = functools.partial(_with_extreme_holes, functions[text], holes)
    if design["scheme"] in _DESIGNS:
        design["scheme"] = _design(design["scheme"], shaping, part)
    if metrics:
        design["metrics"] = {
            name: functools.partial(getattr(jaxge.metrics, name), **selection)
            if name in _OF_SELECTION and selection
            else name
            for name in metrics
        }
    with (
        hosts.leaving_at_once(),
        jax.enable_x64(),
        progress(design["count"], "masks") as advance,
    ):
        study = jaxge.simulate(
            jax.random.key(seed), part.values, functions, progress=advance, **design
        )
    if jax.process_index() == 0:
        say(str(study))
        files.write(output, study_csv(study, summary))


def _with_extreme_holes(method: Callable[..., Any], holes: str, x: Any, observed: Any) -> Any:
    import jax.numpy as jnp

    from jaxge.posing.knowledge import extreme_limits

    return method(x, observed, censored=extreme_limits(jnp.where(observed, x, jnp.nan), holes))


def _design(name: str, shaping: dict[str, Any], trial: Any) -> Callable[..., Any]:
    from jaxge.study.periods import in_order

    chosen, genotypes, years = dict(shaping), trial.genotypes, in_order(trial.years or ())
    checks = chosen.pop("checks", ())
    flag = {"cohorts": "years", "staged-selection": "stages"}.get(name) if years[1:] else None
    if flag in chosen:
        warn([f"--{flag} ignores the file's {len(years)} years; leave it out to use them"])
    elif flag:
        chosen[flag] = list(trial.years)
        say(f"The {flag} are the file's years, in this order: {', '.join(years)}.")
    if len(checks) == 1 and checks[0].isdecimal():
        chosen["checks"] = int(checks[0])
        say(f"Each mask has {checks[0]} checks, drawn at random.")
    elif unknown := [label for label in checks if label not in genotypes]:
        raise click.UsageError(f"--checks: {listed(unknown)} is not among {listed(genotypes)}")
    elif checks:
        chosen["checks"] = [genotypes.index(label) for label in checks]
    return functools.partial(getattr(jaxge.masks, name.replace("-", "_")), **chosen)
