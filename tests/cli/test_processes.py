"""Studies in real processes, on loopback."""

import os
import socket
import subprocess
import sys
import time

import pandas as pd
import pytest

from tests.support import FIXTURES

COUNT, BLOCK = 1201, 4


def start(folder, *flags, **variables):
    command = [
        sys.executable,
        "-m",
        "jaxge",
        "simulate",
        FIXTURES / "inputs/clean_wide.csv",
        "--method",
        "additive",
    ]
    command += [
        "--rate",
        0.2,
        "--count",
        COUNT,
        "--block",
        BLOCK,
        "--metric",
        "pe",
        "--folder",
        folder,
        "-o",
        folder.with_suffix(".csv"),
        *flags,
    ]
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    environment["XDG_CACHE_HOME"] = str(folder.parent / "cache")
    return subprocess.Popen(
        list(map(str, command)), stderr=subprocess.PIPE, text=True, env=environment | variables
    )


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def start_two(folder, devices=(1, 1)):
    address = f"127.0.0.1:{free_port()}"
    return [
        start(
            folder,
            *("--coordinator", address, "--processes", 2, "--process-id", k),
            JAX_NUM_CPU_DEVICES=str(count),
        )
        for k, count in enumerate(devices)
    ]


def finish(process):
    try:
        return process.communicate(timeout=240)[1], process.returncode
    finally:
        process.kill()


def kill_part_way(process, folder):
    while len(list(folder.glob("block-*.npz"))) < 4:
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.002)
    process.kill()
    finish(process)
    assert len(list(folder.glob("block-*.npz"))) < COUNT / BLOCK


@pytest.fixture(scope="module")
def uninterrupted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study") / "whole"
    assert finish(start(folder))[1] == 0
    return pd.read_csv(folder.with_suffix(".csv"))


def test_killed_truncated_and_resumed(tmp_path, uninterrupted):
    folder = tmp_path / "study"
    kill_part_way(start(folder), folder)
    last = max(folder.glob("block-*.npz"))
    last.write_bytes(last.read_bytes()[:100])
    assert finish(start(folder))[1] == 0
    pd.testing.assert_frame_equal(
        pd.read_csv(tmp_path / "study.csv"), uninterrupted, check_exact=True
    )


def test_two_hosts_survive_a_dead_peer_by_resuming_on_unequal_devices(tmp_path, uninterrupted):
    folder = tmp_path / "study"
    leader, peer = start_two(folder)
    kill_part_way(peer, folder)
    message, code = finish(leader)
    assert code == 5
    assert "lost contact with another host" in message
    assert [finish(process)[1] for process in start_two(folder, devices=(1, 3))] == [0, 0]
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "study.csv"), uninterrupted, rtol=1e-12)


def test_two_tasks_find_each_other_from_slurms_variables(tmp_path, uninterrupted):
    port = free_port()
    job = {
        "SLURM_JOB_ID": "7",
        "SLURM_STEP_NODELIST": "127.0.0.1",
        "SLURM_NTASKS": "2",
        "SLURM_STEP_NUM_TASKS": "2",
        "JAX_COORDINATOR_PORT": str(port),
        "JAX_COORDINATOR_BIND_ADDRESS": f"127.0.0.1:{port}",
    }
    tasks = [start(tmp_path / "study", **job, SLURM_PROCID=k, SLURM_LOCALID=k) for k in "01"]
    (first, code), (second, other_code) = map(finish, tasks)
    assert (code, other_code) == (0, 0), first + second
    assert ["additive" in message for message in (first, second)] == [True, False]
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "study.csv"), uninterrupted, rtol=1e-12)
