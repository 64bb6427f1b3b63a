"""Does the joint index gain more than separate BLUPs, and do its chances hold?

Simulated trials of six sites, whose last trait is measured at three. Unless their name says
otherwise they have 40 genotypes, a genetic correlation of 0.7 and an error correlation of 0.3.
"""

import argparse

from experiments.common import show  # isort: skip

from tests.decision import simulated

UNRELATED, ANY = {"genetic": 0, "error": 0}, {"genetic": None, "error": None}
TRIALS = {
    **{f"related, {n}": {"n": n} for n in (7, 40, 200)},
    "only the half-measured trait counts": {"weights": (0, 1)},
    "opposed": {"genetic": -0.7},
    "any correlations": ANY,
    "any, and the poorer half of 80 lack it": {"n": 80, "lacking": 0.5, **ANY},
    "weights per genetic sd": {"per_unit": False},
    "weights per genetic sd, 7": {"n": 7, "per_unit": False},
    "with a copy and a sum": {"derived": True},
    "five traits": {"weights": (1, 1, 1, 1, 2)},
    "80 in families, with a kinship": {"n": 80, "families": 10},
    "80 in a programme of four years": {"n": 80, "years": 4},
    "next to no genetic variance in it": {"sd": 0.2},
    **{f"unrelated, {n}": {"n": n, **UNRELATED} for n in (7, 40)},
    "only the errors related": {"genetic": 0, "error": 0.6},
    "eight unrelated traits, 20": {"n": 20, "weights": (1,) * 8, **UNRELATED},
}


def rows(count):
    for name, settings in TRIALS.items():
        found = simulated.index_outcomes(count, **settings)
        gain, separate = found.pop("gain"), found.pop("separate_gain")
        yield {
            "trials": name,
            "gain_ratio": gain.mean() / separate.mean(),
            "std_error": (gain - separate).sem() / separate.mean(),
            "error_ratio": found.pop("error").mean() / found.pop("separate_error").mean(),
            **found.mean(),
        }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=200, help="trials of each kind")
    show("index", list(rows(parser.parse_args().count)))
