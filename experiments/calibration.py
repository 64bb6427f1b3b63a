"""Do the report's chances and intervals hold? Simulated trials, whose true values are known."""

import argparse

from experiments.common import show  # isort: skip

from experiments.programmes import SIZES
from tests.decision import simulated


def rows(count):
    for scenario in (
        simulated.plain,
        simulated.unequal_errors,
        simulated.limits,
        simulated.markers,
    ):
        yield {"trials": scenario.__name__, **simulated.outcomes(scenario, count).mean()}
    for name, (years, sites, cohort) in SIZES.items():
        for trend in (0.3, 0.0):
            sizes = {"years": years, "sites": sites, "cohort": cohort}
            found = simulated.outcomes(
                simulated.programme, count * 12 // cohort, trend=trend, **sizes
            )
            yield {"trials": f"{name}, trend {trend}", **found.mean()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=300, help="trials of each small kind")
    show("calibration", list(rows(parser.parse_args().count)))
