"""jaxge against the NumPy reference, on the same masks in one run."""

import argparse
from functools import partial

from experiments.common import KEY, best_of, load, machine, show, timed  # isort: skip

import jax
import numpy as np

import jaxge
from experiments import peers, plain_c
from experiments.versus import other_commit, timed_batch
from tests.reference import methods as reference

STOP = {"rtol": 1e-5, "max_iter": 1000}
# The last number is how many masks a 20x7 table gets; larger tables get fewer.
CASES = {
    "em-svd1": ("em_svd", {"rank": 1}, 50_000),
    "em-ammi0": ("em_ammi", {"rank": 0}, 50_000),
    "em-ammi1": ("em_ammi", {"rank": 1}, 2000),
    "gabriel": ("gabriel", {}, 2000),
    "dfmi": ("dfmi", {}, 200),
}
# Timed only beside another commit.
FURTHER = {
    "impute": ("impute", {}, 2000),
    "em-svd2": ("em_svd", {"rank": 2}, 1000),
    "em-sreg1": ("em_sreg", {}, 10_000),
    "regularised-pca": ("regularised_pca", {}, 5000),
    "soft-impute": ("soft_impute", {}, 5000),
    "em-ammi1-accelerated": ("em_ammi", {"rank": 1, "accelerate": True}, 2000),
    "gabriel-accelerated": ("gabriel", {"accelerate": True}, 2000),
    "gabriel-ridge": ("gabriel", {"rule": "max", "filter": "ridge", "penalty": 10.0}, 2000),
}
TABLES = {
    "20x7": "eucalyptus",
    "18x9": "wheat",
    "6x18": "barley",
    "58x8": "australia.soybean",
    "152x16": "steptoe.morex.pheno",
}


def reference_runs(method, x, masks, seconds):
    """As many of the masks as fit in the time, and the seconds that they took."""
    runs, spent = [], 0.0
    while spent < seconds and len(runs) < len(masks):
        run, took = timed(method, x, masks[len(runs)])
        runs.append(run)
        spent += took
    return runs, spent


def workload(size, case):
    x, count = load(TABLES[size]), (CASES | FURTHER)[case][2]
    count = max(8, int(count * (140 / max(x.size, 140)) ** (1 if count > 2000 else 1.3)))
    return x, jaxge.masks.draw(KEY, x, rate=0.2, count=count, estimable=True)


def beside(other, size, case):
    """Three turns each, after one that compiles."""
    x, masks = workload(size, case)
    name, options, _ = (CASES | FURTHER)[case]
    job = name, options | (STOP if name != "impute" else {}), x, np.asarray(masks)
    turns = [(timed_batch(*job), other(*job)) for _ in range(4)]
    ours, theirs = np.min([[seconds for _, seconds in turn] for turn in turns[1:]], 0)
    (new, first), (old, its_first) = turns[0]
    both = new["converged"] & old["converged"]
    gaps = np.abs(new["completed"] - old["completed"]).max((1, 2))[both] / x.std()
    return {
        "table": size,
        "method": case,
        "us": ours / len(masks) * 1e6,
        "over_that_commit": theirs / ours,
        "first_call_sooner": (its_first - theirs) / (first - ours),
        "sweeps": new["iterations"].mean(),
        "its_sweeps": old["iterations"].mean(),
        "converged": new["converged"].mean(),
        "its_converged": old["converged"].mean(),
        "same_fixed_point": np.sum(gaps <= 0.02) / old["converged"].sum(),
    }


def against_plain(size, case):
    """The shorter way, beside the paper's own steps."""
    (name, options, _), (x, masks) = (CASES | FURTHER)[case], workload(size, case)
    run = partial(jaxge.impute_batch, getattr(jaxge, name), x, masks, **options, **STOP)
    (new, _, ours), (old, _, theirs) = (best_of(2, run, accelerate=flag) for flag in (None, False))
    gaps = np.abs(new.completed - old.completed).max((1, 2)) / x.std()
    drifting = np.asarray(~new.converged & ~old.converged)
    return {
        "table": size,
        "method": case,
        "ratio": theirs / ours,
        "converged": new.converged.mean().item(),
        "plain_converged": old.converged.mean().item(),
        "same_fixed_point": (new.converged & (gaps <= 0.02))[old.converged].mean().item(),
        "drifting_gap_sd": np.median(gaps[drifting]) if drifting.any() else np.nan,
    }


def measure(size, case, seconds, plain_vmap):
    (name, options, _), (x, masks) = CASES[case], workload(size, case)
    count = len(masks)
    method = partial(getattr(jaxge, name), **options, **STOP)
    result, first, ours = best_of(2, jaxge.impute_batch, method, x, masks)
    runs, spent = reference_runs(
        partial(getattr(reference, name), **options, **STOP), x, np.asarray(masks), seconds
    )
    # The reference runs a sample of the masks, and its time is scaled to all by sweeps.
    sweeps = np.asarray(jaxge.impute_batch(method, x, masks, accelerate=False).iterations)
    completed, converged = np.asarray(result.completed), np.asarray(result.converged)
    theirs = spent * sweeps.sum() / sweeps[: len(runs)].sum()
    gaps = [
        np.abs(run.completed - completed[k]).max()
        for k, run in enumerate(runs)
        if run.converged and converged[k]
    ]
    row = {
        "table": size,
        "method": case,
        "masks": count,
        "compile_s": first - ours,
        "reference_ms": theirs / count * 1e3,
        "jaxge_ms": ours / count * 1e3,
        "ratio": theirs / ours,
        "compared": len(gaps),
        "median_gap_sd": np.median(gaps or np.nan) / x.std(),
    }
    if plain_vmap:
        row["vmap_ratio"] = theirs / best_of(2, jax.jit(jax.vmap(method, (None, 0))), x, masks)[2]
    return row


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=list(TABLES))
    parser.add_argument("--methods", nargs="+", choices=CASES | FURTHER, default=list(CASES))
    parser.add_argument("--seconds", type=float, default=1.5, help="for each reference timing")
    parser.add_argument("--commit", help="time this commit of jaxge instead of the reference")
    parser.add_argument("--peers", action="store_true", help="or R's softImpute and missMDA")
    parser.add_argument("--c", action="store_true", help="or the same methods in plain C")
    parser.add_argument("--plain", action="store_true", help="or accelerate=False")
    args = parser.parse_args()
    print(machine())
    if args.peers:
        tables = {size: TABLES[size] for size in args.tables} | {"80x34": "edwards.oats"}
        cases = [(*table, package) for table in tables.items() for package in peers.CALLS]
        show("benchmark_peers", [peers.measure(*case) for case in cases])
        show("benchmark_sparse", [peers.measure_sparse(sweeps) for sweeps in (20, 60)])
        raise SystemExit
    if args.c:
        cases = [(s, case) for s in args.tables for case in args.methods if case in plain_c.METHODS]
        show("benchmark_c", [plain_c.measure(c, *workload(s, c), **STOP) for s, c in cases])
        raise SystemExit
    if args.plain:
        show("benchmark_plain", [against_plain(s, c) for s in args.tables for c in args.methods])
        raise SystemExit
    if args.commit:
        with other_commit(args.commit) as other:
            cases = [(size, case) for size in args.tables for case in args.methods]
            show("benchmark_commit", [beside(other, *case) for case in cases])
        raise SystemExit
    show(
        "benchmark",
        [
            measure(size, case, args.seconds, size == "20x7")
            for size in args.tables
            for case in args.methods
        ],
    )
