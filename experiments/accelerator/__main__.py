"""All that is worth doing with a GPU that is lent for some minutes, the most valuable first.

Each step is saved as a JSON file whenever one of its jobs ends. A job is a process of its own,
since a compiler can be stopped in no other way, and so that a crash or a hang loses only that job.
"""

import argparse
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from jaxge.files.atomic import atomic_write
from jaxge.methods import catalogue

ROOT = Path(__file__).parents[2]
MAIN = ("impute", "em-svd", "gabriel")
COMMANDS = ("impute", "report", "simulate", "compare", "train", "inspect", "check-device")


class Step(NamedTuple):
    """Jobs, by a function of `jobs` and its arguments. They get a share of the time left."""

    function: str
    arguments: tuple[str, ...]
    share: float
    timed: bool = False


STEPS = {
    "main-methods": Step("agreement", MAIN, 1),
    "other-methods": Step("agreement", tuple(m for m in catalogue.METHODS if m not in MAIN), 0.5),
    "speed": Step("speed", ("20x7", "152x16"), 0.6, timed=True),
    "tuning": Step("tuning", ("",), 0.45, timed=True),
    "study": Step("study", ("",), 0.4, timed=True),
    "training": Step("training", ("",), 0.6, timed=True),
    "commands": Step("command", COMMANDS, 1),
}


class Job:
    """A process that writes a line of JSON for each thing that it has measured."""

    def __init__(self, function, argument, scratch):
        self.command = [sys.executable, "-m", "experiments.accelerator.jobs", function, argument]
        self.name, self.status, self.seconds = argument or function, "not run", 0.0
        self.folder = Path(tempfile.mkdtemp(dir=scratch))

    def start(self, deadline, variables):
        self.began, self.deadline, self.status = time.time(), deadline, "running"
        with open(self.folder / "log", "wb") as log:
            self.process = subprocess.Popen(
                [*self.command, self.folder, str(deadline)],
                stdout=log,
                stderr=log,
                cwd=ROOT,
                env=os.environ | variables,
            )

    def ended(self):
        """Whether it has ended; past its deadline, it is stopped."""
        code = self.process.poll()
        if code is None and time.time() < self.deadline:
            return False
        self.process.kill()
        self.process.wait()
        self.seconds = time.time() - self.began
        passed = code in (0, None) and all(row.get("passed", True) for row in self.rows())
        self.status = "failed" if not passed else "out of time" if code is None else "done"
        return True

    def rows(self):
        path = self.folder / "rows"
        return list(map(json.loads, path.read_text().split("\n")[:-1])) if path.exists() else []

    def record(self):
        record = {"status": self.status, "seconds": round(self.seconds, 1), "rows": self.rows()}
        if self.status == "failed":
            record["log"] = (self.folder / "log").read_text(errors="replace")[-4000:]
        return record


def schedule(steps, end, at_once, variables, report):
    """Run the steps' jobs in order until `end`. A timed job has the machine to itself."""
    running = {}

    def wait_until(most):
        while len(running) > most:
            time.sleep(0.05)
            for job in [job for job in running if job.ended()]:
                report(running.pop(job), job)

    try:
        for name, jobs in steps.items():
            step, deadline = STEPS[name], None
            for job in jobs:
                wait_until(0 if step.timed else at_once - 1)
                # The last step that was asked for need leave no time for others.
                share = 1 if name == list(steps)[-1] else step.share
                deadline = deadline or time.time() + share * (end - time.time())
                if time.time() < deadline - 1:
                    job.start(deadline, variables)
                    running[job] = name
                wait_until(0 if step.timed else at_once)
        wait_until(0)
    finally:
        for job in running:
            job.process.kill()


def machine_of(scratch, end, variables):
    probe = Job("machine", "", scratch)
    probe.start(end, variables)
    while not probe.ended():
        time.sleep(0.05)
    if probe.status != "done":
        raise SystemExit(f"JAX did not start: {probe.record().get('log', probe.status)}")
    return probe.rows()[0]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=8, help="it ends within these")
    parser.add_argument("--out", type=Path, required=True, help="the folder for the results")
    parser.add_argument("--steps", nargs="+", choices=STEPS, default=list(STEPS))
    parser.add_argument(
        "--at-once", type=int, help="processes on the device; 1 if it takes only one"
    )
    args = parser.parse_args()
    if not 0 < args.minutes < 1e4 or (args.at_once is not None and args.at_once < 1):
        parser.error("--minutes and --at-once must be positive")
    # The last seconds are for stopping the jobs and saving.
    end = time.time() + 60 * args.minutes - 2
    paths = {name: args.out / f"{k}-{name}.json" for k, name in enumerate(STEPS, 1)}
    if taken := [paths[name].name for name in args.steps if paths[name].exists()]:
        parser.error(f"{args.out} already holds {', '.join(taken)}; name another folder")
    try:
        args.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot make the folder {args.out}: {error.strerror}")
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))

    with tempfile.TemporaryDirectory() as scratch:
        variables = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", "OPENBLAS_NUM_THREADS": "1"}
        if (asked := os.environ.get("JAX_PLATFORMS")) and "cpu" not in asked:
            variables["JAX_PLATFORMS"] = f"{asked},cpu"
        machine = machine_of(scratch, end, variables)
        print(machine["device"], f"x {machine['devices']}, jax {machine['jax']}", flush=True)
        if machine["platform"] == "cpu":
            print("There is no GPU or TPU: these are figures of the CPU.", flush=True)
        # Named, so that no job falls back to the CPU, and no command prefers it.
        variables["JAX_PLATFORMS"] = ",".join(dict.fromkeys([machine["platform"], "cpu"]))
        steps = {
            name: [Job(step.function, argument, scratch) for argument in step.arguments]
            for name, step in STEPS.items()
            if name in args.steps
        }

        def save(name):
            jobs = {job.name: job.record() for job in steps[name]}
            with atomic_write(paths[name]) as file:
                file.write(json.dumps({"step": name, **machine, "jobs": jobs}, indent=1).encode())

        def report(name, job):
            save(name)
            print(f"{name}: {job.name} {job.status}, {job.seconds:.0f} s", flush=True)
            for row in job.rows():
                print("   ", *(f"{key}={value}" for key, value in row.items()), flush=True)

        # A TPU takes one process at a time.
        at_once = args.at_once or (1 if machine["platform"] == "tpu" else min(machine["cores"], 8))
        schedule(steps, end, at_once, variables, report)
        for name in steps:
            save(name)
    left = {}
    for name, jobs in steps.items():
        for job in jobs:
            left.setdefault(job.status, {})[name] = None
    for status in ("failed", "out of time", "not run"):
        if status in left:
            print(f"{status.capitalize()}, in whole or part: {' '.join(left[status])}")
    print(f"{'All steps ran to their end. ' * (list(left) == ['done'])}Results are in {args.out}.")
    return int("failed" in left)


if __name__ == "__main__":
    sys.exit(main())
