"""Does `impute` keep a programme's trend? `python -m experiments.programmes NAME...`."""

import argparse
import itertools
import warnings

from experiments.common import KEY, show, soyurt_path  # isort: skip

import jax
import numpy as np

import jaxge
from jaxge.core.table import connected

REPEATS = 16
# Years, sites and the size of a cohort.
SIZES = {"76x18": (6, 3, 12), "304x40": (10, 4, 30), "1204x60": (12, 5, 100)}
METHODS = {
    "impute": lambda x, years: jaxge.impute(x),
    "with years": lambda x, years: jaxge.impute(x, years=years),
    "network": lambda x, years: jaxge.learned_shrinkage(x),
    "additive": lambda x, years: jaxge.additive(x),
}


def scores(result, truth, holes):
    """The mean square error, and the coverage of 95% intervals."""
    errors = np.asarray(result.completed - truth)[holes]
    std_error = np.asarray(getattr(result, "std_error", np.nan * truth))[holes]
    return np.mean(errors**2), np.mean(np.abs(errors) < 1.96 * std_error)


def simulated(selected_on_the_table=True):
    for gain, (name, (years, sites, cohort)) in itertools.product((0.3, 0.0), SIZES.items()):
        options = {"years": years, "sites": sites, "cohort": cohort, "trend": gain}
        found = {method: [] for method in METHODS}
        for key in jax.random.split(KEY, REPEATS):
            grown = jaxge.synthetic_programme(key, **options)
            if not selected_on_the_table:
                noise = jax.random.normal(jax.random.fold_in(key, 9), grown.table.shape)
                grown = grown._replace(table=grown.signal + noise)
            x, holes = np.where(grown.observed, grown.table, np.nan), ~np.asarray(grown.observed)
            for method, run in METHODS.items():
                result = run(x, grown.year)
                off = grown.trend(result.completed) - grown.trend(grown.signal)
                found[method].append([*scores(result, grown.table, holes), off, off**2])
        for method, rows in found.items():
            squares, coverage, off, off_squared = np.mean(rows, 0)
            yield {
                "programme": name,
                "trend": gain,
                "method": method,
                "trend_error": off,
                "its_rms": off_squared**0.5,
                "error": (squares / np.mean(found["additive"], 0)[0]) ** 0.5,
                "coverage": coverage,
            }


def selected_elsewhere():
    """Lines go on for the results of other plots than those in the table."""
    return simulated(selected_on_the_table=False)


def one_check():
    """Two groups of 20 genotypes, each in six environments of its own, and one check in all."""
    rng, later = np.random.default_rng(0), np.arange(41) > 20
    observed = later[:, None] == (np.arange(12) >= 6)
    observed[0] = True
    for gap in (0, 1, 2, 4):
        effects = rng.normal(size=(400, 41, 1)) + gap * later[:, None]
        tables = effects + 2 * rng.normal(size=(400, 1, 12)) + rng.normal(size=(400, 41, 12))
        holes = np.broadcast_to(~observed, tables.shape)
        found = {
            method: scores(jaxge.impute_batch(method, tables, ~holes), tables, holes)
            for method in (jaxge.impute, jaxge.learned_shrinkage, jaxge.additive)
        }
        for method, (squares, coverage) in list(found.items())[:2]:
            error = (squares / found[jaxge.additive][0]) ** 0.5
            yield {"gap": gap, "method": method.__name__, "error": error, "coverage": coverage}


def real_programmes():
    with warnings.catch_warnings(action="ignore"):
        soyurt = jaxge.read_trial(soyurt_path(), environment=["location", "year"])
        oats = jaxge.datasets.load("edwards.oats")
    for name, trial in (("edwards.oats", oats), ("SoyURT", soyurt)):
        years = np.array(trial.years, float)
        yield name, trial.values, years, np.where(trial.observed, years, np.inf).min(1)


def trend():
    for name, x, years, entry in real_programmes():
        for method, run in METHODS.items():
            means = np.asarray(run(x, years).completed).mean(1)
            yield {"trial": name, "method": method, "trend": np.polyfit(entry, means, 1)[0]}


def long_lived(folds=4):
    """Genotypes of six years or more keep their first two, and are scored from their fifth."""
    for name, x, years, _ in real_programmes():
        seen, distinct = np.isfinite(x), np.unique(years)
        counts = (seen @ (years[:, None] == distinct)).cumsum(1)
        age = counts[:, np.searchsorted(distinct, years)]
        errors = {method: [] for method in METHODS}
        for fold in range(folds):
            hidden = np.zeros_like(seen)
            for row in np.flatnonzero(counts[:, -1] >= 6)[fold::folds]:
                hidden[row] = seen[row] & (age[row] > 2)
                # A genotype that is the last link between two sets of trials stays whole.
                hidden[row] &= bool(connected(seen & ~hidden))
            for method, run in METHODS.items():
                result = run(np.where(hidden, np.nan, x), years)
                assert result.converged
                errors[method] += list(np.asarray(result.completed - x)[hidden & (age >= 5)])
        unit = np.sqrt(np.mean(np.square(errors["additive"])))
        for method, found in errors.items():
            bias, error = np.mean(found) / unit, np.sqrt(np.mean(np.square(found))) / unit
            yield {"trial": name, "method": method, "bias": bias, "error": error}


if __name__ == "__main__":
    checks = {
        check.__name__: check
        for check in (simulated, selected_elsewhere, one_check, trend, long_lived)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="|".join(checks))
    for name in parser.parse_args().names or checks:
        show(name, list(checks[name]()))
