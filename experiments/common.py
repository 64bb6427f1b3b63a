"""What the experiments share: float64, two CPU devices, tables, timing and output."""

import os
import platform
import time
from pathlib import Path

# One thread, so that BLAS does not fight the two devices; these matrices are small.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxge

jax.config.update("jax_enable_x64", True)
if jax.config.jax_num_cpu_devices == -1:
    jax.config.update("jax_num_cpu_devices", 2)

OUTPUT = Path(__file__).parent / "output"
KEY = jax.random.key(0)
AUTHORS = {"threshold": 0.7, "restandardise": True, "stop": "published"}
COMPLETE = jaxge.datasets.names()[:12]
_PAPER_TABLES = {
    "eucalyptus": "lavoranti.eucalyptus",
    "wheat": "yan.winterwheat",
    "barley": "yang.barley",
}


def load(name):
    if name != "soyurt":
        return jaxge.datasets.load(_PAPER_TABLES.get(name, name)).values
    return jaxge.read_trial(soyurt_path(), environment=["location", "year"]).values


def soyurt_path():
    path = Path(os.environ.get("JAXGE_DATA", "."), "soyurt.csv")
    if not path.exists():
        raise SystemExit(
            f"{path} is needed: year, location, G, eBLUE and SE of "
            "the R package SoyURT's pheno table"
        )
    return path


def machine():
    device = jax.devices()[0]
    host = f"{platform.machine()}, {os.cpu_count()} cores"
    return f"{jax.device_count()} x {device.device_kind} ({host}), jax {jax.__version__}"


def timed(function, *args, **options):
    """The result, and the seconds until it is ready."""
    start = time.perf_counter()
    result = jax.block_until_ready(function(*args, **options))
    return result, time.perf_counter() - start


def best_of(repeats, function, *args, **options):
    """The result, the first call's seconds, and the least of the later calls'."""
    result, first = timed(function, *args, **options)
    return result, first, min(timed(function, *args, **options)[1] for _ in range(repeats))


def show(name, rows):
    """Print a table, and keep it as CSV."""
    frame = pd.DataFrame(rows)
    OUTPUT.mkdir(exist_ok=True)
    frame.to_csv(OUTPUT / f"{name}.csv", index=False)
    print(f"\n{name}\n{frame.to_string(index=False, float_format='{:.4g}'.format)}", flush=True)
    return frame


def boxplots(name, scores, methods, rates):
    """One panel per rate, from scores of shape (methods, rates, masks)."""
    figure = Figure((4 * len(rates), 4), layout="constrained")
    for r, ax in enumerate(figure.subplots(1, len(rates), squeeze=False)[0]):
        ax.boxplot([s[np.isfinite(s)] for s in np.asarray(scores)[:, r]], tick_labels=methods)
        ax.set_title(f"{rates[r]:.0%} hidden")
        ax.tick_params("x", labelrotation=45)
    figure.supylabel(name)
    OUTPUT.mkdir(exist_ok=True)
    figure.savefig(OUTPUT / f"{name}.png")
