"""Seconds and peak memory of the commands as whole processes; with commits, of each in turn."""

import argparse
import compileall
import contextlib
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from experiments.common import show, soyurt_path  # isort: skip

import numpy as np
import pandas as pd

from experiments.versus import ROOT, unpacked


def written(folder, n, p, replicates=1, fill=0.85):
    """A long file of main effects, two interaction terms and plot error."""
    rng = np.random.default_rng(n)
    i, j = np.nonzero((rng.random((n, p)) < fill) | (np.arange(n)[:, None] % p == np.arange(p)))
    terms = rng.normal(size=(n, 3))[i] * rng.normal([1, 0, 0], [0.2, 0.5, 0.5], (p, 3))[j]
    means = np.repeat(rng.normal(50, 5, p)[j] + 3 * terms.sum(1), replicates)
    labels = {"gen": (f"G{k}" for k in i), "env": (f"E{k}" for k in j)}
    frame = pd.DataFrame({name: np.repeat([*a], replicates) for name, a in labels.items()})
    if replicates > 1:
        frame["rep"] = np.tile(np.arange(replicates) + 1, len(i))
    frame["yield"] = rng.normal(means, 2).round(2)
    frame.to_csv(path := Path(folder, f"{n}x{p}.csv"), index=False)
    return path


def cases(folder):
    """Each starts with an empty cache; another file finds that of the case before."""
    for command in ("impute", "report"):
        yield f"{command} 24x9", lambda: [written(folder, 24, 9)]
        yield f"{command} another", lambda: [written(folder, 23, 10)]
    yield "report 400x40x3", lambda: [written(folder, 400, 40, 3)]
    yield "report 2000x60x3", lambda: [written(folder, 2000, 60, 3)]
    yield "report soyurt", lambda: [soyurt_path(), "--environment=location", "--environment=year"]
    yield "impute 10000x1200", lambda: [written(folder, 10_000, 1200, fill=46_000 / 12e6)]


def measured(source, cache, arguments):
    start, settings = time.perf_counter(), {"XDG_CACHE_HOME": cache, "JAXGE_CACHE": cache}
    command = [sys.executable, "-m", "jaxge", *arguments, "-o", Path(cache, "output")]
    process = subprocess.Popen(
        command, cwd=source, env=os.environ | settings, stderr=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    seconds = time.perf_counter() - start
    return {"seconds": seconds, "peak_gib": usage.ru_maxrss / 2**20, "exit": process.returncode}


def rows(commit, only):
    with contextlib.ExitStack() as stack:
        source = stack.enter_context(unpacked(commit)) if commit else ROOT
        # As an installed wheel has it.
        compileall.compile_dir(Path(source, "jaxge"), quiet=1)
        for name, file in cases(stack.enter_context(tempfile.TemporaryDirectory())):
            if "another" not in name:
                cache = stack.enter_context(tempfile.TemporaryDirectory())
            if any(part in name for part in only):
                found = measured(source, cache, [name.split()[0], *file()])
                yield {"commit": commit or "work tree", "case": name} | found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commits", nargs="*")
    parser.add_argument("--only", nargs="+", default=[""], help="parts of the cases' names")
    args = parser.parse_args()
    show("waiting", [row for commit in [*args.commits, None] for row in rows(commit, args.only)])
