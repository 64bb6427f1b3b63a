"""The flags that several commands share."""

import inspect
import math
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import click

import jaxge
from jaxge.cli.files import FURTHER_INPUTS
from jaxge.cli.messages import Exit, Failure
from jaxge.methods import catalogue

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]


def _together(*decorators: Decorator) -> Decorator:
    def apply(command: Callable[..., Any]) -> Callable[..., Any]:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def _repeated(flag: str, name: str, metavar: str, help: str, kind: type = str) -> Decorator:
    return click.option(flag, name, metavar=metavar, multiple=True, type=kind, help=help)


reading_flags = _together(
    _repeated("--genotype", "genotype", "COL", "The column of genotypes; repeat if two name them."),
    click.option(
        "--environment",
        metavar="COL",
        multiple=True,
        help="The column of environments; repeat for location and year.",
    ),
    click.option(
        "--trait", "traits", metavar="COL", multiple=True, help="The trait's column or name."
    ),
    click.option("--trait-column", metavar="COL", help="The column that names each row's trait."),
    click.option("--value-column", metavar="COL", help="The column that then holds the values."),
    click.option(
        "--std-error", metavar="COL", help="A column of standard errors, to weight the cells."
    ),
    click.option("--where", metavar="COL=LABEL", multiple=True, help="Use only these rows."),
    click.option(
        "--missing", metavar="CODE", multiple=True, help="A further code for missing, such as -9."
    ),
    click.option("--layout", type=click.Choice(["long", "wide"]), help="The input's layout."),
    click.option(
        "--sheet", metavar="NAME", help="A sheet or a zipped file, by name or number; or all."
    ),
    click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark."),
    click.option(
        "--separator", metavar="CHAR", help="A character, or tab, semicolon, comma, space."
    ),
    click.option("--encoding", metavar="NAME", help="The text encoding, such as cp1250."),
    _repeated(
        "--block",
        "block",
        "COL",
        "The replicate, then blocks, if their names do not show it. In simulate, a number is the "
        "masks in each saved block.",
    ),
    click.option("--no-blocks", is_flag=True, help="Take plain means, whatever the design."),
    click.option("--keep-wild", is_flag=True, help="Keep the values that cannot be data."),
    _repeated("--scale", "scale", "ENV=FACTOR", "Multiply this environment's values."),
    _repeated("--replicate", "replicate", "COL", "A column to average over."),
    click.option(
        "--across",
        type=click.Choice(["environment", "genotype", "replicate"]),
        help="What the columns of values are.",
    ),
    click.option("--transpose", is_flag=True, help="The header holds the genotypes."),
    click.option(
        "--header-rows", type=click.IntRange(0), metavar="N", help="Rows of header; 0 for none."
    ),
    click.option("--skip", type=click.IntRange(0), metavar="N", help="Ignore the first N lines."),
    click.option("--fill-down", is_flag=True, help="A blank label repeats the one above."),
    _repeated("--drop-row", "drop_rows", "LABEL", "Leave out the rows with this label."),
    _repeated("--drop-line", "drop_lines", "N", "Leave out this line of the file.", int),
    _repeated("--drop-column", "drop_columns", "COL", "Leave out this column."),
    _repeated("--keep-row", "keep_rows", "LABEL", "This row is data, not a summary."),
    _repeated("--keep-column", "keep_columns", "COL", "This column is data, not a summary."),
    click.option(
        "--lookalikes",
        type=click.Choice(["merge", "apart"]),
        help="Whether labels such as G10 and G-10, which never meet, are one.",
    ),
    click.option("--keep-duplicates", is_flag=True, help="Count copied rows again."),
)
reading = _together(
    click.argument("file", nargs=-1, required=True, metavar="FILE..."), reading_flags
)
params = click.option(
    "--params",
    type=click.Path(dir_okay=False, path_type=Path),
    callback=lambda context, option, path: path and _loaded(context, path),
    help="Default method: parameters from `jaxge train`.",
)
relationships = _together(
    click.option("--markers", metavar="FILE", help="Dosages or alleles by genotype, or VCF."),
    click.option("--kinship", metavar="FILE", help="A labelled matrix of relationships."),
    click.option("--pedigree", metavar="FILE", help="Each genotype and its two parents."),
    click.option(
        "--predict-untested", is_flag=True, help="Add the genotypes that only that file lists."
    ),
)
knowledge = _together(
    click.option(
        "--holes",
        type=click.Choice(["lowest", "highest", "bounded"]),
        help="The holes are their environments' extremes, or lie within --lower and --upper.",
    ),
    relationships,
    click.option("--covariates", metavar="FILE", help="Covariates by environment or location."),
)
_SOURCES = ("markers", "kinship", "pedigree", "covariates")
tuning = _together(
    click.option("--rank", type=click.IntRange(0), help="The number of terms."),
    click.option(
        "--rule",
        type=click.Choice(["eigen", "crit1", "max"]),
        help="gabriel: how to choose the rank.",
    ),
    click.option(
        "--threshold", type=float, help="gabriel, dfmi: the share that the terms must reach."
    ),
    click.option("--penalty", type=float, help="gabriel, soft-impute: the regularisation."),
    click.option(
        "--filter",
        type=click.Choice(["paper", "ridge", "soft", "hard"]),
        help="gabriel: how the penalty acts.",
    ),
    click.option("--weight", type=float, help="gabriel: multiplies the prediction."),
    click.option(
        "--restandardise", is_flag=True, default=None, help="gabriel: standardise each minor again."
    ),
    click.option("--initial", type=float, help="em-ammi: the holes' starting value."),
    click.option("--step-factor", type=float, help="em-ammi: the fraction of each step taken."),
    click.option(
        "--simplified", is_flag=True, default=None, help="em-ammi: freeze the main effects."
    ),
    click.option("--stop", type=click.Choice(["change", "published"]), help="The stop rule."),
    click.option("--rtol", type=float, help="Stop at a change of this many standard deviations."),
    click.option("--atol", type=float, help="Stop at a change of this size."),
    click.option("--max-iter", type=click.IntRange(1), help="The most sweeps."),
    _repeated("--lower", "lower", "[ENV=]X", "Default method: the least value to impute."),
    _repeated("--upper", "upper", "[ENV=]X", "Default method: the greatest value to impute."),
    params,
    knowledge,
)
_TUNING = [
    "rank",
    "rule",
    "threshold",
    "penalty",
    "filter",
    "weight",
    "restandardise",
    "initial",
    "step_factor",
    "simplified",
    "stop",
    "rtol",
    "atol",
    "max_iter",
]

seed = click.option(
    "--seed",
    type=click.IntRange(0, 2**32 - 1),
    default=0,
    show_default=True,
    help="For anything random.",
)
lower_is_better = click.option(
    "--lower-is-better/--higher-is-better",
    default=None,
    help="Which end to keep; by default the trait's name decides, or brings a question.",
)
allow_slow = click.option(
    "--allow-slow", is_flag=True, help="Go ahead with work that may take hours."
)
method = click.option(
    "--method",
    default=catalogue.DEFAULT,
    metavar="NAME",
    help=f"One of {', '.join(catalogue.METHODS)}. The first is the default: "
    "cohorts and factors with learned priors.",
)
methods = click.option(
    "--method",
    "methods",
    metavar="NAME[:OPTION=VALUE,...]",
    multiple=True,
    help="A method, such as em-ammi:rank=2; repeat for several.",
)


def output(help: str, **more: Any) -> Decorator:
    """`-o`."""
    return click.option(
        "-o",
        "--output",
        type=click.Path(dir_okay=False, path_type=Path, readable=False),
        help=help,
        **more,
    )


def _loaded(context: click.Context, path: Path) -> Any:
    from jaxge.default.storage import checked

    context.meta[FURTHER_INPUTS] = [str(path)]
    try:
        return checked(jaxge.load_params(path))
    except jaxge.ParamsError as error:
        raise Failure(str(error), Exit.INPUT) from error


def parse_methods(texts: Iterable[str], params: Any) -> dict[str, tuple[str, dict[str, Any]]]:
    """Each method by its text. With `params`, the methods that can take them are run with those."""
    chosen = {text: _parse_method(text) for text in texts}
    if params is None:
        return chosen
    from jaxge.default.storage import of_the_network

    own = catalogue.NETWORK if of_the_network(params) else catalogue.DEFAULT
    takers = [text for text, (name, _) in chosen.items() if name in (catalogue.DEFAULT, own)]
    with_params = {text: (chosen[text][0], {"params": params}) for text in takers}
    return chosen | (with_params or {f"{own}:params": (own, {"params": params})})


def take_tuning(name: str, flags: dict[str, Any]) -> dict[str, Any]:
    """Remove the method's options from the flags, and check that it has them."""
    options = {
        key: value
        for key in (*_TUNING, "params")
        if (value := flags.pop(key)) is not None and value is not False
    }
    bounds = _bound("--lower", flags.pop("lower")), _bound("--upper", flags.pop("upper"))
    if bounds != (None, None):
        options["bounds"] = bounds
    return _accepted(name, options) | take_knowledge([name], flags)


def take_knowledge(names: Iterable[str], flags: dict[str, Any]) -> dict[str, Any]:
    """Remove from the flags what is known besides the trial. Only the default method takes it."""
    given = {
        key: value for key in ("holes", "predict_untested", *_SOURCES) if (value := flags.pop(key))
    }
    if given and catalogue.DEFAULT not in names:
        flag = next(iter(given)).replace("_", "-")
        raise click.UsageError(f"--{flag} is for the default method, --method {catalogue.DEFAULT}")
    return given


def sources(options: dict[str, Any]) -> list[str]:
    """The further files that these options name."""
    return [options[key] for key in _SOURCES if key in options]


def numbers_by_label(flag: str, texts: Iterable[str]) -> dict[str | None, float]:
    """From `LABEL=X`; a bare number has the label None."""
    numbers: dict[str | None, float] = {}
    for label, equals, number in (text.rpartition("=") for text in texts):
        try:
            value = float(number)
        except ValueError:
            value = math.nan
        if math.isnan(value):
            raise click.BadParameter(f"{number!r} is not a number", param_hint=flag)
        numbers[label.strip() if equals else None] = value
    return numbers


def _bound(flag: str, texts: Iterable[str]) -> Any:
    numbers = numbers_by_label(flag, texts)
    return numbers if numbers.keys() - {None} else numbers.get(None)


def _parse_method(text: str) -> tuple[str, dict[str, Any]]:
    """`em-ammi:rank=2,simplified=true` as a name and options."""
    name, _, rest = text.partition(":")
    pairs = (item.partition("=") for item in rest.split(",") if item)
    options = {key.strip().replace("-", "_"): _value(value.strip()) for key, _, value in pairs}
    return catalogue.canonical(name), _accepted(catalogue.canonical(name), options, _TUNING)


def _value(text: str) -> Any:
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return {"": True, "true": True, "false": False}.get(text.lower(), text)


def _accepted(
    name: str, options: dict[str, Any], offered: list[str] | None = None
) -> dict[str, Any]:
    def takes(method: str, option: str) -> bool:
        parameters = inspect.signature(catalogue.function(method)).parameters
        # The other methods' filters need parameters that have no flag.
        return option in parameters and (option != "filter" or method == "gabriel")

    for option in options:
        if not takes(name, option) or option not in (offered or options):
            flag = "--lower or --upper" if option == "bounds" else "--" + option.replace("_", "-")
            others = ", ".join(other for other in catalogue.METHODS if takes(other, option))
            raise click.UsageError(
                f"{name} does not take {flag}"
                + (f"; it is for --method {others}" if others else "")
            )
    return options
