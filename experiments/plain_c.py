"""jaxge beside `plain.c`, on the same masks and cores. It needs a C compiler with OpenMP."""

import ctypes
import subprocess
import tempfile
from pathlib import Path

from experiments.common import best_of  # isort: skip

import jax
import numpy as np

import jaxge

METHODS = {"em-svd1": jaxge.em_svd, "em-ammi1": jaxge.em_ammi, "gabriel": jaxge.gabriel}


def compiled(n, p):
    source = Path(__file__).with_name("plain.c")
    with tempfile.TemporaryDirectory() as folder:
        # Linking with -ffast-math would change the rounding of the whole process.
        tuned = "-O3", "-march=native", "-ffast-math", "-fPIC", f"-DN={n}", f"-DP={p}"
        for step in ((*tuned, "-c", source), ("-shared", "plain.o", "-lm", "-o", "plain.so")):
            subprocess.run(["cc", "-fopenmp", *step], cwd=folder, check=True)
        return ctypes.CDLL(f"{folder}/plain.so").run


def measure(case, x, masks, rtol, max_iter):
    if x.shape[1] > x.shape[0] and case == "gabriel":
        x, masks = x.T, masks.mT
    x, observed = np.ascontiguousarray(x), np.ascontiguousarray(masks)
    run, bound = compiled(*x.shape), ctypes.c_double(rtol * x.std(ddof=1))

    def in_c():
        out = np.empty(observed.shape)
        arrays = (ctypes.c_void_p(a.ctypes.data) for a in (x, observed, out))
        run(list(METHODS).index(case), *arrays, len(out), bound, max_iter)
        return out

    theirs, _, c_seconds = best_of(3, in_c)
    given = METHODS[case], *jax.device_put((x, observed))
    ours, _, seconds = best_of(3, jaxge.impute_batch, *given, rtol=rtol, max_iter=max_iter)
    gaps = np.abs(theirs - ours.completed).max((1, 2))[np.asarray(ours.converged)] / x.std()
    return {
        "table": "x".join(map(str, x.shape)),
        "method": case,
        "c_us": c_seconds / len(observed) * 1e6,
        "jaxge_us": seconds / len(observed) * 1e6,
        "ratio": c_seconds / seconds,
        "median_gap_sd": np.median(gaps),
    }
