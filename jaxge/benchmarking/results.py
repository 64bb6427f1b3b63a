"""`Benchmark`: the scores as a frame, a table and a plot."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxge.benchmarking.protocol import HOLES
from jaxge.benchmarking.scores import FIGURES, half_width

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MEANS = ("bias", "coverage", "top_recovered", "trend_error", "unconverged")


@dataclass(frozen=True, eq=False, repr=False)
class Benchmark:
    """What `benchmark` returns. It prints as a table.

    Attributes:
        rows: One for each method, trial and kind of holes.
        protocol: The version of the protocol. Only figures of one version compare.
    """

    rows: tuple[dict[str, Any], ...]
    protocol: int

    def to_frame(self) -> pd.DataFrame:
        """A row for each `method`, `trial` and kind of `holes`.

        | Column | Holds |
        |---|---|
        | `relative_error` | The RMSE on the hidden cells, over the additive fit's |
        | `relative_error_low`, `relative_error_high` | Its 95% interval over the masks |
        | `bias` | The mean of imputed less true, over the additive fit's RMSE |
        | `coverage` | The share of hidden values within 1.96 `std_error` |
        | `top_recovered` | The share of the best fifth of the genotypes that is found |
        | `trend_error` | In a programme, the completed table's genetic trend less the true one |
        | `seconds` | For one table of a batch, once compiled |
        | `masks` | Their number; 0 where the method was left out as too slow |
        | `unconverged` | The share of runs that did not converge; they are scored as they stood |
        | `failed` | The share whose answer is not finite. With any, the row has no scores |
        """
        return pd.DataFrame(self.rows, columns=["method", "trial", "holes", *FIGURES])

    def summary(self) -> pd.DataFrame:
        """A row for each kind of holes and method, the best first, over the trials that it has.

        The error is a geometric mean, with its 95% interval over the trials; for one trial, over
        its masks. `seconds` is a median. `trials` counts those with a score, out of `of_trials`.
        """
        groups = self.to_frame().groupby(["holes", "method"], sort=False)
        frame = pd.DataFrame([_over_trials(rows) for _, rows in groups])
        frame = frame.sort_values("relative_error", kind="stable")
        by_kind = frame.sort_values("holes", key=lambda a: a.map(HOLES.index), kind="stable")
        return by_kind.reset_index(drop=True)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Each method's relative error with its interval, under each kind of holes."""
        from jaxge.report.charts import relative_errors

        return relative_errors(self.summary(), ax)

    def __repr__(self) -> str:
        rows = self.summary()

        def shown(column: str, form: str) -> pd.Series:
            return rows[column].map(lambda value: "" if np.isnan(value) else format(value, form))

        low, high = (shown(f"relative_error_{side}", ".3f") for side in ("low", "high"))
        columns = {
            "holes": rows["holes"],
            "method": rows["method"],
            "trials": rows["trials"].astype(str) + "/" + rows["of_trials"].astype(str),
            "error": shown("relative_error", ".3f"),
            "95% interval": (low + " to " + high).where(low != "", ""),
            "bias": shown("bias", "+.2f"),
            "coverage": shown("coverage", ".0%"),
            "top": shown("top_recovered", ".0%"),
            "trend error": shown("trend_error", "+.2f"),
            "unconverged": shown("unconverged", ".0%"),
            "seconds": shown("seconds", ".2g"),
        }
        filled = {name: column for name, column in columns.items() if (column != "").any()}
        lines = [
            f"Benchmark, protocol {self.protocol}. Error and bias are over the additive RMSE.",
            pd.DataFrame(filled).to_string(index=False),
        ]
        if (rows["trials"] < rows["of_trials"]).any():
            lines += [
                "A method that failed on some trials, or was too slow for them, is averaged over "
                "the others. Compare it trial by trial, in to_frame()."
            ]
        return "\n".join(lines)


def _over_trials(rows: pd.DataFrame) -> dict[str, Any]:
    scored = rows[rows["relative_error"].notna()]
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = np.log(scored["relative_error"])
        error, width = np.exp(logs.mean()), np.exp(half_width(logs.to_numpy()))
    sides = ["relative_error_low", "relative_error_high"]
    interval = scored[sides].iloc[0] if len(scored) == 1 else (error / width, error * width)
    return {
        **rows[["holes", "method"]].iloc[0],
        "trials": len(scored),
        "of_trials": len(rows),
        "relative_error": error,
        **dict(zip(sides, interval, strict=True)),
        "worst": scored["relative_error"].max(),
        **scored[list(_MEANS)].mean(),
        "seconds": scored["seconds"].median() if len(scored) else np.nan,
    }
