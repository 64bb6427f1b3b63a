"""`read_trial`: from a file or a data frame to a labelled table."""

from collections.abc import Mapping, Sequence
from typing import Any

from jaxge.trials.several import Trials
from jaxge.trials.trial import Trial, read_all, read_one


def read_trial(source: Any, *, trait: str | None = None, **options: Any) -> Trial:
    """Read one trait of a trial. The arguments are those of `read_trials`.

    Examples:
        >>> import io, jaxge
        >>> text = "gen;env;yield\\n007;A;4,5\\n007;B;5,1\\nNA;A;3,9\\n"
        >>> trial = jaxge.read_trial(io.StringIO(text))
        >>> trial.genotypes, trial.values.tolist()
        (('007', 'NA'), [[4.5, 5.1], [3.9, nan]])
    """
    return read_one(source, trait, options)


def read_trials(
    source: Any,
    *,
    genotype: str | Sequence[str] | None = None,
    environment: str | Sequence[str] = (),
    traits: str | Sequence[str] = (),
    trait_column: str | None = None,
    value_column: str | None = None,
    std_error: str | None = None,
    where: Mapping[str, object] | None = None,
    missing: str | float | Sequence[str | float] = (),
    layout: str | None = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    block: str | Sequence[str] | bool = (),
    replicate: str | Sequence[str] = (),
    across: str | None = None,
    transpose: bool = False,
    header_rows: int | None = None,
    skip: int | None = None,
    fill_down: bool = False,
    drop_rows: str | Sequence[str] = (),
    drop_lines: int | Sequence[int] = (),
    drop_columns: str | Sequence[str] = (),
    keep_rows: str | Sequence[str] = (),
    keep_columns: str | Sequence[str] = (),
    lookalikes: str | None = None,
    keep_duplicates: bool = False,
    keep_wild: bool = False,
    scale: Mapping[str, float] | None = None,
) -> Trials:
    """Read a trial, long or wide, as one `Trial` for each trait. Replicates are averaged.

    The result is a dictionary, whose `impute` fits the traits jointly.
    Whatever is not given is worked out from the file and recorded in `Trial.notes`.
    Where the file is ambiguous, a `TrialError` names the choice to make, and its `choices`
    hold the arguments for each.

    Args:
        source: A path, `"-"` for standard input, an open file, or a pandas or polars frame;
            or a list of them that make one trial.
        genotype: The column of genotype labels, or several, such as the two parents.
        environment: The column of environment labels, or several, such as location and year.
        traits: Columns of values, or names in a column of trait names.
        trait_column: That column of trait names, if each row holds one trait.
        value_column: The column that then holds the values.
        std_error: A column of standard errors, whose inverse squares weight the cells. By default
            one that is named so.
        where: Keep only the rows in which these columns have these labels.
        missing: Further codes for a missing value, such as -9.
        layout: `"long"` or `"wide"`.
        sheet: A workbook's sheet, a file in a zip or an R object, by name or by number from 1;
            or `"all"`.
        decimal: `"."` or `","`.
        separator: One character, or tab, semicolon, bar, comma or space.
        encoding: Of a text file that is not UTF-8.
        block: The column of complete replicates, then those of random blocks within them. The
            values are then means adjusted for these, and come with weights. By default they are
            found by their names; False gives plain means.
        replicate: Columns to average over, whatever they look like.
        across: What the columns of values are: `"environment"`, `"genotype"` or `"replicate"`.
        transpose: The same as `across="genotype"`.
        header_rows: How many rows the header has. With 0 the columns are `column 1` and so on.
        skip: How many lines to ignore at the top.
        fill_down: Whether a blank label repeats the one above it, as in merged cells.
        drop_rows: Leave out the rows with these labels.
        drop_lines: Leave out these lines of the file.
        drop_columns: Leave out these columns.
        keep_rows: These labels are data, though they look like summaries.
        keep_columns: These columns are data, though they look like summaries.
        lookalikes: `"merge"` or `"apart"`, for labels such as `G10` and `G-10` that never meet.
        keep_duplicates: Count a row again though it is a copy of an earlier one.
        keep_wild: Take every value as the file has it. Otherwise those that cannot be data count as
            missing, and are listed in `Trial.set_aside`.
        scale: Multiply these environments' values by these factors, to bring them to one unit.
    """
    options = dict(locals())
    return Trials(read_all(options.pop("source"), options))
