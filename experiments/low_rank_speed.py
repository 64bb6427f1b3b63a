"""The iterative methods' speed over that of another commit, in turns, on the same masks."""

import argparse

from experiments.common import KEY, load, machine, show  # isort: skip

import numpy as np

import jaxge
from experiments.peers import soft_impute_problem
from experiments.versus import other_commit

STOP, TURNS = {"rtol": 1e-5, "max_iter": 1000}, 5
LOW_RANK = [
    ("regularised_pca", {"rank": 2}),
    ("soft_impute", {}),
    ("em_sreg", {"rank": 1}),
    ("em_ammi", {"rank": 1}),
    ("em_svd", {"rank": 2}),
]
# The table, the share that is hidden, the number of masks, and the methods.
BATCHES = [
    ("steptoe.morex.pheno", 0.2, 400, LOW_RANK),
    ("edwards.oats", 0.1, 100, LOW_RANK[:3]),
    ("australia.soybean", 0.2, 2000, LOW_RANK[:3]),
    ("steptoe.morex.pheno", 0.2, 40, [("gabriel", {})]),
    ("eucalyptus", 0.2, 2000, [("gabriel", {})]),
]


def batches(theirs, ours):
    for table, rate, count, methods in BATCHES:
        x = load(table)
        masks = np.asarray(jaxge.masks.draw(KEY, x, rate=rate, count=count, estimable=True))
        for name, options in methods:
            jobs = [(theirs, {}), (ours, {}), (ours, {"accelerate": True})]
            turns = []
            while len(turns) < 2 or (len(turns) <= TURNS and turns[-1][0][1] < 1):
                turns.append([run(name, options | STOP | more, x, masks) for run, more in jobs])
            old, new, fast = np.min([[seconds for _, seconds in turn] for turn in turns[1:]], 0)
            before, *after = (result for result, _ in turns[0])
            apart = [
                np.abs(each["completed"] - before["completed"]).max((1, 2))[before["converged"]]
                > 0.02 * np.nanstd(x)
                for each in after
            ]
            yield {
                "table": "{}x{}".format(*x.shape),
                "method": name,
                "ms": new / count * 1e3,
                "ratio": old / new,
                "accelerated_over_plain": new / fast,
                "its_converged": before["converged"].mean(),
                "apart": apart[0].mean(),
                "accelerated_apart": apart[1].mean(),
            }


def soyurt(theirs, ours):
    x = load("soyurt")
    penalty, objective = soft_impute_problem(x)
    for run, options in ((theirs, {"max_iter": 100}), (ours, {"max_iter": 20, "accelerate": True})):
        for _ in range(2):
            result, seconds = run("soft_impute", {"penalty": penalty, **options}, x, np.isfinite(x))
        yield {**options, "seconds": seconds, "objective": round(objective(result["completed"]))}


def first_calls(commit):
    small, oats = load("eucalyptus"), load("edwards.oats")
    tables = [(small, np.asarray(jaxge.masks.draw(KEY, small, rate=0.2, count=1))[0])]
    for x, observed in [*tables, (oats, np.isfinite(oats))]:
        # On oats, Gabriel's sweeps take several times as long as its compilation.
        for name in ["em_svd", "em_ammi", "soft_impute", "gabriel"][: 4 - (x is oats)]:
            seconds = []
            for version in (commit, None):
                with other_commit(version) as run:
                    seconds.append(run(name, {}, x, observed)[1])
            yield {
                "table": "{}x{}".format(*x.shape),
                "method": name,
                "seconds": seconds[1],
                "ratio": seconds[0] / seconds[1],
            }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit", nargs="?", default="17da34f")
    parser.add_argument("--first-calls-only", action="store_true")
    args = parser.parse_args()
    print(machine())
    show("first_calls", list(first_calls(args.commit)))
    if not args.first_calls_only:
        with other_commit(args.commit) as theirs, other_commit(None) as ours:
            show("low_rank_speed", list(batches(theirs, ours)))
            show("soyurt_soft_impute", list(soyurt(theirs, ours)))
