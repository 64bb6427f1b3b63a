"""The speed of `impute` over that of another commit, in turns, on the same masks."""

import argparse

from experiments.common import KEY, load, machine, show  # isort: skip

import numpy as np

import jaxge
from experiments.versus import other_commit

TURNS = 3


def row(job, theirs, ours):
    return {
        "job": job,
        "theirs_s": min(theirs),
        "ours_s": min(ours),
        "ratio": min(theirs) / min(ours),
    }


def seconds(run, x, masks):
    return run("impute", {}, x, masks)[1]


def compiled(commit):
    soyurt, jobs = load("soyurt"), {}
    for name, count in (("eucalyptus", 4096), ("steptoe.morex.pheno", 64)):
        x = load(name)
        masks = jaxge.masks.draw(KEY, x, rate=0.2, count=count, estimable=True)
        jobs["{} of {}x{}".format(count, *x.shape)] = x, np.asarray(masks)
    jobs["SoyURT"] = soyurt, np.isfinite(soyurt)
    with other_commit(commit) as theirs, other_commit(None) as ours:
        for job, given in jobs.items():
            turns = [[seconds(run, *given) for run in (theirs, ours)] for _ in range(1 + TURNS)]
            yield row(job, *np.transpose(turns[1:]))


def first_call(commit):
    x, turns = load("edwards.oats"), []
    for _ in range(TURNS):
        with other_commit(commit) as theirs:
            turns.append([seconds(theirs, x, np.isfinite(x))])
        with other_commit(None) as ours:
            turns[-1].append(seconds(ours, x, np.isfinite(x)))
    yield row("first call on oats", *np.transpose(turns))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit", nargs="?", default="17da34f")
    commit = parser.parse_args().commit
    print(machine())
    show("default_speed", [*first_call(commit), *compiled(commit)])
