"""Several devices and several hosts, each in real processes. All listening is on loopback."""

import contextlib
import json
import os
import pathlib
import socket
import subprocess
import sys
import time

import numpy as np
import pytest
from scipy import special, stats

import pdjax

pytestmark = pytest.mark.slow
HERE = pathlib.Path(__file__).resolve().parent
PATIENCE = 900
LOOPBACK = ["0100007F", "0000000000000000FFFF00000100007F"]


@contextlib.contextmanager
def launched(jobs, devices, hosts=1):
    requests = [{"jobs": jobs, "devices": devices}]
    if hosts > 1:
        with socket.create_server(("127.0.0.1", 0)) as free:
            port = free.getsockname()[1]
        requests = [requests[0] | {"port": port, "host": host} for host in range(hosts)]
    settings = {name: value for name, value in os.environ.items() if "_proxy" not in name.lower()}
    settings |= {"PYTHONPATH": str(HERE.parents[1]), "JAX_PLATFORMS": "cpu"}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True, "env": settings}
    processes = [
        subprocess.Popen([sys.executable, HERE / "worker.py", json.dumps(request)], **pipes)
        for request in requests
    ]
    try:
        yield processes
    finally:
        for process in processes:
            process.kill()
            process.wait()


def findings(jobs, devices, hosts=1):
    found = []
    with launched(jobs, devices, hosts) as processes:
        for process in processes:
            output, errors = process.communicate(timeout=PATIENCE)
            assert process.returncode == 0, errors
            found.append(json.loads(output.splitlines()[-1]))
    return found


def near(estimate, truth, largest_error):
    return abs(estimate[0] - truth) < 4 * estimate[1] < 4 * largest_error


def check_samplers(found):
    chains, particles, diffusion = found["chains"], found["particles"], found["diffusion"]
    assert near(chains["rate"], 4, 0.05) and chains["certified"] and chains["estimator"] == "cv2"
    assert chains["distinct"] == 7 and chains["cuts_agree"]
    # Devices that shared random numbers would give equal particles.
    assert near(particles["rate"], 4, 0.05) and particles["distinct"] > 990
    assert particles["crossings"] > 0
    assert near(diffusion["mean"], np.exp(-1), 0.02) and diffusion["distinct"] > 3950
    density = stats.norm.pdf(0, np.exp(-1), np.sqrt((1 - np.exp(-2)) / 2))
    assert near(diffusion["density"], density, 0.02)


SAMPLERS = {"chains": {}, "particles": {}, "diffusion": {}}


def test_four_devices_with_counts_that_do_not_divide():
    (found,) = findings({"passes": {}, "shares": {}} | SAMPLERS, devices=4)
    assert found["passes"]["same"] and found["shares"] == [1024 // 4]
    check_samplers(found)


@pytest.mark.parametrize("devices, hosts", [(4, 1), (1, 2)])
def test_adjusted_chains_are_shared_out_too(devices, hosts):
    for found in findings({"adjusted": {}}, devices, hosts):
        chains = found["adjusted"]
        assert near(chains["rate"], 4, 0.05) and chains["estimator"] == "full"
        assert chains["distinct"] == 7 and chains["cuts_agree"]


def test_small_loops_leave_the_accelerator_unless_it_is_asked_for():
    (found,) = findings({"placed": {}}, devices=2)
    for name, run in found["placed"].items():
        loop = "cpu:1" if name.startswith("few") else "cpu:0"
        assert run["places"] == ["cpu:0", loop, loop]
        assert near(run["mean"], special.digamma(8) - np.log(2), 0.05)


@pytest.mark.parametrize("hosts", [1, 2])
def test_sigterm_to_one_host_leaves_a_last_checkpoint(hosts, tmp_path):
    path = tmp_path / "run.pdjax"
    with launched({"terminated": {"path": str(path)}}, devices=1, hosts=hosts) as processes:
        for process in processes:
            process.communicate(timeout=PATIENCE)
    result = pdjax.load(path)
    assert result.diagnostics.stopped == "interrupt" and result.draws.shape[1] > 50


def test_two_hosts_share_one_run():
    first, second = findings(SAMPLERS | {"other_keys": {}}, devices=2, hosts=2)
    # A device with no chunk left repeats the last.
    assert first["chains"].pop("chunks") == [0, 1, 4]
    assert second["chains"].pop("chunks") == [2, 3, 4]
    assert first == second
    check_samplers(first)
    assert "The hosts differ in their key" in first["other_keys"]


def listening(process):
    """The addresses on which a process listens, as Linux prints them."""
    folder, sockets = pathlib.Path(f"/proc/{process.pid}"), []
    for link in (folder / "fd").iterdir():
        with contextlib.suppress(FileNotFoundError):
            sockets.append(os.readlink(link))
    tables = [table for table in (folder / "net/tcp", folder / "net/tcp6") if table.exists()]
    rows = [line.split() for table in tables for line in table.read_text().splitlines()[1:]]
    return [r[1].split(":")[0] for r in rows if r[3] == "0A" and f"socket:[{r[9]}]" in sockets]


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_killed_host_ends_the_other_and_the_run_resumes(tmp_path):
    path = tmp_path / "run.pdjax"
    with launched({"endless": {"path": str(path)}}, devices=1, hosts=2) as (first, second):
        deadline = time.monotonic() + PATIENCE
        while not path.exists():
            assert first.poll() is None, first.stderr.read()
            assert time.monotonic() < deadline
            time.sleep(0.05)
        addresses = listening(first) + listening(second)
        assert addresses and set(addresses) <= set(LOOPBACK)
        second.kill()
        errors = first.communicate(timeout=PATIENCE)[1]
        assert first.returncode != 0
        assert "SamplingError: Host 0 lost contact with another host" in errors, errors
    for found in findings({"resume": {"path": str(path)}}, devices=1, hosts=2):
        assert found["resume"]["done"] > 0 and found["resume"]["same"]
