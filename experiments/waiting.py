"""Seconds of `jaxge impute` and `jaxge report`: with an empty cache, again, and on another file."""

import argparse
import compileall
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from experiments.common import KEY, show  # isort: skip

import numpy as np

import jaxge
from experiments.versus import unpacked


def written(folder, n, p):
    x = np.array(jaxge.synthetic_trial(KEY, n, p).table)
    x[~np.asarray(jaxge.masks.draw(KEY, x, rate=0.15, estimable=True)[0])] = np.nan
    trial = jaxge.Trial(x, [f"G{i}" for i in range(n)], [f"E{j}" for j in range(p)])
    trial.to_frame().to_csv(path := Path(folder, f"{n}x{p}.csv"))
    return path


def seconds(source, command, files):
    with tempfile.TemporaryDirectory() as cache:
        for file in files:
            start = time.perf_counter()
            subprocess.run(
                [sys.executable, "-m", "jaxge", command, file, "-o", Path(cache, "output")],
                cwd=source,
                env=os.environ | {"XDG_CACHE_HOME": cache},
                check=True,
                capture_output=True,
            )
            yield time.perf_counter() - start


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("commits", nargs="*", default=["HEAD"])
rows = []
for commit in parser.parse_args().commits:
    with unpacked(commit) as folder:
        # As an installed wheel has it.
        compileall.compile_dir(folder, quiet=1)
        first, second = written(folder, 20, 10), written(folder, 23, 9)
        for command in ("impute", "report"):
            times = [list(seconds(folder, command, [first, first, second])) for _ in range(3)]
            named = zip(("first", "again", "another_file"), np.median(times, 0), strict=True)
            rows.append({"commit": commit, "command": command, **dict(named)})
show("waiting", rows)
