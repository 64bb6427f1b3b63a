"""Timing another commit of jaxge beside this one, in turns, on the same masks."""

import contextlib
import os
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]


@contextlib.contextmanager
def unpacked(commit):
    """A folder that holds that commit's package."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit, "jaxge"], cwd=ROOT)
        subprocess.run(["tar", "-xC", folder], input=archive, check=True)
        yield folder


@contextlib.contextmanager
def other_commit(commit):
    """A function `(name, options, x, masks) -> (fields, seconds)` in a new process.

    It runs that commit, or with None the work tree, on one mask or a stack of them.
    """
    with unpacked(commit) if commit else contextlib.nullcontext(str(ROOT)) as folder:  # noqa: SIM117
        with subprocess.Popen(
            [sys.executable, "-P", "-m", "experiments.versus", folder],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | {"PYTHONPATH": os.pathsep.join([folder, str(ROOT)])},
        ) as worker:

            def run(*job):
                pickle.dump(job, worker.stdin)
                worker.stdin.flush()
                return pickle.load(worker.stdout)

            yield run


def timed_batch(name, options, x, masks):
    from experiments.common import timed  # isort: skip

    import jax

    import jaxge

    given, method = jax.block_until_ready(jax.device_put((x, masks))), getattr(jaxge, name)
    run = (method,) if masks.ndim == 2 else (jaxge.impute_batch, method)
    result, seconds = timed(*run, *given, **options)
    return jax.device_get(result._asdict()), seconds


if __name__ == "__main__":
    import jaxge

    assert Path(jaxge.__file__).is_relative_to(sys.argv[1])
    while sys.stdin.buffer.peek(1):
        pickle.dump(timed_batch(*pickle.load(sys.stdin.buffer)), sys.stdout.buffer)
        sys.stdout.buffer.flush()
