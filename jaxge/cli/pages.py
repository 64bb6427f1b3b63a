"""Imputations and studies as tables to write."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxge.core.result import Status
from jaxge.files.writing import Page, csv_parts
from jaxge.study.results import Study
from jaxge.trials.imputation import Imputation


def imputation_page(result: Imputation, layout: str, draws: bool) -> Page:
    """A completed table, or its draws, with the imputed cells marked."""
    frame = result.draws_frame(layout) if draws else result.to_frame(layout)
    if layout == "wide" and not draws:
        frame = frame.reset_index(allow_duplicates=True)
    imputed = result.imputed if layout == "wide" else result.imputed.reshape(-1, 1)
    marks = np.zeros(frame.shape, bool)
    first = 2 * draws + (1 if layout == "wide" else 2)
    marks[:, first : first + imputed.shape[1]] = np.tile(imputed, (len(frame) // len(imputed), 1))
    marks[: len(imputed) * draws] = False
    return Page(result.trial.trait, frame, marks)


def differences_page(result: Imputation) -> Page:
    """The genotypes' differences from the mean, where only other traits were measured."""
    assert result.differences is not None
    shown = replace(result, completed=np.where(result.unmeasured, result.differences, np.nan))
    return imputation_page(shown, "wide", False)._replace(name=f"differences, {result.trial.trait}")


def stacked_pages(pages: Sequence[Page], layout: str, draws: bool) -> Page:
    """Several traits in one table, with a column of their names."""
    place, frames = 2 * draws + (1 if layout == "wide" else 2), []
    for page in pages:
        frame = page.frame.copy()
        if layout == "long":
            frame.columns = [*frame.columns[:place], "value", *frame.columns[place + 1 :]]
        frame.insert(place, "trait", page.name, allow_duplicates=True)
        frames.append(frame)
    stacked = pd.concat(frames, ignore_index=True)
    if draws:
        stacked = stacked.sort_values(".imp", kind="stable")
        stacked[".id"] = stacked.groupby(".imp").cumcount() + 1
    return Page("traits", stacked)


def study_csv(study: Study, summary: bool) -> Iterator[bytes]:
    """A study's summary, or a row for each run, one block at a time."""
    if summary:
        yield from csv_parts(pd.DataFrame(study.summary()))
        return
    statuses = np.array([status.name.lower() for status in Status])
    for block in study.blocks():
        numbers = block.first + np.arange(block.status.shape[-1])
        runs = pd.MultiIndex.from_product(
            [study.methods, study.rates, numbers], names=["method", "rate", "mask"]
        )
        columns = {"status": statuses[block.status], "iterations": block.iterations}
        columns.update(zip(study.metric_names, block.scores, strict=True))
        frame = pd.DataFrame({name: a.ravel() for name, a in columns.items()}, runs).reset_index()
        yield from csv_parts(frame.sort_values("mask", kind="stable"), header=block.first == 0)
